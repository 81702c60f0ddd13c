"""CI vectors that live on the workers, each of which owns the determinants in one range of a hash.

So a determinant has the same owner in the variational space and outside it, and selection moves nothing. The
vectors come to the coordinator only for a checkpoint or a result. If workers are lost, the steps since the
last such copy are taken again.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from anqs_dist.kernels import external
from anqs_dist.kernels.cpu import heat_bath
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Answer, bind
from anqs_dist.parallel.worker import Worker

_KEYS = count()


class Shard(NamedTuple):
    """Some determinants, shape ``(n, words)``, and each vector's coefficients, shape ``(vectors, n)``."""

    determinants: Array
    coefficients: Array

    def take(self, positions: Array) -> "Shard":
        """Return some of the determinants."""
        return Shard(self.determinants[positions], self.coefficients[:, positions])


Step: TypeAlias = Callable[[Worker, Shard], tuple[Shard | None, Answer]]
"""Runs on the workers. It returns the new shard, or None if it changes nothing, and a small answer."""


class Vectors:
    """The coordinator's handle on CI vectors that share their determinants.

    Attributes:
        replay_seconds: How long it would take to make them again, if the workers were lost now.
    """

    def __init__(self, copy: Shard | None = None) -> None:
        self.replay_seconds = 0.0
        self._copy = copy
        self._origin: tuple[Vectors, Step[Any]] | None = None
        self._key = next(_KEYS)

    @property
    def copy(self) -> Shard:
        """All the determinants and coefficients, in any order, once ``fetch`` has brought them."""
        if self._copy is None:
            raise ValueError("the vectors have not been fetched from the workers")
        return self._copy

    def fetch(self, coordinator: Coordinator) -> Shard:
        """Bring a copy to the coordinator, unless it has one, and return that."""

        def work() -> list[Shard]:
            self._restore(coordinator)
            return coordinator.broadcast(bind(_read_shard, self._key))

        if self._copy is None:
            self._copy, self._origin, self.replay_seconds = join_shards(coordinator.attempt(work)), None, 0.0
        return self._copy

    def apply(self, coordinator: Coordinator, step: Step[Answer]) -> tuple["Vectors", Answer]:
        """Take a step on all workers together. Return the new vectors and the first worker's answer."""
        changed, began = Vectors(), time.monotonic()
        changed._origin = (self, step)
        is_changed, answer = coordinator.attempt(lambda: changed._make(coordinator, self, step))
        changed.replay_seconds = self.replay_seconds + time.monotonic() - began
        return changed if is_changed else self, answer

    def _make(self, coordinator: Coordinator, source: "Vectors", step: Step[Answer]) -> tuple[bool, Answer]:
        held = source._restore(coordinator)
        is_changed, answer = coordinator.broadcast(bind(_take_step, step, source._key, self._key, set(held)))[
            0
        ]
        if is_changed:
            held[self._key] = self
            del held[source._key]
        return is_changed, answer

    def _restore(self, coordinator: Coordinator) -> "_Held":
        """Have the workers hold these vectors. Return all that they hold."""
        if not isinstance(held := coordinator.resident, _Held):
            coordinator.resident = None
            coordinator.broadcast(bind(_clear_shards))
            held = coordinator.resident = _Held()
        if self._key in held:
            return held
        if self._origin is not None:
            self._make(coordinator, *self._origin)
        else:
            pieces = map(self.copy.take, coordinator.deal(len(self.copy.determinants)))
            coordinator.scatter([bind(_receive_shard, self._key, piece) for piece in pieces])
            held[self._key] = self
        return held


class _Held(WeakValueDictionary[int, Vectors]):
    """The vectors that the workers hold, by key. They drop the others at their next step."""


@dataclass
class _Shards:
    """What a worker holds of them."""

    by_key: dict[int, Shard]


def apply_apart(
    coordinator: Coordinator, jobs: Sequence[tuple[Vectors, Step[Answer]]]
) -> list[tuple[Vectors, Answer]]:
    """Do as ``Vectors.apply`` for several small spaces at once, each on one worker alone."""
    pieces = [(vectors.fetch(coordinator), step) for vectors, step in jobs]

    def work() -> list[tuple[Shard | None, Answer]]:
        size = coordinator.n_workers
        done = coordinator.scatter([bind(_take_steps_alone, pieces[rank::size]) for rank in range(size)])
        return [done[place % size][place // size] for place in range(len(pieces))]

    return [
        (vectors if shard is None else Vectors(shard), answer)
        for (vectors, _), (shard, answer) in zip(jobs, coordinator.attempt(work), strict=True)
    ]


def join_shards(shards: Sequence[Shard]) -> Shard:
    """Put the workers' shards end to end."""
    determinants, coefficients = zip(*shards, strict=True)
    return shards[0] if len(shards) == 1 else Shard(np.vstack(determinants), np.hstack(coefficients))


def copy_to_host(worker: Worker, shard: Shard) -> Shard:
    """Return a shard in host memory. On a CPU it shares its arrays with the original."""
    return Shard(*map(worker.device.to_host, shard))


def send_to_owners(worker: Worker, shard: Shard) -> Shard:
    """From any distinct determinants of each worker, to those that it owns, sorted and on its device.

    Sorting makes the order reproducible, and brings coupled determinants near each other.
    """
    group, xp = worker.group, worker.device.xp
    determinants, coefficients = map(xp.asarray, shard)
    if group.size > 1:
        places = xp.arange(len(determinants), dtype=np.float64)
        (determinants, places), sent = sort_by_owner(worker, Terms(determinants, places), group.size)
        counts = (sent.tolist(), group.swap(sent).tolist())
        determinants = group.exchange(determinants, *counts)
        coefficients = group.exchange(coefficients.T[places.astype(np.int64)], *counts).T
    return Shard(determinants, coefficients).take(sort_rows(determinants, xp))


def sort_by_owner(worker: Worker, terms: Terms, parts: int) -> tuple[Terms, np.ndarray]:
    """Order terms by the part that owns their determinant. Also return, on the host, each part's number."""
    device = worker.device
    terms, counts = device.select(numba=heat_bath, cuda=external).sort_by_owner(terms, parts, device.xp)
    return terms, device.to_host(counts)


def _clear_shards(worker: Worker) -> None:
    worker.keep(_Shards({}))


def _receive_shard(worker: Worker, key: int, piece: Shard) -> None:
    worker.recall(_Shards).by_key[key] = send_to_owners(worker, piece)


def _read_shard(worker: Worker, key: int) -> Shard:
    return copy_to_host(worker, worker.recall(_Shards).by_key[key])


def _take_step(
    worker: Worker, step: Step[Answer], source: int, target: int, kept: set[int]
) -> tuple[bool, Answer]:
    shards = worker.recall(_Shards)
    shards.by_key = {key: shards.by_key[key] for key in kept}
    shard, answer = step(worker, shards.by_key[source])
    if shard is not None:
        shards.by_key[target] = shard
    return shard is not None, answer


def _take_steps_alone(
    worker: Worker, jobs: list[tuple[Shard, Step[Answer]]]
) -> list[tuple[Shard | None, Answer]]:
    alone = worker.go_alone()
    done = (step(alone, send_to_owners(alone, shard)) for shard, step in jobs)
    return [(None if shard is None else copy_to_host(alone, shard), answer) for shard, answer in done]
