"""When to lower the learning rate, and when to stop."""

from dataclasses import dataclass, field

import numpy as np

MAX_CUTS = 3
_DECAY_ITERATIONS = 100


@dataclass
class Schedule:
    """Halves the learning rate on a plateau, judged by the mean energy of successive windows of iterations.

    A window has *stalled* if its mean lies less than the tolerance below the one before. The schedule looks
    only backwards, so a run takes the same steps however many iterations it was asked for.

    Attributes:
        cuts: How many windows have stalled, up to ``MAX_CUTS``. Each halves the rate.
        converged: Whether the last window stalled with no cut left, or lay wholly within the tolerance.
        window: The energies of the unfinished window.
        previous: The mean of the last finished one.
    """

    cuts: int = 0
    converged: bool = False
    window: list[float] = field(default_factory=list)
    previous: float | None = None

    def record(self, energy: float, *, tolerance: float, length: int) -> None:
        """Take one more iteration, and judge the window if that fills it.

        Args:
            energy: The iteration's, in hartree.
            tolerance: The least fall between windows that counts as progress, in hartree.
            length: The iterations in a window.
        """
        self.window.append(energy)
        if len(self.window) < length:
            return
        mean = float(np.mean(self.window))
        stalled = self.previous is not None and self.previous - mean < tolerance
        self.converged = (stalled and self.cuts == MAX_CUTS) or bool(np.ptp(self.window) < tolerance)
        self.cuts = min(self.cuts + stalled, MAX_CUTS)
        self.window = []
        self.previous = mean

    def compute_decay(self, iteration: int) -> float:
        """Return the factor on the learning rate, 2^-cuts / sqrt(1 + iteration / 100)."""
        return 0.5**self.cuts / (1 + iteration / _DECAY_ITERATIONS) ** 0.5

    def count_remaining(self, *, length: int) -> int:
        """Return how many more iterations it takes to converge if every window stalls from now on."""
        return (MAX_CUTS + 1 - self.cuts) * length - len(self.window)
