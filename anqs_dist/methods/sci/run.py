"""The stages of a selected CI: screening, rounds of growth, the correction, and transition dipoles."""

import logging
import time
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.errors import InputError
from anqs_dist.limits import MAX_SAMPLES, measure_available_memory, require_memory
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.run import CLOSING_SECONDS, Execution, Run, Stage
from anqs_dist.methods.sci.checkpoints import pack_spectrum, unpack_spectrum
from anqs_dist.methods.sci.description import describe_spectrum
from anqs_dist.methods.sci.orbitals import OrbitalOptimisation
from anqs_dist.methods.sci.perturbation import Effort
from anqs_dist.methods.sci.screening import Screening
from anqs_dist.methods.sci.settings import DEFAULT_DETERMINANTS, SciSettings, SelectionSettings
from anqs_dist.methods.sci.space import (
    COMPARED,
    CONVERGED,
    CONVERGED_ROOTS,
    EXCESS,
    GROWTH,
    PASSING,
    CISpace,
    Round,
)
from anqs_dist.methods.sci.spectrum import Spectrum, plan_size
from anqs_dist.methods.sci.subspace import Convergence
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.observables import compute_transition_dipole, has_dipole
from anqs_dist.properties.transitions import make_transition_rdm1
from anqs_dist.storage.snapshot import DamagedError
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)

OwnSettings = TypeVar("OwnSettings", bound=SelectionSettings)

# Up to this size a round also replaces determinants, which rids a space of the seeds that it does not need.
_MOST_REPLACED = 10_000
# Smaller spaces say too little of the error to stop on.
_LEAST_JUDGED = 2000
# A round's time grows as this power of its size, and is planned with this margin. PT2 takes as long again
# as so many last rounds.
_TIME_POWER, _TIME_MARGIN, _PT2_ROUNDS = 1.4, 1.3, 3
# A round that a limit holds to less than this factor on the size is not worth taking.
_LEAST_GROWTH = 1.33
# Without a store, the vectors are fetched once they would take so many seconds to make again. A screening is
# stored so often.
_CHECKPOINT_SECONDS = 2.0
# Bytes for each determinant: the vectors of a diagonalisation, the index and the candidates.
_WORKING_BYTES = 500
# What each further root adds to that: its vector, its product and its candidates, each with a few copies.
_ROOT_BYTES = 100


class SelectionRun(Run[OwnSettings]):
    """A run that may grow a selected CI for ``settings.roots`` states.

    Attributes:
        spectrum: Its last checkpoint, with the vectors at hand.
    """

    spectrum: Spectrum | None = None
    # The last round, whose vectors may still be on the workers alone.
    _latest: Spectrum | None = None

    def list_selection_stages(self) -> list[Stage]:
        """Return the stages from the screening on."""
        return [
            *map(Stage, (self._screen, self._grow, self._correct, self._add_transitions)),
            Stage(self._collect, is_interruptible=False, is_closing=True),
        ]

    def list_known_determinants(self) -> np.ndarray | None:
        """Return an earlier state's determinants, by falling weight, as a start for several roots."""
        return None

    def load_spectrum(self, store: Store, n_roots: int) -> Spectrum | None:
        """Return the last good checkpoint for so many roots."""
        try:
            saved = store.load_checkpoint(self._name_series(n_roots)) or store.salvage(f"roots/{n_roots}")
        except DamagedError as error:
            if n_roots == 1:
                raise
            logger.warning("%s; it counts as missing.", error)
            return None
        status = store.salvage("status") if saved and "blocks" not in saved.values else None
        return unpack_spectrum(saved, self.hamiltonian, status.values if status else {}) if saved else None

    def revise(self, settings: OwnSettings, *, train: bool) -> None:
        if train and self.stop_reason == "determinants":  # Resuming lifts the limit that stopped the run.
            settings = settings.model_copy(update={"determinants": None})
        earlier = self.settings
        super().revise(settings, train=train)
        if settings.roots != earlier.roots:
            self.spectrum = self.load_spectrum(self.store, settings.roots) if self.store else None

    @classmethod
    def estimate_load(cls, settings: OwnSettings, sector_size: int | None) -> int:
        return min(_choose_goal(settings), sector_size or MAX_SAMPLES)

    def require_room(self, *, is_remote: bool, is_gpu: bool) -> None:
        """Coupled pairs never count: they are kept only if they fit."""
        size = min(self.settings.determinants or 0, self.hamiltonian.sector.bound_size())
        working = (not is_remote and not is_gpu) * (_WORKING_BYTES + _ROOT_BYTES * (self.settings.roots - 1))
        require_memory((self.checkpoint_bytes + working) * size, f"refining to {size:,} determinants")

    @property
    def checkpoint_bytes(self) -> int:
        """The bytes that the coordinator holds for each determinant, in a few copies of a checkpoint."""
        return 64 + 32 * count_words(self.hamiltonian.n_qubits)

    def count_affordable(self, coordinator: Coordinator) -> int:
        """Return to how many determinants the roots can grow in the memory that is free now."""
        budgets = coordinator.run(bind(Worker.measure_budget))
        others = _ROOT_BYTES * (self.settings.roots - 1)
        own = measure_available_memory() // (2 * self.checkpoint_bytes + others)
        return min(own, min(budgets) * len(budgets) // (_WORKING_BYTES + others))

    def _name_series(self, n_roots: int) -> str:
        return "growth" if n_roots == 1 else f"roots-{n_roots}"

    def _get_latest(self) -> Spectrum:
        if self._latest is None:
            raise ValueError("the screening has not run")
        return self._latest

    def _keep(self, coordinator: Coordinator, spectrum: Spectrum, *, is_due: bool = False) -> Spectrum:
        """Go on from this spectrum, and make it the checkpoint if there is a store or that is worth it."""
        self._latest, self.stop_reason = spectrum, None
        is_costly = sum(space.vectors.replay_seconds for space in spectrum.spaces) > _CHECKPOINT_SECONDS
        if is_due or is_costly or self.store is not None or not coordinator.pool.is_remote:
            before = coordinator.measure_costs()
            with coordinator.allow_interruption(lambda: False):
                for space in spectrum.spaces:
                    space.vectors.fetch(coordinator)
            if spectrum.history:
                spectrum.history.add_checkpoint(coordinator.measure_costs().since(before))
            self.spectrum = spectrum
            self.save(
                self._name_series(spectrum.n_roots), lambda: pack_spectrum(spectrum), len(spectrum.history)
            )
        return spectrum

    def _collect(self, execution: Execution) -> None:
        if self._latest is not None and self._latest is not self.spectrum:
            self._keep(execution.coordinator, self._latest, is_due=True)

    def _screen(self, execution: Execution) -> None:
        settings, began = self.settings, time.monotonic()
        self._latest, saved_at = self.spectrum, began
        if self.spectrum is not None and self.spectrum.is_screened:
            return

        def keep(spectrum: Spectrum) -> None:
            nonlocal saved_at
            self._latest = spectrum
            if time.monotonic() > saved_at + _CHECKPOINT_SECONDS:
                self._keep(execution.coordinator, spectrum)
                saved_at = time.monotonic()

        def is_late() -> bool:
            return execution.owns_time and execution.stop.seconds_left < 3 * (time.monotonic() - began)

        execution.report(Progress("screening" if settings.roots == 1 else "roots"))
        if (known := self.list_known_determinants()) is not None:
            known = known[: (settings.determinants or DEFAULT_DETERMINANTS) // settings.roots]
        screening = Screening(
            execution.coordinator, self.hamiltonian, settings, settings.roots, keep, is_late
        )
        spectrum = screening.run(known, self.spectrum)
        self.warn(*screening.notes)
        self._keep(execution.coordinator, spectrum)

    def _grow(self, execution: Execution) -> None:
        """Take rounds until the size, the accuracy or a limit is reached."""
        coordinator, accuracy = execution.coordinator, self.settings.accuracy
        goal, spectrum = _choose_goal(self.settings), self._estimate_pt2(coordinator)
        last_size, seconds = (
            spectrum.history.get_last("n_determinants"),
            spectrum.history.get_last("seconds") / 2,
        )
        while not (accuracy and _meets(spectrum, accuracy)):
            space, present = None, spectrum.size
            if spectrum.n_roots == 1:
                spectrum, space = spectrum.choose_space(goal, accuracy)
                present = space.size
            is_converged = all(each.is_converged for each in ([space] if space else spectrum.spaces))
            if spectrum.history and is_converged and (space or spectrum).has_reached(goal):
                is_complete = all(each.is_complete for each in ([space] if space else spectrum.spaces))
                execution.ending = "determinants" if accuracy and not is_complete else execution.ending
                return
            size = round(GROWTH * present) + 20 if goal == MAX_SAMPLES else plan_size(present, goal)
            most, limit = self._limit_round(execution, last_size, seconds) if spectrum.history else (size, "")
            if most < size and most < _LEAST_GROWTH * present:
                execution.ending = limit
                return
            is_final = size == goal or most < size or bool(accuracy)
            spectrum = self._take_round(coordinator, spectrum, space, min(size, most), is_final=is_final)
            history = spectrum.history
            last_size, seconds = (
                min(size, most),
                history.get_last("seconds") - history.get_previous("seconds"),
            )
            self._keep(coordinator, spectrum)
            done, energy = int(history.get_last("n_determinants")), history.get_last("energy")
            execution.report(Progress("refinement", done, None if accuracy else goal, energy))

    def _estimate_pt2(self, coordinator: Coordinator) -> Spectrum:
        """Return the latest spectrum with a PT2 estimate of each root, which format version 1 may lack."""
        spectrum = self._get_latest()
        for space in spectrum.spaces:
            if not all(root.is_estimated for root in space.roots):
                estimated = space.advance(coordinator, self._plan_round(None, None))
                spectrum = self._keep(coordinator, spectrum.exchange(space, estimated))
        return spectrum

    def _plan_round(self, size: int | None, convergence: Convergence | None) -> Round:
        settings = self.settings
        effort = Effort.THOROUGH if settings.accuracy else Effort.QUICK
        excess = EXCESS if size and size <= _MOST_REPLACED else 1.0
        return Round(size, convergence, effort, settings.seed, excess, n_wanted=settings.roots)

    def _take_round(
        self,
        coordinator: Coordinator,
        spectrum: Spectrum,
        space: CISpace | None,
        size: int,
        *,
        is_final: bool,
    ) -> Spectrum:
        """Grow one space to a size, or all of them to that size together, and record the round."""
        began, costs = time.perf_counter(), coordinator.measure_costs()
        for old, own in (
            [(space, size)] if space else zip(spectrum.spaces, spectrum.share_out(size), strict=True)
        ):
            is_single = spectrum.n_roots == len(old.roots) == 1
            convergence = COMPARED if len(spectrum.list_levels()) > spectrum.n_roots else PASSING
            if is_final or old.is_complete:
                convergence = CONVERGED if is_single else CONVERGED_ROOTS
            if space or not (old.is_complete and old.is_converged and own >= old.size):
                spectrum = spectrum.exchange(
                    old, old.advance(coordinator, self._plan_round(own, convergence))
                )
        spectrum = spectrum.drop_high_states()
        lowest, root = spectrum.list_roots()[0]
        shown = replace(lowest, roots=(root,), size=lowest.size if space else spectrum.size)
        history = shown.record(spectrum.history, coordinator, began, costs)
        return replace(spectrum, history=history, transition_dipoles=None)

    def _limit_round(self, execution: Execution, last_size: float, seconds: float) -> tuple[int, str]:
        """Return the largest size that the time and the memory allow, and which of them sets it."""
        needed = _TIME_MARGIN * seconds * (1 + _PT2_ROUNDS * self.settings.pt2) + 1e-9
        spare = max(0.0, execution.stop.seconds_left - 2 * CLOSING_SECONDS) / needed
        in_memory = self.count_affordable(execution.coordinator)
        in_time = last_size * spare ** (1 / _TIME_POWER)
        return (int(in_time), "time_limit") if in_time < in_memory else (in_memory, "memory")

    def _correct(self, execution: Execution) -> None:
        """Add each root's PT2, and then the extrapolations, which a space's roots get together."""
        if not self.settings.pt2:
            return
        coordinator, seed, spectrum = execution.coordinator, self.settings.seed, self._get_latest()
        for number in range(spectrum.n_roots):
            space, root = spectrum.list_roots()[number]
            if root.pt2 is None:
                execution.report(Progress("pt2", number, spectrum.n_roots))
                spectrum = self._keep(
                    coordinator, spectrum.exchange(space, space.correct(coordinator, root, seed))
                )
        for space in spectrum.spaces:
            if any(root.pt2 and not root.extrapolation for root in space.roots):
                execution.report(Progress("extrapolation"))
                spectrum = self._keep(
                    coordinator, spectrum.exchange(space, space.extrapolate(coordinator, seed))
                )

    def _add_transitions(self, execution: Execution) -> None:
        coordinator, spectrum, hamiltonian = execution.coordinator, self._get_latest(), self.hamiltonian
        if spectrum.n_roots == 1 or spectrum.transition_dipoles or not has_dipole(hamiltonian):
            return
        execution.report(Progress("transitions"))
        self._collect(execution)
        lowest, *others = (space.unfold(root).terms for space, root in spectrum.list_roots())
        matrices = (
            make_transition_rdm1(coordinator, lowest, other, hamiltonian.n_qubits // 2) for other in others
        )
        dipoles = [compute_transition_dipole(hamiltonian, each).tolist() for each in matrices]
        self._keep(coordinator, replace(spectrum, transition_dipoles=dipoles))


def _choose_goal(settings: SelectionSettings) -> int:
    return settings.determinants or (MAX_SAMPLES if settings.accuracy else DEFAULT_DETERMINANTS)


def _meets(spectrum: Spectrum, accuracy: float) -> bool:
    spaces = {level.space for level in spectrum.list_roots()}
    is_judged = all(space.is_complete for space in spaces) or spectrum.size >= _LEAST_JUDGED
    if not (spectrum.history and is_judged and all(space.is_converged for space in spaces)):
        return False
    return all(estimate.meets(accuracy) for estimate in spectrum.estimate_errors())


class SciRun(SelectionRun[SciSettings]):
    """Selected CI with no network, in optimised orbitals if those are asked for."""

    _orbitals: OrbitalOptimisation | None = None

    def prepare(self) -> None:
        if self.settings.optimize_orbitals:
            self.hamiltonian = OrbitalOptimisation.mark(self.hamiltonian)

    def list_stages(self, execution: Execution) -> list[Stage]:
        return [Stage(self._optimise_orbitals), *self.list_selection_stages()]

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        if OrbitalOptimisation.is_due(self):
            self._orbitals = OrbitalOptimisation(self)
        else:
            self.spectrum = self.load_spectrum(store, self.settings.roots)

    def revise(self, settings: SciSettings, *, train: bool) -> None:
        if not train and self._orbitals is not None:
            raise InputError("its orbitals are still being optimised; go on with it by `anqs resume` first")
        super().revise(settings, train=train)

    def list_known_determinants(self) -> np.ndarray | None:
        ground = self.load_spectrum(self.store, 1) if self.store and self.settings.roots > 1 else None
        if ground is None or not ground.history:
            return None
        space, root = ground.list_roots()[0]
        return space.list_leading(root, space.size)

    @property
    def history(self) -> History:
        stage = self._orbitals or self.spectrum
        return stage.history if stage else History()

    def describe(self) -> dict[str, Any]:
        if self._orbitals is not None:
            return self._orbitals.describe()
        if self.spectrum is None or not self.iteration:
            return {}
        found = describe_spectrum(self.hamiltonian, self.spectrum, self.settings)
        return found | {"converged": self.stop_reason == "converged"}

    def _optimise_orbitals(self, execution: Execution) -> None:
        if OrbitalOptimisation.is_due(self):
            self._orbitals = self._orbitals or OrbitalOptimisation(self)
            self._orbitals.complete(execution)
            self._orbitals = None
