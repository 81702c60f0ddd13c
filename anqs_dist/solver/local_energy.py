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
    """Return the local energy of each determinant, within the space of those given.

    For a determinant x with the amplitude psi(x),

        E_loc(x) = sum_y <x|H|y> psi(y) / psi(x),

    where y runs over the given determinants, x included. All others count as having no amplitude. The mean of
    E_loc with the weights |psi(x)|^2 is therefore <psi|H|psi> / <psi|psi> for that truncated state, which is
    variational (arXiv:2408.07625).

    The first call for a Hamiltonian, device and search builds tables. They are kept for later calls as long
    as the Hamiltonian lives.

    Args:
        hamiltonian: The operator, as from ``load_hamiltonian``. The determinants need not lie in its sector.
        determinants: Distinct occupation strings; uint64, shape ``(n, words)`` with ``words`` equal to
            ``ceil(n_qubits / 64)``. Qubit q is bit ``q % 64`` of word ``q // 64``. In a molecule, qubit 2p is
            orbital p with spin up and 2p + 1 with spin down, and signs follow the Jordan-Wigner transform
            in that order.
        amplitudes: psi, shape ``(n,)``; real or complex, finite, not zero, in any normalisation.
        pairs: How to find the pairs that H couples, which changes the speed and not the result. ``strings``
            needs integrals. ``terms``, ``batch`` and ``trie`` are the paper's searches over Pauli terms.
            ``auto`` takes ``strings`` if it can, and else the one that is predicted to be fastest.
        threads: How many threads to use on the CPU.
        device: ``cpu`` or ``cuda``. Arguments and result are NumPy arrays on either.

    Returns:
        E_loc in the order given, shape ``(n,)``. It is in the Hamiltonian's unit, hartree for a molecule, and
        includes its constant, such as the nuclear repulsion. The type is float64 if both the Hamiltonian
        and the amplitudes are real, and else complex128.

    Raises:
        InputError: If an array has the wrong shape or type; a determinant repeats, or has a bit beyond the
            last qubit; an amplitude is zero or not finite; ``threads`` is below 1; or the search or the
            device is unknown or cannot be used.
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
    worker = Worker(searches.device, threads if device == "cpu" else 1, searches)
    xp = searches.device.xp
    matrix = ShardedMatrix(worker, xp.asarray(determinants), len(determinants), penalty=None, keep=False)
    return searches.device.to_host(matrix.multiply(xp.asarray(amplitudes))) / amplitudes


def _check_determinants(determinants: np.ndarray, n_qubits: int) -> np.ndarray:
    determinants = np.asarray(determinants)
    words = count_words(n_qubits)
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
