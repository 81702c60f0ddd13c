"""Neural-network backflow: a determinant of configuration-dependent orbitals, times a Jastrow factor."""
