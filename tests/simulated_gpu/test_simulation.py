"""The simulation is worth only as much as it refuses."""

import numpy as np
import pytest
import torch

from tests.simulated_gpu.kernels import KernelError

pytestmark = pytest.mark.parametrize("cuda_device", ["simulated"], indirect=True)

SOURCE = 'extern "C" __global__ void fill(int offset, double* out) { out[threadIdx.x + offset] = 1.0; }'


def test_arrays_refuse_what_cupy_refuses(cuda_device):
    xp, host = cuda_device.xp, np.arange(4, dtype=np.uint64)
    words = xp.asarray(host)
    for mistake in (
        lambda: words + host,
        lambda: host + words,
        lambda: words[host],
        lambda: host[words],
        lambda: np.asarray(words),
        lambda: xp.cumsum(host),
        lambda: xp.concatenate([[0], words]),
        lambda: xp.lexsort((words, words)),
        lambda: xp.unique(words[:, None], axis=0),
        lambda: xp.searchsorted(words, xp.arange(2)),
        lambda: xp.bitwise_xor.reduce(words),
        lambda: xp.add.at(xp.zeros(4, dtype=complex), words, 1j),
        lambda: words << np.uint64(64),
        lambda: words.max(initial=0),
        lambda: range(words.sum()),
        lambda: xp.errstate,
    ):
        with pytest.raises((TypeError, AttributeError, NotImplementedError)):
            mistake()


def test_tensors_keep_to_their_device(cuda_device):
    on_gpu, on_host = torch.ones(3, device="cuda"), torch.ones(3, device="cpu")
    assert (on_gpu * 2)[1:].device.type == on_host.to("cuda").device.type == "cuda"
    assert on_gpu.cpu().numpy().tolist() == [1, 1, 1]
    assert cuda_device.xp.traffic == {"to_device": 12, "to_host": 12}
    for mistake in (
        lambda: on_gpu + on_host,
        lambda: on_gpu + torch.ones(3),
        lambda: on_gpu.numpy(),
        lambda: on_gpu.long() @ on_gpu.long(),
        lambda: on_gpu.normal_(generator=torch.Generator()),
        lambda: cuda_device.from_torch(on_host),
    ):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()


def test_launches_are_checked(cuda_device):
    xp = cuda_device.xp
    fill, out = xp.RawModule(code=SOURCE, options=("--std=c++17",)).get_function("fill"), xp.zeros(4)
    fill((1,), (3,), (np.int32(1), out))
    assert out.tolist() == [0, 1, 1, 1]
    zero = np.int32(0)
    for arguments in ((0, out), (np.int64(0), out), (zero, out[::2]), (zero, np.zeros(4)), (zero,)):
        with pytest.raises(TypeError):
            fill((1,), (1,), arguments)
    with pytest.raises(KernelError, match="heap-buffer-overflow"):
        fill((1,), (4,), (np.int32(1), out))
