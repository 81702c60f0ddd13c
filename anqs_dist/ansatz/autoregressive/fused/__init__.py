"""The sampler and the gradient as Numba kernels for the CPU: twins of the torch code in ``portable``.

torch spends more on a small level in dispatch and in handing over the GIL than on arithmetic, and passes
over the activations a dozen times. Here a level is three calls, on blocks of rows that stay in the cache.
"""
