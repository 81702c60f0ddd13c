"""Stopping cleanly, on a signal or by a time limit."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from anqs_dist.errors import InputError


class StopRequest:
    """Says whether a run is to stop, after a signal or by its ``time_limit``, in seconds from now.

    Attributes:
        reason: ``signal`` or ``time_limit`` once the run is to stop, else None.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}")
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.reason: str | None = None

    @property
    def seconds_left(self) -> float:
        """Until the time limit; infinite without one."""
        return self._deadline - time.monotonic()

    def is_due(self, needed_seconds: float = 0.0) -> bool:
        """Tell whether to stop rather than begin work that takes so long."""
        if self.reason is None and time.monotonic() + needed_seconds > self._deadline:
            self.reason = "time_limit"
        return self.reason is not None

    @contextmanager
    def catch_signals(self) -> Iterator[None]:
        """Take SIGTERM, SIGHUP and a first Ctrl-C as a request to stop. A second Ctrl-C interrupts at once.

        Under ``nohup``, SIGHUP stays ignored.
        """

        def handle(number: int, _frame: FrameType | None) -> None:
            if self.reason == "signal" and number == signal.SIGINT:
                raise KeyboardInterrupt
            self.reason = "signal"

        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        is_main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, handle) for number in numbers if is_main}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
