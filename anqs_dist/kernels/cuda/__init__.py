"""The GPU as a ``Device``: CUDA kernels, launched through CuPy."""
