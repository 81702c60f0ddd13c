"""The first determinants of each block of the Hamiltonian, from which its lowest states grow.

Selection adds only what couples to the states at hand. So it never finds a state of another symmetry than
theirs, and a block may keep apart more than its conserved quantities tell: Sigma from Delta in a linear
molecule, or two triplet fragments from two singlet ones. The first space must therefore hold a part of every
low state. It is chosen by the determinants' own energies, in a beam search that runs until it finds nothing
lower. In a spin model the search also starts from simulated annealing.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.hamiltonian.blocks import compute_parities, label_blocks, list_spin_partners
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.rows import SPIN_UP, flip_spins, hash_rows, unique_rows
from anqs_dist.parallel.worker import Worker

MOST_BLOCKS = 128
"""Only so many blocks are examined: those with the lowest determinants."""

# Each step moves one electron, or flips the qubits of one Pauli term, in so many of the lowest determinants
# of all, and of each block.
_BEAM, _BLOCK_BEAM = 60, 10
_MOST_STEPS = 60
# Bounds the memory of a step.
_MOST_TRIALS = 3_000_000
# In hartree. Determinants this close in energy are taken or left together, which keeps their symmetry.
_TIE = 1e-6
# The annealing's walkers, their moves for each qubit, and how many must agree on the lowest determinant.
_WALKERS, _MOVES, _LEAST_AGREEING = 96, 60, 3


class Seeds(NamedTuple):
    """The first determinants of each block, the lowest first, and whether the search can be relied on."""

    blocks: list[np.ndarray]
    is_reliable: bool = True


def find_seeds(
    worker: Worker, sectors: list[Sector], known: np.ndarray, size: int, *, with_singles: bool
) -> Seeds:
    """Return about ``size`` low determinants of each block. Only the first worker answers.

    Each comes with its spin partners, so that the states among them have a pure spin.

    Args:
        worker: This one.
        sectors: Those to search, with the charges that divide them. For Pauli terms a single one that is not
            settled stands for all parities.
        known: Further determinants to start from and to include, shape ``(n, words)``.
        size: The number for each block.
        with_singles: Whether to include the single excitations of the lowest determinant. In natural orbitals
            a Rydberg state is spread over many of those, none of which is low.
    """
    if worker.group.rank:
        return Seeds([])
    search = _Search(worker, sectors)
    starts, is_reliable = pack_integers([each.reference for each in sectors], sectors[0].n_qubits), True
    if not search.has_spin:
        ends, is_reliable = search.anneal(starts[:1])
        starts = np.vstack([starts, ends])
    pool = search.descend(np.vstack([starts, known[:_BEAM]]), size)
    singles = search.excite(pool.determinants[:1]) if with_singles and search.has_spin else known[:0]
    listed = np.vstack([pool.determinants, known, singles])
    labels, blocks = label_blocks(sectors[0], listed), []
    wanted = np.unique(labels[search.allows(listed)])
    for label in wanted[:MOST_BLOCKS]:
        rows = np.flatnonzero(labels == label)
        own, forced = rows[rows < len(pool.energies)], rows[rows >= len(pool.energies)]
        chosen: dict[int, None] = {}
        last = np.inf
        for determinant, energy in zip(
            unpack_integers(listed[own]), pool.energies[own].tolist(), strict=True
        ):
            if len(chosen) >= (2 * size if energy < last + _TIE else size):
                break
            chosen |= dict.fromkeys(search.list_partners(determinant))
            last = energy
        for determinant in unpack_integers(listed[forced]):
            if determinant not in chosen:
                chosen |= dict.fromkeys(
                    search.list_partners(determinant) if len(chosen) < 10 * size else [determinant]
                )
        blocks.append(pack_integers(chosen, sectors[0].n_qubits))
    # A molecule's further blocks hold ions and high excitations. Among spins they need not lie high at all.
    return Seeds(blocks, is_reliable and (search.has_spin or len(wanted) <= MOST_BLOCKS))


class _Pool(NamedTuple):
    """Determinants by rising energy, and whether the search has tried each one's neighbours."""

    determinants: np.ndarray
    energies: np.ndarray
    are_tried: np.ndarray

    def take(self, rows: np.ndarray) -> "_Pool":
        return _Pool(*(array[rows] for array in self))


@dataclass
class _Search:
    """Searches for determinants of low <x|H|x>, on the host but for those energies."""

    worker: Worker
    sectors: list[Sector]

    def __post_init__(self) -> None:
        operator, sector = self.worker.searches.hamiltonian.operator, self.sectors[0]
        n_qubits, self.has_spin = sector.n_qubits, not isinstance(operator, PauliTable)
        self._counts = replace(sector, parity_masks=(), charges=())
        if isinstance(operator, PauliTable):
            masks = [1 << p | 1 << q for p in range(n_qubits) for q in range(p + 1)]
            self._flips = unique_rows(np.vstack([operator.xy, pack_integers(masks, n_qubits)]), np)[0]
        else:
            pairs = (pair for spin in (0, 1) for pair in combinations(range(spin, n_qubits, 2), 2))
            self._flips = pack_integers([0, *(1 << p | 1 << q for p, q in pairs)], n_qubits)

    def allows(self, determinants: np.ndarray) -> np.ndarray:
        """Tell which determinants have the parities of one of the sectors."""
        sector = self.sectors[0]
        if not self.has_spin and not sector.settled:
            return np.ones(len(determinants), dtype=bool)
        references = pack_integers([each.reference for each in self.sectors], sector.n_qubits)
        return np.isin(compute_parities(sector, determinants), compute_parities(sector, references))

    def list_partners(self, determinant: int) -> list[int]:
        return list_spin_partners(determinant) if self.has_spin else [determinant]

    def excite(self, determinants: np.ndarray) -> np.ndarray:
        """Return the neighbours of determinants, in any block."""
        if self.has_spin:
            rows, flips = np.nonzero(np.bitwise_count(determinants[:, None] & self._flips).sum(axis=2) == 1)
            return determinants[rows] ^ self._flips[flips]
        trials = (determinants[:, None] ^ self._flips).reshape(-1, determinants.shape[1])
        return trials[self._counts.contains(trials)]

    def evaluate(self, determinants: np.ndarray) -> np.ndarray:
        self.worker.group.check()
        device = self.worker.device
        return device.to_host(self.worker.searches.pairs.diagonal(device.xp.asarray(determinants)))

    def anneal(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return each walker's lowest determinant, and whether several have found the lowest of all."""
        rng, n_moves = np.random.default_rng(0), _MOVES * self.sectors[0].n_qubits
        n_flipped = np.bitwise_count(self._flips).sum(axis=1)
        chances = 1 / np.bincount(n_flipped)[n_flipped]
        draws = rng.choice(len(chances), size=(n_moves, _WALKERS), p=chances / chances.sum())
        best = walkers = start.repeat(_WALKERS, axis=0)
        lowest = energies = self.evaluate(walkers)
        scale = np.abs(self.evaluate(np.vstack([start, self.excite(start)])) - energies[0]).mean() + _TIE
        for temperature, flips in zip(scale * np.geomspace(1, 0.01, n_moves), draws, strict=True):
            trials = walkers ^ self._flips[flips]
            trial_energies = np.where(self._counts.contains(trials), self.evaluate(trials), np.inf)
            taken = trial_energies < energies + temperature * rng.exponential(size=_WALKERS)
            walkers, energies = (
                np.where(taken[:, None], trials, walkers),
                np.where(taken, trial_energies, energies),
            )
            best, lowest = np.where((energies < lowest)[:, None], walkers, best), np.minimum(energies, lowest)
        return np.vstack([best, walkers]), int((lowest < lowest.min() + _TIE).sum()) >= _LEAST_AGREEING

    def descend(self, starts: np.ndarray, size: int) -> _Pool:
        """Return about ``size`` low determinants of each block, one for each spatial configuration."""
        pool = _Pool(starts[:0], np.zeros(0), np.zeros(0, dtype=bool))
        for _ in range(_MOST_STEPS):
            starts = unique_rows(starts, np)[0]
            fresh = _Pool(starts, self.evaluate(starts), np.zeros(len(starts), dtype=bool))
            pool = self._sort(_Pool(*map(np.concatenate, zip(pool, fresh, strict=True))))
            labels, is_allowed = (
                label_blocks(self.sectors[0], pool.determinants),
                self.allows(pool.determinants),
            )
            is_kept, is_in_beam = np.zeros((2, len(labels)), dtype=bool)
            is_in_beam[: _count_lowest(pool.energies, _BEAM)] = True
            order = np.argsort(labels, kind="stable")
            blocks = [
                rows for rows in np.split(order, np.cumsum(np.bincount(labels))[:-1]) if is_allowed[rows[0]]
            ]
            for rows in blocks[: MOST_BLOCKS + 1]:
                is_kept[rows[: _count_lowest(pool.energies[rows], size)]] = True
                is_in_beam[rows[: _count_lowest(pool.energies[rows], _BLOCK_BEAM)]] = True
            beam = np.flatnonzero(is_in_beam & ~pool.are_tried)[: _MOST_TRIALS // len(self._flips) + 1]
            pool.are_tried[beam] = True
            starts, pool = self.excite(pool.determinants[beam]), pool.take(is_kept | is_in_beam)
            if not len(starts):
                break
        return pool

    def _sort(self, pool: _Pool) -> _Pool:
        """Order by energy, and keep the first of each configuration. A hash orders equal energies."""
        steps = np.round((pool.energies - pool.energies.min()) / (0.01 * _TIE))
        pool = pool.take(np.lexsort((hash_rows(pool.determinants, np) * ~pool.are_tried, steps)))
        keys, mirrors = pool.determinants, flip_spins(pool.determinants)
        if self.has_spin:
            keys = keys & mirrors | (keys ^ mirrors) & SPIN_UP
        return pool.take(np.sort(np.unique(unique_rows(keys, np)[1], return_index=True)[1]))


def _count_lowest(energies: np.ndarray, count: int) -> int:
    """Return how many of some rising energies to take: ``count``, and up to as many again that tie."""
    last = energies[min(count, len(energies)) - 1]
    return min(2 * count, int(np.searchsorted(energies, last + _TIE)))
