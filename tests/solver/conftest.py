from tests.simulated_gpu.fixtures import cuda_device, small_chunks  # noqa: F401
