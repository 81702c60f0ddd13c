"""The CPU as a ``Device``."""

import platform
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import psutil
from llvmlite.binding import get_host_cpu_name

from anqs_dist.kernels.compile.jit import compile_kernel
from anqs_dist.kernels.couplings import SampledOperator
from anqs_dist.kernels.cpu.couplings import CpuCouplingSampler
from anqs_dist.kernels.cpu.density import CpuDensitySums
from anqs_dist.kernels.cpu.heat_bath import HeatBathSearch
from anqs_dist.kernels.cpu.search import StringsSearch
from anqs_dist.kernels.device import Twin
from anqs_dist.kernels.pairs import Pairs
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.limits import format_bytes, measure_available_memory
from anqs_dist.orbitals.integrals import Integrals

if TYPE_CHECKING:
    import torch

# NumPy is fastest when its temporaries stay in the cache.
CHUNK = 1 << 17
_LANES = 4


class CpuDevice:
    """NumPy arrays and Numba kernels."""

    xp: ModuleType = np
    torch_device = "cpu"

    def select(self, *, numba: Twin, cuda: Twin) -> Twin:
        return numba

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def to_torch(self, array: np.ndarray) -> "torch.Tensor":
        import torch

        array = np.require(array, requirements="W")
        return torch.from_numpy(array.view(np.int64) if array.dtype == np.uint64 else array)

    def from_torch(self, tensor: "torch.Tensor") -> np.ndarray:
        return tensor.numpy()

    def free_bytes(self, workers_per_host: int = 1) -> int:
        return measure_available_memory() // workers_per_host

    def choose_chunk(self) -> int:
        return CHUNK

    def describe(self) -> str:
        memory = format_bytes(psutil.virtual_memory().total)
        return f"{platform.machine()} ({get_host_cpu_name()}), {psutil.cpu_count()} cores, {memory}"

    def make_strings_search(self, integrals: Integrals) -> StringsSearch:
        return StringsSearch(integrals)

    def make_external_search(self, integrals: Integrals) -> HeatBathSearch:
        return HeatBathSearch(make_string_tables(integrals))

    def make_density_sums(self, complement: np.ndarray, reference: np.ndarray, norb: int) -> CpuDensitySums:
        return CpuDensitySums(complement, reference, norb)

    def make_coupling_sampler(self, operator: SampledOperator) -> CpuCouplingSampler:
        return CpuCouplingSampler(operator)

    def add_product(self, pairs: Pairs, vector: np.ndarray, out: np.ndarray) -> None:
        kernel = _add_real_product if pairs.values.dtype == np.float64 != vector.dtype else _add_product
        kernel(pairs.rows.view(np.uint32), pairs.cols.view(np.uint32), pairs.values, vector, out)


@compile_kernel
def _add_product(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    """Neighbouring pairs add to the same row, and would wait for each other. So distant ones take turns."""
    length = np.uint64(len(rows) // _LANES)
    for step in range(length):
        for lane in range(_LANES):
            _add_pair(rows, cols, values, step + np.uint64(lane) * length, vector, out)
    for pair in range(np.uint64(_LANES) * length, np.uint64(len(rows))):
        _add_pair(rows, cols, values, pair, vector, out)


@compile_kernel
def _add_pair(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, pair: int, vector: np.ndarray, out: np.ndarray
) -> None:
    row, col, value = rows[pair], cols[pair], values[pair]
    at_row, at_col = vector[row], vector[col]
    out[row] += value * at_col
    out[col] += np.conj(value) * at_row


@compile_kernel
def _add_real_product(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    """Real elements on a complex vector, which Numba would multiply as two complex numbers."""
    for pair in range(len(rows)):
        row, col, value = rows[pair], cols[pair], values[pair]
        at_row, at_col = vector[row], vector[col]
        out[row] += complex(value * at_col.real, value * at_col.imag)
        out[col] += complex(value * at_row.real, value * at_row.imag)
