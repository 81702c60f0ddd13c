"""Disturb runs in every way that a cluster can, and compare each with the undisturbed run.

Run as ``python benchmarks/faults.py``; it takes some minutes, and exits 1 if any energy differs by over 1e-9.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import anqs_dist as anqs
from anqs_dist.cluster.launch import Cluster, open_cluster

MOLECULE = "N 0 0 0; N 0 0 1.112"
SETTINGS = {"samples": 400, "iterations": 80, "dtype": "float64", "seed": 0}
STAGES = ("sample", "couple", "multiply", "differentiate")
TOLERANCE = 1e-9

Outcome = tuple[str, "anqs.Result"]


def arm_worker(stage: str, number: signal.Signals) -> int:
    """Make this worker signal itself in the midst of its next call of a stage, and return its process id."""
    from anqs_dist.parallel.worker import Worker

    method = getattr(Worker, stage)

    def work_then_signal(*arguments: object) -> object:
        setattr(Worker, stage, method)
        result = method(*arguments)
        os.kill(os.getpid(), number)
        return result

    setattr(Worker, stage, work_then_signal)
    return os.getpid()


def solve_disturbed(
    hamiltonian: "anqs.Hamiltonian", cluster: Cluster, disturb: Callable[[], None]
) -> "anqs.Result":
    def callback(progress: "anqs.Progress") -> None:
        if progress.stage == "training" and progress.done == 10:
            disturb()

    return anqs.solve(hamiltonian, client=cluster, callback=callback, **SETTINGS)


def lose_worker(
    hamiltonian: "anqs.Hamiltonian", cluster: Cluster, stage: str, number: signal.Signals
) -> Outcome:
    client, victims = cluster.client, {}
    client.wait_for_workers(2)

    def arm() -> None:
        victims.update(client.run(arm_worker, stage, number, workers=[min(client.nthreads())]))

    try:
        result = solve_disturbed(hamiltonian, cluster, arm)
    finally:
        if number == signal.SIGSTOP:
            for pid in victims.values():
                os.kill(pid, signal.SIGCONT)
    before, after = result.history["workers"][9:11]
    if (before, after) != (2, 1):
        raise SystemExit(
            f"{number.name} in {stage} was meant to leave one of two workers, not {after} of {before}"
        )
    return f"{number.name} in {stage}, costing {np.diff(result.history['seconds'])[9]:.1f} s", result


def disturb_workers(hamiltonian: "anqs.Hamiltonian") -> Iterator[Outcome]:
    with open_cluster(workers=2, device="cpu", threads=1) as cluster:
        for number in (signal.SIGKILL, signal.SIGSTOP):
            for stage in STAGES:
                yield lose_worker(hamiltonian, cluster, stage, number)

        def add_worker() -> None:
            cluster.client.cluster.scale(3)
            time.sleep(30)

        result = solve_disturbed(hamiltonian, cluster, add_worker)
        if list(result.history["workers"][9:11]) != [2, 3]:
            raise SystemExit("the late worker was not used in the next iteration")
        yield "a third worker joins", result


def find_checkpoint(store: Path) -> int:
    return max((int(path.name) for path in store.glob("checkpoints/training/[0-9]*")), default=0)


def make_command(store: Path, workers: int, *, iterations: int = SETTINGS["iterations"]) -> list[str]:
    command = [sys.executable, "-m", "anqs_dist"]
    if store.exists():
        command += ["resume", str(store)]
    else:
        settings = [f"--{name}={value}" for name, value in SETTINGS.items() if name != "iterations"]
        command += ["run", MOLECULE, f"--out={store}", "--checkpoint-every=1", *settings]
    command += [f"--iterations={iterations}", "--device=cpu", "--threads=1", "--json"]
    return command + [f"--workers={workers}"] * bool(workers)


def run_command(command: list[str]) -> dict:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"a run ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout)


def kill_coordinators(store: Path, kills: int) -> Iterator[Outcome]:
    rng, torn = random.Random(0), 0
    for kill in range(kills):
        before, command = find_checkpoint(store), make_command(store, workers=2 * (kill % 5 == 4))
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            # Most kills wait for training, where the store is written; the others fall in the start-up.
            while kill % 4 and find_checkpoint(store) == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.5 if kill % 4 else 4))
            process.kill()
            # Workers share this pipe, so it ends only when none of them is left.
            messages = process.communicate(timeout=30)[1]
        if process.returncode != -signal.SIGKILL:
            raise SystemExit(f"a run ended by itself, with status {process.returncode}:\n{messages}")
        torn += any(store.rglob(".anqs-*"))
    reached = find_checkpoint(store)
    run_command(make_command(store, workers=0))
    yield f"{kills} coordinators killed by iteration {reached}, {torn} in a write", anqs.load_result(store)


def change_workers(store: Path) -> Iterator[Outcome]:
    for workers, iterations in ((2, 25), (3, 50), (1, SETTINGS["iterations"])):
        summary = run_command(make_command(store, workers, iterations=iterations))
        if summary["iterations"] != iterations:
            raise SystemExit(f"the run on {workers} workers did not reach iteration {iterations}")
    yield "resumed on 2, 3 and 1 workers", anqs.load_result(store)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["workers", "coordinator", "resume"])
    options = parser.parse_args()
    hamiltonian = anqs.load_hamiltonian(MOLECULE)
    expected = anqs.solve(hamiltonian, device="cpu", threads=1, **SETTINGS)
    print(f"undisturbed: {expected.energy:.10f}; largest difference in it or in any iteration's energy:")
    worst = 0.0
    with tempfile.TemporaryDirectory() as directory:
        parts = {
            "workers": disturb_workers(hamiltonian),
            "coordinator": kill_coordinators(Path(directory, "killed.zarr"), kills=20),
            "resume": change_workers(Path(directory, "moved.zarr")),
        }
        for part in [options.only] if options.only else parts:
            for label, result in parts[part]:
                along = np.abs(result.history["energy"] - expected.history["energy"]).max()
                difference = max(along, abs(result.energy - expected.energy))
                worst = max(worst, difference)
                print(f"{difference:8.1e}  {label}", flush=True)
    sys.exit(int(worst > TOLERANCE))


if __name__ == "__main__":
    main()
