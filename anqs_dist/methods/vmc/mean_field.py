"""The lowest unrestricted Hartree-Fock solution that many starts lead to.

PySCF's solver needs integrals of 8-fold symmetry, and its DIIS is drawn to saddle points, such as the
restricted solution. Optimal damping (Cances and Le Bris, 2000) only ever descends.
"""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.diagonal import make_diagonal_form

_CYCLES, _TOLERANCE = 150, 1e-6
_PATTERNS, _RANDOM_STARTS, _ANNEALED_STARTS = 3, 6, 6
_HOPS, _FRONTIER = 4, 4
# The integrals to be read in all, for about a minute. That cuts the search short from about 60 orbitals.
_MOST_EFFORT = 3 * 10**10


class MeanField(NamedTuple):
    """A determinant: its energy without the constant, and each spin's occupied orbitals as columns."""

    energy: float
    orbitals: tuple[np.ndarray, ...]


def _rank(solution: MeanField) -> float:
    """Rounding keeps the choice among equivalent solutions from depending on the last digits."""
    return round(solution.energy, 3)


class MeanFieldSolver:
    """For integrals as in ``Integrals``, and so many particles of each spin."""

    def __init__(self, h1: np.ndarray, eri: np.ndarray, counts: tuple[int, int]) -> None:
        self._h1, self._eri, self._counts = h1, eri, counts
        self._effort = 0

    def list_solutions(self) -> list[MeanField]:
        """Return the local minima that were found, the lowest first."""
        starts = self._list_starts()
        found = sorted([*map(self._descend, islice(starts, 2)), *self._try(starts)], key=_rank)
        for _ in range(_HOPS):
            lowest = found[0]
            found = sorted([*found, *self._try(self._list_excited(lowest))], key=_rank)
            if found[0] is lowest:
                break
        return found

    def build_fock(self, densities: np.ndarray) -> np.ndarray:
        """Return each spin's Fock matrix, given each spin's density matrix."""
        norb = len(self._h1)
        self._effort += self._eri.size
        exchange = densities.reshape(2, -1) @ self._eri.reshape(norb, norb * norb, norb)
        return self._h1 + np.tensordot(self._eri, densities.sum(axis=0)) - exchange.swapaxes(0, 1)

    def _try(self, starts: Iterator[np.ndarray]) -> Iterator[MeanField]:
        return map(self._descend, takewhile(lambda _: self._effort < _MOST_EFFORT, starts))

    def _list_starts(self) -> Iterator[np.ndarray]:
        """Yield Fock matrices, with fields on the orbitals that pull the two spins apart.

        The first patterns are the softest modes of a Heisenberg model among the partly filled orbitals.
        """
        norb, rng = len(self._h1), np.random.default_rng(0)
        density = np.eye(norb) * sum(self._counts) / (2 * norb)
        repulsion = np.abs(np.einsum("pppp->p", self._eri)).mean() + 1e-9
        for _ in range(30):
            fock = self.build_fock(np.array([density, density]))
            density += (self._fill(fock)[1].mean(axis=0) - density) / 8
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
        """Return the occupations of a few determinants of low diagonal energy, as Hund's rules need."""
        form, norb = make_diagonal_form(self._h1, self._eri, 0.0), len(self._h1)
        walkers = np.arange(8 * _ANNEALED_STARTS)[:, None]
        occupations = np.tile((np.arange(norb)[:, None] < self._counts).ravel() * 1.0, (len(walkers), 1))
        energies = np.full(len(walkers), np.inf)
        for cooling in np.geomspace(0.3, 0.003, 150 * norb):
            trial, orbitals = occupations.copy(), rng.integers(norb, size=(len(walkers), 2))
            for spin, moves in enumerate(rng.random((2, len(walkers), 1)) < 0.7):
                qubits = 2 * orbitals + spin
                trial[walkers, qubits] = trial[walkers, np.where(moves, qubits[:, ::-1], qubits)]
            trial_energies = trial @ form.linear + ((trial @ form.quadratic) * trial).sum(axis=1) / 2
            taken = trial_energies < energies + temperature * cooling * rng.exponential(size=len(walkers))
            occupations[taken], energies[taken] = trial[taken], trial_energies[taken]
        return occupations[np.unique(energies.round(6), return_index=True)[1][:_ANNEALED_STARTS]]

    def _list_excited(self, solution: MeanField) -> Iterator[np.ndarray]:
        """Yield the Fock matrices after moving a highest particle up a few levels, into another basin."""
        densities = np.array([each @ each.T for each in solution.orbitals])
        for spin, vectors in enumerate(np.linalg.eigh(self.build_fock(densities))[1]):
            count = self._counts[spin]
            for level in range(count, min(count + _FRONTIER, len(vectors)) if count else 0):
                occupied, excited = vectors[:, [*range(count - 1), level]], densities.copy()
                excited[spin] = occupied @ occupied.T
                yield self.build_fock(excited)

    def _fill(self, fock: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        vectors = np.linalg.eigh(fock)[1]
        orbitals = tuple(each[:, :count] for each, count in zip(vectors, self._counts, strict=True))
        return orbitals, np.array([each @ each.T for each in orbitals])

    def _descend(self, fock: np.ndarray) -> MeanField:
        best, densities = MeanField(np.inf, ()), None
        for _ in range(_CYCLES):
            orbitals, filled = self._fill(fock)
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
