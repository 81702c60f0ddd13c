import sys
import weakref

import numpy as np
import pytest
import torch

from anqs_dist.errors import InputError
from anqs_dist.kernels.cuda import device as cuda
from anqs_dist.kernels.cuda.launch import choose_chunk
from anqs_dist.kernels.pairs import Pairs
from tests.dense import make_random_integrals
from tests.simulated_gpu import module, simulate_gpu


@pytest.mark.parametrize(("value_unit", "vector_unit"), [(1, 1), (1, 1j), (1j, 1j)])
def test_products_equal_dense_ones(cuda_device, value_unit, vector_unit):
    rng, xp = np.random.default_rng(0), cuda_device.xp
    rows, cols = (indices.astype(np.int32) for indices in np.triu_indices(30, 1))
    values = rng.normal(size=len(rows)) + value_unit * rng.normal(size=len(rows))
    vector = rng.normal(size=60) + vector_unit * rng.normal(size=60)
    matrix = np.zeros((30, 30), dtype=values.dtype)
    matrix[rows, cols], matrix[cols, rows] = values, values.conj()
    pairs = Pairs(*map(xp.asarray, (rows, cols, values)))
    for part in (slice(30), slice(0, None, 2)):
        out = xp.ones(60, dtype=vector.dtype)
        cuda_device.add_product(pairs, xp.asarray(vector)[part], out[part])
        np.testing.assert_allclose(cuda_device.to_host(out)[part], 1 + matrix @ vector[part], atol=1e-12)
    with pytest.raises(TypeError, match="float32"):
        cuda_device.add_product(pairs, xp.ones(30, dtype=np.float32), xp.ones(30, dtype=np.float32))


def test_arrays_and_tensors_share_memory(cuda_device):
    words = cuda_device.xp.asarray(np.array([1, 2**63], dtype=np.uint64))
    tensor = cuda_device.to_torch(words)
    assert (tensor.dtype, tensor.device.type) == (torch.int64, "cuda")
    tensor += 1
    cuda_device.from_torch(tensor)[0] += 5
    assert cuda_device.to_host(words).tolist() == [7, 2**63 + 1]
    tracked = torch.full((1,), 1j, device=cuda_device.torch_device, requires_grad=True).conj()
    assert cuda_device.to_host(cuda_device.from_torch(tracked)).tolist() == [-1j]


def test_work_follows_free_memory(monkeypatch):
    with simulate_gpu() as cupy:
        roomy = choose_chunk(cupy)
        monkeypatch.setattr(module, "MEMORY_BYTES", 1000)
        assert choose_chunk(cupy) < roomy
        with pytest.raises(InputError, match="has 1 kB free"):
            cuda.CudaDevice().make_strings_search(make_random_integrals(4, (1, 1)))


def test_cupy_holds_torchs_blocks_just_as_long_as_it_needs_them(monkeypatch):
    cupy, blocks = pytest.importorskip("cupy"), []
    monkeypatch.setattr(cupy.cuda.runtime, "getDevice", lambda: 0)

    def allocate_on_host(size, *, dtype, device):
        block = torch.zeros(size, dtype=dtype)
        blocks.append(weakref.ref(block))
        return block

    monkeypatch.setattr(torch, "empty", allocate_on_host)
    pointer = cuda._allocate_from_torch(cupy, 80)
    assert (pointer.ptr, pointer.mem.size) == (blocks[0]().data_ptr(), 80)
    del pointer
    assert blocks[0]() is None


@pytest.mark.gpu
@pytest.mark.parametrize("cuda_device", ["real"], indirect=True)
def test_there_is_one_memory_pool(cuda_device):
    before = torch.cuda.memory_allocated()
    array = cuda_device.xp.zeros(1 << 24, dtype=np.uint8)
    assert torch.cuda.memory_allocated() >= before + array.nbytes
    del array
    assert torch.cuda.memory_allocated() <= before


def test_whatever_is_missing_is_named(monkeypatch):
    def fail():
        raise RuntimeError("cudaErrorInsufficientDriver")

    with simulate_gpu() as cupy:
        for target, name, value, message in (
            (cupy.cuda.runtime, "getDeviceCount", fail, "no GPU is usable.*InsufficientDriver"),
            (cupy.cuda.runtime, "getDeviceCount", lambda: 0, "no GPU is visible"),
            (torch.version, "cuda", None, "built without CUDA"),
            (torch.cuda, "is_available", lambda: False, "match it to the driver"),
        ):
            with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
                patch.setattr(target, name, value)
                cuda.CudaDevice()
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match=r"CuPy is not installed.*\[cuda12\]"):
        cuda.CudaDevice()
