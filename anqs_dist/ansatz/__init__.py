"""What a wave function with parameters provides, and the kinds that there are."""
