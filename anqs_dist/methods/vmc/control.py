"""Feedback in training: the learning rate, the sampling, the spin penalty, and the test for divergence.

Every worker holds a copy, and feeds it the same sums. So all decide alike, with no message.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from anqs_dist.methods.vmc.sampler import Sampling

# The iterations between tests for divergence.
_WINDOW = 25
# A window has also diverged if its margin is so many times the best window's.
_MOST_MARGIN_RATIO = 20
_LEAST_MARGIN = 2e-3  # In hartree.
# The part of a moving average that one iteration keeps.
_MEMORY = 0.95
# Where nearly all chains stand on one configuration a step's length cannot be seen, so the gain needs a cap.
_FIRST_GAIN = 1e-4
_MOST_GAIN = 0.025
# The noise that the spin penalty may add to a local energy, as a part of that energy's own.
_PENALTY_NOISE = 0.3
# The penalty gains this multiple of the slope, of which one iteration keeps this part.
_GAP_FACTOR = 1.5
_SLOPE_MEMORY = 0.998
# Added to the variance of the local S^2 to damp the slope. Below it, a state counts as nearly pure in spin.
_LEAST_VARIANCE = 0.01
# In such a state the undamped slope counts if the correlation is below this, up to so many hartree.
_CLEAR_CORRELATION = -0.7
_MOST_SLOPE = 0.2
# The effective sample size to aim for, as a part of the chains: at first, and from the middle of the
# schedule.
_EFFICIENCIES = (0.15, 0.4)
# The part of the schedule over which the spin penalty rises.
_PENALTY_RISE = 0.7
_LEAST_POWER = 0.2
# A sample's walk, frozen sum and gradient cost as much as so many amplitudes for each orbital.
_FIXED_COST = 2.0
# The variance from the choice of couplings falls as this power of their number.
_NOISE_POWER = 1.8
# In hartree: the limits of a threshold that adapts.
_THRESHOLDS = (1e-5, 10.0)


@dataclass
class Control:
    """The state of the feedback. Checkpoints store its fields by name, as JSON.

    A step's *length* is the standard deviation, over the chains, of the change that it makes in log|psi|.
    To first order that is sqrt(dtheta^T S dtheta), for the metric S of stochastic reconfiguration.

    Attributes:
        power: The chains sample |psi|^power.
        gain: The learning rate over the wanted length.
        change: The length that the last step was meant to have.
        energy_spread, spin_spread: Moving averages of the standard deviations of the local energy, in
            hartree, and of the local S^2.
        covariance: A moving average of the covariance of those two.
        slope: The largest recent -cov(E_loc, S^2_loc) / var(S^2_loc), in hartree.
        window: The energies since the last test for divergence.
        ceiling: The median energy above which training has diverged; None before the first test.
        margin: How far that lies above the best window's median, to allow for noise.
        setbacks: How often training has diverged. Each time halves all later steps.
        restarts: How many stuck chains have been restarted.
        steps: The optimiser's steps since it was last reset.
        threshold, mean_weight: As in ``Sampling``.
        adapts_threshold: False keeps the threshold as it was given.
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
    threshold: float = 0.0
    mean_weight: float = 0.0
    adapts_threshold: bool = False

    def choose_rate(self, change: float, *, last_change: float) -> float:
        """Return the learning rate for a step of length ``change``, given the last step's measured length.

        The gain is multiplied by sqrt(wanted / measured) of the last step, so it settles where they agree.
        """
        if self.change:
            ratio = min(max(0.2, self.change / (last_change + 1e-30)), 3.0)
            self.gain = min(self.gain * ratio**0.5, _MOST_GAIN * 0.5**self.setbacks)
        self.change = change * 0.5**self.setbacks
        self.steps += 1
        return self.gain * self.change

    def adapt_power(self, efficiency: float, mean_weight: float, progress: float) -> None:
        """Lower the power while the effective part of the samples exceeds its target, and else raise it.

        A lower power visits more rare configurations, but makes the weights less even. Early on that is
        worth it: the network cannot learn an amplitude that no chain visits.
        """
        target = float(np.interp(progress, (0.25, 0.5), _EFFICIENCIES))
        self.power = min(max(self.power + 0.02 * (target - efficiency), _LEAST_POWER), 2.0)
        self.mean_weight = mean_weight

    def adapt_threshold(self, noise_share: float, couplings: float) -> None:
        """Move the threshold towards the least variance for the work, given the couplings for each orbital.

        With n couplings a sample costs c + n, and has the variance V + N, where the noise N falls as n^-k.
        The product of the two is least where N / (V + N) = n / (k (c + n)).
        """
        if self.adapts_threshold:
            is_noisy = noise_share > couplings / (_NOISE_POWER * (_FIXED_COST + couplings))
            self.threshold = min(
                max(self.threshold * (1 / 1.03 if is_noisy else 1.03), _THRESHOLDS[0]), _THRESHOLDS[1]
            )

    def plan_sampling(self, penalty: float) -> Sampling:
        """Return how to sample H + ``penalty`` S^2. Some exchanges are drawn even without a penalty."""
        return Sampling(self.power, self.threshold, self.mean_weight, max(penalty, self.threshold / 4))

    def choose_penalty(self, most: float, progress: float) -> float:
        """Return lambda of H + lambda S^2, in hartree; 0 if ``most`` is.

            lambda = min(1, progress / 0.7)^3 min(most, 0.3 std(E_loc) / std(S^2_loc)) + 1.5 slope.

        The first term bounds the noise that the penalty adds, and grows as the spin gets pure. It starts
        small, since it slows the fall of the energy. The second acts if a higher spin lies lower. The local
        energy then falls with the local S^2, and the slope is the gap over the difference in S^2: just the
        lambda that makes the two states degenerate.
        """
        noise_limited = min(most, _PENALTY_NOISE * self.energy_spread / (self.spin_spread + 1e-30))
        return min(1, progress / _PENALTY_RISE) ** 3 * noise_limited + bool(most) * _GAP_FACTOR * self.slope

    def judge(self, energy: float, covariance: np.ndarray) -> Literal["best", "diverged", ""]:
        """Update the moving averages, and test for divergence at the end of each window.

        Args:
            energy: An iteration's mean, in hartree.
            covariance: That of its local energy and local S^2, shape ``(2, 2)``.

        Returns:
            ``best`` if its parameters are to be kept as the fallback, ``diverged`` if training must go back
            to the fallback, and else an empty string.
        """
        if not math.isfinite(energy + covariance.sum()):
            return self._record_divergence()
        energy_spread, spin_spread = np.sqrt(np.abs(np.diag(covariance))).tolist()
        correlation = float(np.clip(covariance[0, 1] / (energy_spread * spin_spread + 1e-30), -1, 1))
        memory = _MEMORY * bool(self.energy_spread)
        # A single outlier must not set the scale for long.
        energy_spread = min(energy_spread, 3 * self.energy_spread or math.inf)
        capped_spin_spread = min(spin_spread, 3 * self.spin_spread or math.inf)
        self.energy_spread += (1 - memory) * (energy_spread - self.energy_spread)
        self.spin_spread += (1 - memory) * (capped_spin_spread - self.spin_spread)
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
        # A diverged network's sampled energy may also fall, but its noise is then far larger than before.
        if self.ceiling is not None and (median > self.ceiling or margin > _MOST_MARGIN_RATIO * self.margin):
            return self._record_divergence()
        if energy < median + margin < (math.inf if self.ceiling is None else self.ceiling):
            self.ceiling = median + margin
            self.margin = margin
            return "best"
        return ""

    def _record_divergence(self) -> Literal["diverged"]:
        self.setbacks += 1
        self.window = []
        self.change = 0.0
        self.steps = 0
        self.gain = _FIRST_GAIN
        return "diverged"
