"""The stand-in for the ``cupy`` module. Where CuPy is installed, names and signatures are checked on it."""

import inspect
from contextlib import suppress
from functools import cache
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.simulated_gpu import tensors
from tests.simulated_gpu.arrays import TRAFFIC, DeviceArray, call
from tests.simulated_gpu.counts import count_call
from tests.simulated_gpu.kernels import RawModule

try:
    import cupy as real_cupy
except ImportError:
    real_cupy = None

MEMORY_BYTES = 2 * 10**9

_ABSENT = ("errstate", "insert", "vecdot", "block", "random", "frombuffer")


@cache
def _get_real_signature(name):
    with suppress(AttributeError, TypeError, ValueError):
        return inspect.signature(getattr(real_cupy, name))


class _Function:
    def __init__(self, name, function):
        self._name, self._function = name, function

    def __call__(self, *args, **kwargs):
        if signature := _get_real_signature(self._name):
            signature.bind(*args, **kwargs)
        result = call(self._name, self._function, args, kwargs)
        if self._name in ("empty", "empty_like"):
            result.memory.ravel("K").view(np.uint8)[:] = 0xFF if result.dtype.kind in "fc" else 0x55
        return result

    def __getattr__(self, method):
        # CuPy's add.reduceat subtracts cumulative sums, and loses digits.
        has_reductions = self._name in ("add", "multiply") and method in ("reduce", "accumulate")
        if not has_reductions and method not in ("at", "outer"):
            raise NotImplementedError(f"{self._name}.{method} is not usable on the device")
        return _Function(f"{self._name}.{method}", getattr(self._function, method))


class StandIn(ModuleType):
    """NumPy's functions behind CuPy's restrictions."""

    ndarray = DeviceArray
    RawModule = RawModule
    traffic = TRAFFIC

    def __init__(self):
        super().__init__("cupy")
        self.__version__ = "simulated"
        self.linalg = SimpleNamespace(
            **{
                name: _Function(f"linalg.{name}", getattr(np.linalg, name))
                for name in ("norm", "eigh", "qr", "solve")
            }
        )
        self.cuda = SimpleNamespace(
            set_allocator=lambda allocator: setattr(self, "allocator", allocator),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1, getDevice=lambda: 0, memGetInfo=lambda: (MEMORY_BYTES, MEMORY_BYTES)
            ),
        )

    def __getattr__(self, name):
        if name.startswith("_") or name in _ABSENT or (real_cupy and not hasattr(real_cupy, name)):
            raise AttributeError(f"module 'cupy' has no attribute {name!r}")
        value = getattr(np, name)
        return value if isinstance(value, type) or not callable(value) else _Function(name, value)

    def asarray(self, array, dtype=None, order=None):
        if isinstance(array, DeviceArray):
            memory = np.asarray(array.memory, dtype, order)
            return array if memory is array.memory else self.array(array, dtype, order=order or "K")
        return self.array(array, dtype, order=order or "K")

    def array(self, array, dtype=None, *, order="K"):
        count_call("array")
        if isinstance(array, DeviceArray):
            return DeviceArray(np.array(array.memory, dtype, order=order))
        memory = np.array(array, dtype, order=order)
        TRAFFIC["to_device"] += memory.nbytes
        return DeviceArray(memory)

    def asnumpy(self, array):
        if not isinstance(array, DeviceArray):
            raise TypeError(f"a {type(array)} was taken for a device array")
        return array.get()

    def from_dlpack(self, tensor):
        return tensors.export_tensor(tensor)


STAND_IN = StandIn()
