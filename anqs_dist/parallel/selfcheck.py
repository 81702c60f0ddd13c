"""Check and time the collectives between the workers, for ``anqs doctor``."""

from functools import partial

import numpy as np

from anqs_dist.checks import Check, run_check
from anqs_dist.parallel.worker import Worker

# The float64 numbers in a large message: 8 MB, as in the gradient of a wide network.
_LARGE = 10**6


def check_collectives(worker: Worker) -> list[Check]:
    """Return this worker's view of a small sum, which shows the latency, and of two large transfers."""
    group, device = worker.group, worker.device
    ranks, checks = np.arange(group.size), []
    for name, length in (("all-reduce of 64 bytes", 8), ("all-reduce of 8 MB", _LARGE)):
        numbers = np.arange(length, dtype=np.float64)
        add = partial(group.add, device.xp.asarray(numbers + group.rank))
        checks.append(run_check(name, add, group.size * numbers + ranks.sum(), calls=3))

    # Uneven pieces, each filled with a number that names its sender and its receiver.
    sent, received = (_LARGE // group.size + each for each in (ranks, np.full(group.size, group.rank)))
    outgoing = device.xp.asarray(np.repeat(group.rank * group.size + ranks, sent))

    def exchange() -> np.ndarray:
        return device.to_host(group.exchange(outgoing, sent.tolist(), received.tolist()))

    expected = np.repeat(ranks * group.size + group.rank, received)
    return [*checks, run_check("all-to-all of 8 MB", exchange, expected, calls=3)]
