"""From the trained network to a much larger variational space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import make_key
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.kernels.rows import RowSet
from anqs_dist.methods.anqs.sampling import SamplerState, draw_batch
from anqs_dist.methods.sci.perturbation import Estimate, compute_pt2, extrapolate
from anqs_dist.methods.sci.subspace import LOOSE, Solution, Subspaces, prune
from anqs_dist.methods.state import State
from anqs_dist.storage.snapshot import Snapshot

# Each round may multiply the space by this much, and goes this far past its size before it prunes.
_GROWTH, _EXCESS = 3.0, 1.3
_ROUNDS_AT_FULL_SIZE = 2
_SAMPLE_FACTOR = 4
_EXTRAPOLATION_FRACTIONS = (1 / 2, 1 / 4)


@dataclass(frozen=True)
class Refinement:
    """A refinement as far as it has come.

    Attributes:
        size: The number of determinants that it aims for; 0 if it only corrects the subspace state.
        rounds_left: How many more rounds it does once it has that many; 0 when it is finished.
        iteration: The training iteration from which it started.
    """

    state: State
    size: int
    iteration: int
    rounds_left: int = _ROUNDS_AT_FULL_SIZE
    pt2: Estimate | None = None
    extrapolation: Estimate | None = None

    def pack(self) -> Snapshot:
        """Return what a store keeps."""
        state = self.state.pack()
        names = ("size", "iteration", "rounds_left", "pt2", "extrapolation")
        return Snapshot(state.arrays, state.values | {name: getattr(self, name) for name in names})

    @classmethod
    def unpack(cls, snapshot: Snapshot) -> "Refinement":
        """Undo ``pack``."""
        values = snapshot.values
        estimates = (values[name] and Estimate(*values[name]) for name in ("pt2", "extrapolation"))
        return cls(
            State.unpack(snapshot), values["size"], values["iteration"], values["rounds_left"], *estimates
        )


def sample_space(
    spaces: Subspaces, ansatz: Ansatz, parameters: np.ndarray, known: State, *, size: int, seed: int
) -> State:
    """Diagonalise among a large sample of the network, joined to the determinants of a known state."""
    samples = min(size, _SAMPLE_FACTOR * len(known.determinants))
    batch, _ = spaces.coordinator.attempt(
        lambda: draw_batch(
            spaces.coordinator,
            ansatz,
            parameters,
            SamplerState(),
            samples=samples,
            key=make_key(seed, 0),
            learn=False,
        )
    )
    # A known state may be better than the network's, so its coefficients stand and the network's fill in.
    positions = RowSet(known.determinants, np).find(batch.determinants)
    new = positions < 0
    overlap = np.vdot(batch.amplitudes[~new], known.coefficients[positions[~new]])
    start = np.concatenate([known.coefficients, overlap * batch.amplitudes[new]])
    solution = spaces.diagonalise(
        np.concatenate([known.determinants, batch.determinants[new]]), start, tolerance=LOOSE
    )
    return _shrink(spaces, solution, size).state


def plan_round(count: int, limit: int) -> tuple[int, int]:
    """Return the size that a space of ``count`` determinants has after a round, and how many to try."""
    size = min(limit, round(_GROWTH * count) + 20)
    return size, round(_EXCESS * size) + 1 - min(size, count)


def iterate_rounds(spaces: Subspaces, refinement: Refinement) -> Iterator[Refinement]:
    """Grow through the strongest couplings, diagonalise and prune; yield the outcome of each round."""
    while refinement.rounds_left:
        state = refinement.state
        size, wanted = plan_round(len(state.determinants), refinement.size)
        gains = spaces.select(state, wanted)
        rounds_left = refinement.rounds_left - (size == refinement.size) if len(gains.determinants) else 0
        solution = spaces.grow(state, gains)
        solution = (
            _shrink(spaces, solution, size)
            if rounds_left
            else spaces.finish(*prune(solution, refinement.size))
        )
        refinement = replace(refinement, state=solution.state, rounds_left=rounds_left)
        yield refinement


def iterate_corrections(spaces: Subspaces, refinement: Refinement, *, seed: int) -> Iterator[Refinement]:
    """Add the second-order correction; then extrapolate from it and from those of smaller, pruned states."""
    state, pt2 = refinement.state, refinement.pt2
    if pt2 is None:
        pt2 = compute_pt2(spaces, state, seed=seed)
        yield replace(refinement, pt2=pt2)
    energies, corrections = [state.energy], [pt2]
    solution = spaces.diagonalise(state.determinants, state.coefficients, tolerance=LOOSE, max_products=0)
    for number, fraction in enumerate(_EXTRAPOLATION_FRACTIONS if pt2.value else (), 1):
        solution = spaces.finish(*prune(solution, max(1, round(fraction * len(state.determinants)))))
        energies.append(solution.state.energy)
        corrections.append(compute_pt2(spaces, solution.state, seed=seed + number))
    yield replace(refinement, pt2=pt2, extrapolation=extrapolate(energies, corrections))


def _shrink(spaces: Subspaces, solution: Solution, size: int) -> Solution:
    if len(solution.importance) <= size:
        return solution
    return spaces.diagonalise(*prune(solution, size), tolerance=LOOSE)
