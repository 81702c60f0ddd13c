"""Local energies of a user's own determinants and amplitudes."""

from weakref import WeakKeyDictionary

import numpy as np

from anqs_dist.bits import count_words, pack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.cpu.packed import number_rows
from anqs_dist.kernels.select import Searches, open_device, resolve_search
from anqs_dist.parallel.matrix import ShardedMatrix
from anqs_dist.parallel.worker import Worker

# Setting a search up costs more than one call, and callers call again and again.
_SEARCHES: WeakKeyDictionary[Hamiltonian, dict[tuple[str, str], Searches]] = WeakKeyDictionary()


def local_energies(
    hamiltonian: Hamiltonian,
    determinants: np.ndarray,
    amplitudes: np.ndarray,
    pairs: str = "auto",
    threads: int = 1,
    *,
    device: str = "cpu",
) -> np.ndarray:
    """Return the sum over x' in the batch of H[x, x'] psi(x') / psi(x), for each x in the order given.

    Args:
        hamiltonian: The operator. The determinants need not lie in its sector.
        determinants: Distinct, uint64, shape ``(n, words)``; qubit q is bit ``q % 64`` of word ``q // 64``.
        amplitudes: Real or complex, not zero, in any normalisation.
        pairs: The search for coupled pairs.
        threads: How many threads to use on the CPU.
        device: ``cpu`` or ``cuda``.
    """
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    determinants = _check_determinants(determinants, hamiltonian.n_qubits)
    amplitudes = np.asarray(amplitudes)
    if amplitudes.shape != determinants.shape[:1] or amplitudes.dtype.kind not in "iufc":
        raise InputError(
            f"expected {len(determinants)} numbers as amplitudes, not {amplitudes.dtype}{amplitudes.shape}"
        )
    if not (np.isfinite(amplitudes).all() and amplitudes.all()):
        raise InputError("an amplitude is zero or not finite, so its local energy is undefined")
    is_real = hamiltonian.is_real and not np.iscomplexobj(amplitudes)
    amplitudes = np.ascontiguousarray(amplitudes, np.float64 if is_real else np.complex128)
    name = resolve_search(hamiltonian, pairs, len(determinants))
    if not len(determinants):
        return amplitudes
    known = _SEARCHES.setdefault(hamiltonian, {})
    if (device, name) not in known:  # A copy, since a value that refers to its weak key is never freed.
        bare = Hamiltonian(hamiltonian.operator, hamiltonian.sector)
        known[device, name] = Searches(bare, open_device(device), name)
    searches = known[device, name]
    worker, xp = Worker(searches.device, threads if device == "cpu" else 1, searches), searches.device.xp
    matrix = ShardedMatrix(worker, xp.asarray(determinants), len(determinants), penalty=None, keep=False)
    return searches.device.to_host(matrix.multiply(xp.asarray(amplitudes))) / amplitudes


def _check_determinants(determinants: np.ndarray, n_qubits: int) -> np.ndarray:
    determinants, words = np.asarray(determinants), count_words(n_qubits)
    if determinants.dtype.kind not in "iu" or determinants.ndim != 2 or determinants.shape[1] != words:
        raise InputError(
            f"determinants of {n_qubits} qubits must be a uint64 array of shape (n, {words}), "
            f"not {determinants.dtype}{determinants.shape}"
        )
    determinants = np.array(determinants, np.uint64, order="C")
    if (determinants & ~pack_integers([2**n_qubits - 1], n_qubits)).any():
        raise InputError(f"a determinant has a bit set beyond the Hamiltonian's {n_qubits} qubits")
    if len(number_rows(determinants)[1]) < len(determinants):
        raise InputError("a determinant is listed twice; they must be distinct")
    return determinants
