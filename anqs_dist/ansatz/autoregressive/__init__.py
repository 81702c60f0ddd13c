"""The autoregressive network, its prefix tree and its samplers."""
