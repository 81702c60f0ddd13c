"""The lowest states of all the sectors together.

Each sector starts with more states than are wanted in all. After every round, each state's energy and rough
second-order correction give a range in which its exact energy should lie. A state is dropped once enough
others surely lie below it. So the determinants go to the wanted states, and to any that tie with the last.
"""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.candidates import is_small, list_sectors
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.history import History
from anqs_dist.methods.roots.block import Block, Order, Root
from anqs_dist.methods.roots.seeds import list_seeds
from anqs_dist.methods.sci.rounds import GrowingSpace, add_round
from anqs_dist.methods.state import SpinControl
from anqs_dist.parallel.coordinator import Coordinator, Costs
from anqs_dist.parallel.pool import bind

# A sector's first determinants: at least so many, and so many for each of its states.
_LEAST_SEEDS, _SEEDS_PER_ROOT = 300, 30
# What the first rounds add to each sector while too many states are left, however few the result may have.
_SCREENING_SIZES = (700, 2000, 6000)
# How often in one round the spin penalty may be quadrupled.
_MOST_RAISES = 6
# In hartree: the penalty if the run has none, and the least gap that tells two exact states apart.
_LEAST_PENALTY, _LEAST_GAP = 0.1, 2e-6
# Pairs of a squared norm of the first-order state, and the relative error of a correction beyond that norm.
_DOUBTS = ((0.3, 1.0), (0.03, 0.5), (-np.inf, 0.25))


class Place(NamedTuple):
    """A root with its block."""

    block: Block
    root: Root


@dataclass(frozen=True)
class Spectrum(GrowingSpace):
    """A selected CI for several states, as far as it has come.

    Attributes:
        blocks: Those that may hold a wanted state.
        n_roots: The number of wanted states.
        order: The seed and the thoroughness of each round.
        transition_dipoles: From the lowest root to each of the others, in atomic units, once they are known.
    """

    blocks: tuple[Block, ...]
    n_roots: int
    order: Order
    history: History = field(default_factory=History)
    is_settled: bool = False
    transition_dipoles: list[list[float]] | None = None

    @classmethod
    def begin(
        cls,
        coordinator: Coordinator,
        hamiltonian: Hamiltonian,
        spin: SpinControl,
        known: np.ndarray,
        n_roots: int,
        order: Order,
        *,
        screening: bool,
    ) -> "Spectrum":
        """Take the first round, in every sector unless the Hamiltonian's is settled.

        Args:
            coordinator: Of the workers.
            hamiltonian: Gives the sectors.
            spin: The wanted spin, and the least penalty.
            known: Determinants to include, such as a network's; shape ``(n, words)``.
            n_roots: How many states are wanted.
            order: As in the attribute.
            screening: False takes the Hamiltonian's sector as settled.

        Raises:
            InputError: If there are fewer states than that.
        """
        began, costs = time.perf_counter(), coordinator.measure_costs()
        if not screening:
            hamiltonian = replace(hamiltonian, sector=replace(hamiltonian.sector, settled=True))
        # The order within a sector changes as the space grows, so each has a few states to spare.
        count = n_roots + 2 + n_roots // 4
        sectors = list_sectors(hamiltonian)
        is_whole = is_small(hamiltonian)
        if is_whole:
            seeds = [sector.list_determinants() for sector in sectors]
        else:
            step = bind(list_seeds, sectors, max(_LEAST_SEEDS, _SEEDS_PER_ROOT * count))
            seeds = coordinator.attempt(lambda: coordinator.broadcast(step))[0]
        if spin.target is not None:
            spin = replace(spin, penalty=spin.penalty or _LEAST_PENALTY)
        blocks: list[Block] = []
        everything = np.vstack([known, *seeds])
        # Several of a qubit operator's sectors may have the same parities. They make one block.
        for sector in {sector.parities: sector for sector in reversed(sectors)}.values():
            own = everything[sector.contains(everything)]
            empty = Block.begin(replace(sector, settled=True), spin, own, is_whole=is_whole)
            blocks.insert(0, empty.advance(coordinator, order, count=count))
        return cls(tuple(blocks), n_roots, order)._conclude(coordinator, order, began, costs)

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(block.size for block in self.blocks)

    @property
    def is_complete(self) -> bool:  # type: ignore[override]
        return all(block.is_complete for block in self.blocks)

    @property
    def energy(self) -> float:
        return self.rank_roots()[0].root.state.energy

    def rank_roots(self) -> list[Place]:
        """Return the states of the wanted spin by rising energy: the roots, then any rivals of the last."""
        places = [
            Place(block, root) for block in self.blocks for root in block.roots if block.has_wanted_spin(root)
        ]
        return sorted(places, key=lambda place: place.root.state.energy)

    def list_roots(self) -> list[Place]:
        """Return the wanted states by rising energy."""
        return self.rank_roots()[: self.n_roots]

    def change_root(self, old: Root, new: Root) -> "Spectrum":
        """Return the spectrum with more known of one root."""
        blocks = (
            replace(block, roots=tuple(new if root is old else root for root in block.roots))
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def has_reached(self, size: int) -> bool:
        return super().has_reached(size - 2 * len(self.blocks))

    def grow(self, coordinator: Coordinator, size: int, *, settle: bool) -> "Spectrum":
        began, costs, rounds = time.perf_counter(), coordinator.measure_costs(), len(self.history)
        if rounds <= len(_SCREENING_SIZES) and len(self.rank_roots()) > self.n_roots and not self.is_complete:
            sizes, settle = [block.size + _SCREENING_SIZES[rounds - 1] for block in self.blocks], False
        else:
            sizes = self._share_out(size)
        order = self.order._replace(settle=settle)
        blocks = tuple(
            block
            if block.is_complete and own >= block.size
            else block.advance(coordinator, order._replace(size=own))
            for block, own in zip(self.blocks, sizes, strict=True)
        )
        grown = replace(self, blocks=blocks, transition_dipoles=None)._conclude(
            coordinator, order, began, costs
        )
        return replace(grown, is_settled=settle or (grown.is_complete and grown.size <= size))

    def _share_out(self, size: int) -> list[int]:
        """Deal out the determinants, and give the other blocks what a complete one leaves.

        A block's states have many determinants in common, so its share goes as sqrt(their number).
        """
        shares = np.sqrt([len(block.roots) for block in self.blocks])
        caps = np.array([block.size if block.is_complete else np.inf for block in self.blocks])
        sizes, order = [0] * len(caps), np.argsort(caps / shares, kind="stable")
        for turn, place in enumerate(order.tolist()):
            sizes[place] = round(
                min(caps[place], (size - sum(sizes)) * shares[place] / shares[order[turn:]].sum())
            )
        return sizes

    def _conclude(self, coordinator: Coordinator, order: Order, began: float, costs: Costs) -> "Spectrum":
        """Push away the states of a higher spin, drop those that are too high, and record the round."""
        blocks = self.blocks
        for _ in range(_MOST_RAISES):
            ceiling = _find_ceiling(blocks, self.n_roots)
            if not any(needs := [_has_spin_intruder(block, ceiling) for block in blocks]):
                break
            blocks = tuple(
                block.raise_penalty(coordinator, order) if is_needed else block
                for block, is_needed in zip(blocks, needs, strict=True)
            )
        if (n_found := len(replace(self, blocks=blocks).rank_roots())) < self.n_roots:
            if all(block.is_complete for block in blocks):
                raise InputError(f"roots is {self.n_roots}, but there are only {n_found} such states")
            raise RunError(f"only {n_found} states of the wanted spin fit in these determinants; allow more")
        ceiling, kept = _find_ceiling(blocks, self.n_roots), []
        for block in blocks:
            are_low = [
                block.has_wanted_spin(each) and _bracket(block, each)[0] <= ceiling for each in block.roots
            ]
            if any(are_low):
                kept.append(replace(block, roots=block.roots[: np.flatnonzero(are_low)[-1] + 1]))
        spectrum = replace(self, blocks=tuple(kept))
        block, root = spectrum.rank_roots()[0]
        history = add_round(
            self.history, coordinator, root.state, block.spin, spectrum.size, began=began, costs=costs
        )
        return replace(spectrum, history=history)


def _bracket(block: Block, root: Root) -> tuple[float, float]:
    """Return the range in which a state's exact energy should lie.

    Second order can be blind to what a spread state lacks. So the range also covers the estimate's last move,
    and in the first round it has no floor.
    """
    *earlier, last = root.shortfalls
    estimate, penalty = last.energy - last.gain, block.spin.penalise(root.state) - last.energy
    if last.is_exact:
        return estimate + penalty - _LEAST_GAP, estimate + penalty
    part = next(part for weight, part in _DOUBTS if last.weight > weight)
    doubt = part * abs(last.gain) + last.noise + abs(penalty) + _LEAST_GAP
    move = abs(estimate - earlier[-1].energy + earlier[-1].gain) if earlier else np.inf
    return estimate - doubt - move, min(estimate + doubt, last.energy + abs(penalty))


def _find_ceiling(blocks: tuple[Block, ...], n_roots: int) -> float:
    """Return an energy below which at least ``n_roots`` states of the wanted spin surely lie."""
    tops = sorted(
        _bracket(block, root)[1] for block in blocks for root in block.roots if block.has_wanted_spin(root)
    )
    return tops[n_roots - 1] if len(tops) >= n_roots else np.inf


def _has_spin_intruder(block: Block, ceiling: float) -> bool:
    """Tell whether a state of a higher spin takes a place that a wanted one might need."""
    return any(
        block.spin.penalise(root.state) - root.shortfalls[-1].gain < ceiling
        for root in block.roots
        if not block.has_wanted_spin(root)
    )
