"""A state that lives on the workers, each of which owns the determinants in one range of a hash.

So a determinant has the same owner in the state and in its external space, and selection moves nothing. The
coordinator's copy is a checkpoint: it comes up after each step that changes the state, and goes down again
only to a new group.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from anqs_dist.kernels import external
from anqs_dist.kernels.cpu import heat_bath
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.methods.state import State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Answer, Call, bind
from anqs_dist.parallel.worker import Worker


def examine_state(coordinator: Coordinator, state: State, step: Call[Worker, Answer]) -> Answer:
    """Run a step that recalls its shard of a ``State``, and return the first worker's answer."""

    def work() -> Answer:
        restore_state(coordinator, state)
        return coordinator.broadcast(step)[0]

    return coordinator.attempt(work)


def change_state(
    coordinator: Coordinator, state: State, run: Callable[[], list[tuple[State, Answer]]]
) -> tuple[State, Answer]:
    """Return a state's successor, sorted by determinant, and the first worker's answer.

    ``run`` makes the calls. Their step recalls its shard of ``state``, and ends with ``hand_over``.
    """

    def work() -> tuple[State, Answer]:
        restore_state(coordinator, state)
        coordinator.resident = None
        shards, answers = zip(*run(), strict=True)
        changed = coordinator.resident = _join(shards)
        return changed, answers[0]

    return coordinator.attempt(work)


def change_states(
    coordinator: Coordinator, states: Sequence[State], step: Call[Worker, tuple[list[State], Answer]]
) -> tuple[list[State], Answer]:
    """Do as ``change_state`` for states on the same determinants, which the workers do not keep.

    The step recalls the ``list`` of its shards, and returns the new ones, on the device.
    """

    def work() -> tuple[list[State], Answer]:
        coordinator.resident = None
        pieces = (
            [state.take(rows) for state in states] for rows in coordinator.deal(len(states[0].determinants))
        )
        shards, answers = zip(
            *coordinator.scatter([bind(_change, each, step) for each in pieces]), strict=True
        )
        joined = [_join(each) for each in zip(*shards, strict=True)]
        return [replace(state, determinants=joined[0].determinants) for state in joined], answers[0]

    return coordinator.attempt(work)


def restore_state(coordinator: Coordinator, state: State) -> None:
    """Give the workers a state, unless they hold it."""
    if coordinator.resident is not state:
        coordinator.resident = None
        pieces = map(state.take, coordinator.deal(len(state.determinants)))
        coordinator.scatter([bind(_take_state, piece) for piece in pieces])
        coordinator.resident = state


def hand_over(worker: Worker, shard: State) -> State:
    """Keep a shard for the next step, and return its copy for the coordinator."""
    worker.keep(shard)
    return copy_to_host(worker, shard)


def copy_to_host(worker: Worker, shard: State) -> State:
    """Return a shard in host memory. On a CPU it shares its arrays with the original."""
    return shard.change_terms(Terms(*map(worker.device.to_host, shard.terms)))


def send_to_owners(worker: Worker, terms: Terms) -> Terms:
    """From any distinct determinants of each worker, to those that it owns, in sorted order."""
    group = worker.group
    if group.size > 1:
        terms, sent = sort_by_owner(worker, terms, group.size)
        received = group.swap(sent).tolist()
        terms = Terms(*(group.exchange(array, sent.tolist(), received) for array in terms))
    return sort_terms(terms, worker.device.xp)


def sort_by_owner(worker: Worker, terms: Terms, parts: int) -> tuple[Terms, np.ndarray]:
    """Order terms by the part that owns their determinant. Also return, on the host, each part's number."""
    device = worker.device
    terms, counts = device.select(numba=heat_bath, cuda=external).sort_by_owner(terms, parts, device.xp)
    return terms, device.to_host(counts)


def sort_terms(terms: Terms, xp: Array) -> Terms:
    """Sort by determinant, which makes the order reproducible and brings coupled ones near each other."""
    order = sort_rows(terms.determinants, xp)
    return Terms(terms.determinants[order], terms.values[order])


def _take_state(worker: Worker, piece: State) -> None:
    worker.keep(_receive(worker, piece))


def _receive(worker: Worker, piece: State) -> State:
    return piece.change_terms(send_to_owners(worker, Terms(*map(worker.device.xp.asarray, piece.terms))))


def _change(
    worker: Worker, pieces: list[State], step: Call[Worker, tuple[list[State], Answer]]
) -> tuple[list[State], Answer]:
    worker.keep([_receive(worker, piece) for piece in pieces])
    shards, answer = step(worker)
    return [hand_over(worker, shard) for shard in shards], answer


def _join(shards: tuple[State, ...]) -> State:
    if len(shards) == 1:
        return shards[0]
    return shards[0].change_terms(sort_terms(external.join_terms([shard.terms for shard in shards], np), np))
