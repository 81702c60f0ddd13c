"""What the Dask pool and a checkpoint cost by themselves, and whether memory stays flat.

Run as ``python benchmarks/rounds.py``. The workers only send back what they get.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.parallel.pool import bind
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store


class Echo:
    def echo(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        return arrays


def time_milliseconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def measure_pool(workers: int, iterations: int) -> None:
    with open_cluster(workers=workers, device="cpu", threads=1) as cluster:
        pool = DaskPool(cluster.client, Echo)
        pool.refresh()
        print(f"refresh: {time_milliseconds(pool.refresh, 200):.2f} ms")
        for size in (32, 10**5, 10**6, 3 * 10**6):
            calls = [bind(Echo.echo, *(np.ones(size // 32) for _ in range(4)))] * workers
            median = time_milliseconds(partial(pool.call, calls), 100)
            print(f"call with {size:,} bytes each way to each of {workers} workers: {median:.2f} ms")

        processes = [psutil.Process(), *map(psutil.Process, cluster.client.run(get_pid).values())]
        for iteration in range(1, iterations + 1):
            pool.call([bind(Echo.echo, np.ones(100))] * pool.refresh())
            if iteration % max(iterations // 5, 1) == 0:
                sizes = ", ".join(f"{process.memory_info().rss / 1e6:.1f}" for process in processes)
                print(
                    f"MB in the coordinator with its scheduler, and each worker, after {iteration}: {sizes}"
                )
        pool.close()


def get_pid() -> int:
    return psutil.Process().pid


def measure_checkpoint() -> None:
    rng = np.random.default_rng(0)
    snapshot = Snapshot({f"array{index}": rng.normal(size=12_500) for index in range(40)}, {"energy": -1.0})
    with tempfile.TemporaryDirectory() as directory, Store.create(Path(directory, "run"), "run", {}) as store:
        numbers = iter(range(10))
        save = time_milliseconds(lambda: store.save_checkpoint("training", next(numbers), snapshot), 10)
        load = time_milliseconds(lambda: store.load_checkpoint("training"), 10)
    print(f"checkpoint of 40 arrays, 4 MB: {save:.0f} ms to save, {load:.0f} ms to load")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=5000)
    options = parser.parse_args()
    measure_checkpoint()
    measure_pool(options.workers, options.iterations)
