"""When to lower the learning rate, and when to stop."""

from dataclasses import dataclass, field

import numpy as np

MAX_CUTS = 3
HALF_LIFE = 100


@dataclass
class Schedule:
    """Judges progress by the mean energy of successive windows of iterations.

    It looks only backwards, so a run takes the same steps however many iterations it was asked for.

    Attributes:
        cuts: How many windows have gained less than the tolerance, up to ``MAX_CUTS``.
        converged: Whether the last one did so too, or a whole window lay within the tolerance.
        window: The energies since the last verdict.
        previous: The mean of the window before.
    """

    cuts: int = 0
    converged: bool = False
    window: list[float] = field(default_factory=list)
    previous: float | None = None

    def record(self, energy: float, *, tolerance: float, length: int) -> None:
        """Take the energy of one more iteration."""
        self.window.append(energy)
        if len(self.window) < length:
            return
        mean = float(np.mean(self.window))
        stalled = self.previous is not None and self.previous - mean < tolerance
        self.converged = (stalled and self.cuts == MAX_CUTS) or bool(np.ptp(self.window) < tolerance)
        self.cuts = min(self.cuts + stalled, MAX_CUTS)
        self.window, self.previous = [], mean

    def compute_decay(self, iteration: int) -> float:
        """Return the factor on the learning rate: a slow decline, and a halving for each cut."""
        return 0.5**self.cuts / (1 + iteration / HALF_LIFE) ** 0.5

    def count_remaining(self, *, length: int) -> int:
        """Return how many more iterations it takes to converge if every window stalls from now on."""
        return (MAX_CUTS + 1 - self.cuts) * length - len(self.window)
