"""Following one state or several while their Hamiltonian changes, as between the iterations of a CASSCF.

All that is carried from one call to the next is the states themselves. Each call sorts them into the symmetry
sectors of its own integrals, so sectors may merge or split as the orbitals lose or gain a symmetry. A sector
keeps its number of roots, which is why a degenerate level that ``nroots`` cuts stays cut in the same place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.spin_flip import fold
from anqs_dist.methods.roots.block import Block, Root
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sharded_state import change_states
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.transitions import align_states
from anqs_dist.pyscf_plugin import ci_selection

# A state that turns further than this is a new problem, for which the determinants were not chosen.
_LEAST_OVERLAP = 0.9
# The norm that a state may have outside the sector of its leading determinant.
_MOST_STRAY = 0.1
# In hartree: roots of two sectors that lie nearer than this keep their order.
_TIE = 1e-7


def sort_into_blocks(states: Sequence[Terms], symmetries: Sector, spin: SpinControl) -> list[Block] | None:
    """Group states by the sector of their leading determinant, or return None if one has no single sector.

    Args:
        states: Real and normalised. A block gets all of their determinants that lie in its sector.
        symmetries: Any sector with the conserved quantities that hold now.
        spin: The blocks' spin control. Their states are folded if it says so.
    """
    determinants, vectors = align_states(states)
    blocks: dict[tuple[int, ...], Block] = {}
    for vector in vectors:
        (reference,) = unpack_integers(determinants[[np.abs(vector).argmax()]])
        sector = replace(symmetries, reference=reference, settled=True)
        inside = sector.contains(determinants)
        if np.linalg.norm(vector[~inside]) > _MOST_STRAY:
            return None
        terms = Terms(determinants[inside], vector[inside])
        root = Root(State(*(fold(terms, np) if spin.is_folded else terms), np.nan, None))
        block = blocks.get(sector.parities) or Block(sector, spin, (), int(inside.sum()))
        blocks[sector.parities] = replace(block, roots=(*block.roots, root))
    return list(blocks.values())


def diagonalise_blocks(coordinator: Coordinator, blocks: list[Block]) -> list[Block]:
    """Return each block's lowest states under the workers' Hamiltonian, on the same determinants."""
    return [
        _change(coordinator, block, bind(ci_selection.diagonalise, block.sector, block.spin))
        for block in blocks
    ]


def are_alike(earlier: list[Block], later: list[Block]) -> bool:
    """Tell whether every later state lies near the span of the earlier ones. They may have changed places."""
    for pair in zip(earlier, later, strict=True):
        old, new = (np.array([root.state.coefficients for root in block.roots]) for block in pair)
        if np.linalg.norm(new @ old.T, axis=1).min() < _LEAST_OVERLAP:
            return False
    return True


def reselect_blocks(
    coordinator: Coordinator, blocks: list[Block], *, size: int, tolerance: float
) -> list[Block]:
    """Improve each block's determinants, of which all together have at most ``size``.

    A block keeps its share, and gets an equal part of any that are left over.
    """
    blocks = list(blocks)
    for place, block in enumerate(blocks):
        spare = max(0, size - sum(each.size for each in blocks)) // (len(blocks) - place)
        step = bind(ci_selection.reselect, block.sector, block.spin, block.size + spare, tolerance)
        blocks[place] = _change(coordinator, block, step)
    return blocks


def list_states(blocks: list[Block]) -> list[State]:
    """Return the states of all blocks, unfolded and by rising energy."""
    ranked = [
        (root.state.energy + _TIE * place, unfold_state(root.state, block.spin))
        for place, block in enumerate(blocks)
        for root in block.roots
    ]
    return [state for _, state in sorted(ranked, key=lambda pair: pair[0])]


def _change(coordinator: Coordinator, block: Block, step: Call[Worker, tuple[list[State], None]]) -> Block:
    states = change_states(coordinator, [root.state for root in block.roots], step)[0]
    size = len(unfold_state(states[0], block.spin).determinants)
    return replace(block, roots=tuple(map(Root, states)), size=size)
