"""One call on all of a pool's workers, watched until each has ended or is lost."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from anqs_dist.cluster.runtime.channel import Relay
from anqs_dist.cluster.runtime.handle import WorkerHandle
from anqs_dist.cluster.runtime.parcel import Parcel
from anqs_dist.cluster.runtime.timeouts import Stopwatch, Timeouts
from anqs_dist.parallel.group import GroupBrokenError
from anqs_dist.parallel.pool import StoppedError, WorkerLostError


class ContactLostError(WorkerLostError):
    """The workers all answer the coordinator, but their collective failed or stood still."""


@dataclass
class Supervisor:
    """Makes a step's calls, and finds the workers that hang in it. It runs on the client's event loop.

    Attributes:
        timeouts: The limits by which hung workers are found.
        find_leniency: From a worker's address to the factor on its limits.
        longest: For each kind of call, the longest that it has taken.
    """

    timeouts: Timeouts
    find_leniency: Callable[[str], int]
    longest: dict[str, float] = field(default_factory=dict)

    async def call_all(
        self,
        name: str,
        handles: Sequence[WorkerHandle],
        requests: Sequence[Parcel],
        should_stop: Callable[[], bool],
    ) -> list[Any]:
        """Return each worker's answer. If one fails, call the others off, and wait until they are free.

        Args:
            name: The kind of call, for messages and deadlines.
            handles, requests: By rank, the workers and their packed calls.
            should_stop: Whether to call the step off, which then ends in ``StoppedError``.
        """
        _require_present(handles)
        relay = Relay(len(handles))
        tasks = [
            handle.call(request, partial(relay.exchange, rank))
            for rank, (handle, request) in enumerate(zip(handles, requests, strict=True))
        ]
        running = dict(zip(tasks, handles, strict=True))
        aborts: dict[WorkerHandle, asyncio.Task[Any]] = {}
        finished: list[float] = []
        stopwatch = Stopwatch(self.timeouts.tick)
        is_off = False
        is_stopped = False
        next_look = self.timeouts.tick / 2
        off_at = math.inf
        try:
            while running:
                await stopwatch.wait(running)
                for task in [task for task in running if task.done()]:
                    handle = running.pop(task)
                    if task.cancelled() or task.exception():
                        is_off = True
                    else:
                        handle.calls_done.add(name)
                    if not task.cancelled():
                        finished.append(stopwatch.seconds)
                if stopwatch.seconds >= next_look:  # Not at every reply, which would cost the square.
                    next_look = stopwatch.seconds + self.timeouts.tick / 2
                    is_off |= self._drop_overdue(name, list(running.values()), finished, stopwatch.seconds)
                is_stopped = is_stopped or (bool(running) and should_stop())
                if is_off := is_off or is_stopped:
                    relay.close()
                    off_at = min(off_at, stopwatch.seconds)
                    for handle in (
                        running.values() if stopwatch.seconds > off_at + self.timeouts.silence else ()
                    ):
                        if handle.estimate_status().is_waiting:
                            handle.drop(f"is stuck in a collective of '{name}'")
                    # Again at each tick, for a worker that was still joining its group.
                    idle = [each for each in running.values() if each not in aborts or aborts[each].done()]
                    aborts |= {handle: handle.abort() for handle in idle if handle.loss is None}
            if aborts:  # None may arrive late, and hit the next group.
                await asyncio.wait(aborts.values(), timeout=self.timeouts.silence)
                for handle in [handle for handle, abort in aborts.items() if not abort.done()]:
                    handle.drop("could not leave its group")
        finally:
            for task in running:
                task.cancel()
        if not is_off:
            self.longest[name] = max([self.longest.get(name, 0.0), *finished])
            return [task.result() for task in tasks]
        errors = [error for task in tasks if not task.cancelled() and (error := task.exception())]
        for error in errors:
            if not isinstance(error, GroupBrokenError):
                raise error
        if is_stopped:
            raise StoppedError("stopped in a step")
        _require_present(handles)
        raise ContactLostError(
            f"the workers lost contact with each other in '{name}' ({errors[0] if errors else ''})"
        )

    def _drop_overdue(
        self, name: str, running: list[WorkerHandle], finished: list[float], seconds: float
    ) -> bool:
        """Drop the workers that the others have waited for too long. Tell whether all wait, in vain."""
        statuses = {handle: handle.estimate_status() for handle in running}
        behind = [handle for handle, status in statuses.items() if not status.is_waiting]
        ahead = finished + [status.computed for status in statuses.values() if status.is_waiting]
        for handle in behind:
            deadline = self.timeouts.find_deadline(
                ahead=ahead,
                n_behind=len(behind),
                longest=self.longest.get(name, 0.0),
                first=name not in handle.calls_done,
                leniency=self.find_leniency(handle.address),
            )
            if (stuck := min(seconds, statuses[handle].seconds)) > deadline:
                handle.drop(f"did not finish '{name}' in {stuck:.0f} s")
        waited = min([seconds, *(status.seconds for status in statuses.values())])
        return bool(running) and not behind and waited > (self.timeouts.call or self.timeouts.least_deadline)


def _require_present(handles: Sequence[WorkerHandle]) -> None:
    for handle in handles:
        if handle.loss is not None:
            raise WorkerLostError(f"worker {handle.address} {handle.loss}")
