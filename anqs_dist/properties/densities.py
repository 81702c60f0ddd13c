"""One- and two-particle density matrices of a state on a list of determinants.

For |psi> = sum_i c_i |x_i>, an element is <O> = sum_ij conj(c_i) c_j <x_i|O|x_j>. By the Slater-Condon rules
only pairs that differ in at most two electrons count. The workers sum over these pairs, and add up among
themselves. The elements of the two-particle matrix that move fewer than two electrons are summed apart, as
<a+_p a_q n_k>, where k is a spectator's spin orbital.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.kernels.device import DensitySums, Products
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.limits import require_memory
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.halo import Halo, plan_routes
from anqs_dist.parallel.pool import Answer, Call, bind
from anqs_dist.parallel.worker import Worker

_CHUNK = 1 << 14


class DensityMatrices:
    """The density matrices of one state, in PySCF's conventions:

        dm1[p, q] = <a+_q a_p>,    dm2[p, q, r, s] = <a+_p a+_r a_s a_q>.

    Args:
        coordinator: Of the workers that do the sums.
        determinants: Distinct, all with the same electrons of each spin, shape ``(n, words)``.
        coefficients: Real or complex, shape ``(n,)``. They are taken as they are, not normalised.
        norb: The number of spatial orbitals.
    """

    def __init__(
        self, coordinator: Coordinator, determinants: np.ndarray, coefficients: np.ndarray, norb: int
    ) -> None:
        self._coordinator = coordinator
        self._determinants = determinants
        self._coefficients = np.array(coefficients, np.result_type(coefficients, np.float64))
        self._norb = norb
        # In a space more than half filled the holes are fewer. Their matrices hold the same elements.
        self._are_holes = int(np.bitwise_count(determinants[0]).sum()) > norb

    def make_rdm1s(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-particle matrices of spin up and of spin down, each of shape ``(norb, norb)``."""
        occupations = self._ask(bind(sum_occupations, pairs=False))[0]
        up, down = (
            self._sum_singles(spin, spectators=False)[0].T + np.diag(occupations[spin::2]) for spin in (0, 1)
        )
        return up, down

    def make_rdm2s(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return dm2 for up-up, up-down (p and q are up) and down-down, each ``(norb,) * 4``."""
        up, mixed, down = self._allocate(3)
        self._add_blocks(up, down, mixed)
        return up, mixed, down

    def make_rdm12(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1, dm2)``, summed over spins."""
        dm2 = self._allocate(1)[0]
        self._add_blocks(dm2, dm2, dm2, dm2.transpose(2, 3, 0, 1))
        return np.add(*self.make_rdm1s()), dm2

    def _allocate(self, count: int) -> np.ndarray:
        norb, dtype = self._norb, self._coefficients.dtype
        require_memory(
            (count + 2) * dtype.itemsize * norb**4, f"the two-particle density matrices of {norb} orbitals"
        )
        return np.zeros((count, *(norb,) * 4), dtype)

    def _add_blocks(self, up: np.ndarray, down: np.ndarray, *mixed: np.ndarray) -> None:
        """Add the matrices of equal spins to ``up`` and ``down``, and the up-down one to each of the rest."""
        norb = self._norb
        k, joint = np.arange(norb), self._ask(bind(sum_occupations, pairs=True)).reshape(norb, 2, norb, 2)
        for spin, dm2 in enumerate((up, down)):
            watched = self._sum_singles(spin, spectators=True)[1]
            watched[k, k] = joint[:, spin].transpose(0, 2, 1) / 2  # Each of these is added twice below.
            own = watched[:, :, spin]
            own[k, :, k] = own[:, k, k] = 0
            for view in (dm2, dm2.transpose(2, 3, 0, 1)):
                view[:, :, k, k] += own
                view.transpose(0, 3, 2, 1)[:, :, k, k] -= own
            self._add_doubles((spin, spin), [dm2, dm2.transpose(2, 3, 0, 1)])
            for view in mixed:
                (view.transpose(2, 3, 0, 1) if spin else view)[:, :, k, k] += watched[:, :, 1 - spin]
        self._add_doubles((0, 1), mixed)

    def _sum_singles(self, spin: int, *, spectators: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a+_p a_q for p != q, and that of a+_p a_q n_k at ``[p, q, spin of k, k]``."""
        half, watched = self._ask(bind(sum_products, (spin,), spectators=spectators))
        hops, watched = half + half.T.conj(), watched + watched.transpose(1, 0, 2, 3).conj()
        if self._are_holes:
            return -hops.conj(), (watched - hops[:, :, None, None]).conj()
        return hops, watched

    def _add_doubles(self, spins: tuple[int, int], views: Sequence[np.ndarray]) -> None:
        """Add the elements in which two particles move. Among many orbitals most are zero."""
        half, is_same = self._ask(bind(sum_products, spins, spectators=False)).moves, spins[0] == spins[1]
        for p, block in enumerate(half.reshape((self._norb,) * 4)):
            q, r, s = np.nonzero(block)
            moved = (p != r) & (q != s) & ~(is_same & ((p == s) | (q == r)))
            q, r, s = q[moved], r[moved], s[moved]
            values = block[q, r, s].conj() if self._are_holes else block[q, r, s]
            for view in views:
                for first, second, signed in [(r, s, values), (s, r, -values)][: 1 + is_same]:
                    view[p, first, q, second] += signed
                    view[first, p, second, q] += signed.conj()

    def _ask(self, step: Call[Worker, Answer]) -> Answer:
        """Run a step whose first worker answers for all."""
        coordinator, norb = self._coordinator, self._norb

        def work() -> Answer:
            if coordinator.resident is not self:
                coordinator.resident = None
                complement = pack_integers([self._are_holes * (4**norb - 1)], 2 * norb)
                reference = self._determinants[[np.abs(self._coefficients).argmax()]]
                coordinator.scatter(
                    [
                        bind(
                            index_state,
                            self._determinants[rows],
                            self._coefficients[rows],
                            complement,
                            reference,
                            norb,
                        )
                        for rows in coordinator.deal(len(self._determinants))
                    ]
                )
                coordinator.resident = self
            return coordinator.broadcast(step)[0]

        return coordinator.attempt(work)


@dataclass(frozen=True)
class _IndexedState:
    """A worker's own determinants with their probabilities, and an index of those that it needs."""

    norb: int
    determinants: Array
    probabilities: Array
    sums: DensitySums
    index: Any
    coefficients: Array


def index_state(
    worker: Worker,
    determinants: np.ndarray,
    coefficients: np.ndarray,
    complement: np.ndarray,
    reference: np.ndarray,
    norb: int,
) -> None:
    """Take a shard of the state, and fetch from the other workers what this one's tasks need.

    Args:
        worker: Keeps the result for the sums.
        determinants: Its shard, shape ``(n, words)``.
        coefficients: Theirs, shape ``(n,)``.
        complement: The bits to flip, shape ``(1, words)``: all to work with holes, else none.
        reference: The leading determinant, shape ``(1, words)``.
        norb: The number of spatial orbitals.
    """
    group, xp = worker.group, worker.device.xp
    own, values = xp.asarray(determinants), xp.asarray(coefficients)
    sums = worker.device.make_density_sums(complement, reference, norb)
    partition, marks = plan_routes(group, sums, own, group.size)
    halo = Halo(group, marks)
    index = sums.index(halo.spread(own), partition)
    worker.keep(_IndexedState(norb, own, xp.abs(values) ** 2, sums, index, halo.spread(values)))


def sum_occupations(worker: Worker, *, pairs: bool) -> np.ndarray:
    """Return <n_k> over spin orbitals, shape ``(1, 2 norb)``; with ``pairs``, the square matrix <n_j n_k>."""
    state, xp = worker.recall(_IndexedState), worker.device.xp
    qubits = xp.arange(2 * state.norb)
    total = xp.zeros((len(qubits) if pairs else 1, len(qubits)))
    for start in range(0, len(state.probabilities), _CHUNK):
        octets = xp.ascontiguousarray(state.determinants[start : start + _CHUNK]).view(np.uint8)
        bits = (octets.take(qubits // 8, axis=1) >> (qubits % 8).astype(np.uint8) & 1).astype(np.float64)
        weights = state.probabilities[start : start + _CHUNK]
        total += (bits.T * weights if pairs else weights[None]) @ bits
    return worker.group.add(total)


def sum_products(worker: Worker, spins: tuple[int, ...], *, spectators: bool) -> Products:
    """Return the whole ``Products`` from the first worker, and empty ones from the others."""
    state, group = worker.recall(_IndexedState), worker.group
    share = Share(group.rank, group.size)
    own = state.sums.sum_products(state.index, share, state.coefficients, spins, spectators=spectators)
    return Products(*(total if group.rank == 0 else total[:0] for total in map(group.add, own)))
