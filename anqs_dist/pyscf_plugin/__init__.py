"""The solver as an ``fcisolver`` of PySCF's CASCI and CASSCF."""
