"""The stages of a Monte Carlo run: a start from the mean field, training, and the final estimate."""

import logging
import math
import time
from contextlib import suppress

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.vmc.estimation import Estimation
from anqs_dist.methods.vmc.start import BackflowNetwork, count_particles, start_network
from anqs_dist.methods.vmc.training import VmcCheckpoint, VmcTraining
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.localisation import find_local_rotation, is_local, localise_integrals
from anqs_dist.parallel.pool import StoppedError
from anqs_dist.solver.result import Network
from anqs_dist.solver.run import CLOSING_SECONDS, Run
from anqs_dist.solver.vmc_record import VmcRecord

logger = logging.getLogger(__name__)

# The estimate's sweeps for each iteration of training, and the fewest that it plans.
_SWEEPS_PER_ITERATION = 0.125
_LEAST_SWEEPS = 64
# The estimate's part of a time limit.
_TIME_FOR_ESTIMATE = 0.08
# Its first call to the workers does so many sweeps, even in a stopped run. Later calls last about so long.
_FIRST_SWEEPS = 4
_CALL_SECONDS = 1.0


def adapt_hamiltonian(hamiltonian: Hamiltonian) -> Hamiltonian:
    """Return the Hamiltonian to sample: in local orbitals, if a geometry was given without orbitals or irrep.

    Raises:
        InputError: If it has no integrals, or its space holds a single determinant.
    """
    integrals = hamiltonian.integrals
    if integrals is None:
        raise InputError(
            "method=vmc builds determinants of orbitals, so it needs integrals and electron counts, and this "
            "is a bare qubit operator; give a geometry or an FCIDUMP, or use method=anqs"
        )
    if hamiltonian.sector.bound_size() == 1:
        raise InputError(
            "this space holds a single determinant, so there is nothing to sample; use method=anqs"
        )
    source = integrals.source
    may_rotate = (
        source.get("kind") == "geometry" and not source.get("orbitals_chosen") and integrals.irrep is None
    )
    if may_rotate and source.get("orbitals") != "local":
        return Hamiltonian.build(localise_integrals(integrals, find_local_rotation(integrals)))
    return hamiltonian


class VmcRun(Run[VmcRecord]):
    """A Monte Carlo run. Its result is always measured on fresh samples, also when the run is stopped."""

    def execute(self, *, initial: Network | None, owns_time: bool) -> None:
        """Do the stages that the record still lacks.

        Args:
            initial: A network to start from, if it is a backflow network that fits.
            owns_time: Whether to pace training so that it and the estimate end with the time limit.

        Raises:
            RunError: If training keeps diverging, or the estimate is not finite.
        """
        record = self.record
        integrals = self.record.integrals
        try:
            start = record.training or self._start(integrals, initial)
            seconds = (
                (1 - _TIME_FOR_ESTIMATE) * (self.stop.seconds_left - 2 * CLOSING_SECONDS)
                if owns_time
                else math.inf
            )
            is_complete = self._train(start, seconds)
            if record.training is not None and not (record.estimate and record.estimate_is_final):
                self._estimate(integrals, record.training, is_paced=owns_time)
            record.stop_reason = self.stop.reason or ("iterations" if is_complete else "time_limit")
        except StoppedError:
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _start(self, integrals: Integrals, initial: Network | None) -> VmcCheckpoint:
        record = self.record
        settings = self.record.settings
        self._report(Progress("mean_field"))
        if not is_local(integrals):
            record.notes = [
                "The orbitals do not look local, and are used as they are. The backflow network is far more "
                "accurate on local ones, which it makes itself from a geometry."
            ]
            logger.warning("%s", *record.notes)
        if integrals.multiplicity is None:
            logger.info("Monte Carlo seeks the lowest spin that these electrons allow, and no higher one.")
        ansatz = BackflowAnsatz(
            integrals.norb, sum(count_particles(integrals)), settings.width, settings.dtype
        )
        earlier = initial if isinstance(initial, BackflowNetwork) else None
        network = start_network(
            ansatz, integrals, record.hamiltonian.sector.reference, settings.seed, earlier
        )
        return VmcCheckpoint.begin(network, settings.samples)

    def _train(self, start: VmcCheckpoint, seconds: float) -> bool:
        """Train for at most so many seconds, and tell whether any iterations that were asked for are done."""
        record = self.record
        settings = self.record.settings
        if (
            settings.iterations is None
            and start.progress == 1
            and not (record.estimate_is_final and seconds < math.inf)
        ):
            return True
        method = VmcTraining(start, settings, settings.coupling_threshold, seconds)

        def save(training: VmcCheckpoint) -> None:
            if len(training.history) > record.iteration:
                self._book_time()
                record.save_training(training)

        with suppress(StoppedError):  # The checkpoint is still worth measuring, if a worker is left.
            self._drive(method, save)
        return record.iteration >= (settings.iterations or 0)

    def _estimate(self, integrals: Integrals, training: VmcCheckpoint, *, is_paced: bool) -> None:
        """Sample until the planned sweeps are done or the run must stop, and save the estimate."""
        record = self.record
        settings = self.record.settings
        stop = self.stop
        estimation = Estimation(
            training.network,
            settings.coupling_threshold,
            training.state.control.power,
            settings.seed,
            record.iteration,
        )
        wanted = max(_LEAST_SWEEPS, round(_SWEEPS_PER_ITERATION * record.iteration))
        count = _FIRST_SWEEPS
        while count > 0:
            self._report(Progress("estimate", estimation.sweeps, wanted))
            began = time.monotonic()
            estimation.advance(self.coordinator, count)
            seconds = min(_CALL_SECONDS, stop.seconds_left - CLOSING_SECONDS)
            affordable = int(max(seconds > 0, count * seconds / (time.monotonic() - began)))
            count = 0 if stop.reason else min(affordable, wanted - estimation.sweeps)
        is_final = estimation.sweeps == wanted or (is_paced and not stop.reason and training.progress == 1)
        if not is_final:
            stop.is_due(CLOSING_SECONDS)  # Records the time limit as the reason, if there is no other.
        estimate = estimation.conclude(integrals)
        if not math.isfinite(estimate.energy_error + estimate.s_squared_error):
            raise RunError("the final estimate is not finite; go on training with `anqs resume --iterations`")
        record.save_estimate(estimate, final=is_final)
