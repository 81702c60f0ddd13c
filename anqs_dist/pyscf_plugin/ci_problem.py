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
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.interface import Listener
from anqs_dist.methods.registry import METHODS
from anqs_dist.methods.run import Execution
from anqs_dist.methods.sci.description import warn_of_next_root
from anqs_dist.methods.sci.run import SelectionRun
from anqs_dist.methods.sci.settings import DEFAULT_DETERMINANTS
from anqs_dist.methods.sci.space import CISpace
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.transitions import align_states
from anqs_dist.pyscf_plugin import ci_following, ci_search
from anqs_dist.pyscf_plugin.ci_vector import CIVectors, VectorBasis, can_be_dense, order_as_pyscf
from anqs_dist.solver.methods import execute_run, make_run, open_coordinator
from anqs_dist.solver.result import Result, make_result
from anqs_dist.solver.settings import Settings
from anqs_dist.stopping import StopRequest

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
        return open_workers(self.hamiltonian, self.settings, cluster)

    def has_moved(self, space: VectorBasis) -> bool:
        """Tell whether the screening of an earlier call is out of date."""
        return self.mol is not space.mol or ci_search.has_drifted(space.fingerprint, self.integrals)

    def search(self, coordinator: Coordinator, listener: Listener) -> tuple[list[CISpace], Result]:
        """Find the states afresh, as ``solve`` does."""
        changes: dict[str, Any] = {"determinants": self.size} if self.settings.roots > 1 else {}
        if self.settings.method == "sci":  # Which would warn that it has no use for the swaps' tolerance.
            changes["tolerance"] = Settings().tolerance
        run = make_run(self.hamiltonian, self.settings.model_copy(update=changes))
        run = execute_run(run, Execution(coordinator, StopRequest(), listener))
        states, spin = ci_search.collect_states(run)
        if (spaces := self._sort([state.terms for state in states], spin)) is None:
            raise RunError("a state has left its symmetry sector")
        if self.is_alone and self.integrals.irrep is not None and self.settings.screening:
            ci_search.warn_of_lower_irrep(coordinator, self.integrals, spaces[0], self.settings)
        spectrum = run.spectrum if isinstance(run, SelectionRun) and self.settings.roots > 1 else None
        for note in warn_of_next_root(self.hamiltonian, spectrum) if spectrum else ():
            logger.warning("%s", note.replace("--roots ", "nroots="))
        spaces = ci_following.diagonalise_spaces(coordinator, spaces)
        return self._reselect(coordinator, spaces), make_result(run)

    def follow(
        self, coordinator: Coordinator, space: VectorBasis, starts: Sequence[Terms]
    ) -> list[CISpace] | None:
        """Return what an earlier call's states have become, or None if they have to be found afresh."""
        spin = space.spin
        if self.mol is not space.mol:
            spin = ci_search.renew_spin(coordinator, self.hamiltonian, spin, self.settings)
        if (earlier := self._sort(starts, spin)) is None:
            return None
        spaces = ci_following.diagonalise_spaces(coordinator, earlier)
        if not ci_following.are_alike(earlier, spaces):
            return None
        spaces = self._reselect(coordinator, spaces)
        is_current = not self.has_moved(space) or ci_search.are_lowest(
            coordinator, self.hamiltonian, spaces, self.settings, self.size
        )
        return spaces if is_current else None

    def make_space(self, spaces: list[CISpace], earlier: VectorBasis | None) -> VectorBasis:
        """Return the space of the final states. ``earlier`` is that from which they were followed, if any."""
        integrals, states, spin = self.integrals, ci_following.list_states(spaces), spaces[0].spin
        if not spin.is_pure(worst := max(states, key=spin.measure_excess)):
            logger.warning(
                "A state is mixed in spin: S^2 is %.3f. Raise determinants or spin_penalty.", worst.s_squared
            )
        is_dense = not self.is_alone and can_be_dense(integrals.norb, integrals.nelec, len(states))
        terms = [state.terms for state in states]
        # A response that breaks the symmetry leads into sectors without a root.
        determinants = align_states(self._pad(terms) if is_dense else terms)[0]
        is_screened = earlier is None or self.has_moved(earlier)
        return VectorBasis(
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

    def _sort(self, states: Sequence[Terms], spin: SpinControl) -> list[CISpace] | None:
        return ci_following.sort_into_spaces(self._pad(states), self.hamiltonian.sector, spin)

    def _reselect(self, coordinator: Coordinator, spaces: list[CISpace]) -> list[CISpace]:
        if self._is_whole:
            return spaces
        return ci_following.reselect_spaces(
            coordinator, spaces, size=self.size, tolerance=self.settings.tolerance
        )


def open_workers(
    hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster
) -> AbstractContextManager[Coordinator]:
    """Give the workers a Hamiltonian, if a run of these settings would fit."""
    return open_coordinator(
        METHODS[settings.method].load_run()(hamiltonian, settings), cluster, StopRequest()
    )


def write_vectors(space: VectorBasis, states: Sequence[CIExpansion]) -> CIVectors:
    """Return PySCF's vectors of states whose determinants all lie in a space."""
    blank = Terms(space.determinants, np.zeros(len(space.determinants)))
    determinants, vectors = align_states([blank, *(state.terms for state in states)])
    order = order_as_pyscf(determinants, space.norb)
    return CIVectors(space.write(vector[order]) for vector in vectors[1:])
