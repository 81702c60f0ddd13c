"""Limited-memory BFGS, one step at a time.

SciPy's cannot go on when the function changes a little between steps, as an energy does at each selection.
"""

from dataclasses import dataclass, field

import numpy as np

# The latest steps that are remembered.
_MEMORY = 20


@dataclass(frozen=True)
class QuasiNewton:
    """An estimate B of the inverse Hessian, from steps s and the changes y of the gradient over them.

    Each pair updates it so that the secant condition B y = s holds:

        B <- (1 - s y^T / s.y) B (1 - y s^T / s.y) + s s^T / s.y.

    B stays positive definite if s.y > 0, so -B g always points downhill.

    Attributes:
        pairs: The latest (s, y), the oldest first; shape ``(n, 2, ...)``.
    """

    pairs: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def learn(self, step: np.ndarray, change: np.ndarray) -> "QuasiNewton":
        """Return the estimate after a step s that changed the gradient by y, if s.y is positive."""
        if np.vdot(step, change) <= 0:
            return self
        return QuasiNewton(np.array([*self.pairs[1 - _MEMORY :], (step, change)]))

    def propose(self, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Return the step -B g by the two-loop recursion, which never forms B.

        ``curvatures`` is a positive guess D at the Hessian's diagonal, in the gradient's shape. The updates
        start from B = D^-1, scaled by s.y / (y D^-1 y) of the latest pair.
        """
        direction = -gradient
        weights = []
        for step, change in reversed(self.pairs):
            weights.append(np.vdot(step, direction) / np.vdot(step, change))
            direction = direction - weights[-1] * change
        direction = direction / curvatures
        for step, change in self.pairs[-1:]:
            direction *= np.vdot(step, change) / np.vdot(change, change / curvatures)
        for step, change in self.pairs:
            direction += (weights.pop() - np.vdot(change, direction) / np.vdot(step, change)) * step
        return direction
