"""A GPU simulated on the host, strict enough that code which passes here should run on a real one.

Inside ``with simulate_gpu() as cupy:`` the product's own ``CudaDevice()`` works, in this thread, and

- ``import cupy`` gives a stand-in that refuses what CuPy refuses, and any silent mixing of host and device
  arrays (``arrays.py``, ``module.py``);
- ``cupy.RawModule`` builds the CUDA source with g++ and sanitizers, and plays its thread grid in a child
  process; a launch checks each argument's type and layout (``kernels.py``, ``thread_grid.h``);
- torch has a ``cuda`` device whose tensors do not mix with the CPU's, and its default device is ``meta``,
  so that a tensor made without naming its device is refused (``tensors.py``).

``nccl.py`` gives Dask workers such a GPU each, and a stand-in for NCCL between them.

To check a new kernel, put a ``.cu`` file in ``anqs_dist/kernels/cuda``, launch it with ``Kernels``, and write
a test in ``tests/kernels`` that takes the ``cuda_device`` fixture (elsewhere, import ``fixtures.py`` in a
``conftest.py``). That test then runs here and, marked ``gpu``, on real hardware. The ``small_chunks`` fixture
forces many chunks. ``test_launch.py`` finds every ``.cu`` file by itself, for NVRTC and nvcc.

``test_races.py`` fails until ``anqs doctor`` launches the new kernel too. There three real threads share each
launch, under ThreadSanitizer. Elsewhere threads are played one after another, in a scrambled order, unless
the file has barriers. The grid is one-dimensional. Shared memory and warp intrinsics do not compile; add any
other intrinsic to ``thread_grid.h``. ``counts.py`` tallies the calls and the waits.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import pytest


@contextmanager
def simulate_gpu() -> Iterator[ModuleType]:
    """Yield the stand-in for CuPy. Its ``traffic`` counts the bytes copied ``to_host`` and ``to_device``."""
    from tests.simulated_gpu.module import STAND_IN
    from tests.simulated_gpu.tensors import simulate_torch_cuda

    STAND_IN.traffic.clear()
    with pytest.MonkeyPatch.context() as patch, simulate_torch_cuda(patch):
        patch.setitem(sys.modules, "cupy", STAND_IN)
        yield STAND_IN
