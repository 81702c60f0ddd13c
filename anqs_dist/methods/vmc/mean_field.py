"""A search for the lowest unrestricted Hartree-Fock (UHF) solution, from many starts.

For the density matrices D_s of the two spins,

    E = sum_s tr D_s (h + F_s) / 2,    F_s = h + J[D_up + D_down] - K[D_s].

PySCF's solver needs integrals of 8-fold symmetry, and its DIIS is drawn to saddle points, such as the
restricted solution. The optimal damping algorithm, which is used here, only ever descends.
"""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.orbitals.mean_field import build_fock

_MOST_CYCLES = 150
_TOLERANCE = 1e-6  # On the energy's slope, in hartree.
# The starts from spin patterns, from random fields and from annealed determinants.
_PATTERNS = 3
_RANDOM_STARTS = 6
_ANNEALED_STARTS = 6
# Then come at most so many rounds of starts from the best solution, excited into so many virtual orbitals.
_EXCITATION_ROUNDS = 4
_VIRTUALS = 4
# The integrals to be read in all, for about a minute. That cuts the search short from about 60 orbitals.
_MOST_EFFORT = 3 * 10**10


class MeanField(NamedTuple):
    """A UHF determinant.

    Attributes:
        energy: In hartree, without the Hamiltonian's constant.
        orbitals: Each spin's occupied orbitals as columns, shape ``(norb, its particles)``.
    """

    energy: float
    orbitals: tuple[np.ndarray, ...]


def build_densities(orbitals: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return D = C C^T for each spin's occupied orbitals C, shape ``(2, norb, norb)``."""
    return np.array([each @ each.T for each in orbitals])


def _rank(solution: MeanField) -> float:
    """Rounding keeps the choice among equivalent solutions from depending on the last digits."""
    return round(solution.energy, 3)


class MeanFieldSolver:
    """UHF over orthonormal orbitals.

    Args:
        h1: The one-body integrals in hartree, shape ``(norb, norb)``.
        eri: The two-body integrals (pq|rs) in hartree, shape ``(norb,) * 4``.
        counts: The particles of spin up and of spin down.
    """

    def __init__(self, h1: np.ndarray, eri: np.ndarray, counts: tuple[int, int]) -> None:
        self._h1 = h1
        self._eri = eri
        self._counts = counts
        self._effort = 0

    def list_solutions(self) -> list[MeanField]:
        """Return the local minima that were found, the lowest first."""
        starts = self._list_starts()
        found = sorted(
            [*map(self._descend, islice(starts, 2)), *self._descend_within_budget(starts)], key=_rank
        )
        for _ in range(_EXCITATION_ROUNDS):
            lowest = found[0]
            found = sorted([*found, *self._descend_within_budget(self._list_excited(lowest))], key=_rank)
            if found[0] is lowest:
                break
        return found

    def build_fock(self, densities: np.ndarray) -> np.ndarray:
        """Return each spin's Fock matrix from the density matrices; both have shape ``(2, norb, norb)``."""
        self._effort += self._eri.size
        return build_fock(self._h1, self._eri, densities)

    def _descend_within_budget(self, starts: Iterator[np.ndarray]) -> Iterator[MeanField]:
        return map(self._descend, takewhile(lambda _: self._effort < _MOST_EFFORT, starts))

    def _list_starts(self) -> Iterator[np.ndarray]:
        """Yield Fock matrices: a restricted one, then that with fields of opposite sign on the two spins.

        The first fields follow the lowest modes of a Heisenberg model among the partly filled orbitals, with
        superexchange less direct exchange as couplings: 2 F_pq^2 / U - (pq|qp), where U is the mean (pp|pp).
        Random fields follow, and last the Fock matrices of annealed determinants.
        """
        norb = len(self._h1)
        rng = np.random.default_rng(0)
        density = np.eye(norb) * sum(self._counts) / (2 * norb)
        repulsion = np.abs(np.einsum("pppp->p", self._eri)).mean() + 1e-9
        for _ in range(30):
            fock = self.build_fock(np.array([density, density]))
            density += (self._fill_lowest(fock)[1].mean(axis=0) - density) / 8
        yield fock
        moments = np.sqrt(np.abs(np.diag(density) * (1 - np.diag(density))))
        coupling = (2 * fock[0] ** 2 / repulsion - np.einsum("pqqp->pq", self._eri)) * (1 - np.eye(norb))
        modes = np.linalg.eigh(coupling * np.outer(moments, moments))[1].T[:_PATTERNS]
        fields = [np.diag(moments * pattern) for pattern in (*np.sign(modes), -np.sign(modes[0]))]
        # Only a field that mixes orbitals breaks a symmetry to which they are adapted.
        fields += [
            (each + each.T) / (2 * norb) ** 0.5 / 2 for each in rng.normal(size=(_RANDOM_STARTS, norb, norb))
        ]
        for field in fields:
            yield fock + repulsion * np.array([field, -field])
        for occupations in self._anneal(rng, repulsion):
            yield self.build_fock(np.array([np.diag(occupations[spin::2]) for spin in (0, 1)]))

    def _anneal(self, rng: np.random.Generator, temperature: float) -> np.ndarray:
        """Return the occupations of a few low determinants, by simulated annealing of <x|H|x>.

        These find the parallel spins that Hund's rules favour.
        """
        form = make_diagonal_form(self._h1, self._eri, 0.0)
        norb = len(self._h1)
        walkers = np.arange(8 * _ANNEALED_STARTS)[:, None]
        occupations = np.tile((np.arange(norb)[:, None] < self._counts).ravel() * 1.0, (len(walkers), 1))
        energies = np.full(len(walkers), np.inf)
        for cooling in np.geomspace(0.3, 0.003, 150 * norb):
            trial = occupations.copy()
            orbitals = rng.integers(norb, size=(len(walkers), 2))
            for spin, moves in enumerate(rng.random((2, len(walkers), 1)) < 0.7):
                qubits = 2 * orbitals + spin
                trial[walkers, qubits] = trial[walkers, np.where(moves, qubits[:, ::-1], qubits)]
            trial_energies = trial @ form.linear + ((trial @ form.quadratic) * trial).sum(axis=1) / 2
            taken = trial_energies < energies + temperature * cooling * rng.exponential(size=len(walkers))
            occupations[taken] = trial[taken]
            energies[taken] = trial_energies[taken]
        return occupations[np.unique(energies.round(6), return_index=True)[1][:_ANNEALED_STARTS]]

    def _list_excited(self, solution: MeanField) -> Iterator[np.ndarray]:
        """Yield the Fock matrices after exciting either spin's HOMO, which may lead into another basin."""
        densities = build_densities(solution.orbitals)
        for spin, vectors in enumerate(np.linalg.eigh(self.build_fock(densities))[1]):
            count = self._counts[spin]
            for level in range(count, min(count + _VIRTUALS, len(vectors)) if count else 0):
                occupied = vectors[:, [*range(count - 1), level]]
                excited = densities.copy()
                excited[spin] = occupied @ occupied.T
                yield self.build_fock(excited)

    def _fill_lowest(self, fock: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Return the occupied orbitals by the aufbau principle, and their density matrices."""
        vectors = np.linalg.eigh(fock)[1]
        orbitals = tuple(each[:, :count] for each, count in zip(vectors, self._counts, strict=True))
        return orbitals, build_densities(orbitals)

    def _descend(self, fock: np.ndarray) -> MeanField:
        """Return the lowest determinant that optimal damping meets, starting from these Fock matrices.

        Each cycle moves the density D towards the aufbau density D' of its Fock matrix F. The energy is
        quadratic in D, so the best step t in [0, 1] follows exactly from

            E(D + t (D' - D)) = E(D) + t tr (D' - D) F + t^2 tr (D' - D) (F' - F) / 2.
        """
        best = MeanField(np.inf, ())
        densities = None
        for _ in range(_MOST_CYCLES):
            orbitals, filled = self._fill_lowest(fock)
            new_fock = self.build_fock(filled)
            if (energy := float(np.vdot(filled, self._h1 + new_fock)) / 2) < best.energy:
                best = MeanField(energy, orbitals)
            if densities is None:
                densities, fock = filled, new_fock
                continue
            slope, curvature = np.vdot(filled - densities, fock), np.vdot(filled - densities, new_fock - fock)
            if slope > -_TOLERANCE:
                break
            step = -slope / max(curvature, -slope)
            densities, fock = densities + step * (filled - densities), fock + step * (new_fock - fock)
        return best
