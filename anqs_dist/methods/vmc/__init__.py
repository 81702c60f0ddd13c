"""Variational Monte Carlo with a backflow network, over the whole space."""
