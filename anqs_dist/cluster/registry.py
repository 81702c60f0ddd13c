"""Which of a Dask cluster's workers a pool has. All of it runs on the client's event loop."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from distributed import Client

from anqs_dist.cluster.actor import Parcel
from anqs_dist.cluster.handle import Member
from anqs_dist.cluster.timeouts import Patience
from anqs_dist.errors import RunError
from anqs_dist.parallel.pool import WaitStoppedError

logger = logging.getLogger(__name__)

_STOPPING_SILENCE = 3.0


class Roster:
    """Follows the scheduler's list of workers in the background, and builds an object on each newcomer.

    Attributes:
        bytes_moved: The size of all messages to and from the actors so far.
        last_loss: What became of the last worker that was dropped.
    """

    def __init__(
        self,
        client: Client,
        recipe: Parcel,
        patience: Patience,
        should_stop: Callable[[], bool],
        allowed: frozenset[str] | None = None,
    ) -> None:
        self.bytes_moved = 0
        self.last_loss = ""
        self._client = client
        self._recipe = recipe
        self._patience = patience
        self._should_stop = should_stop
        self._allowed = allowed
        self._members: dict[str, Member] = {}
        self._strikes: Counter[str] = Counter()
        self._dropped_at: dict[str, float] = {}
        self._errors: dict[str, Exception] = {}
        self._follower: asyncio.Task[None] | None = None

    def find_leniency(self, address: str) -> int:
        """Return the factor on a worker's limits, which grows so that no wrong guess is made for ever."""
        return 2 ** self._strikes[address]

    async def gather(self, worker_wait: float) -> list[Member]:
        """Return the workers that are ready, waiting if there is none."""
        if self._follower is None:
            await self._look()
            self._follower = asyncio.ensure_future(self._follow())
            await self._wait_for_first(worker_wait)
        elif not self._list_ready():
            await self._wait_for_any(worker_wait)
        return self._list_ready()

    def close(self) -> None:
        """Release every actor."""
        if self._follower is not None:
            self._follower.cancel()
        for member in self._members.values():
            member.drop("was released")
        self._members.clear()
        self._recipe = Parcel(b"", [])

    async def _wait_for_first(self, worker_wait: float) -> None:
        start = time.monotonic()
        await self._wait_for_any(worker_wait)
        now = time.monotonic()
        end = now + max(self._patience.stragglers, 3 * (now - start))
        while time.monotonic() < end and not self._should_stop() and not self._errors:
            # One that has not even answered is hung, or busy with something else.
            is_early = time.monotonic() < now + self._patience.silence
            if not any(
                not member.ready and (member.answered or is_early) for member in self._members.values()
            ):
                break
            await asyncio.sleep(0.02)
            self._sweep()
        await self._wait_for_any(worker_wait)
        if self._errors:
            raise next(iter(self._errors.values()))

    async def _wait_for_any(self, worker_wait: float) -> None:
        end = time.monotonic() + worker_wait
        in_time = set(self._members.values())
        announced = False
        while not self._list_ready():
            if self._errors and not self._members:
                raise next(iter(self._errors.values()))
            if self._should_stop():
                raise WaitStoppedError("stopped while waiting for a worker")
            if not announced and (self.last_loss or not self._members):
                logger.warning("No worker is available; waiting up to %g s for one.", worker_wait)
                announced = True
            if time.monotonic() < end:
                in_time = set(self._members.values())
            elif not any(self._is_coming(member, time.monotonic() - end) for member in in_time):
                cause = f" (the last one, {self.last_loss})" if self.last_loss else ""
                raise RunError(
                    f"no worker turned up within {worker_wait:g} s{cause}; "
                    "check the workers' logs, or raise worker_wait"
                )
            await asyncio.sleep(0.02)

    def _is_coming(self, member: Member, overtime: float) -> bool:
        """Tell whether a worker that turned up in time is still getting ready."""
        is_new = member.address not in self._strikes and overtime < self._patience.silence
        return member.loss is None and (member.answered or is_new)

    def _list_ready(self) -> list[Member]:
        self._sweep()
        return [member for member in self._members.values() if member.ready]

    def _sweep(self) -> None:
        for address, member in list(self._members.items()):
            if member.loss is None:
                continue
            del self._members[address]
            self._strikes[address] += 1
            self._dropped_at[address] = time.monotonic()
            self.last_loss = f"{address}, {member.loss}"
            if member.error is not None:
                self._errors[address] = member.error
            # The pool reports on those that it has used, and the first refresh raises a factory's error.
            is_raised = member.error and not any(other.methods_run for other in self._members.values())
            if not member.ready and not is_raised:
                logger.warning("Worker %s %s, and is not used.", address, member.loss)

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(self._patience.tick)
            await self._look()

    async def _look(self) -> None:
        # Without its scheduler a worker may still finish a call. The pool notices when the client closes.
        with suppress(OSError, AttributeError):
            self._update(set(await asyncio.wait_for(self._client.scheduler.ncores(), self._patience.silence)))

    def _update(self, addresses: set[str]) -> None:
        if self._allowed is not None:
            addresses &= self._allowed
        for address in self._members.keys() - addresses:
            self._members[address].drop("left the cluster")
        has_workers = bool(self._list_ready())
        for record in (self._strikes, self._dropped_at, self._errors):
            for address in record.keys() - addresses:
                del record[address]
        for address in sorted(addresses - self._members.keys() - self._errors.keys()):
            rest = time.monotonic() - self._dropped_at.get(address, -float("inf"))
            if not has_workers or rest > self._patience.cooling * self.find_leniency(address):
                self._members[address] = self._enlist(address)

    def _enlist(self, address: str) -> Member:
        def find_silence() -> float:
            silence = self._patience.silence * self.find_leniency(address)
            return min(silence, _STOPPING_SILENCE) if self._should_stop() else silence

        def count_bytes(size: int) -> None:
            self.bytes_moved += size

        return Member(
            self._client,
            address,
            self._recipe,
            tick=self._patience.tick,
            silence=find_silence,
            count_bytes=count_bytes,
        )
