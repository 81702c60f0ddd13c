"""One- and two-particle density matrices of a state on a list of determinants.

For |psi> = sum_i c_i |x_i>, an element is <O> = sum_ij conj(c_i) c_j <x_i|O|x_j>. By the Slater-Condon rules
only pairs that differ in at most two electrons count. The workers sum over these pairs, and add up among
themselves. The elements of the two-particle matrix that move fewer than two electrons are summed apart, as
<a+_p a_q n_k>, where k is a spectator's spin orbital.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.kernels.device import DensitySums
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.limits import require_memory
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.halo import Halo, plan_routes
from anqs_dist.parallel.pool import Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.threads import Team

_CHUNK = 1 << 14

_Doubles: TypeAlias = tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The orbitals p, q, r and s of some <a+_p a+_q a_s a_r>, and their values."""


class DensityMatrices:
    """The density matrices of one state, in PySCF's conventions:

        dm1[p, q] = <a+_q a_p>,    dm2[p, q, r, s] = <a+_p a+_r a_s a_q>.

    Make one by ``on_coordinator`` or ``on_worker``.

    Args:
        ask: Runs a step on the indexed state, and returns its sums.
        reference: One of the state's determinants, shape ``(1, words)``.
        norb: The number of spatial orbitals.
        dtype: That of the coefficients.
        team: The threads that may call ``ask`` together; by default only the caller's.
    """

    def __init__(
        self, ask: "_Ask", reference: np.ndarray, norb: int, dtype: np.dtype, team: Team | None = None
    ) -> None:
        self._ask = ask
        self._team = team or Team(1)
        self._norb = norb
        self._dtype = dtype
        self._are_holes = _has_holes(reference, norb)

    @classmethod
    def on_coordinator(
        cls, coordinator: Coordinator, determinants: np.ndarray, coefficients: np.ndarray, norb: int
    ) -> "DensityMatrices":
        """Have the workers do the sums, and add them up.

        Args:
            coordinator: Of the workers.
            determinants: Distinct, all with the same electrons of each spin, shape ``(n, words)``.
            coefficients: Real or complex, shape ``(n,)``. They are taken as they are, not normalised.
            norb: The number of spatial orbitals.
        """
        coefficients = np.array(coefficients, np.result_type(coefficients, np.float64))
        reference = determinants[[np.abs(coefficients).argmax()]]

        def work(step: Call[_IndexedState, _Sums]) -> _Sums:
            if coordinator.resident is not coefficients:
                coordinator.resident = None
                pieces = (
                    Terms(determinants[rows], coefficients[rows])
                    for rows in coordinator.deal(len(determinants))
                )
                coordinator.scatter([bind(_keep_state, piece, reference, norb) for piece in pieces])
                coordinator.resident = coefficients
            return coordinator.broadcast(bind(_add_up, step))[0]

        return cls(lambda step: coordinator.attempt(lambda: work(step)), reference, norb, coefficients.dtype)

    @classmethod
    def on_worker(cls, worker: Worker, shard: Terms, reference: np.ndarray, norb: int) -> "DensityMatrices":
        """Return this worker's part of the matrices, on its host. The parts of all workers add up to them."""
        state = index_state(worker, shard, reference, norb)
        return cls(
            lambda step: tuple(map(worker.device.to_host, step(state))),
            reference,
            norb,
            shard.values.dtype,
            worker.team,
        )

    def make_rdm1s(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-particle matrices of spin up and of spin down, each of shape ``(norb, norb)``."""
        occupations = self._ask(bind(sum_occupations, pairs=False))[0][0]
        up, down = (
            self._sum_singles(spin, spectators=False)[0].T + np.diag(occupations[spin::2]) for spin in (0, 1)
        )
        return up, down

    def make_rdm2s(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return dm2 for up-up, up-down (p and q are up) and down-down, each ``(norb,) * 4``."""
        up, mixed, down = self._allocate(3)
        self._add_blocks({0: up, 1: down}, [mixed])
        return up, mixed, down

    def make_rdm12(self, *, is_symmetric: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1, dm2)``, summed over spins.

        ``is_symmetric`` promises that both spins have the same matrices, which saves summing the second's.
        """
        dm2 = self._allocate(1)[0]
        self._add_blocks({0: dm2} if is_symmetric else {0: dm2, 1: dm2}, [dm2, dm2.transpose(2, 3, 0, 1)])
        return np.add(*self.make_rdm1s()), dm2

    def _allocate(self, count: int) -> np.ndarray:
        norb, dtype = self._norb, self._dtype
        require_memory(
            (count + 2) * dtype.itemsize * norb**4, f"the two-particle density matrices of {norb} orbitals"
        )
        return np.zeros((count, *(norb,) * 4), dtype)

    def _add_blocks(self, same: dict[int, np.ndarray], mixed: Sequence[np.ndarray]) -> None:
        """Add the matrix of equal spins to that spin's array, and the up-down one to each of ``mixed``.

        If only one spin has an array, it counts for both.
        """
        norb, count = self._norb, 2 / len(same)
        k, joint = np.arange(norb), self._ask(bind(sum_occupations, pairs=True))[0].reshape(norb, 2, norb, 2)

        def sum_equal_spins() -> list[_Doubles]:
            for spin, dm2 in same.items():
                watched = self._sum_singles(spin, spectators=True)[1]
                watched[k, k] = joint[:, spin].transpose(0, 2, 1) / 2  # Each of these is added twice below.
                watched *= count
                own = watched[:, :, spin]
                own[k, :, k] = own[:, k, k] = 0
                for view in (dm2, dm2.transpose(2, 3, 0, 1)):
                    view[:, :, k, k] += own
                    view.transpose(0, 3, 2, 1)[:, :, k, k] -= own
                for view in mixed:
                    (view.transpose(2, 3, 0, 1) if spin else view)[:, :, k, k] += watched[:, :, 1 - spin]
                for p, q, r, s, values in self._list_doubles((spin, spin)):
                    views = [dm2, dm2.transpose(2, 3, 0, 1)]
                    _add_doubles(views, [(p, q, r, s, count * values), (p, q, s, r, -count * values)])
            return []

        # The first thread alone writes. The other lists the elements of opposite spins meanwhile.
        jobs = [sum_equal_spins, lambda: self._list_doubles((0, 1))]
        _add_doubles(mixed, self._team.map(lambda job: job(), jobs)[1])

    def _sum_singles(self, spin: int, *, spectators: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a+_p a_q for p != q, and that of a+_p a_q n_k at ``[p, q, spin of k, k]``."""
        half, watched = self._ask(bind(sum_products, (spin,), spectators=spectators))
        hops, watched = half + half.T.conj(), watched + watched.transpose(1, 0, 2, 3).conj()
        if self._are_holes:
            return -hops.conj(), (watched - hops[:, :, None, None]).conj()
        return hops, watched

    def _list_doubles(self, spins: tuple[int, int]) -> list[_Doubles]:
        """List the elements in which two particles move, for each p. Among many orbitals most are zero."""
        half, is_same = self._ask(bind(sum_products, spins, spectators=False))[0], spins[0] == spins[1]
        found = []
        for p, block in enumerate(half.reshape((self._norb,) * 4)):
            first = p * is_same  # For equal spins q is above p.
            q, r, s = np.unravel_index(
                np.flatnonzero(block[first:] != 0) + first * self._norb**2, block.shape
            )
            moved = (p != r) & (q != s) & ~(is_same & ((p == s) | (q == r)))
            q, r, s = (each[moved].astype(np.int16) for each in (q, r, s))
            found.append((p, q, r, s, block[q, r, s].conj() if self._are_holes else block[q, r, s]))
        return found


def _add_doubles(views: Sequence[np.ndarray], doubles: Sequence[_Doubles]) -> None:
    """Add elements, and their Hermitian mirrors."""
    for p, q, r, s, values in doubles:
        for view in views:
            view[p, r, q, s] += values
            view[r, p, s, q] += values.conj()


@dataclass(frozen=True)
class _IndexedState:
    """A worker's own determinants with their probabilities, and an index of those that it needs."""

    worker: Worker
    norb: int
    determinants: Array
    probabilities: Array
    sums: DensitySums
    index: Any
    coefficients: Array


_Sums: TypeAlias = tuple[Array, ...]
_Ask: TypeAlias = Callable[[Call[_IndexedState, _Sums]], _Sums]


def _has_holes(determinant: np.ndarray, norb: int) -> bool:
    """In a space more than half filled the holes are fewer. Their matrices hold the same elements."""
    return int(np.bitwise_count(determinant).sum()) > norb


def index_state(worker: Worker, shard: Terms, reference: np.ndarray, norb: int) -> _IndexedState:
    """Take a shard of the state, and fetch from the other workers what this one's tasks need.

    Args:
        worker: This one.
        shard: Its determinants and their coefficients.
        reference: The leading determinant, shape ``(1, words)``.
        norb: The number of spatial orbitals.
    """
    group, (own, values) = worker.group, map(worker.device.xp.asarray, shard)
    complement = pack_integers([_has_holes(reference, norb) * (4**norb - 1)], 2 * norb)
    sums = worker.device.make_density_sums(complement, reference, norb)
    partition, marks = plan_routes(group, sums, own, group.size)
    halo = Halo(group, marks)
    index = sums.index(halo.spread(own), partition)
    return _IndexedState(worker, norb, own, abs(values) ** 2, sums, index, halo.spread(values))


def _keep_state(worker: Worker, shard: Terms, reference: np.ndarray, norb: int) -> None:
    worker.keep(index_state(worker, shard, reference, norb))


def _add_up(worker: Worker, step: Call[_IndexedState, _Sums]) -> _Sums:
    """Return the whole sums from the first worker, and empty ones from the others."""
    totals = map(worker.group.add, step(worker.recall(_IndexedState)))
    return tuple(total[:0] if worker.group.rank else total for total in totals)


def sum_occupations(state: _IndexedState, *, pairs: bool) -> _Sums:
    """Sum <n_k> over spin orbitals, shape ``(1, 2 norb)``; with ``pairs``, the square matrix <n_j n_k>."""
    xp = state.worker.device.xp
    qubits = xp.arange(2 * state.norb)
    total = xp.zeros((len(qubits) if pairs else 1, len(qubits)))
    for start in range(0, len(state.probabilities), _CHUNK):
        octets = xp.ascontiguousarray(state.determinants[start : start + _CHUNK]).view(np.uint8)
        bits = (octets.take(qubits // 8, axis=1) >> (qubits % 8).astype(np.uint8) & 1).astype(np.float64)
        weights = state.probabilities[start : start + _CHUNK]
        total += (bits.T * weights if pairs else weights[None]) @ bits
    return (total,)


def sum_products(state: _IndexedState, spins: tuple[int, ...], *, spectators: bool) -> _Sums:
    """Return this worker's share of the ``Products``."""
    share = Share(state.worker.group.rank, state.worker.group.size)
    return state.sums.sum_products(state.index, share, state.coefficients, spins, spectators=spectators)
