"""One call of the solver: which states it wants of which integrals, and how they become CI vectors."""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.external import Terms
from anqs_dist.methods.interface import Listener
from anqs_dist.methods.roots.block import Block
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.transitions import align_states
from anqs_dist.pyscf_plugin import ci_following, ci_search
from anqs_dist.pyscf_plugin.ci_vector import CISpace, CIVectors, can_be_dense, order_as_pyscf
from anqs_dist.solver.methods import execute_run, make_record
from anqs_dist.solver.notes import doubt_last_root
from anqs_dist.solver.result import Result
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import DEFAULT_DETERMINANTS, open_coordinator

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CIProblem:
    """The lowest ``settings.roots`` states of an active space.

    Attributes:
        integrals: With the wanted spin and irrep.
        settings: Those of the solver, with the number of roots.
        mol: The solver's molecule, if it has one.
        is_alone: Whether the calculation has no other state.
    """

    integrals: Integrals
    settings: Settings
    mol: Any
    is_alone: bool

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """The integrals with their symmetries."""
        return Hamiltonian.build(self.integrals)

    @property
    def size(self) -> int:
        """The most determinants of all roots together."""
        default = DEFAULT_DETERMINANTS if self.settings.method == "sci" else self.settings.samples
        return self.settings.determinants or default

    @property
    def request(self) -> tuple[Any, ...]:
        """What must be the same for an earlier call's states to be followed."""
        integrals = self.integrals
        symmetry = (integrals.multiplicity, integrals.orbital_irreps, integrals.irrep)
        return integrals.norb, integrals.nelec, symmetry, self.settings

    def open(self, cluster: Cluster) -> AbstractContextManager[Coordinator]:
        """Give the workers the Hamiltonian."""
        return open_coordinator(self.hamiltonian, self.settings, cluster, StopRequest())

    def has_moved(self, space: CISpace) -> bool:
        """Tell whether the screening of an earlier call is out of date."""
        return self.mol is not space.mol or ci_search.has_drifted(space.fingerprint, self.integrals)

    def search(self, coordinator: Coordinator, listener: Listener) -> tuple[list[Block], Result]:
        """Find the states afresh, as ``solve`` does."""
        changes: dict[str, Any] = {"determinants": self.size} if self.settings.roots > 1 else {}
        if self.settings.method == "sci":  # Which would warn that it has no use for the swaps' tolerance.
            changes["tolerance"] = Settings().tolerance
        record = make_record(self.hamiltonian, self.settings.model_copy(update=changes))
        execute_run(record, coordinator, StopRequest(), listener)
        states, spin = ci_search.collect_states(record)
        if (blocks := self._sort([state.terms for state in states], spin)) is None:
            raise RunError("a state has left its symmetry sector")
        if self.is_alone and self.integrals.irrep is not None and self.settings.screening:
            ci_search.warn_of_lower_irrep(coordinator, self.integrals, blocks[0])
        for note in doubt_last_root(self.hamiltonian, record.spectrum) if record.spectrum else ():
            logger.warning("%s", note.replace("--roots ", "nroots="))
        blocks = ci_following.diagonalise_blocks(coordinator, blocks)
        return self._reselect(coordinator, blocks), record.make_result()

    def follow(self, coordinator: Coordinator, space: CISpace, starts: Sequence[Terms]) -> list[Block] | None:
        """Return what an earlier call's states have become, or None if they have to be found afresh."""
        spin = space.spin
        if self.mol is not space.mol:
            spin = ci_search.renew_spin(coordinator, self.hamiltonian, spin, self.settings)
        if (earlier := self._sort(starts, spin)) is None:
            return None
        blocks = ci_following.diagonalise_blocks(coordinator, earlier)
        if not ci_following.are_alike(earlier, blocks):
            return None
        blocks = self._reselect(coordinator, blocks)
        is_current = not self.has_moved(space) or ci_search.are_lowest(
            coordinator, self.hamiltonian, blocks, self.settings, self.size
        )
        return blocks if is_current else None

    def make_space(self, blocks: list[Block], earlier: CISpace | None) -> CISpace:
        """Return the space of the final states. ``earlier`` is that from which they were followed, if any."""
        integrals, states, spin = self.integrals, ci_following.list_states(blocks), blocks[0].spin
        if not spin.is_pure(worst := max(states, key=spin.measure_excess)):
            logger.warning(
                "A state is mixed in spin: S^2 is %.3f. Raise determinants or spin_penalty.", worst.s_squared
            )
        is_dense = not self.is_alone and can_be_dense(integrals.norb, integrals.nelec, len(states))
        terms = [state.terms for state in states]
        # A response that breaks the symmetry leads into sectors without a root.
        determinants = align_states(self._pad(terms) if is_dense else terms)[0]
        is_screened = earlier is None or self.has_moved(earlier)
        return CISpace(
            determinants=determinants[order_as_pyscf(determinants, integrals.norb)],
            integrals=integrals,
            sector=self.hamiltonian.sector,
            spin=spin,
            request=self.request,
            fingerprint=earlier.fingerprint
            if earlier and not is_screened
            else ci_search.take_fingerprint(integrals),
            mol=self.mol,
            is_alone=self.is_alone,
            is_dense=is_dense,
        )

    @property
    def _is_whole(self) -> bool:
        return self.hamiltonian.sector.bound_size() <= self.size

    def _pad(self, states: Sequence[Terms]) -> list[Terms]:
        """Put the states on every determinant of the active space, if there is room for all."""
        if not self._is_whole:
            return list(states)
        everything = replace(self.hamiltonian.sector, parity_masks=()).list_determinants()
        determinants, vectors = align_states([Terms(everything, np.zeros(len(everything))), *states])
        return [Terms(determinants, vector) for vector in vectors[1:]]

    def _sort(self, states: Sequence[Terms], spin: SpinControl) -> list[Block] | None:
        return ci_following.sort_into_blocks(self._pad(states), self.hamiltonian.sector, spin)

    def _reselect(self, coordinator: Coordinator, blocks: list[Block]) -> list[Block]:
        if self._is_whole:
            return blocks
        return ci_following.reselect_blocks(
            coordinator, blocks, size=self.size, tolerance=self.settings.tolerance
        )


def write_vectors(space: CISpace, states: Sequence[State]) -> CIVectors:
    """Return PySCF's vectors of states whose determinants all lie in a space."""
    blank = Terms(space.determinants, np.zeros(len(space.determinants)))
    determinants, vectors = align_states([blank, *(state.terms for state in states)])
    order = order_as_pyscf(determinants, space.norb)
    return CIVectors(space.write(vector[order]) for vector in vectors[1:])
