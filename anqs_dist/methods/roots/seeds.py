"""The first determinants of each sector, from which its lowest states grow.

Selection adds only what couples to the states at hand. So it never finds a state of another symmetry than
theirs, and a sector may keep apart more than its parities tell: Sigma from Delta in a linear molecule. The
first space must therefore hold a part of every low state. It is chosen by the determinants' own energies.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.hamiltonian.candidates import list_spin_partners
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.rows import unique_rows
from anqs_dist.parallel.selection import break_ties
from anqs_dist.parallel.worker import Worker

# A beam search takes so many steps. Each moves one electron, or flips the qubits of one Pauli term, in so
# many of the lowest determinants of all, and of each sector.
_STEPS = 4
_BEAM = 200
_SECTOR_BEAM = 30
# Bounds the memory of a step.
_MOST_TRIALS = 5_000_000


def list_seeds(worker: Worker, sectors: list[Sector], size: int) -> list[np.ndarray]:
    """Return about ``size`` low determinants of each sector, and its single excitations of the lowest one.

    Each comes with its spin partners, so that the states among them have a pure spin. Only the first worker
    answers.
    """
    if worker.group.rank:
        return []
    device, hamiltonian = worker.device, worker.searches.hamiltonian
    excite, n_flips = _make_excitation(hamiltonian)

    def sort_by_energy(determinants: np.ndarray) -> np.ndarray:
        distinct = unique_rows(determinants, np)[0]
        energies = device.to_host(worker.searches.pairs.diagonal(device.xp.asarray(distinct)))
        return distinct[np.argsort(break_ties(energies - energies.min(), distinct, np))]

    references = pool = sort_by_energy(
        pack_integers([each.reference for each in sectors], hamiltonian.n_qubits)
    )
    for _ in range(_STEPS):
        beam = np.vstack([pool[:_BEAM], *(pool[each.contains(pool)][:_SECTOR_BEAM] for each in sectors)])
        pool = sort_by_energy(np.vstack([references, beam, excite(beam[: _MOST_TRIALS // n_flips + 1])]))
    # In natural orbitals a Rydberg state is spread over many single excitations, none of which is low.
    singles = excite(pool[:1]) if hamiltonian.integrals else pool[:0]
    seeds = []
    for sector in sectors:
        list_partners = list_spin_partners if hamiltonian.integrals else lambda determinant: [determinant]
        chosen = set(list_partners(sector.reference))
        for determinant in unpack_integers(pool[sector.contains(pool)][:size]):
            chosen.update(list_partners(determinant) if len(chosen) < size else ())
        for determinant in unpack_integers(singles[sector.contains(singles)]):
            chosen.update(list_partners(determinant) if determinant not in chosen else ())
        seeds.append(pack_integers(sorted(chosen), sector.n_qubits))
    return seeds


def _make_excitation(hamiltonian: Hamiltonian) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Return what lists the neighbours of determinants, in any sector, and how many it tries for each."""
    operator, n_qubits = hamiltonian.operator, hamiltonian.n_qubits
    if isinstance(operator, PauliTable):
        flips = operator.xy
    else:
        pairs = (pair for spin in (0, 1) for pair in combinations(range(spin, n_qubits, 2), 2))
        flips = pack_integers([0, *(1 << p | 1 << q for p, q in pairs)], n_qubits)
    counts = replace(hamiltonian.sector, parity_masks=())

    def excite(determinants: np.ndarray) -> np.ndarray:
        trials = (determinants[:, None] ^ flips).reshape(-1, determinants.shape[1])
        return trials[counts.contains(trials)]

    return excite, len(flips)
