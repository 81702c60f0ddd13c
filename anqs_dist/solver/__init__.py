"""The iteration, refinement and observables."""
