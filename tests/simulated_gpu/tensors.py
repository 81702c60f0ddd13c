"""A ``cuda`` device for a CPU build of torch: CPU tensors whose storage carries a mark."""

import re
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode

from tests.simulated_gpu.arrays import TRAFFIC, DeviceArray
from tests.simulated_gpu.counts import count_call

_CUDA = torch.device("cuda", 0)
_PRODUCTS = ("matmul", "__matmul__", "mm", "mv", "bmm", "addmm", "baddbmm", "dot")


def _mark(tensor):
    tensor.untyped_storage().simulates_cuda = True
    return tensor


def _is_marked(tensor):
    return hasattr(tensor.untyped_storage(), "simulates_cuda")


def _list_tensors(value):
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in _list_tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def _count_copy(tensor, *, from_cuda, to_cuda):
    if from_cuda != to_cuda:
        TRAFFIC["to_device" if to_cuda else "to_host"] += tensor.nbytes
        count_call("to_device" if to_cuda else "to_host")


def _count_work(name, inputs, outputs):
    """Count a call on the device, unless it gave only views, or facts such as a shape."""
    is_mask = name == "__getitem__" and any(tensor.dtype == torch.bool for tensor in inputs[1:])
    storages = {tensor.untyped_storage().data_ptr() for tensor in inputs}
    if name in ("item", "tolist", "__bool__", "__int__", "__float__", "__index__"):
        count_call("to_host")
    elif any(tensor.untyped_storage().data_ptr() not in storages for tensor in outputs):
        count_call("mask" if is_mask else name)
    elif name.endswith(("__setitem__", "=")) or (outputs and re.fullmatch(r"[a-z].*_|__i\w+__", name)):
        count_call(name)


def _move(tensor, moved, to_cuda):
    """Finish a conversion that has kept ``moved`` on the CPU."""
    from_cuda = isinstance(tensor, torch.Tensor) and _is_marked(tensor)
    _count_copy(moved, from_cuda=from_cuda, to_cuda=to_cuda)
    if from_cuda and to_cuda and moved is not tensor:
        count_call("to")
    moved = moved.clone() if from_cuda != to_cuda else moved
    return _mark(moved) if to_cuda else moved


class _SimulatedCuda(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = _list_tensors([args, list(kwargs.values())])
        if any(tensor.is_meta for tensor in tensors):
            raise RuntimeError(f"{name} got a tensor that was made without naming its device")
        on_cuda = any(map(_is_marked, tensors))

        if on_cuda and function == torch.Tensor.device.__get__:
            return _CUDA
        if function == torch.Tensor.is_cuda.__get__:
            return on_cuda
        if on_cuda and name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy; use Tensor.cpu() first")
        if name in ("cpu", "cuda"):
            return _move(args[0], args[0], name == "cuda")
        if name == "to":
            copy = kwargs.pop("copy", False)
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            to_cuda = _is_marked(tensors[-1]) if device is None or len(tensors) > 1 else device.type == "cuda"
            return _move(args[0], args[0].to(dtype=dtype, copy=copy), to_cuda)
        if name == "copy_":
            _count_copy(args[1], from_cuda=_is_marked(args[1]), to_cuda=_is_marked(args[0]))
            if all(map(_is_marked, args[:2])):
                count_call(name)
            return function(*args, **kwargs)

        if on_cuda and any(tensor.ndim and not _is_marked(tensor) for tensor in tensors):
            raise RuntimeError(
                f"{name} expected all tensors to be on the same device, but found cuda and cpu"
            )
        if on_cuda and name in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
            raise RuntimeError(f"{name} is not implemented for integers on cuda")
        if kwargs.get("generator") is not None and tensors and kwargs["generator"].on_cuda != on_cuda:
            raise RuntimeError(f"{name} got a generator of another device")
        if kwargs.get("device") is not None and name != "_parse_to":
            on_cuda = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu"
            if name in ("tensor", "as_tensor", "asarray"):
                return _move(args[0], function(*args, **kwargs), on_cuda)
        result = function(*args, **kwargs)
        if on_cuda:
            writes = "out" in kwargs or "grad_input" in kwargs
            _count_work(name + "=" * writes, tensors, list(map(_mark, _list_tensors(result))))
        return result


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        generator.on_cuda = str(device).startswith("cuda")
        return generator


def export_tensor(tensor):
    """Share a tensor with the stand-in for CuPy. Like DLPack, refuse gradients and the conjugate bit."""
    if not tensor.is_cuda:
        raise TypeError("CPU tensors cannot be shared with CuPy")
    with torch._C.DisableTorchFunction():
        return DeviceArray(tensor.numpy())


def _import_array(array):
    if not isinstance(array, DeviceArray):
        raise TypeError(f"a {type(array)} was taken for a device array")
    return _mark(torch.from_numpy(array.memory))


@contextmanager
def simulate_torch_cuda(patch):
    properties = SimpleNamespace(name="simulated GPU", major=8, minor=0, total_memory=2 * 10**9)
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_properties": properties,
    }
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "max_memory_allocated": 0, "synchronize": None}
    for name, answer in answers.items():
        patch.setattr(torch.cuda, name, lambda *args, answer=answer: answer)
    patch.setattr(torch.version, "cuda", "simulated")
    patch.setattr(torch, "from_dlpack", _import_array)
    patch.setattr(torch, "Generator", _Generator)
    with torch.device("meta"), _SimulatedCuda():
        yield
