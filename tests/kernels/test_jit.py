import platform

import numba
import numpy as np
import pytest

from anqs_dist.kernels.compile import jit


@pytest.mark.parametrize("is_x86", sorted({False, platform.machine() == "x86_64"}))
@pytest.mark.parametrize(("source_type", "target_type"), [(np.float64, np.float64), (np.int64, np.int32)])
def test_every_mask_compresses_as_numpy_does(is_x86, source_type, target_type, monkeypatch):
    monkeypatch.setattr(jit, "_IS_X86", is_x86)
    compress = numba.njit(lambda flags, source, target: jit.compress_vector(flags, source, 0, target, 1))
    values = np.arange(1, jit.VECTOR + 1)
    source = (values << 32 if target_type is np.int32 else values).astype(source_type)
    for mask in range(2**jit.VECTOR):
        flags, target = -1.0 * (mask >> np.arange(jit.VECTOR) & 1), np.zeros(jit.VECTOR + 2, target_type)
        count = compress(flags, source, target)
        assert target[: count + 1].tolist() == [0, *values[flags != 0]]
        assert target[-1] == 0
    assert ("vector.compress" in "".join(compress.inspect_llvm().values())) <= is_x86
