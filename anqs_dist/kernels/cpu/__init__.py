"""The CPU as a ``Device``: Numba kernels."""
