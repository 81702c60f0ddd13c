"""The stages of a Monte Carlo run: a start from the mean field, training, and the final estimate."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.ansatz.interface import count_parameters
from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.tables import has_holes
from anqs_dist.limits import require_memory
from anqs_dist.methods.accuracy import ROUNDING, ErrorEstimate
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.run import CLOSING_SECONDS, DETERMINANTS_PER_GPU, Execution, Run, Stage
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.estimation import LABEL, Estimation, Plan, VmcEstimate
from anqs_dist.methods.vmc.network import SampledNetwork, count_particles, list_irreps, rotate_freely
from anqs_dist.methods.vmc.own_ansatz import ModuleAnsatz
from anqs_dist.methods.vmc.settings import VmcSettings
from anqs_dist.methods.vmc.start import fits_sector, start_network
from anqs_dist.methods.vmc.state import SampledState
from anqs_dist.methods.vmc.training import VmcCheckpoint, VmcTraining
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.localisation import (
    find_local_rotation,
    has_real_orbitals,
    is_local,
    localise_integrals,
    maximise_self_repulsion,
)
from anqs_dist.parallel.pool import StoppedError
from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)

# The estimate's sweeps for each iteration of training, and the fewest that it plans.
_SWEEPS_PER_ITERATION = 0.125
_LEAST_SWEEPS = 64
# The estimate's part of a time limit.
_TIME_FOR_ESTIMATE = 0.08
# Its first call to the workers does so many sweeps, even in a stopped run. Later calls last about so long.
_FIRST_SWEEPS = 4
_CALL_SECONDS = 1.0
# There is a note beyond this excess of S^2, and below so many accepted moves for each chain.
_SAMPLED_SPIN = 0.05
_LEAST_ACCEPTANCES = 3
# So many chains keep a GPU busy. This is an estimate from counts of launches, never measured on one.
_CHAINS_PER_GPU = 2048
# The median energy of so many last iterations is the origin of the final estimate's local energies.
_RECENT = 50
# Given orbitals are kept unless local ones have a larger self-repulsion by this part.
_LEAST_LOCALISATION = 0.05


class VmcRun(Run[VmcSettings]):
    """A Monte Carlo run. Its result is always measured on fresh samples, also when the run is stopped.

    Attributes:
        training: The last checkpoint.
        estimate: That of its network, if one has been made.
        estimate_is_final: False if a stop cut the estimate short, so that a resumed run makes it again.
    """

    training: VmcCheckpoint | None = None
    estimate: VmcEstimate | None = None
    estimate_is_final = False
    _own_ansatz: ModuleAnsatz | None = None

    def prepare(self) -> None:
        """Localise the orbitals, if a geometry was given without orbitals or irrep."""
        integrals = self.hamiltonian.integrals
        if integrals is None:
            raise InputError(
                "method=vmc builds determinants of orbitals, so it needs integrals and electron counts, and "
                "this is a bare qubit operator; give a geometry or an FCIDUMP, or use method=sci"
            )
        if self.hamiltonian.sector.bound_size() == 1:
            raise InputError(
                "this space holds a single determinant, so there is nothing to sample; use method=sci"
            )
        source = integrals.source
        may_rotate = (
            source.get("kind") == "geometry" and not source.get("orbitals_chosen") and integrals.irrep is None
        )
        if may_rotate and source.get("orbitals") != "local":
            self.hamiltonian = Hamiltonian.build(
                localise_integrals(integrals, find_local_rotation(integrals))
            )

    def take_ansatz(self, module: object) -> None:
        integrals, training = self._integrals, self.training
        if training is None:
            n_particles, holes = sum(count_particles(integrals)), has_holes(integrals)
            self._own_ansatz = ModuleAnsatz.describe(module, integrals.norb, n_particles, has_holes=holes)
        elif isinstance(training.ansatz, ModuleAnsatz):
            self.training = replace(training, ansatz=training.ansatz.attach(module))
        else:
            raise InputError("this run trained the backflow network, and cannot go on with another ansatz")

    def revise(self, settings: VmcSettings, *, train: bool) -> None:
        if self.training is not None and isinstance(self.training.ansatz, ModuleAnsatz):
            self.training.ansatz.require_module()
        super().revise(settings, train=train)

    def list_stages(self, execution: Execution) -> list[Stage]:
        return [
            Stage(self._train, is_interruptible=False),
            Stage(self._estimate, is_interruptible=False, is_closing=True),
        ]

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        if (saved := store.load_checkpoint("training")) is None:
            return
        shape = Snapshot(values=saved.values["architecture"])
        kind: Any = ModuleAnsatz if "names" in shape.values else BackflowAnsatz
        self.training = codec.unpack(VmcCheckpoint, saved, ansatz=codec.unpack(kind, shape))
        # Format version 1 has the threshold among the settings alone.
        control = self.training.state.control
        control.threshold = control.threshold or self.settings.coupling_threshold
        if (saved := store.salvage("estimate")) and saved.values["iteration"] == self.iteration:
            self.estimate, self.estimate_is_final = codec.unpack(VmcEstimate, saved), saved.values["final"]

    @classmethod
    def estimate_load(cls, settings: VmcSettings, sector_size: int | None) -> int:
        return settings.samples * DETERMINANTS_PER_GPU // _CHAINS_PER_GPU

    def require_room(self, *, is_remote: bool, is_gpu: bool) -> None:
        """A chain has some hundred couplings, and a worker holds the activations of all its chains."""
        settings, n_qubits = self.settings, self.hamiltonian.n_qubits
        per_chain = 40 if is_remote else 20_000 + 40 * (settings.width + 4 * n_qubits)
        optimizer = 24 * (n_qubits + 4) * settings.width**2
        require_memory(optimizer + settings.samples * per_chain, f"training on {settings.samples:,} chains")

    @property
    def history(self) -> History:
        return self.training.history if self.training else History()

    def describe(self) -> dict[str, Any]:
        if (training := self.training) is None:
            return {}
        found = {"n_parameters": count_parameters(training.ansatz.shapes), "network": training.network}
        if (estimate := self.estimate) is None:
            return found
        error = ErrorEstimate.decline(
            "the error bar is statistical, and leaves out what the network lacks. "
            "Compare runs of different lengths, or try --method sci."
        )
        means = ("energy", "s_squared", "variance")
        notes = _warn_of_estimate(self._integrals, estimate, training.state.control)
        return {
            **found,
            **{name + end: getattr(estimate, name + end) for name in means for end in ("", "_error")},
            **error.describe(self.settings.accuracy, notes),
            "irrep": None if self._integrals.irrep is None else self.hamiltonian.irrep,
            "sampled": estimate,
            "own_state": SampledState(self.hamiltonian, self._plan_estimation(training), estimate),
        }

    @property
    def _integrals(self) -> Integrals:
        if self.hamiltonian.integrals is None:
            raise TypeError("Monte Carlo needs integrals")
        return self.hamiltonian.integrals

    def _start(self, execution: Execution) -> VmcCheckpoint:
        settings, earlier = self.settings, execution.initial
        execution.report(Progress("mean_field"))
        if self._integrals.multiplicity is None:
            logger.info("Monte Carlo seeks the lowest spin that these electrons allow, and no higher one.")
        ansatz = BackflowAnsatz(
            self._integrals.norb, sum(count_particles(self._integrals)), settings.width, settings.dtype
        )
        wanted, reference = self._own_ansatz or ansatz, self.hamiltonian.sector.reference
        if isinstance(earlier, SampledNetwork) and self._can_start_from(earlier, wanted):
            network = earlier._replace(ansatz=wanted, parameters=earlier.parameters.astype(wanted.dtype))
        else:
            if isinstance(earlier, SampledNetwork):
                logger.info("The initial network is for another sector or shape, so training starts afresh.")
            rotation = self._choose_orbitals()
            network = start_network(
                ansatz, rotate_freely(self._integrals, rotation), reference, settings.seed
            )
            network = network._replace(rotation=rotation)
            if self._own_ansatz is not None:
                network = _put_in(self._own_ansatz, network)
        if self._own_ansatz is None and not is_local(network.rotate(self._integrals)):
            self.warn(
                "The orbitals do not look local, and are used as they are. The backflow network is far more "
                "accurate on local ones, which it makes itself unless orbitals or an irrep are named."
            )
        adapts = settings.is_open("coupling_threshold")
        control = Control(threshold=settings.coupling_threshold, adapts_threshold=adapts)
        return VmcCheckpoint.begin(network, settings.samples, control)

    def _can_start_from(self, earlier: SampledNetwork, ansatz: BackflowAnsatz | ModuleAnsatz) -> bool:
        sizes = [(type(each), each.norb, each.n_particles, each.shapes) for each in (earlier.ansatz, ansatz)]
        return (
            sizes[0] == sizes[1]
            and (earlier.rotation is None or self._may_localise())
            and fits_sector(earlier, self._integrals, self.hamiltonian.sector.reference)
        )

    def _may_localise(self) -> bool:
        """A researcher's own ansatz reads the occupations of the Hamiltonian's orbitals."""
        integrals = self._integrals
        is_named = integrals.source.get("orbitals_chosen") or integrals.source.get("orbitals") == "local"
        return not (is_named or list_irreps(integrals).any() or self._own_ansatz) and has_real_orbitals(
            integrals
        )

    def _choose_orbitals(self) -> np.ndarray | None:
        """Return local orbitals for the network, unless the Hamiltonian's own must do or are as good."""
        if not self._may_localise():
            return None
        integrals = self._integrals
        rotation = maximise_self_repulsion(integrals)
        before, after = (
            np.einsum("pppp", each.eri) for each in (integrals, rotate_freely(integrals, rotation))
        )
        return rotation if after - before > _LEAST_LOCALISATION * abs(before) else None

    def _train(self, execution: Execution) -> None:
        """If the time limit is this run's own, pace the training and the estimate to fill it."""
        settings, start = self.settings, self.training or self._start(execution)
        left = execution.stop.seconds_left - 2 * CLOSING_SECONDS
        seconds, execution.ending = (
            (1 - _TIME_FOR_ESTIMATE) * left if execution.owns_time else math.inf,
            "iterations",
        )
        is_prolonged = self.estimate_is_final and seconds < math.inf
        if settings.iterations is None and start.progress == 1 and not is_prolonged:
            return
        self.drive(execution, VmcTraining(start, settings, seconds), self._save_training)
        if execution.stop.reason:
            raise StoppedError("stopped in training")
        if self.iteration < (settings.iterations or 0):
            execution.ending = "time_limit"

    def _save_training(self, training: VmcCheckpoint) -> None:
        if len(training.history) > self.iteration:
            self.training, self.estimate, self.estimate_is_final = training, None, False
            self.save("training", lambda: codec.pack(training), self.iteration)

    def _plan_estimation(self, training: VmcCheckpoint) -> Estimation:
        control, energies = training.state.control, training.history.to_columns()["energy"]
        sampling = control.plan_sampling(control.threshold)
        energy = float(np.nanmedian(energies[-_RECENT:]))
        return Estimation(
            training.network, Plan(sampling, (self.settings.seed, LABEL + self.iteration), energy)
        )

    def _estimate(self, execution: Execution) -> None:
        """Sample until the planned sweeps are done or the run must stop, and save the estimate."""
        if (training := self.training) is None or self.estimate_is_final:
            return
        stop, estimation = execution.stop, self._plan_estimation(training)
        wanted = max(_LEAST_SWEEPS, round(_SWEEPS_PER_ITERATION * self.iteration))
        count = _FIRST_SWEEPS
        while count > 0:
            execution.report(Progress("estimate", estimation.sweeps, wanted))
            began = time.monotonic()
            estimation.advance(execution.coordinator, count)
            seconds = min(_CALL_SECONDS, stop.seconds_left - CLOSING_SECONDS)
            affordable = int(max(seconds > 0, count * seconds / (time.monotonic() - began)))
            count = 0 if stop.reason else min(affordable, wanted - estimation.sweeps)
        is_final = estimation.sweeps == wanted or (
            execution.owns_time and not stop.reason and training.progress == 1
        )
        if not is_final:
            stop.is_due(CLOSING_SECONDS)  # Records the time limit as the reason, if there is no other.
        estimate = estimation.conclude(self._integrals)
        if not math.isfinite(estimate.energy_error + estimate.s_squared_error):
            raise RunError("the final estimate is not finite; go on training with `anqs resume --iterations`")
        self.estimate, self.estimate_is_final, packed = estimate, is_final, codec.pack(estimate)
        values = packed.values | {"iteration": self.iteration, "final": is_final}
        self.save("estimate", lambda: Snapshot(packed.arrays, values))
        if stop.reason:
            raise StoppedError("stopped in the estimate")


def _put_in(ansatz: ModuleAnsatz, network: SampledNetwork) -> SampledNetwork:
    """Return a start with a researcher's ansatz in place of its own, once that has given an amplitude."""
    wave_function, parameters = ansatz.build(CpuDevice()), ansatz.read_parameters()
    wave_function.load(parameters)
    if not 0 < abs(amplitude := wave_function.evaluate(network.chains)[0]) < np.inf:
        raise InputError(
            f"the ansatz gives the amplitude {amplitude} to the determinant where the chains start"
        )
    return network._replace(ansatz=ansatz, parameters=parameters)


def _warn_of_estimate(integrals: Integrals, estimate: VmcEstimate, control: Control) -> list[str]:
    """Return notes on a Monte Carlo state's spin, on its chains and on its training."""
    notes, spin = [], abs(integrals.nelec[0] - integrals.nelec[1]) / 2
    if estimate.s_squared - 3 * estimate.s_squared_error > (target := spin * (spin + 1)) + _SAMPLED_SPIN:
        notes.append(
            f"The state is mixed in spin: S^2 is {estimate.s_squared:.2f} in place of {target:g}. "
            "Train for longer, and compare with a higher --multiplicity."
        )
    if estimate.n_stuck or estimate.acceptances < _LEAST_ACCEPTANCES:
        cause = f"{estimate.n_stuck} chains were stuck" if estimate.n_stuck else "The chains hardly moved"
        notes.append(
            f"{cause} in the final estimate, so its error bar may be too small. Train for longer; or, if a "
            "few determinants hold the state, use --method sci."
        )
    if (
        estimate.energy - 3 * estimate.energy_error
        > integrals.reference_energies.get("hf", np.inf) + ROUNDING
    ):
        notes.append("The energy is above even the mean field's. Train for longer.")
    if control.setbacks > 1:
        notes.append(
            f"Training diverged {control.setbacks} times, and went back. More --samples may do better."
        )
    return notes
