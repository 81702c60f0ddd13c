"""When to lower the learning rate, and when to stop."""

from dataclasses import dataclass

WINDOW = 25
MAX_CUTS = 4
RATIO = 2.0


@dataclass
class Schedule:
    """Judges progress by the mean energy of successive windows of iterations.

    It looks only backwards, so a run takes the same steps however many iterations it was asked for.

    Attributes:
        cuts: How many times the rate has been halved.
        converged: Whether the last window, at the lowest rate, gained less than the tolerance.
    """

    cuts: int = 0
    converged: bool = False
    total: float = 0.0
    count: int = 0
    previous: float | None = None

    def record(self, energy: float, *, tolerance: float, window: int) -> None:
        """Take the energy of one more iteration."""
        self.total, self.count = self.total + energy, self.count + 1
        if self.count < window:
            return
        mean = self.total / self.count
        stalled = self.previous is not None and self.previous - mean < tolerance
        self.converged = stalled and self.cuts == MAX_CUTS
        self.cuts = min(self.cuts + stalled, MAX_CUTS)
        self.total, self.count, self.previous = 0.0, 0, mean
