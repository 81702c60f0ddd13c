"""A ``Transport`` through torch.distributed: NCCL between GPUs, gloo between CPUs.

The process groups are made directly, with no global state, so a worker can join one after another. Neither
library encrypts or authenticates, and both listen only at the address that they are given.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
import torch.distributed as dist

from anqs_dist.errors import describe_gpu_fault
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.parallel.group import GroupBrokenError

# A worker may wait for a peer's long kernel. It is the coordinator that tells a hung peer from a slow one.
_FOREVER = timedelta(days=30)
_GATHER_TAG = 0
_UNUSED_TAG = 1


class Membership(NamedTuple):
    """How one worker joins a group.

    Attributes:
        rank, size: Its place, and the number of workers.
        host: The address at which it listens.
        rendezvous: The host and port of the first worker's ``open_rendezvous``.
        timeout: The seconds within which all must have connected.
    """

    rank: int
    size: int
    host: str
    rendezvous: tuple[str, int]
    timeout: float


def open_rendezvous(host: str) -> Any:
    """Start the store at which the workers swap addresses. By default torch's listens on every interface."""
    try:
        listener = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:  # Behind NAT, a worker does not own the address at which it is reached.
        raise GroupBrokenError(f"a worker cannot listen at {host}: {error.strerror}") from None
    port = listener.getsockname()[1]
    return dist.TCPStore(
        host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
    )


def make_transport(device: Device, membership: Membership) -> "TorchTransport":
    """Return the transport for a device's arrays. Its ``connect`` is yet to be called."""
    return {"cpu": GlooTransport, "cuda": NcclTransport}[device.torch_device](device, membership)


class TorchTransport:
    """What gloo and NCCL have in common."""

    def __init__(self, device: Device, membership: Membership) -> None:
        self._device = device
        self._membership = membership
        self._group: Any = None
        self._is_aborted = False

    def connect(self) -> None:
        """Swap addresses with the other workers at the rendezvous, and form the process group."""
        rendezvous, timeout = self._membership.rendezvous, self._membership.timeout
        with self._report_failure():
            store = dist.TCPStore(*rendezvous, timeout=timedelta(seconds=timeout))
            self._group = self._make_group(store)

    def all_to_all(self, payload: Array, sent: list[int], received: list[int]) -> Array:
        arrived = self._device.xp.empty(sum(received), dtype=np.uint8)
        tensors = (self._device.to_torch(arrived), self._device.to_torch(payload))
        options = dist.AllToAllOptions()
        options.timeout = _FOREVER
        with self._report_failure():
            self._wait(self._group.alltoall_base(*tensors, received, sent, options))
        return arrived

    def all_gather(self, payload: Array) -> Array:
        arrived = self._device.xp.empty(self._membership.size * len(payload), dtype=np.uint8)
        if len(payload):
            with self._report_failure():
                self._gather(self._device.to_torch(arrived), self._device.to_torch(payload))
        return arrived

    def abort(self) -> None:
        self._is_aborted = True
        if self._group is not None:
            self._break_links()

    @contextmanager
    def _report_failure(self) -> Iterator[None]:
        if self._is_aborted:
            raise GroupBrokenError("the step was called off")
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            # This worker's own GPU has failed. NCCL's errors, which may be a peer's, are of another type.
            if describe_gpu_fault(error):
                raise
            raise GroupBrokenError(str(error).splitlines()[0]) from None

    def _make_group(self, store: Any) -> Any:
        raise NotImplementedError

    def _wait(self, work: Any) -> None:
        raise NotImplementedError

    def _gather(self, arrived: torch.Tensor, payload: torch.Tensor) -> None:
        raise NotImplementedError

    def _break_links(self) -> None:
        raise NotImplementedError


class GlooTransport(TorchTransport):
    """TCP between host arrays."""

    def _make_group(self, store: Any) -> Any:
        rank, size, host, _, timeout = self._membership
        gloo: Any = dist.ProcessGroupGloo
        options = gloo._Options()  # The only way to name an address.
        options._timeout = timedelta(seconds=timeout)
        options._threads = 1
        with _start_threads_politely():
            options._devices = [gloo.create_device(hostname=host)]
            group = gloo(store, rank, size, options)
        group.set_timeout(_FOREVER)
        return group

    def _wait(self, work: Any) -> None:
        work.wait()

    def _gather(self, arrived: torch.Tensor, payload: torch.Tensor) -> None:
        """Double what each rank holds in every round (Bruck et al., 1997). gloo's has a round per rank."""
        (rank, size), length = self._membership[:2], len(payload)
        held = np.empty(size * length, np.uint8)
        held[:length] = payload.numpy()
        for distance in (1 << bit for bit in range((size - 1).bit_length())):
            moved = min(distance, size - distance) * length
            incoming, outgoing = (
                torch.from_numpy(held[distance * length :][:moved]),
                torch.from_numpy(held[:moved]),
            )
            receipt = self._group.recv([incoming], (rank + distance) % size, _GATHER_TAG)
            self._group.send([outgoing], (rank - distance) % size, _GATHER_TAG).wait(_FOREVER)
            receipt.wait(_FOREVER)
        np.concatenate([held[(size - rank) * length :], held[: (size - rank) * length]], out=arrived.numpy())

    def _break_links(self) -> None:
        """gloo's own ``abort`` does nothing, but it closes every link when a receive times out."""
        rank, size = self._membership[:2]
        for peer in set(range(size)) - {rank}:  # One whose link is closed already fails without a timeout.
            with suppress(RuntimeError):
                self._group.recv([torch.zeros(1, device="cpu")], peer, _UNUSED_TAG).wait(
                    timedelta(milliseconds=1)
                )


class NcclTransport(TorchTransport):
    """NVLink, InfiniBand or TCP between GPU arrays, as NCCL finds best."""

    def _make_group(self, store: Any) -> Any:
        rank, size, host, _, _ = self._membership
        for name, addresses in psutil.net_if_addrs().items():
            if any(each.address == host for each in addresses):
                os.environ.setdefault("NCCL_SOCKET_IFNAME", f"={name}")
        # On an error torch's watchdog is to abort the group, and not to end the process as well.
        os.environ.setdefault("TORCH_NCCL_ASYNC_ERROR_HANDLING", "2")
        options = dist.ProcessGroupNCCL.Options()
        options._timeout = _FOREVER
        return dist.ProcessGroupNCCL(store, rank, size, options)

    def _wait(self, work: Any) -> None:
        """NCCL does not notice a dead peer, and a wait on the stream could not be left. So poll."""
        patience = time.monotonic() + 0.01
        while not (work.is_completed() or self._is_aborted):
            time.sleep(0 if time.monotonic() < patience else 1e-3)
        if self._is_aborted:
            raise RuntimeError("the collective was aborted")
        work.wait()

    def _gather(self, arrived: torch.Tensor, payload: torch.Tensor) -> None:
        self._wait(self._group._allgather_base(arrived, payload))

    def _break_links(self) -> None:
        with suppress(RuntimeError):
            self._group.abort()


@contextmanager
def _start_threads_politely() -> Iterator[None]:
    """Have new threads inherit Linux's batch policy, under which waking up does not preempt another thread.

    gloo's reader spins while the sender holds a lock. Where the two share a core, it would first push the
    sender aside and then spin for a whole time slice, which doubles the cost of a small collective.
    """
    is_usual = hasattr(os, "SCHED_BATCH") and os.sched_getscheduler(0) == os.SCHED_OTHER
    with suppress(OSError):
        if is_usual:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        with suppress(OSError):
            if is_usual:
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
