"""PySCF: the molecule, its SCF solution, orbitals and reference methods."""
