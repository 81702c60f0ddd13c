"""Check and time this process's kernels on a device, for ``anqs doctor``."""

from collections.abc import Callable
from functools import cache, partial
from time import perf_counter
from typing import NamedTuple, TypedDict

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.external import HASHES, ExternalSearch, Terms
from anqs_dist.kernels.matrix import MatrixShare
from anqs_dist.kernels.pairs import Pairs, PairSearch, Share
from anqs_dist.kernels.paper import PauliExternalSearch
from anqs_dist.kernels.rows import hash_rows
from anqs_dist.kernels.select import Searches, open_device
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.orbitals.integrals import Integrals

# One check of ``anqs doctor``: a computation, timed and compared with what it should give.

TOLERANCE = 1e-10


class Check(TypedDict):
    """The outcome, as plain JSON values.

    Attributes:
        kernel: What was checked.
        error: The largest difference from the reference; None if there was no finite result.
        seconds: The time of the last call; None likewise.
        passed: Whether the error is within the tolerance.
        problem: Why there was no result, or None.
    """

    kernel: str
    error: float | None
    seconds: float | None
    passed: bool
    problem: str | None


def run_check(
    name: str,
    compute: Callable[[], np.ndarray],
    expected: np.ndarray,
    *,
    tolerance: float = TOLERANCE,
    calls: int = 2,
) -> Check:
    """Check a computation. Whatever a compiler or a driver raises is the finding, and is not raised here.

    Args:
        name: For the report.
        compute: The computation.
        expected: What it should give.
        tolerance: On each element.
        calls: How often to compute. The first call may include compilation and set-up.
    """
    try:
        for _ in range(calls):
            start = perf_counter()
            result = compute()
            seconds = perf_counter() - start
        error = float(np.abs(result - expected).max())
        if not np.isfinite(error):
            raise FloatingPointError("the result is not finite")
    except Exception as failure:
        problem = f"{type(failure).__name__}: {failure}"
        return Check(kernel=name, error=None, seconds=None, passed=False, problem=problem)
    return Check(kernel=name, error=error, seconds=seconds, passed=error <= tolerance, problem=None)


# Check and time this process's kernels on a device, for ``anqs doctor``.


class _Problem(NamedTuple):
    hamiltonian: Hamiltonian
    determinants: np.ndarray
    vector: np.ndarray


def check_kernels(device_name: str) -> list[Check]:
    """Run each kernel on ``"cpu"`` or ``"cuda"``, and compare it with another method run on the host.

    Raises:
        InputError: If there is no such device here.
    """
    device, host = open_device(device_name), CpuDevice()
    checks = []
    # One word with more electrons than holes, and two words with fewer.
    for norb, electrons, names in ((10, 7, ["strings"]), (34, 3, ["strings", "terms", "batch", "trie"])):
        problem = _make_problem(norb, electrons)
        on_device, on_host = Searches(problem.hamiltonian, device), Searches(problem.hamiltonian, host)
        for name in names:
            expected = _multiply_plainly(on_host.get("batch" if name == "strings" else "strings"), problem)
            compute = partial(_multiply, device, cache(partial(on_device.get, name)), problem)
            checks.append(run_check(f"{name}, {2 * norb} qubits", compute, expected))
    expected = _expand(host, PauliExternalSearch(on_host.terms, problem.hamiltonian.n_qubits), problem)
    checks.append(
        run_check("heat-bath selection", lambda: _expand(device, on_device.external, problem), expected)
    )
    compute = partial(_multiply, device, lambda: on_device.spin, problem)
    checks.append(run_check("total spin", compute, _multiply_plainly(SpinSearch(np), problem)))

    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(400, 400))
    checks.append(run_check("torch product", partial(_square_in_torch, device, matrix), matrix @ matrix))
    rows, cols = rng.integers(len(problem.vector), size=(2, 100_000), dtype=np.int32)
    real, imaginary = rng.normal(size=(2, len(rows)))
    for name, values, vector in (
        ("real", real, problem.vector.real.copy()),
        ("complex", real + 1j * imaginary, problem.vector),
    ):
        pairs = Pairs(rows, cols, values)
        compute = partial(_multiply_pairs, device, pairs, vector)
        checks.append(run_check(f"{name} sparse product", compute, _apply_pairs(pairs, vector)))
    return checks


def _make_problem(norb: int, electrons: int) -> _Problem:
    """Draw integrals and about 3,000 determinants, on ten orbitals spread over all ``norb``."""
    rng = np.random.default_rng(norb)
    active = np.linspace(0, norb - 1, 10).round().astype(int)
    h1, eri = np.zeros((norb, norb)), np.zeros((norb,) * 4)
    one_body, two_body = rng.normal(size=(10, 10)), rng.normal(size=(10,) * 4) / 10
    two_body = two_body + two_body.transpose(2, 3, 0, 1)
    h1[np.ix_(active, active)] = one_body + one_body.T
    eri[np.ix_(*[active] * 4)] = two_body + two_body.transpose(1, 0, 3, 2)
    bits = np.zeros((3400, norb, 2), dtype=np.uint8)
    bits[:, active] = rng.random((len(bits), 10, 2)).argsort(axis=1) < electrons
    determinants = rng.permutation(np.unique(pack_bits(bits.reshape(len(bits), -1)), axis=0))
    vector = np.exp(2j * np.pi * rng.random(len(determinants)))
    integrals = Integrals(h1, eri, (electrons, electrons), core_energy=1.0)
    return _Problem(Hamiltonian(integrals, Sector(2 * norb, reference=0)), determinants, vector)


def _multiply(device: Device, get_search: Callable[[], PairSearch], problem: _Problem) -> np.ndarray:
    determinants, vector = device.xp.asarray(problem.determinants), device.xp.asarray(problem.vector)
    search = get_search()
    index = search.index(determinants)
    product = search.diagonal(determinants) * vector
    for share in Share().split(2):
        MatrixShare(device, search, index, share, 0).add_product(vector, product)
    return device.to_host(product)


def _expand(device: Device, search: ExternalSearch, problem: _Problem) -> np.ndarray:
    """Return the sums of a small state's terms, added up by hash so that their order is immaterial."""
    state = Terms(
        *(device.xp.asarray(array[:50].copy()) for array in (problem.determinants, problem.vector.real))
    )
    sums, totals = search.make_sums(problem.determinants.shape[1]), np.zeros(4096)
    for terms in search.iterate_terms(state, threshold=0.05, salt=0, hashes=range(HASHES)):
        sums.add(terms)
    for determinants, values in sums.read():
        np.add.at(totals, hash_rows(device.to_host(determinants), np) % len(totals), device.to_host(values))
    return totals


def _multiply_pairs(device: Device, pairs: Pairs, vector: np.ndarray) -> np.ndarray:
    out = device.xp.zeros(len(vector), vector.dtype)
    device.add_product(Pairs(*map(device.xp.asarray, pairs)), device.xp.asarray(vector), out)
    return device.to_host(out)


def _square_in_torch(device: Device, matrix: np.ndarray) -> np.ndarray:
    tensor = device.to_torch(device.xp.asarray(matrix))
    return device.to_host(device.from_torch(tensor @ tensor))


def _multiply_plainly(search: PairSearch, problem: _Problem) -> np.ndarray:
    chunks = search.pairs(search.index(problem.determinants), Share())
    pairs = Pairs(*map(np.concatenate, zip(*chunks, strict=True)))
    return search.diagonal(problem.determinants) * problem.vector + _apply_pairs(pairs, problem.vector)


def _apply_pairs(pairs: Pairs, vector: np.ndarray) -> np.ndarray:
    matrix = sparse.coo_array((pairs.values, (pairs.rows, pairs.cols)), shape=(len(vector),) * 2)
    return matrix @ vector + matrix.conj().T @ vector
