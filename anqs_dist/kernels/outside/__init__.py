"""Couplings from a state to the determinants outside it, for selection and perturbation theory."""
