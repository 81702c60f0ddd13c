"""What adapts as training goes: the rate, the chains' power, the spin penalty, and the verdict on divergence.

Every worker holds a copy, and feeds it the same sums. So all decide alike, with no message.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

_WINDOW = 25
_MEMORY = 0.95
_LEAST_VARIANCE = 0.01
_WILD, _LEAST_MARGIN = 20, 2e-3
# The rate for each unit of change in log|psi|. Where nearly all chains stand on one configuration that change
# cannot be seen, and the rate must not grow without end.
_FIRST_GAIN, _MOST_GAIN = 1e-4, 0.025
# The noise that the spin penalty may add to a local energy, as a part of that energy's own.
_PENALTY_NOISE = 0.3
_GAP_FACTOR, _SLOPE_MEMORY = 1.5, 0.998
_CLEAR_CORRELATION, _MOST_SLOPE = -0.7, 0.2
_EFFICIENCY = 0.45


@dataclass
class Control:
    """Running figures, all fit for JSON.

    Attributes:
        power: That of |psi| which the chains follow.
        gain: The learning rate over the wanted change.
        change: That which the last step was meant to make: the spread over the chains of its effect on
            log|psi|. It is the step's length in the metric of stochastic reconfiguration.
        energy_spread, spin_spread: The recent standard deviations of the local energy and the local S^2.
        covariance: The recent one of those two.
        slope: The steepest recent fall of the first with the second.
        window: The energies since the last verdict.
        ceiling: The energy above which training has diverged; None before the first verdict.
        margin: How far that lies above the best window's median, for its noise.
        setbacks: How often it has. Each halves all later steps.
        restarts: How many stuck chains have been shaken loose.
        steps: Those that the optimiser remembers.
    """

    power: float = 1.6
    gain: float = _FIRST_GAIN
    change: float = 0.0
    energy_spread: float = 0.0
    spin_spread: float = 0.0
    covariance: float = 0.0
    slope: float = 0.0
    window: list[float] = field(default_factory=list)
    ceiling: float | None = None
    margin: float = 0.0
    setbacks: int = 0
    restarts: int = 0
    steps: int = 0

    def choose_rate(self, change: float, *, last_change: float) -> float:
        """Return the rate for a wanted change, given how large the last one turned out."""
        if self.change:
            ratio = min(max(0.2, self.change / (last_change + 1e-30)), 3.0)
            self.gain = min(self.gain * ratio**0.5, _MOST_GAIN * 0.5**self.setbacks)
        self.change = change * 0.5**self.setbacks
        self.steps += 1
        return self.gain * self.change

    def adapt_power(self, efficiency: float) -> None:
        """Go as low as the weights allow, given the effective part of the samples that they leave."""
        self.power = min(max(self.power + 0.02 * (_EFFICIENCY - efficiency), 1.0), 2.0)

    def choose_penalty(self, most: float) -> float:
        """Return the weight of S^2: up to ``most`` as its local value gets quiet, or enough to beat a gap.

        If a higher spin lies lower, the local energy falls with the local S^2. That slope is the gap over the
        difference in S^2, which is just the weight that makes the two states equal.
        """
        quiet = min(most, _PENALTY_NOISE * self.energy_spread / (self.spin_spread + 1e-30))
        return quiet + bool(most) * _GAP_FACTOR * self.slope

    def judge(self, energy: float, covariance: np.ndarray) -> Literal["best", "diverged", ""]:
        """Tell whether to keep an iteration's parameters, or to go back to those kept.

        ``covariance`` is the matrix for its local energies and S^2.
        """
        if not math.isfinite(energy + covariance.sum()):
            return self._give_up()
        energy_spread, spin_spread = np.sqrt(np.abs(np.diag(covariance))).tolist()
        correlation = float(np.clip(covariance[0, 1] / (energy_spread * spin_spread + 1e-30), -1, 1))
        memory = _MEMORY * bool(self.energy_spread)
        # A single outlier must not set the scale for long.
        energy_spread = min(energy_spread, 3 * self.energy_spread or math.inf)
        self.energy_spread += (1 - memory) * (energy_spread - self.energy_spread)
        self.spin_spread += (1 - memory) * (
            min(spin_spread, 3 * self.spin_spread or math.inf) - self.spin_spread
        )
        self.covariance += (1 - _MEMORY) * (
            correlation * self.energy_spread * self.spin_spread - self.covariance
        )
        self.slope = max(
            _SLOPE_MEMORY * self.slope, -self.covariance / (self.spin_spread**2 + _LEAST_VARIANCE)
        )
        # In a nearly pure state that slope is damped away, and would show only once the spin had been lost.
        if spin_spread**2 < _LEAST_VARIANCE and correlation < _CLEAR_CORRELATION:
            self.slope = max(self.slope, min(float(-covariance[0, 1] / covariance[1, 1]), _MOST_SLOPE))
        self.window.append(energy)
        if len(self.window) < _WINDOW:
            return ""
        low, median, high = np.quantile(self.window, [0.25, 0.5, 0.75]).tolist()
        self.window = []
        margin = max(self.energy_spread / 2 + 3 * (high - low), _LEAST_MARGIN)
        # A wrecked network may also plunge, on local energies that are far wilder than before.
        if self.ceiling is not None and (median > self.ceiling or margin > _WILD * self.margin):
            return self._give_up()
        if energy < median + margin < (math.inf if self.ceiling is None else self.ceiling):
            self.ceiling, self.margin = median + margin, margin
            return "best"
        return ""

    def _give_up(self) -> Literal["diverged"]:
        self.setbacks += 1
        self.window, self.change, self.steps, self.gain = [], 0.0, 0, _FIRST_GAIN
        return "diverged"
