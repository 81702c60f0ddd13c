"""Dask workers as a ``Pool``: Dask introduces them to each other, and they reduce among themselves."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from distributed.comm import get_address_host

from anqs_dist.cluster.launch.config import LOOPBACK, Collectives
from anqs_dist.cluster.runtime.actor import Host
from anqs_dist.cluster.runtime.channel import Channel
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.cluster.runtime.lockstep import ContactLostError
from anqs_dist.parallel.group import Group
from anqs_dist.parallel.pool import Answer, Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.threads import Team

logger = logging.getLogger(__name__)

# Once the same workers have lost contact so often, they are no longer asked to reach each other.
_MOST_CONTACT_FAILURES = 2


class _Place(NamedTuple):
    """A worker's place in a group. ``workers_per_host`` counts those that share its machine's memory."""

    rank: int
    size: int
    workers_per_host: int
    threads: int


class GroupPool:
    """A ``Pool`` whose collectives go straight between the workers where they may and can, and else by relay.

    Args:
        workers: Holds a ``Worker`` on each.
        collectives: ``direct``, ``relay``, or ``auto`` for the relay if Dask's own links are encrypted.
        threads: Those of each worker, or None for the fewest that Dask gave any in the group.
    """

    is_remote = True

    def __init__(self, workers: DaskPool[Worker], collectives: Collectives, threads: int | None) -> None:
        self.threads = threads
        self._given_threads = threads
        self._workers = workers
        self._collectives = collectives
        self._is_formed = False
        self._addresses: list[str] = []
        self._contact_failures = 0

    @property
    def bytes_moved(self) -> int:
        return self._workers.bytes_moved

    def is_intact(self) -> bool:
        return self._is_formed and all(handle.loss is None for handle in self._workers.handles)

    def has_newcomers(self) -> bool:
        return self._workers.has_newcomers()

    def regroup(self) -> int:
        self._is_formed = False
        size = self._workers.refresh()
        addresses = [handle.address for handle in self._workers.handles]
        if set(addresses) != set(self._addresses):
            self._addresses = addresses
            self._contact_failures = 0
        hosts = [
            LOOPBACK if each.startswith("inproc:") else get_address_host(each).strip("[]")
            for each in addresses
        ]
        self.threads = self._given_threads or self._workers.count_threads()
        per_host = Counter(hosts)
        places = [_Place(rank, size, per_host[host], self.threads) for rank, host in enumerate(hosts)]
        is_encrypted = any(each.startswith(("tls:", "wss:")) for each in addresses)
        is_direct = self._collectives == "direct" or (self._collectives == "auto" and not is_encrypted)
        if not (size > 1 and is_direct and self._connect(hosts, places)):
            self._workers.call_hosts([bind(_join_relay, place) for place in places], "join")
        self._is_formed = True
        return size

    def call(self, calls: Sequence[Call[Worker, Answer]], should_stop: Callable[[], bool]) -> list[Answer]:
        self._is_formed = False
        try:
            answers = self._workers.call(calls, should_stop)
        except ContactLostError:
            self._contact_failures += 1
            raise
        self._is_formed = True
        return answers

    def close(self) -> None:
        self._workers.close()

    def _connect(self, hosts: list[str], places: list[_Place]) -> bool:
        """Link the workers through torch.distributed, each at the address where Dask's worker listens."""
        cause = "they have lost contact too often"
        if self._contact_failures < _MOST_CONTACT_FAILURES:
            openings = [bind(_prepare, host if rank == 0 else None) for rank, host in enumerate(hosts)]
            timeout = self._workers.timeouts.silence
            try:
                rendezvous = (hosts[0], self._workers.call_hosts(openings, "prepare")[0])
                joins = [
                    bind(_join_directly, place, hosts[place.rank], rendezvous, timeout) for place in places
                ]
                self._workers.call_hosts(joins, "join")
            except ContactLostError as error:
                self._contact_failures += 1
                cause = str(error)
            else:
                return True
        logger.warning("Collectives go through the coordinator, which is slower, since %s.", cause)
        return False


def _prepare(host: Host, address: str | None) -> int:
    """Leave the old group and load torch, so that all connect quickly. The first opens the rendezvous."""
    from anqs_dist.parallel.torch_transport import open_rendezvous

    _take_place(host, Channel(), _Place(0, 1, 1, 1))
    host.rendezvous = store = open_rendezvous(address) if address else None
    return store.port if store else 0


def _join_directly(
    host: Host, place: _Place, address: str, rendezvous: tuple[str, int], timeout: float
) -> None:
    from anqs_dist.parallel.torch_transport import Membership, make_transport

    membership = Membership(place.rank, place.size, address, rendezvous, timeout)
    transport = make_transport(host.target.device, membership)
    _take_place(host, Channel(transport), place)
    transport.connect()
    # NCCL opens its links only when they are first used.
    host.target.group.swap(host.target.group.gather(place.rank))


def _join_relay(host: Host, place: _Place) -> None:
    host.rendezvous = None
    _take_place(host, Channel(host.open_relay(host.target.device, place.rank, place.size)), place)


def _take_place(host: Host, channel: Channel, place: _Place) -> None:
    host.channel.abort()
    host.channel = channel
    worker: Worker = host.target
    group = Group(worker.device, place.rank, place.size, channel if place.size > 1 else None, channel.check)
    worker.team = Team(place.threads)
    worker.join(group, workers_per_host=place.workers_per_host)
