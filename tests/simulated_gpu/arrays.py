"""Device arrays for the stand-in: NumPy arrays behind a wall."""

import operator
from collections import Counter
from functools import partial

import numpy as np

from tests.simulated_gpu.counts import count_call

TRAFFIC = Counter()

_ATTRIBUTES = """T all any argmax argmin argsort astype clip conj conjugate copy cumprod cumsum diagonal dot
dtype fill flags flatten imag itemsize max mean min nbytes ndim nonzero prod ravel real repeat reshape round
searchsorted shape size sort squeeze std strides sum swapaxes take trace transpose var view""".split()  # noqa: SIM905
# These launch nothing if they return a view.
_VIEWS = """array_split ascontiguousarray astype atleast_2d broadcast_to conj diagonal imag moveaxis ravel
real reshape split squeeze swapaxes transpose view""".split()  # noqa: SIM905


class DeviceArray:
    """What ``cupy.ndarray`` offers. Reductions stay on the device, and host arrays are refused."""

    __slots__ = ("memory",)
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, memory):
        if memory.dtype.kind not in "biufc":
            raise ValueError(f"Unsupported dtype {memory.dtype}")
        self.memory = memory

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use .get()")

    def __getattr__(self, name):
        if name not in _ATTRIBUTES:
            raise AttributeError(f"a device array has no attribute {name!r}")
        value = getattr(self.memory, name)
        if not callable(value):
            return wrap(value)
        return lambda *args, **kwargs: call(name, getattr(np.ndarray, name), (self, *args), kwargs)

    def __getitem__(self, key):
        if name := _name_indexing(key):
            count_call(name)
        return wrap(self.memory[unwrap(key)])

    def __setitem__(self, key, value):
        is_itself = isinstance(value, DeviceArray) and not _name_indexing(key)
        if not (
            is_itself and self.memory[unwrap(key)].__array_interface__ == value.memory.__array_interface__
        ):
            is_fill = np.isscalar(value)  # CuPy fills under a mask without counting it first.
            count_call("fill" if is_fill else _name_indexing(key) or "assign")
        self.memory[unwrap(key)] = unwrap(value)

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[position] for position in range(len(self)))

    def __repr__(self):
        return f"DeviceArray({self.memory!r})"

    def __reduce__(self):
        raise TypeError("a device array must be copied to the host before it is sent")

    def get(self):
        TRAFFIC["to_host"] += self.memory.nbytes
        count_call("to_host")
        return self.memory.copy()

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __complex__(self):
        return complex(self.get())


def _name_indexing(key):
    arrays = [each for each in (key if isinstance(key, tuple) else [key]) if isinstance(each, DeviceArray)]
    return ("mask" if any(each.dtype == bool for each in arrays) else "gather") if arrays else None


def wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    if isinstance(value, tuple | list):
        return tuple(map(wrap, value))
    return value


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value.memory
    if isinstance(value, tuple):
        return tuple(map(unwrap, value))
    if isinstance(value, list) and all(isinstance(item, DeviceArray) for item in value):
        return [item.memory for item in value]
    is_array = hasattr(value, "__array__") and not isinstance(value, np.generic | type)
    if is_array or isinstance(value, list | range):
        raise TypeError(f"Unsupported type {type(value)}: host data in an operation on the device")
    return value


def call(name, function, args, kwargs):
    """Run a NumPy function on device arrays, unless CuPy would refuse or give another answer."""
    args, kwargs = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
    if reason := _find_objection(name, args, kwargs):
        raise TypeError(f"{name} on the device: {reason}")
    result = function(*args, **kwargs)
    if name in _VIEWS and all(map(partial(np.may_share_memory, args[0]), _list_arrays(result))):
        return wrap(result)
    count_call("repeat by counts" if name == "repeat" and isinstance(args[-1], np.ndarray) else name)
    return wrap(result)


def _list_arrays(result):
    return [each for each in (result if isinstance(result, tuple | list) else [result]) if np.size(each)]


def _find_objection(name, args, kwargs):
    if "where" in kwargs or "initial" in kwargs:
        return "takes neither where= nor initial="
    if name in ("unique", "packbits", "unpackbits", "lexsort") and kwargs.get("axis") is not None:
        return "an axis is refused, or unusably slow"
    if name == "lexsort" and not isinstance(args[0], np.ndarray):
        return "needs one 2-D array of keys"
    if name == "searchsorted" and np.result_type(args[0], args[1]) != args[0].dtype:
        return "the needles must have the haystack's type"
    if name == "bincount" and args[0].size == 0:
        return "needs at least one element"
    if name == "add.at" and (args[0].dtype.kind in "bc" or args[0].itemsize < 4):
        return "takes no complex numbers, booleans or short integers"
    if name in ("sort", "argsort") and kwargs.get("kind") not in (None, "stable"):
        return "has no other kind than the stable one"
    if name.endswith("shift") and np.any(np.asarray(args[1]) >= 8 * np.result_type(*args[:2]).itemsize):
        return "a shift by the whole width is undefined"
    return None


def _define_operators():
    def define(method, name, *, reflected=False):
        def apply(*args):
            return call(name, getattr(operator, f"__{name}__"), args[::-1] if reflected else args, {})

        setattr(DeviceArray, f"__{method}__", apply)

    for name in ("lt", "le", "eq", "ne", "gt", "ge", "neg", "pos", "abs", "invert"):
        define(name, name)
    arithmetic = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
    for name in (*arithmetic, "and", "or", "xor", "lshift", "rshift"):
        define(name, name)
        define(f"i{name}", f"i{name}")
        define(f"r{name}", name, reflected=True)


_define_operators()
