"""The critical path of an iteration, or of a refinement, of C2/cc-pVDZ against the number of workers.

The critical path is the coordinator's CPU time plus the slowest worker's, so few cores can measure many
worker processes. They take turns with a single one, so that a machine whose speed drifts treats both alike.
"""

import argparse
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import trained
from molecules import describe_hardware

import anqs_dist as anqs
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.methods.anqs.refinement import Refinement
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.sci.space import CISpace
from anqs_dist.parallel.coordinator import Coordinator, Costs
from anqs_dist.parallel.pool import bind
from anqs_dist.studies.timing import measure_peak_memory

WARMUP = 4
SPIN = SpinControl(anqs.Settings().spin_penalty, 0.0)


@contextmanager
def open_rivals(result: anqs.Result, workers: int) -> Iterator[list[Coordinator]]:
    """Yield a coordinator of one worker process, and one of so many others."""
    with ExitStack() as stack:
        cluster = stack.enter_context(anqs.open_cluster(workers=workers + 1, device="cpu", threads=1))
        first, *others = cluster.client.nthreads()
        parts = [replace(cluster, addresses=frozenset(own)) for own in ([first], others)]
        yield [stack.enter_context(start_workers(part, result.hamiltonian)) for part in parts]


def start_trainings(result: anqs.Result, samples: int) -> list[Training]:
    """Return two that are alike. At a rate of zero every update is computed and dropped."""
    settings = anqs.Settings(samples=samples).model_copy(update={"learning_rate": 0.0})
    return [Training(TrainingCheckpoint(*result.network, SPIN), settings) for _ in range(2)]


def measure_interference(result: anqs.Result, samples: int, turns: int) -> float:
    """Return how many times the CPU time a single worker needs while an unrelated one computes beside it."""
    trainings = start_trainings(result, samples)
    with open_rivals(result, 1) as coordinators, ThreadPoolExecutor(2) as executor:
        for _ in range(WARMUP + turns):
            list(map(Training.advance, trainings, coordinators))
            list(executor.map(Training.advance, trainings, coordinators))
    seconds = sum(each.history.to_columns()["worker_cpu_seconds"][2 * WARMUP :] for each in trainings)
    return seconds[1::2].sum() / seconds[::2].sum()


def compare_iterations(result: anqs.Result, workers: int, samples: int, turns: int) -> None:
    trainings = start_trainings(result, samples)
    with open_rivals(result, workers) as coordinators:
        for _ in range(WARMUP + turns):
            for training, coordinator in zip(trainings, coordinators, strict=True):
                training.advance(coordinator)
    one, many = (
        {name: column[WARMUP:] for name, column in each.history.to_columns().items()} for each in trainings
    )
    if set(many["workers"]) != {workers} or np.abs(one["energy"] - many["energy"]).max() > 1e-5:
        raise SystemExit(f"the run on {workers} workers lost one, or found other energies")
    single, shared = (each["coordinator_cpu_seconds"] + each["worker_cpu_seconds"] for each in (one, many))
    low, high = np.percentile(single / shared, [25, 75])
    print(
        f"| {workers} | {1e3 * many['coordinator_cpu_seconds'].mean():.0f} "
        f"| {1e3 * many['worker_cpu_seconds'].mean():.0f} | {1e3 * single.mean():.0f} "
        f"| {single.mean() / shared.mean():.2f} ({low:.2f} to {high:.2f}) "
        f"| {many['bytes_moved'].mean() / 1e6:.3f} + {many['checkpoint_bytes'].mean() / 1e6:.2f} "
        f"| {many['bytes_exchanged'].mean() / 1e6:.1f} |",
        flush=True,
    )


def refine(result: anqs.Result, coordinator: Coordinator, size: int) -> Iterator[Refinement]:
    """Do as ``anqs refine --pt2``, with its checkpoints, and yield after each step."""
    state = CIExpansion(result.determinants, result.coefficients, result.energy, result.s_squared)
    known = CISpace.from_states(result.network.ansatz.sector, SPIN, [state])
    yield (refinement := Refinement.begin(coordinator, result.network, known, size, 0, 0))
    while refinement.rounds_left:
        refinement = refinement.advance(coordinator)
        refinement.space.vectors.fetch(coordinator)
        yield refinement
    space = refinement.space.correct(coordinator, refinement.root, 0)
    yield replace(refinement, space=space)
    yield replace(refinement, space=space.extrapolate(coordinator, 0))


def measure_peaks(coordinator: Coordinator) -> np.ndarray:
    return np.array(coordinator.run(bind(lambda _: measure_peak_memory())))


def compare_refinements(result: anqs.Result, workers: int, size: int) -> None:
    with open_rivals(result, workers) as coordinators:
        idle = [measure_peaks(each) for each in coordinators]
        for coordinator in coordinators:
            list(refine(result, coordinator, 100))  # Loads the kernels.
        runs = [refine(result, coordinator, size) for coordinator in coordinators]
        totals, ends = np.zeros((2, len(Costs._fields))), [None, None]
        print("| step | determinants | critical path of one, s | of all, s |")
        while ends[0] is None or ends[0].root.extrapolation is None:
            paths = []
            for side, (run, coordinator) in enumerate(zip(runs, coordinators, strict=True)):
                before, ends[side] = coordinator.measure_costs(), next(run)
                costs = coordinator.measure_costs().since(before)
                totals[side] += costs
                paths.append(f"{costs.coordinator_cpu_seconds + costs.worker_cpu_seconds:.1f}")
            step = "extrapolation" if ends[0].root.extrapolation else "PT2" if ends[0].root.pt2 else "round"
            print(f"| {step} | {ends[0].space.size:,} |", " | ".join(paths), "|", flush=True)
        peaks = [(measure_peaks(each) - own).max() for each, own in zip(coordinators, idle, strict=True)]
    print(
        "| workers | coordinator, s | slowest worker, s | largest worker above idle, GB "
        "| MB through the coordinator | MB from the busiest worker | energy | PT2 |"
    )
    for count, costs, peak, end in zip((1, workers), map(Costs._make, totals), peaks, ends, strict=True):
        print(
            f"| {count} | {costs.coordinator_cpu_seconds:.1f} | {costs.worker_cpu_seconds:.1f} "
            f"| {peak / 1e9:.2f} | {costs.bytes_moved / 1e6:.0f} | {costs.bytes_exchanged / 1e6:.0f} "
            f"| {end.root.energy:.10f} | {end.root.pt2.value:.10f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["iteration", "refinement"])
    parser.add_argument("--directory", type=Path, help="where to keep the trained network")
    parser.add_argument("--workers", type=int, nargs="+")
    parser.add_argument("--samples", type=int, default=300_000)
    parser.add_argument("--turns", type=int, default=15)
    parser.add_argument("--determinants", type=int, default=1_000_000)
    options = parser.parse_args()
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as scratch:
        result = trained.train("C2", options.directory or Path(scratch))
    if options.what == "refinement":
        for workers in options.workers or [8]:
            compare_refinements(result, workers, options.determinants)
        return
    factor = measure_interference(result, options.samples, options.turns // 2)
    print(f"With a second core busy, the same work takes {factor:.2f} times the CPU time.")
    print(
        "| workers | coordinator, ms | slowest worker, ms | critical path of one, ms | speed-up (quartiles) "
        "| MB through the coordinator + checkpoints | MB from the busiest worker |"
    )
    for workers in options.workers or [2, 4, 8, 16, 32]:
        compare_iterations(result, workers, options.samples, options.turns)


if __name__ == "__main__":
    main()
