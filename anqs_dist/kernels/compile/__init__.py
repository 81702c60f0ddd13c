"""Compiling the CPU kernels with Numba, and the caches of compiled code."""
