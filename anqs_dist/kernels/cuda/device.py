"""One GPU as a ``Device``."""

from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import torch

from anqs_dist.errors import InputError
from anqs_dist.kernels.compile.cupy_cache import check_cupy_cache
from anqs_dist.kernels.couplings import SampledOperator
from anqs_dist.kernels.cuda.couplings import CudaCouplingSampler
from anqs_dist.kernels.cuda.heat_bath import CudaHeatBathSearch
from anqs_dist.kernels.cuda.launch import Kernels, choose_chunk, measure_room
from anqs_dist.kernels.cuda.search import CudaDensitySums, CudaStringsSearch
from anqs_dist.kernels.device import Twin
from anqs_dist.kernels.excitations import list_excitations
from anqs_dist.kernels.pairs import Array, Pairs
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.limits import format_bytes
from anqs_dist.orbitals.integrals import Integrals

# By the types of the elements and of the vector.
_PRODUCT_KERNELS = {
    ("float64", "float64"): "add_real_product",
    ("float64", "complex128"): "add_mixed_product",
    ("complex128", "complex128"): "add_complex_product",
}


class CudaDevice:
    """CuPy arrays and CUDA kernels on the current GPU, which dask-cuda makes each worker's own.

    torch and CuPy both stay on the default stream, so work on an array that they share is ordered.

    Raises:
        InputError: If CuPy, a GPU or a CUDA build of torch is missing.
    """

    torch_device = "cuda"

    def __init__(self) -> None:
        if problems := list_cuda_problems():
            raise InputError(
                f"CUDA was asked for, but {'; and '.join(problems)}. To do without, use --device cpu"
            )
        self.xp: ModuleType = import_module("cupy")
        # Two pools would each hoard freed blocks while the other ran out, so CuPy draws on torch's.
        self.xp.cuda.set_allocator(partial(_allocate_from_torch, self.xp))
        self._products = Kernels(self.xp, "product")

    def select(self, *, numba: Twin, cuda: Twin) -> Twin:
        return cuda

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def to_torch(self, array: Array) -> torch.Tensor:
        array = self.xp.asarray(array, order="C")  # torch cannot represent negative strides.
        return torch.from_dlpack(array.view(np.int64) if array.dtype == np.uint64 else array)

    def from_torch(self, tensor: torch.Tensor) -> Array:
        return self.xp.from_dlpack(tensor.detach().resolve_conj().resolve_neg())

    def free_bytes(self, workers_per_host: int = 1) -> int:
        return measure_room(self.xp)

    def choose_chunk(self) -> int:
        return choose_chunk(self.xp)

    def describe(self) -> str:
        gpu = torch.cuda.get_device_properties(torch.cuda.current_device())
        memory = format_bytes(gpu.total_memory)
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {memory}, CUDA {torch.version.cuda}"

    def make_strings_search(self, integrals: Integrals) -> CudaStringsSearch:
        self._require_room(integrals.eri.nbytes, "the two-electron integrals")
        return CudaStringsSearch(integrals, self.xp)

    def make_external_search(self, integrals: Integrals) -> CudaHeatBathSearch:
        tables = make_string_tables(integrals)
        lists = list_excitations(tables)
        self._require_room(sum(array.nbytes for array in lists), "the sorted excitations")
        return CudaHeatBathSearch(tables, lists, self.xp)

    def make_density_sums(self, complement: np.ndarray, reference: np.ndarray, norb: int) -> CudaDensitySums:
        return CudaDensitySums(complement, reference, 2 * norb, self.xp)

    def make_coupling_sampler(self, operator: SampledOperator) -> CudaCouplingSampler:
        self._require_room(sum(array.nbytes for array in operator), "the blocks of integrals")
        return CudaCouplingSampler(operator, self.xp)

    def add_product(self, pairs: Pairs, vector: Array, out: Array) -> None:
        kernel = _PRODUCT_KERNELS.get((pairs.values.dtype.name, vector.dtype.name))
        if (
            kernel is None
            or out.dtype != vector.dtype
            or not pairs.rows.dtype == pairs.cols.dtype == np.int32
        ):
            types = ", ".join(array.dtype.name for array in (*pairs, vector, out))
            raise TypeError(f"no product kernel for rows, cols, values, vector and out of types {types}")
        *inputs, target = (self.xp.ascontiguousarray(array) for array in (*pairs, vector, out))
        self._products.launch(kernel, len(pairs.rows), *inputs, target)
        if not out.flags.c_contiguous:
            out[...] = target

    def _require_room(self, n_bytes: int, purpose: str) -> None:
        if n_bytes > (room := self.free_bytes()):
            raise InputError(
                f"{purpose} take {format_bytes(n_bytes)}, but the GPU has {format_bytes(room)} free; "
                "choose a smaller active space or use --device cpu"
            )


def list_cuda_problems() -> list[str]:
    """Return what keeps this process from using a GPU, each with its cure; nothing if it can."""
    check_cupy_cache()
    problems = []
    try:
        if import_module("cupy").cuda.runtime.getDeviceCount() == 0:
            problems.append("no GPU is visible (check CUDA_VISIBLE_DEVICES)")
    except ImportError as error:
        cause = (
            "is not installed" if error.name == "cupy" else f"fails to load ({' '.join(str(error).split())})"
        )
        problems.append(
            f"CuPy {cause}: install anqs-dist[cuda12] or anqs-dist[cuda13], as your driver allows"
        )
    except RuntimeError as error:
        problems.append(f"no GPU is usable ({error}): check nvidia-smi and CUDA_VISIBLE_DEVICES")
    if torch.version.cuda is None:
        problems.append(f"torch {torch.__version__} was built without CUDA: install a CUDA build")
    elif not problems and not torch.cuda.is_available():
        problems.append(
            f"torch, built for CUDA {torch.version.cuda}, cannot use the GPU: match it to the driver"
        )
    return problems


def _allocate_from_torch(cupy: ModuleType, size: int) -> Any:
    """Return a CuPy pointer to memory that goes back to torch's pool with its last user."""
    number = cupy.cuda.runtime.getDevice()
    block = torch.empty(size, dtype=torch.uint8, device=torch.device("cuda", number))
    return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(block.data_ptr(), size, block, number), 0)
