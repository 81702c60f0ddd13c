"""The Dask actor that holds a worker's object, and makes the coordinator's calls on it."""

import asyncio
import queue
import traceback
import weakref
from collections.abc import Callable
from enum import Enum, auto
from types import MethodType
from typing import Any

import numpy as np
from distributed import get_worker
from distributed.threadpoolexecutor import ThreadPoolExecutor

from anqs_dist.cluster.runtime import gpu_claims
from anqs_dist.cluster.runtime.channel import Channel, Pieces, RelayTransport
from anqs_dist.cluster.runtime.parcel import Parcel
from anqs_dist.errors import RunError, describe_gpu_fault, is_out_of_memory
from anqs_dist.kernels.device import Device
from anqs_dist.limits import raise_open_file_limit

OPERATION = "anqs_execute"
"""The name under which a Dask worker takes the messages of ``handle.py``."""

# How often a busy worker checks that the coordinator still wants it.
_GUARD_SECONDS = 1.0


class Outcome(Enum):
    """What a reply brings: the call's answer or error, or the pieces of a collective to be relayed."""

    DONE = auto()
    FAILED = auto()
    OUT_OF_MEMORY = auto()
    GPU_ERROR = auto()
    RELAY = auto()


class _Lane:
    """One pool's thread on this worker.

    Dask's own thread for actors would not do: two runs on one cluster would wait for each other in their
    collectives. A pool's later hosts share the lane, so none answers while an earlier one is stuck.
    """

    def __init__(self) -> None:
        self.executor = ThreadPoolExecutor(1, thread_name_prefix="anqs")
        weakref.finalize(self, self.executor.shutdown, wait=False)


_LANES: weakref.WeakValueDictionary[tuple[str, str], _Lane] = weakref.WeakValueDictionary()


class Host:
    """Holds a run's object, usually a ``Worker``, on one Dask worker.

    Its coroutines run on Dask's event loop, so they answer even while the run's own thread computes.

    Attributes:
        target: The object, once it is built.
        channel: Carries the collectives of its present group.
        rendezvous: The store at which the group swapped addresses, if this worker hosts it.
    """

    def __init__(self, pool_name: str) -> None:
        raise_open_file_limit()  # Its collectives hold a socket to every other worker.
        self.target: Any = None
        self.channel = Channel()
        self.rendezvous: object = None
        self._worker = get_worker()
        self._worker.handlers[OPERATION] = MethodType(_execute, self._worker)
        self._lane = _LANES.setdefault((self._worker.address, pool_name), _Lane())
        self._buffers: list[np.ndarray] = []
        self._replies: asyncio.Queue[Parcel] = asyncio.Queue()
        self._inbox: queue.SimpleQueue[Pieces | None] = queue.SimpleQueue()

    async def call(self, request: Parcel) -> Parcel:
        """Start a ``Call`` on this host, and return its first reply."""
        self.channel.mark_progress()
        loop, replies = asyncio.get_running_loop(), self._replies
        self._reply: Callable[[Parcel], object] = lambda parcel: loop.call_soon_threadsafe(
            replies.put_nowait, parcel
        )
        work = loop.run_in_executor(self._lane.executor, self._run, request)
        self._guard = asyncio.ensure_future(self._abort_if_released(work))
        return await self._replies.get()

    async def resume(self, pieces: Parcel) -> Parcel:
        """Complete a relayed collective, and return the next reply."""
        self._inbox.put(pieces.unpack())
        return await self._replies.get()

    async def report(self) -> tuple[bool, float, float]:
        """Return the fields of the ``Status``."""
        return (*self.channel.get_status(),)

    async def abort(self) -> None:
        """Make the group's collectives fail."""
        await asyncio.to_thread(self.channel.abort)

    def open_relay(self, device: Device, rank: int, size: int) -> RelayTransport:
        """Return a transport through the coordinator."""
        reply, self._inbox = self._reply, queue.SimpleQueue()
        return RelayTransport(
            device, rank, size, lambda pieces: reply(Parcel.pack((Outcome.RELAY, pieces))), self._inbox
        )

    def offer_gpus(self) -> gpu_claims.Offer:
        """Return the GPUs that this worker could use."""
        return gpu_claims.make_offer(self._worker.address)

    def take_gpu(self, gpu: str) -> None:
        """Compute on the GPU with this UUID."""
        gpu_claims.take_gpu(self._worker.address, gpu)

    def reserve(self, sizes: list[int]) -> None:
        """Make room for the arrays among the factory's arguments."""
        self._buffers = [np.empty(size, np.uint8) for size in sizes]

    def receive(self, pieces: list[tuple[int, int, np.ndarray]]) -> None:
        """Take (index, offset, bytes) of those arrays, so that a Hamiltonian is never in memory twice."""
        for index, offset, piece in pieces:
            self._buffers[index][offset : offset + len(piece)] = piece

    def build(self, header: bytes) -> None:
        """Call the factory."""
        buffers, self._buffers = self._buffers, []
        self.target = Parcel(header, buffers).unpack()()

    def forward(self, call: Callable[[Any], Any]) -> Any:
        """Make a call on the object."""
        return call(self.target)

    def _run(self, request: Parcel) -> None:
        self._reply(_pack_outcome(lambda: request.unpack()(self)))

    async def _abort_if_released(self, work: asyncio.Future[None]) -> None:
        """A worker that was dropped, or whose coordinator died, must not wait for its peers for ever."""
        while not (await asyncio.wait([work], timeout=_GUARD_SECONDS))[0]:
            if self not in self._worker.state.actors.values():
                await self.abort()


async def _execute(worker: Any, key: str, function: str, request: bytes | Parcel | None) -> list[object]:
    """Await a coroutine of one of a Dask worker's hosts. One that takes a parcel also returns one."""
    method = getattr(worker.state.actors[key], function)
    if request is None:
        return [await method()]
    return [(await method(Parcel.from_message(request))).to_message()]


def _pack_outcome(work: Callable[[], object]) -> Parcel:
    """Pack the outcome of some work with its result or error, which Dask must not take for its own."""
    try:
        return Parcel.pack((Outcome.DONE, work()))
    except Exception as error:
        error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        error.__traceback__ = None  # Its frames would keep the call's arrays alive.
        if is_out_of_memory(error):
            return Parcel.pack((Outcome.OUT_OF_MEMORY, None))
        if fault := describe_gpu_fault(error):
            return Parcel.pack((Outcome.GPU_ERROR, fault))
        try:
            parcel = Parcel.pack((Outcome.FAILED, error))
            parcel.unpack()
        except Exception:
            return Parcel.pack((Outcome.FAILED, RunError(f"a worker raised {type(error).__name__}: {error}")))
        return parcel
