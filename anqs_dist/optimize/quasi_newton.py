"""Limited-memory BFGS, one step at a time.

SciPy's cannot go on when the function changes a little between steps, as an energy does at each selection.
"""

import numpy as np

_MEMORY = 20


class QuasiNewton:
    """Learns the inverse Hessian from steps and the changes of the gradient over them."""

    def __init__(self) -> None:
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """Take note of a step, unless the curvature along it was not positive."""
        if np.vdot(step, change) > 0:
            self._pairs = [*self._pairs[1 - _MEMORY :], (step, change)]

    def propose(self, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Return the next step, given positive guesses of the Hessian's diagonal."""
        direction, weights = -gradient, []
        for step, change in reversed(self._pairs):
            weights.append(np.vdot(step, direction) / np.vdot(step, change))
            direction = direction - weights[-1] * change
        direction = direction / curvatures
        for step, change in self._pairs[-1:]:
            direction *= np.vdot(step, change) / np.vdot(change, change / curvatures)
        for step, change in self._pairs:
            direction += (weights.pop() - np.vdot(change, direction) / np.vdot(step, change)) * step
        return direction
