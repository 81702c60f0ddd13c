"""Selected configuration interaction, with a second-order correction."""
