"""What a state says beyond its energy: density matrices, dipoles, leading determinants."""
