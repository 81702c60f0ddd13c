from tests.simulated_gpu.fixtures import cuda_device  # noqa: F401
