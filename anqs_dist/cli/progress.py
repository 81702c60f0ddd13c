"""Progress on standard error: a live line on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from anqs_dist.methods.interface import Progress

_LOG_SECONDS = 5.0
_STAGES = {
    "probe": "choosing a method",
    "orbitals": "optimising the orbitals",
    "screening": "screening symmetry sectors",
    "subspace": "diagonalising among the sampled determinants",
    "refinement": "refining",
    "mean_field": "finding the mean field",
    "estimate": "estimating the energy from fresh samples",
    "extrapolation": "extrapolating from smaller states",
    "roots": "finding the lowest states of each sector",
    "transitions": "computing transition dipoles",
    "pt2": "adding the second-order correction",
}


class _Narrator:
    """Puts progress into words."""

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None

    def describe(self, progress: Progress) -> str:
        stage, done, total, energy, expected = progress
        if energy is None:
            return _STAGES.get(stage, stage)
        if stage == "refinement":
            return f"refining: {done:,}{f' of {total:,}' if total else ''} determinants, energy {energy:.8f}"
        if stage == "orbitals":
            return f"{_STAGES[stage]}: step {done}, energy {energy:.8f}"
        now = time.monotonic()
        first_done, first_time = self._first = self._first or (done, now)
        text = f"iteration {done}{f'/{total}' if total else ''}, network energy {energy:.8f}"
        if done == first_done:
            return text
        pace = (now - first_time) / (done - first_done)
        left = timedelta(seconds=round(pace * ((total or expected) - done)))
        return f"{text}, {1e3 * pace:.0f} ms each, {'' if total else 'at least '}{left} left"


@contextmanager
def show_progress() -> Iterator[Callable[[Progress], None]]:
    """Yield a callback for ``solve``."""
    narrator = _Narrator()
    if sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True, highlight=False).status("starting", refresh_per_second=5) as status:
            yield lambda progress: status.update(narrator.describe(progress))
        return

    last_stage, last_time = "", 0.0

    def log(progress: Progress) -> None:
        nonlocal last_stage, last_time
        text, now = narrator.describe(progress), time.monotonic()
        is_routine = (
            progress.stage == last_stage in ("training", "estimate") and progress.done != progress.total
        )
        if not is_routine or now > last_time + _LOG_SECONDS:
            print(text, file=sys.stderr, flush=True)
            last_stage, last_time = progress.stage, now

    yield log
