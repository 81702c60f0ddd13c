"""One check of ``anqs doctor``: a computation, timed and compared with what it should give."""

from collections.abc import Callable
from time import perf_counter
from typing import TypedDict

import numpy as np

TOLERANCE = 1e-10


class Check(TypedDict):
    """The outcome, as plain JSON values.

    Attributes:
        kernel: What was checked.
        error: The largest difference from the reference; None if there was no finite result.
        seconds: The time of the last call; None likewise.
        passed: Whether the error is within the tolerance.
        problem: Why there was no result, or None.
    """

    kernel: str
    error: float | None
    seconds: float | None
    passed: bool
    problem: str | None


def run_check(
    name: str,
    compute: Callable[[], np.ndarray],
    expected: np.ndarray,
    *,
    tolerance: float = TOLERANCE,
    calls: int = 2,
) -> Check:
    """Check a computation. Whatever a compiler or a driver raises is the finding, and is not raised here.

    Args:
        name: For the report.
        compute: The computation.
        expected: What it should give.
        tolerance: On each element.
        calls: How often to compute. The first call may include compilation and set-up.
    """
    try:
        for _ in range(calls):
            start = perf_counter()
            result = compute()
            seconds = perf_counter() - start
        error = float(np.abs(result - expected).max())
        if not np.isfinite(error):
            raise FloatingPointError("the result is not finite")
    except Exception as failure:
        problem = f"{type(failure).__name__}: {failure}"
        return Check(kernel=name, error=None, seconds=None, passed=False, problem=problem)
    return Check(kernel=name, error=error, seconds=seconds, passed=error <= tolerance, problem=None)
