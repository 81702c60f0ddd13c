"""A determinant whose orbitals a network makes anew for each configuration, times a Jastrow factor."""
