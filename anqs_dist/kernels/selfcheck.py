"""Check and time this process's kernels on a device, for ``anqs doctor``."""

import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata
from time import perf_counter
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.external import HASHES, ExternalSearch, Terms
from anqs_dist.kernels.matrix import MatrixShare
from anqs_dist.kernels.pairs import Pairs, PairSearch, Share
from anqs_dist.kernels.paper.external import PauliExternalSearch
from anqs_dist.kernels.rows import hash_rows
from anqs_dist.kernels.select import Searches, open_device
from anqs_dist.kernels.spin import SpinSearch

TOLERANCE = 1e-10
_PACKAGES = ("anqs-dist", "numpy", "numba", "torch", "pyscf", "zarr", "distributed", "dask-cuda")


class KernelCheck(TypedDict):
    """The outcome of one check, as plain JSON values.

    Attributes:
        kernel: What was checked.
        error: The largest difference from the reference; None if there was no finite result.
        seconds: The time of a second call, after any compilation; None likewise.
        passed: Whether the error is within ``TOLERANCE``.
        problem: Why there was no result, or None.
    """

    kernel: str
    error: float | None
    seconds: float | None
    passed: bool
    problem: str | None


class _Problem(NamedTuple):
    hamiltonian: Hamiltonian
    determinants: np.ndarray
    vector: np.ndarray


def check_kernels(device_name: str) -> list[KernelCheck]:
    """Run each kernel on ``"cpu"`` or ``"cuda"``, and compare it with another method run on the host.

    Raises:
        InputError: If there is no such device here.
    """
    device, host = open_device(device_name), CpuDevice()
    checks = []
    # One word with more electrons than holes, and two words with fewer.
    for norb, electrons, names in ((10, 7, ["strings"]), (34, 3, ["strings", "terms", "batch", "trie"])):
        problem = _make_problem(norb, electrons)
        on_host = Searches(problem.hamiltonian, host)
        for name in names:
            reference = on_host.get("batch" if name == "strings" else "strings")
            prepare = partial(_prepare_search, device, problem, name)
            checks.append(
                _check(f"{name}, {2 * norb} qubits", prepare, _multiply_plainly(reference, problem))
            )
    expected = _expand(host, PauliExternalSearch(on_host.terms, problem.hamiltonian.n_qubits), problem)
    checks.append(_check("heat-bath selection", partial(_prepare_expansion, device, problem), expected))
    spin = partial(_multiply, device, Searches(problem.hamiltonian, device).spin, problem)
    checks.append(_check("total spin", lambda: spin, _multiply_plainly(SpinSearch(np), problem)))

    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(400, 400))
    checks.append(_check("torch product", lambda: partial(_square_in_torch, device, matrix), matrix @ matrix))
    rows, cols = rng.integers(len(problem.vector), size=(2, 100_000), dtype=np.int32)
    real, imaginary = rng.normal(size=(2, len(rows)))
    for name, values, vector in (
        ("real", real, problem.vector.real.copy()),
        ("complex", real + 1j * imaginary, problem.vector),
    ):
        pairs = Pairs(rows, cols, values)
        prepare = partial(_prepare_product, device, pairs, vector)
        checks.append(_check(f"{name} sparse product", prepare, _apply_pairs(pairs, vector)))
    return checks


def list_versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries; with CuPy's once it is in use."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if cupy := sys.modules.get("cupy"):
        versions["cupy"] = cupy.__version__
    return versions


def _check(kernel: str, prepare: Callable[[], Callable[[], np.ndarray]], expected: np.ndarray) -> KernelCheck:
    try:
        compute = prepare()
        compute()
        start = perf_counter()
        result = compute()
        seconds = perf_counter() - start
        error = float(np.abs(result - expected).max())
        if not np.isfinite(error):
            raise FloatingPointError("the result is not finite")
    except Exception as failure:  # Whatever the compiler or the driver raises is the finding.
        problem = f"{type(failure).__name__}: {failure}"
        return KernelCheck(kernel=kernel, error=None, seconds=None, passed=False, problem=problem)
    return KernelCheck(kernel=kernel, error=error, seconds=seconds, passed=error <= TOLERANCE, problem=None)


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


def _prepare_search(device: Device, problem: _Problem, name: str) -> Callable[[], np.ndarray]:
    return partial(_multiply, device, Searches(problem.hamiltonian, device).get(name), problem)


def _multiply(device: Device, search: PairSearch, problem: _Problem) -> np.ndarray:
    determinants, vector = device.xp.asarray(problem.determinants), device.xp.asarray(problem.vector)
    index = search.index(determinants)
    product = search.diagonal(determinants) * vector
    for share in Share().split(2):
        MatrixShare(device, search, index, share, 0).add_product(vector, product)
    return device.to_host(product)


def _prepare_expansion(device: Device, problem: _Problem) -> Callable[[], np.ndarray]:
    return partial(_expand, device, Searches(problem.hamiltonian, device).external, problem)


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


def _prepare_product(device: Device, pairs: Pairs, vector: Any) -> Callable[[], np.ndarray]:
    pairs, vector = Pairs(*map(device.xp.asarray, pairs)), device.xp.asarray(vector)

    def multiply() -> np.ndarray:
        out = device.xp.zeros_like(vector)
        device.add_product(pairs, vector, out)
        return device.to_host(out)

    return multiply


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
