"""The stages of a run of the paper's method: screening, training, diagonalisation, and any refinement."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.errors import InputError
from anqs_dist.kernels.rows import RowSet
from anqs_dist.limits import MAX_SAMPLES, require_memory
from anqs_dist.methods.accuracy import ROUNDING, ErrorEstimate
from anqs_dist.methods.anqs.notes import warn_of_energy
from anqs_dist.methods.anqs.refinement import FINAL, Refinement, get_state, pack_state, unpack_state
from anqs_dist.methods.anqs.settings import AnqsSettings
from anqs_dist.methods.anqs.start import TrainedNetwork, start_network
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.run import Execution, Stage
from anqs_dist.methods.sci.description import (
    MISSING_PT2,
    describe_spectrum,
    describe_state,
    is_multireference,
    warn_of_spin,
)
from anqs_dist.methods.sci.error_estimates import UNRELIABLE, Bound, advise_on_accuracy, estimate_error, widen
from anqs_dist.methods.sci.perturbation import Effort, Pt2Estimate
from anqs_dist.methods.sci.run import SelectionRun
from anqs_dist.methods.sci.screening import Screening, choose_spin
from anqs_dist.methods.sci.space import GROWTH, CISpace, Round
from anqs_dist.methods.sci.vectors import Shard, Vectors
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import StoppedError
from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)

# A stopped run ends with so many steps of Davidson's method, which cost about two iterations.
_CLOSING_PRODUCTS = 12
# Training leaves the time of so many iterations for that.
_CLOSING_ITERATIONS = 4
# A sector up to so many times a state's size costs no more to diagonalise whole than the training did.
_WHOLE_FACTOR, _MOST_LISTED = 4, 10**6
# A state with a smaller overlap than this with the screening's is taken to be another one.
_LEAST_OVERLAP = 0.5


@dataclass(frozen=True)
class _Screened:
    """What the screening has found.

    Attributes:
        state: The likeliest lowest one, unfolded.
        low: The lowest energy that it may have.
        others_low: The same for any other state, if one was left.
        is_reliable: As in ``Spectrum``.
    """

    state: CIExpansion = field(metadata=codec.INLINE)
    low: float
    others_low: float | None
    is_reliable: bool

    def project(self, determinants: np.ndarray) -> np.ndarray:
        """Return the state's coefficients on other determinants."""
        places = RowSet(self.state.determinants, np).find(determinants)
        return self.state.coefficients[places] * (places >= 0)

    def is_like(self, state: CIExpansion) -> bool:
        """Tell whether a state is the same one, as far as its determinants can show."""
        own = self.project(state.determinants)
        shared = state.coefficients * (own != 0)
        return bool(abs(np.vdot(own, shared)) > _LEAST_OVERLAP * np.linalg.norm(own) * np.linalg.norm(shared))


class AnqsRun(SelectionRun[AnqsSettings]):
    """A run of the autoregressive network. Several roots are refined together, as ``sci`` would grow them.

    Attributes:
        training: The last checkpoint of the network.
        subspace: The lowest state among the best batch's determinants, if up to date with the training.
        subspace_is_final: False if a stop cut its diagonalisation short, so that a resumed run redoes it.
        refinement: The latest refinement, finished or not.
        bound: What the screening says of the exact energy.
        estimates: The PT2 estimates of ever larger and lower states, for the error estimate.
    """

    training: TrainingCheckpoint | None = None
    subspace: CISpace | None = None
    subspace_is_final = False
    refinement: Refinement | None = None
    bound: Bound | None = None
    estimates: tuple[Pt2Estimate, ...] = ()
    _screened: _Screened | None = None

    def list_stages(self, execution: Execution) -> list[Stage]:
        later = [Stage(self._go_beyond), Stage(self._correct_state)]
        return [
            Stage(self._start),
            Stage(self._train, is_interruptible=False),
            Stage(self._diagonalise, is_interruptible=False, is_closing=True),
            *(later if self.settings.roots == 1 else self.list_selection_stages()),
        ]

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        self.bound = Bound(*status["bound"]) if status.get("bound") else None
        self.estimates = tuple(Pt2Estimate(*each) for each in status.get("shortfalls", []))
        if (saved := store.load_checkpoint("training")) is None:
            return
        ansatz = TrainedNetwork.restore(saved, self.hamiltonian.sector).ansatz
        self.training = training = codec.unpack(TrainingCheckpoint, saved, ansatz=ansatz)
        if saved := store.salvage("screening"):
            self._screened = codec.unpack(_Screened, saved)
        if (saved := store.salvage("subspace")) and saved.values["iteration"] == self.iteration:
            self.subspace = unpack_state(saved, ansatz.sector, training.spin)
            self.subspace_is_final = saved.values["final"]
        refinements = [
            each for name in store.names("refined/") if (each := self._load_refinement(training, name))
        ]
        if refinements := sorted(refinements, key=lambda each: each.root.pt2 is None):
            best = training.spin.choose([each.root for each in refinements])
            self.refinement = next(each for each in refinements if each.root is best)
        self.spectrum = self.load_spectrum(store, self.settings.roots) if self.settings.roots > 1 else None

    def describe_status(self) -> dict[str, Any]:
        return {"bound": self.bound, "shortfalls": self.estimates}

    def revise(self, settings: AnqsSettings, *, train: bool) -> None:
        if not train and not self.iteration:
            raise InputError("it has no trained network yet; go on with it by `anqs resume` first")
        super().revise(settings, train=train)

    @classmethod
    def estimate_load(cls, settings: AnqsSettings, sector_size: int | None) -> int:
        is_selected = settings.determinants or settings.accuracy or settings.roots > 1
        selected = super().estimate_load(settings, sector_size) if is_selected else 0
        return max(selected, min(settings.samples, sector_size or MAX_SAMPLES))

    def require_room(self, *, is_remote: bool, is_gpu: bool) -> None:
        super().require_room(is_remote=is_remote, is_gpu=is_gpu)
        settings, n_qubits = self.settings, self.hamiltonian.n_qubits
        samples = min(settings.samples, self.hamiltonian.sector.bound_size())
        item_bytes, levels = np.dtype(settings.dtype).itemsize, -(-n_qubits // settings.qudit_size)
        row = 4 * settings.width + 2**settings.qudit_size + n_qubits
        optimizer = (
            12 * levels * item_bytes * (settings.width**2 + row * settings.width + 4**settings.qudit_size)
        )
        per_sample = self.checkpoint_bytes + (not is_remote and not is_gpu) * (128 + 2 * row * item_bytes)
        require_memory(optimizer + samples * per_sample, f"training on {samples:,} samples")

    @property
    def history(self) -> History:
        return self.training.history if self.training else History()

    def list_known_determinants(self) -> np.ndarray | None:
        space = self.choose_space()
        return space.list_leading(space.roots[0], space.size) if space else None

    def choose_space(self) -> CISpace | None:
        """Return the space with the best of the stages' states."""
        if (training := self.training) is None or training.best is None:
            return None
        own = CISpace.from_states(training.ansatz.sector, training.spin, [training.best.state])
        spaces = [each for each in (self.refinement and self.refinement.space, self.subspace, own) if each]
        best = training.spin.choose([each.roots[0] for each in spaces])
        return next(each for each in spaces if each.roots[0] is best)

    def describe(self) -> dict[str, Any]:
        training, refinement, space = self.training, self.refinement, self.choose_space()
        if training is None or training.best is None or space is None:
            return {"n_parameters": training.ansatz.architecture.n_parameters if training else 0}
        own = {
            "network_energy": training.best.state.energy,
            "subspace_energy": self.subspace.roots[0].energy if self.subspace else None,
            "n_parameters": training.ansatz.architecture.n_parameters,
            "converged": training.schedule.converged,
            "network": TrainedNetwork(training.ansatz, training.best.parameters),
        }
        if self.spectrum is not None and self.spectrum.history:
            return describe_spectrum(self.hamiltonian, self.spectrum, self.settings) | own
        is_refined = refinement is not None and space is refinement.space
        (root,), spin, accuracy = space.roots, training.spin, self.settings.accuracy
        state = get_state(space)
        hamiltonian, error = (
            replace(self.hamiltonian, sector=space.sector),
            self._estimate_error(space, state),
        )
        found, notes = describe_state(hamiltonian, state, root, spin, error, self.bound), []
        if refinement and refinement.size and not is_refined:
            notes.append("Refinement did not improve on the sampled batch; raise --determinants.")
        # A correction belongs to its own state, and is never shown beside another's energy.
        if refinement and refinement.root.pt2 and not is_refined:
            notes.append(
                "PT2 is left out: it corrects a diagonalised state, and the spin penalty has left that "
                "worse than the network's own. Raise --samples, or refine with --determinants."
            )
        elif self.settings.pt2 and not root.pt2:
            notes.append(MISSING_PT2)
        last = (
            self.estimates[-1] if self.estimates and (not root.pt2 or self.estimates[-1].is_exact) else None
        )
        notes += found["notes"] + warn_of_energy(hamiltonian, state, self.bound, last)
        notes += warn_of_spin(state, spin, "--samples, --iterations")
        found |= error.describe(accuracy, notes, advise_on_accuracy(accuracy, error, self.estimates))
        return (
            found
            | own
            | {"refined_energy": refinement.root.energy if refinement and refinement.size else None}
        )

    def _estimate_error(self, space: CISpace, state: CIExpansion) -> ErrorEstimate:
        root = replace(space.roots[0], estimates=self.estimates)
        if not root.is_estimated:
            root = replace(root, estimates=())
        error, screened = estimate_error(root, space.spin, self.bound), self._screened
        if screened is None or (self.bound and self.bound.is_exact):
            return error
        if not screened.is_reliable:
            return UNRELIABLE
        is_same = screened.is_like(state) or (root.estimates and root.estimates[-1].is_exact)
        lows = [screened.others_low, None if is_same else screened.low]
        return widen(error, min((low for low in lows if low is not None), default=np.inf))

    def _start(self, execution: Execution) -> None:
        """Find the sector and spin of the wanted state, and start a network at its leading determinant."""
        if self.training is not None:
            return
        hamiltonian, settings = self.hamiltonian, self.settings
        sector, spin = (
            replace(hamiltonian.sector, settled=True),
            choose_spin(hamiltonian, settings.spin_penalty),
        )
        execution.report(Progress("screening"))
        if settings.screening:
            space, spin = self._screen_sectors(execution.coordinator)
            (reference,) = unpack_integers(space.list_leading(space.roots[0], 1))
            sector = replace(sector, reference=reference)
        initial = execution.initial if isinstance(execution.initial, TrainedNetwork) else None
        self.training = TrainingCheckpoint(
            *start_network(replace(hamiltonian, sector=sector), settings, initial), spin
        )

    def _screen_sectors(self, coordinator: Coordinator) -> tuple[CISpace, SpinControl]:
        screening = Screening(coordinator, self.hamiltonian, self.settings, is_final=True)
        spectrum = screening.run()
        leader = spectrum.find_likeliest()
        lows = [each.find_range(1.0).low for each in spectrum.list_levels() if each.root is not leader.root]
        screened = _Screened(
            leader.space.unfold(leader.root),
            leader.find_range(1.0).low,
            min(lows, default=None),
            spectrum.is_reliable,
        )
        self.bound, self._screened = spectrum.bound, screened
        self.warn(*screening.notes)
        self.save("screening", lambda: codec.pack(screened))
        return replace(leader.space, roots=(leader.root,)), replace(leader.space.spin, is_folded=False)

    def _train(self, execution: Execution) -> None:
        settings, training = self.settings, self._get_training()
        method = Training(training, settings)
        if execution.train:
            self.drive(execution, method, self._save_training, reserve=_CLOSING_ITERATIONS)
            training = self._get_training()
            if not method.is_finished() or training.iteration < len(method.history):
                raise StoppedError("stopped in training")
        is_converged = training.schedule.converged and (settings.iterations is None or not execution.train)
        execution.ending = "converged" if is_converged else "iterations"
        if not execution.train and self.stop_reason in ("converged", "iterations"):
            execution.ending = self.stop_reason
        elif execution.train and not is_converged and settings.iterations is None:
            logger.warning("The network has not converged in max_iterations = %d.", settings.max_iterations)

    def _get_training(self) -> TrainingCheckpoint:
        if self.training is None:
            raise ValueError("the network has not been started")
        return self.training

    def _save_training(self, training: TrainingCheckpoint) -> None:
        def pack() -> Snapshot:
            packed, shape = (
                codec.pack(training),
                TrainedNetwork(training.ansatz, training.parameters).describe_shape(),
            )
            return Snapshot(packed.arrays, packed.values | shape)

        if training is not self.training and training.best is not None:
            self.training, self.subspace = training, None
            self.save("training", pack, training.iteration)

    def _diagonalise(self, execution: Execution) -> None:
        """Find the lowest state among the best batch's determinants; after a stop, only roughly."""
        training, coordinator = self.training, execution.coordinator
        if (
            training is None
            or training.best is None
            or (self.subspace is not None and self.subspace_is_final)
        ):
            return
        execution.report(Progress("subspace"))
        batch = CISpace.from_states(training.ansatz.sector, training.spin, [training.best.state])
        if execution.stop.is_due():
            plan = Round(None, FINAL._replace(max_products=_CLOSING_PRODUCTS))
            self._save_subspace(coordinator, batch.advance(coordinator, plan), is_final=False)
            raise StoppedError("stopped after a short diagonalisation")
        with execution.allow_stop():
            plan = Round(None, FINAL, seed=self.settings.seed, is_perturbed=True)
            space, screened = batch.advance(coordinator, plan), self._screened
            space.vectors.fetch(coordinator)
            determinants = training.best.state.determinants
            # The network may have left the lowest state for one that a symmetry keeps apart from it.
            is_lost = screened is not None and not screened.is_like(space.unfold(space.roots[0]))
            if screened is not None and is_lost and (start := screened.project(determinants)).any():
                other = replace(batch, vectors=Vectors(Shard(determinants, start[None]))).advance(
                    coordinator, plan
                )
                space = other if training.spin.choose([*space.roots, *other.roots]) in other.roots else space
            self._save_subspace(coordinator, space, is_final=True)

    def _save_subspace(self, coordinator: Coordinator, space: CISpace, *, is_final: bool) -> None:
        space.vectors.fetch(coordinator)
        self.subspace, self.subspace_is_final = space, is_final
        self.save("subspace", lambda: pack_state(space, {"iteration": self.iteration, "final": is_final}))

    def _go_beyond(self, execution: Execution) -> None:
        """Refine to the size that was asked for; or, for an accuracy, to ever larger sizes.

        If the network has ended in another state than the screening's, and a higher one, refine in any case.
        """
        settings, size, screened, space = self.settings, 0, self._screened, self.choose_space()
        if settings.determinants and not settings.accuracy:
            self._refine(execution, settings.determinants)
        elif (
            screened
            and space
            and screened.state.energy < space.roots[0].energy - ROUNDING
            and not screened.is_like(get_state(space))
        ):
            self.warn("The network has missed the lowest state, which selected CI finds in its place.")
            self._refine(execution, settings.samples)
        self._estimate_pt2_of_state(execution.coordinator)
        while settings.accuracy and (space := self.choose_space()):
            if self._estimate_error(space, space.unfold(space.roots[0])).meets(settings.accuracy):
                return
            room = self.count_affordable(execution.coordinator)
            limit = min(settings.determinants or room, room, self._get_training().ansatz.masks.size)
            if (held := max(size, space.size)) >= limit:
                if limit in (room, settings.determinants):
                    execution.ending = "memory" if limit == room else "determinants"
                return
            size = min(int(limit), round(GROWTH * held))
            self._refine(execution, size)
            self._estimate_pt2_of_state(execution.coordinator)

    def _refine(self, execution: Execution, size: int) -> None:
        training, coordinator = self._get_training(), execution.coordinator
        if training.best is None or self.subspace is None:
            return
        execution.report(Progress("refinement", 0, size))
        if (refinement := self._load_refinement(training, f"refined/{self.iteration}-{size}")) is None:
            spaces = [self.subspace, *([self.refinement.space] if self.refinement else [])]
            best = training.spin.choose([each.roots[0] for each in spaces])
            known = next(each for each in spaces if each.roots[0] is best)
            if self._screened is not None and not self._screened.is_like(known.unfold(best)):
                known = CISpace.from_states(known.sector, known.spin, [self._screened.state])
            network = TrainedNetwork(training.ansatz, training.best.parameters)
            refinement = Refinement.begin(
                coordinator, network, known, size, self.iteration, self.settings.seed
            )
            self._save_refinement(coordinator, refinement)
        self.refinement = refinement
        while refinement.rounds_left:
            refinement = self._save_refinement(coordinator, refinement.advance(coordinator))
            execution.report(Progress("refinement", refinement.space.size, size, refinement.root.energy))

    def _load_refinement(self, training: TrainingCheckpoint, name: str) -> Refinement | None:
        saved = self.store.salvage(name) if self.store else None
        return Refinement.restore(saved, training.ansatz.sector, training.spin) if saved else None

    def _save_refinement(self, coordinator: Coordinator, refinement: Refinement) -> Refinement:
        """Keep a refinement, replacing only an earlier stage of itself."""
        with coordinator.allow_interruption(lambda: False):
            refinement.space.vectors.fetch(coordinator)
        self.refinement = refinement
        self.save(f"refined/{refinement.iteration}-{refinement.size}", refinement.pack)
        return refinement

    def _estimate_pt2_of_state(self, coordinator: Coordinator) -> None:
        """Estimate what the best state lacks, unless that is known."""
        if (space := self.choose_space()) is None or (self.bound and self.bound.is_exact):
            return
        (root,), sector_size = space.roots, self._get_training().ansatz.masks.size
        last, is_near = (
            None,
            sector_size <= _WHOLE_FACTOR * space.size and space.sector.bound_size() <= _MOST_LISTED,
        )
        if space.size == sector_size or (is_near and is_multireference(space.unfold(root))):
            whole = space.fill(coordinator, FINAL).roots[0]
            if space.spin.is_pure(whole):
                last = Pt2Estimate(root.energy, root.energy - whole.energy, is_exact=True)
        if last is None:
            is_thorough = self.settings.accuracy is not None or space.size <= self.settings.samples
            plan = Round(None, None, Effort.THOROUGH if is_thorough else Effort.QUICK, self.settings.seed)
            last = space.advance(coordinator, plan).roots[0].estimates[-1]
        # Only smaller states that were worse say anything of the trend.
        self.estimates = (
            *(each for each in self.estimates if each.size < space.size and each.energy > root.energy),
            last,
        )

    def _correct_state(self, execution: Execution) -> None:
        """Add PT2 to the refined state, or to the subspace state if that is the better."""
        refinement, subspace, coordinator = self.refinement, self.subspace, execution.coordinator
        if not self.settings.pt2 or subspace is None:
            return
        if (
            refinement is None
            or subspace.spin.choose([refinement.root, *subspace.roots]) is not refinement.root
        ):
            stored = self._load_refinement(self._get_training(), f"refined/{self.iteration}-0")
            self.refinement = refinement = stored or Refinement(subspace, 0, self.iteration, rounds_left=0)
        if refinement.root.pt2 is None:
            execution.report(Progress("pt2"))
            space = refinement.space.correct(coordinator, refinement.root, self.settings.seed)
            refinement = self._save_refinement(coordinator, replace(refinement, space=space))
        if refinement.root.extrapolation is None:
            execution.report(Progress("extrapolation"))
            space = refinement.space.extrapolate(coordinator, self.settings.seed)
            self._save_refinement(coordinator, replace(refinement, space=space))
