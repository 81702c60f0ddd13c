"""The stages of a run for several roots: rounds of growth, each root's correction, and transition dipoles."""

import logging
from dataclasses import replace

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.roots.block import Order
from anqs_dist.methods.roots.extrapolation import extrapolate_roots
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.refinement import correct_energy
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sci.screening import screen_sectors
from anqs_dist.methods.sharded_state import examine_state
from anqs_dist.methods.state import SpinControl
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.properties.observables import compute_transition_dipole, has_dipole
from anqs_dist.properties.transitions import make_transition_rdm1
from anqs_dist.solver.accuracy import assess_root
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.rounds import RoundsRun
from anqs_dist.solver.workers import DEFAULT_DETERMINANTS

logger = logging.getLogger(__name__)


class RootsRun(RoundsRun[RunRecord, Spectrum]):
    """A selected CI of its own, or the refinement of a network's state."""

    def execute(self) -> None:
        """Do whatever the settings ask for and the record lacks."""
        record = self.record
        try:
            with self._allow_stop():
                reason = self._grow(record.spectrum or self._begin())
                if record.settings.pt2:
                    self._correct()
                self._add_transitions()
            if reason != "converged" or record.settings.method == "sci":  # Else the training's stands.
                record.stop_reason = reason
        except StoppedError:
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _begin(self) -> Spectrum:
        hamiltonian, settings = self.record.hamiltonian, self.record.settings
        known, spin = self.record.find_ground_state() or self._find_spin()
        self._report(Progress("roots"))
        determinants = np.zeros((0, count_words(hamiltonian.n_qubits)), np.uint64)
        if known is not None:
            share = (settings.determinants or DEFAULT_DETERMINANTS) // settings.roots
            determinants = known.determinants[np.argsort(-np.abs(known.coefficients), kind="stable")[:share]]
        order = Order(None, seed=settings.seed, thorough=settings.accuracy is not None)
        spectrum = Spectrum.begin(
            self.coordinator,
            hamiltonian,
            spin,
            determinants,
            settings.roots,
            order,
            screening=settings.screening,
        )
        self._save(spectrum)
        return spectrum

    def _find_spin(self) -> tuple[None, SpinControl]:
        """The screening for one state serves here only to tell whether another spin lies lower."""
        record, settings = self.record, self.record.settings
        self._report(Progress("screening"))
        verdict = screen_sectors(
            self.coordinator,
            record.hamiltonian,
            spin_penalty=settings.spin_penalty,
            screening=settings.screening,
        )
        if verdict.spin.gap:
            logger.warning("%s", verdict.notes[-1])
            record.notes = [verdict.notes[-1]]
        return None, verdict.spin

    def _save(self, space: Spectrum) -> None:
        if self.record.settings.method == "sci":  # A network's reason to stop is that of its training.
            self.record.stop_reason = None
        self.record.save_spectrum(space)

    def _judge(self, space: Spectrum, *, is_last: bool) -> bool:
        accuracy, places = self.record.settings.accuracy, space.list_roots()
        return bool(
            accuracy and space.is_settled and all(assess_root(*each).meets(accuracy) for each in places)
        )

    def _correct(self) -> None:
        """Add each root's PT2, and then the extrapolations, which a block's roots get together."""
        spectrum = self.record.spectrum
        seed = self.record.settings.seed
        if spectrum is None:
            return
        for number, (block, root) in enumerate(spectrum.list_roots()):
            if root.pt2 is None:
                self._report(Progress("pt2", number, spectrum.n_roots))
                step = bind(correct_energy, block.sector, block.spin, seed)
                pt2 = examine_state(self.coordinator, root.state, step)
                spectrum = spectrum.change_root(root, replace(root, pt2=pt2))
                self._save(spectrum)
        for block in spectrum.blocks:
            if any(root.pt2 and not root.extrapolation for root in block.roots):
                self._report(Progress("extrapolation"))
                for position, estimate in extrapolate_roots(self.coordinator, block, seed).items():
                    root = block.roots[position]
                    spectrum = spectrum.change_root(root, replace(root, extrapolation=estimate))
                self._save(spectrum)

    def _add_transitions(self) -> None:
        spectrum, hamiltonian = self.record.spectrum, self.record.hamiltonian
        if spectrum is None or spectrum.transition_dipoles or not has_dipole(hamiltonian):
            return
        self._report(Progress("transitions"))
        places = spectrum.list_roots()
        lowest, *others = (unfold_state(root.state, block.spin).terms for block, root in places)
        dipoles = [
            compute_transition_dipole(
                hamiltonian, make_transition_rdm1(self.coordinator, lowest, other, hamiltonian.n_qubits // 2)
            ).tolist()
            for other in others
        ]
        self._save(replace(spectrum, transition_dipoles=dipoles))
