"""The stages of a run of selected CI: screening, rounds of growth, and the correction."""

import time

from anqs_dist.limits import MAX_SAMPLES
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.sci.growth import GROWTH, Growth
from anqs_dist.methods.sci.refinement import Correction, Refinement
from anqs_dist.methods.sci.shortfall import Shortfall, look_beyond
from anqs_dist.methods.sharded_state import examine_state
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.solver.accuracy import LEAST_LEAD
from anqs_dist.solver.run import CLOSING_SECONDS, Run
from anqs_dist.solver.sci_record import SciRecord
from anqs_dist.solver.workers import count_affordable

DEFAULT_DETERMINANTS = 100_000
# A round's time grows as this power of its size. One that adds less than a third is not worth taking.
_TIME_POWER, _LEAST_GROWTH = 1.4, 1.33
# Smaller rounds say too little of the error to stop on.
_LEAST_JUDGED = 2000


class SciRun(Run[SciRecord]):
    """Grows to ``determinants``, or until ``accuracy`` is met, in rounds that fit the time and the memory."""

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

    def _grow(self, growth: Growth) -> str:
        """Return the reason to stop."""
        record, accuracy = self.record, self.record.settings.accuracy
        goal = record.settings.determinants or (MAX_SAMPLES if accuracy else DEFAULT_DETERMINANTS)
        seconds = growth.history.get_last("seconds") / 2
        while True:
            is_done = growth.is_settled and growth.has_reached(goal)
            if record.iteration and (is_done or self._is_watched(growth)):
                began = time.monotonic()
                self._look_beyond(growth)
                seconds += time.monotonic() - began
                if accuracy and record.assess(growth).meets(accuracy):
                    return "converged"
            if is_done:
                return "determinants" if accuracy else "converged"
            size, limit = self._fit_round(growth, goal, seconds)
            if limit and size < _LEAST_GROWTH * growth.size:
                self._look_beyond(growth)
                return limit
            began = time.monotonic()
            growth = growth.grow(self.coordinator, size, settle=size == goal or bool(accuracy or limit))
            seconds = time.monotonic() - began
            self._book_time()
            record.save_growth(growth)
            self._report(Progress("refinement", growth.size, None if accuracy else goal, growth.state.energy))

    def _is_watched(self, growth: Growth) -> bool:
        """Without a leading determinant, only the rounds on the way show whether PT2 can be trusted."""
        is_spread = abs(growth.state.coefficients).max() ** 2 < 1.2 * LEAST_LEAD
        return growth.size >= _LEAST_JUDGED and bool(self.record.settings.accuracy or is_spread)

    def _fit_round(self, growth: Growth, goal: int, seconds: float) -> tuple[int, str | None]:
        """Return the next size, and the limit that holds it back, if any. The last round took ``seconds``."""
        size = min(goal, round(GROWTH * growth.size) + 20) if goal == MAX_SAMPLES else growth.plan_size(goal)
        if not self.record.iteration:
            return size, None
        spare = max(0.0, self.stop.seconds_left - 2 * CLOSING_SECONDS) / (1.3 * seconds + 1e-9)
        limits = {
            "time_limit": growth.size * spare ** (1 / _TIME_POWER),
            "memory": count_affordable(self.coordinator, growth.sector.n_qubits),
        }
        limit = min(limits, key=limits.__getitem__)
        return (size, None) if size <= limits[limit] else (int(limits[limit]), limit)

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
