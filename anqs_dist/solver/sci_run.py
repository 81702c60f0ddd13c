"""The stages of a run of selected CI: screening, rounds of growth, and the correction."""

from anqs_dist.methods.interface import Progress
from anqs_dist.methods.sci.growth import Growth
from anqs_dist.methods.sci.refinement import Correction, Refinement
from anqs_dist.methods.sci.shortfall import Shortfall, look_beyond
from anqs_dist.methods.sharded_state import examine_state
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.solver.accuracy import LEAST_LEAD
from anqs_dist.solver.rounds import RoundsRun
from anqs_dist.solver.sci_record import SciRecord

# Smaller rounds say too little of the error to stop on.
_LEAST_JUDGED = 2000


class SciRun(RoundsRun[SciRecord, Growth]):
    """Finds the lowest state alone."""

    def execute(self) -> None:
        """Do whatever the settings ask for and the record lacks."""
        record = self.record
        try:
            with self._allow_stop():
                reason = self._grow(record.growth or Growth.begin(self._screen()))
                if record.settings.pt2 and record.growth:
                    self._correct(record.growth)
            record.stop_reason = reason
        except StoppedError:
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _save(self, space: Growth) -> None:
        self.record.save_growth(space)

    def _judge(self, space: Growth, *, is_last: bool) -> bool:
        accuracy = self.record.settings.accuracy
        # Without a leading determinant, only the rounds on the way show whether PT2 can be trusted.
        is_spread = abs(space.state.coefficients).max() ** 2 < 1.2 * LEAST_LEAD
        if not is_last and not (space.size >= _LEAST_JUDGED and (accuracy or is_spread)):
            return False
        self._look_beyond(space)
        return accuracy is not None and self.record.assess(space).meets(accuracy)

    def _look_beyond(self, growth: Growth) -> None:
        record, energy = self.record, growth.state.energy
        if growth.is_complete:
            record.shortfalls.append(Shortfall(energy, 0.0, is_exact=True))
        elif not record.shortfalls or record.shortfalls[-1].energy != energy:
            thorough = record.settings.accuracy is not None
            step = bind(look_beyond, growth.sector, growth.spin, record.settings.seed, thorough=thorough)
            record.shortfalls.append(examine_state(self.coordinator, growth.state, step))
        record.save_status()

    def _correct(self, growth: Growth) -> None:
        record = self.record
        begun = Refinement(growth.state, growth.size, record.iteration, 0, record.pt2, record.extrapolation)
        method = Correction(begun, growth.sector, growth.spin, record.settings.seed)
        if not method.is_finished():
            self._report(Progress("pt2"))
        self._drive(method, record.save_correction)
        if not method.is_finished():
            raise StoppedError("stopped in the correction")
