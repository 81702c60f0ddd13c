"""Count what each of 8, 64 and 256 workers would do and send, and project an iteration to so many GPUs.

The counts and the CPU times are measured: one core takes every share of a real batch of C2/cc-pVDZ in turn.
All that concerns a GPU or its network is assumed, in the constants below.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import trained
from molecules import describe_hardware

import anqs_dist as anqs
from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.partition import Partition, count_slots
from anqs_dist.kernels.rows import make_key
from anqs_dist.methods.anqs.batch import Draw, Sampler, Survey
from anqs_dist.methods.anqs.iteration import TEACHER_PRODUCTS
from anqs_dist.methods.anqs.sampling import SamplerState, draw_batch
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import LocalPool, bind
from anqs_dist.parallel.worker import Worker, start_worker

WORKERS = (8, 64, 256)
CORES_PER_GPU = (20, 100)
BYTES_PER_SECOND = 12.5e9  # 100 Gb/s for each GPU
LAUNCH_SECONDS = 0.02  # Python's part of an iteration, however small the shard
COLLECTIVE_SECONDS, PEER_SECONDS = 1e-4, 2e-6  # for each collective, and for each peer in it
# Counted in the code, and measured by rounds.py.
COLLECTIVES, CALL_SECONDS = 21, 5e-4
# A determinant, then there and back a complex vector and the teacher's real ones.
BYTES_PER_DETERMINANT = 8 + 2 * (16 + 8 * TEACHER_PRODUCTS)


class Shares(NamedTuple):
    """For each share its coupled pairs and the determinants that it needs; and the CPU seconds of all."""

    pairs: np.ndarray
    needed: np.ndarray
    pair_seconds: float
    index_seconds: float


def draw_in_spans(worker: Worker, result: anqs.Result, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch, and the network's cost in each span once the coordinator has balanced them."""
    sampler, state = Sampler(worker, *result.network), SamplerState()

    def step(_: Worker, draw: Draw) -> tuple[Survey, object]:
        survey, batch = sampler.draw(draw, learn=False)
        return survey, batch and (batch.determinants, np.array([span.cost for span in survey.spans]))

    coordinator = Coordinator(LocalPool(worker), threads=max(WORKERS))
    coordinator.attempt(int)
    for key in map(make_key, range(3)):
        (found,), state = draw_batch(
            coordinator, result.network[0], state, lambda draw: bind(step, draw), samples=samples, key=key
        )
    return found


def time_network(worker: Worker, result: anqs.Result) -> float:
    """Return the CPU seconds for each sample, forwards and backwards."""
    sampler, samples = Sampler(worker, *result.network), 300_000
    threshold = sampler.draw(Draw(samples, 1, [Span()]), learn=False)[0].last_score
    for _ in range(2):
        began = time.process_time()
        _, batch = sampler.draw(Draw(samples, 1, [Span()], 1.1 * threshold), learn=True)
        sampler.differentiate(batch, batch.amplitudes)
    return (time.process_time() - began) / samples


def take_shares(worker: Worker, determinants: np.ndarray, parts: int) -> Shares:
    search, spin = worker.searches.pairs, worker.searches.spin
    slots = search.list_slots(determinants, count_slots(parts))
    partition = Partition.balance(np.bincount(slots.ravel(), minlength=count_slots(parts)), parts)
    marks = partition.mark_receivers(slots, parts, np)
    marks[np.arange(len(marks)), spin.find_owners(determinants, parts)] = True
    pairs, pair_seconds, index_seconds = np.zeros(parts), 0.0, 0.0
    for share in Share().split(parts):
        needed = determinants[marks[:, share.part]]
        vectors = [np.ones((2, len(needed)), kind) for kind in (complex, *[float] * TEACHER_PRODUCTS)]
        began = time.process_time()
        index = search.index(needed, partition)
        indexed = time.process_time()
        for chunk in search.pairs(index, share):
            pairs[share.part] += len(chunk.rows)
            for vector, out in vectors:
                worker.device.add_product(chunk, vector, out)
        index_seconds += indexed - began
        pair_seconds += time.process_time() - indexed
    return Shares(pairs, marks.sum(axis=0), pair_seconds, index_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, help="where to keep the trained network")
    parser.add_argument("--samples", type=int, default=10_000_000)
    options = parser.parse_args()
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as scratch:
        result = trained.train("C2", options.directory or Path(scratch))
    worker, samples = start_worker(result.hamiltonian, "strings", "cpu", 1), options.samples
    network_seconds = samples * time_network(worker, result)
    determinants, span_costs = draw_in_spans(worker, result, samples)
    shares = {count: take_shares(worker, determinants, count) for count in WORKERS}
    fewest = shares[min(WORKERS)]
    whole = network_seconds + fewest.pair_seconds + fewest.index_seconds * samples / fewest.needed.sum()
    print(f"{samples:,} samples, {fewest.pairs.sum():,.0f} pairs, {whole:.0f} s of one core")

    print("| GPUs | most network work / mean | most pairs / mean | most determinants needed | MB from it |")
    seconds = {1: (whole, 0.0, 0.0)}
    for count, (pairs, needed, _, index_seconds) in shares.items():
        spans = span_costs.reshape(count, -1).sum(axis=1)
        sent = BYTES_PER_DETERMINANT * needed.max() + 2 * result.network[1].nbytes
        cells = [f"{each.max() / each.mean():.2f}" for each in (spans, pairs)]
        print(f"| {count} |", " | ".join(cells), f"| {needed.max() / samples:.1%} | {sent / 1e6:.0f} |")
        work = ((network_seconds, spans), (fewest.pair_seconds, pairs), (index_seconds, needed))
        links = sent / BYTES_PER_SECOND + COLLECTIVES * (COLLECTIVE_SECONDS + PEER_SECONDS * count)
        seconds[count] = (
            sum(total * each.max() / each.sum() for total, each in work),
            links,
            CALL_SECONDS * count,
        )

    print("| cores in a GPU | GPUs | kernels, ms | collectives | coordinator | in all | efficiency |")
    for speed in CORES_PER_GPU:
        for count, (work, *others) in seconds.items():
            total = work / speed + sum(others) + LAUNCH_SECONDS
            cells = [f"{1e3 * each:.0f}" for each in (work / speed, *others, total)]
            efficiency = (whole / speed + LAUNCH_SECONDS) / (count * total)
            print(f"| {speed} | {count} |", " | ".join(cells), f"| {efficiency:.0%} |")


if __name__ == "__main__":
    main()
