"""The steps that use PySCF: building the molecule, Hartree-Fock, orbitals and reference energies."""
