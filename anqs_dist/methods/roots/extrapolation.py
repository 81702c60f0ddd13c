"""Each root's energy, extrapolated to where its second-order correction vanishes.

As for one state, the points of the line come from pruned spaces. Diagonalised there alone, an excited state
would fall to a lower one. So a block's states are pruned and diagonalised together, and each is followed by
its overlap.
"""

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.roots.block import SETTLED, Block, match_states
from anqs_dist.methods.sci.perturbation import PRUNED_FRACTIONS, Estimate, compute_pt2, extrapolate
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.sharded_state import change_states
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker


def extrapolate_roots(coordinator: Coordinator, block: Block, seed: int) -> dict[int, Estimate]:
    """Return the extrapolated energy of each root that has its ``pt2``, by its position in the block."""
    known = {position: root.pt2 for position, root in enumerate(block.roots) if root.pt2}
    step = bind(_extrapolate, block.sector, block.spin, seed, known)
    return change_states(coordinator, [root.state for root in block.roots], step)[1]


def _extrapolate(
    worker: Worker, sector: Sector, spin: SpinControl, seed: int, known: dict[int, Estimate]
) -> tuple[list[State], dict[int, Estimate]]:
    spaces = Subspaces(worker, sector, spin)
    states = worker.recall(list)
    size = spaces.count(states[0].determinants)
    energies = {position: [states[position].energy] for position in known}
    corrections = {position: [pt2] for position, pt2 in known.items()}
    is_exact = not any(pt2.value for pt2 in known.values())
    for number, fraction in enumerate(() if is_exact else PRUNED_FRACTIONS, 1):
        kept = spaces.choose_kept(states, max(len(states), round(fraction * size)))
        starts = [state.coefficients[kept] for state in states]
        found = spaces.diagonalise_roots(states[0].determinants[kept], starts, len(states), tolerance=SETTLED)
        parents = match_states(worker, found, starts)
        states = [found[parents.index(position)] for position in range(len(found))]
        for position in known:
            energies[position].append(states[position].energy)
            corrections[position].append(compute_pt2(spaces, states[position], seed=seed + number))
    return [], {position: extrapolate(energies[position], corrections[position]) for position in known}
