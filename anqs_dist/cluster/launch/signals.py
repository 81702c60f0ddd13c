"""Signals while a cluster is open: the workers must outlive them, and the jobs must be cancelled."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from types import FrameType

logger = logging.getLogger(__name__)


@contextmanager
def exit_on_signals() -> Iterator[Callable[[], None]]:
    """Have SIGTERM and SIGHUP raise ``SystemExit``, so that the cluster is closed on the way out.

    A run has handlers of its own, which checkpoint first. A signal that is ignored, as under ``nohup``, or
    that the program handles itself, is left alone.

    Yields:
        A function after which the signals do nothing, for the time that closing takes.
    """
    is_main = threading.current_thread() is threading.main_thread()
    fatal = (signal.SIGTERM, signal.SIGHUP) if is_main else ()
    numbers = [number for number in fatal if signal.getsignal(number) == signal.SIG_DFL]
    is_closing = threading.Event()

    def handle(number: int, _frame: FrameType | None) -> None:
        if not is_closing.is_set():
            is_closing.set()
            logger.warning("Stopped by %s; closing the cluster.", signal.Signals(number).name)
            raise SystemExit(128 + number)

    for number in numbers:
        signal.signal(number, handle)
    try:
        yield is_closing.set
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def block_terminal_signals() -> Iterator[None]:
    """Hold back SIGINT and SIGHUP while Dask starts its threads.

    They inherit the mask and pass it to every worker that they ever spawn. So Ctrl-C or a dropped ssh
    connection, which signal the whole process group, reach only the coordinator, and that can finish its
    iteration and checkpoint.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        resource_tracker.ensure_running()  # It inherits the mask too, and starting it unblocks SIGINT.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
