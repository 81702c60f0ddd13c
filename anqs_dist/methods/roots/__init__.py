"""Several of the lowest states, by a state-averaged selected CI in each symmetry sector."""
