"""Dissociation curves, scaling studies and their plots."""
