"""Disturb runs in every way that a cluster can, and compare each with the undisturbed run.

Run as ``python benchmarks/faults.py``; it takes 15 minutes, and exits 1 if any energy differs by over 1e-9.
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
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import psutil

import anqs_dist as anqs
from anqs_dist.cluster.launch.opening import Cluster, open_cluster
from anqs_dist.cluster.runtime.channel import Channel

MOLECULE = "N 0 0 0; N 0 0 1.112"
SETTINGS = {"samples": 400, "iterations": 80, "dtype": "float64", "seed": 0}
REFINED = {"determinants": 1000, "pt2": True}
# The function that holds each stage's collectives.
STAGES = {
    "screening": "_take_steps_alone",
    "sampling": "draw",
    "coupling": "plan_routes",
    "local energies": "expect",
    "the teacher": "_weigh_batch",
    "the gradient": "reduce",
    "the optimiser": "descend",
    "the subspace": "diagonalise",
    "seeding": "join_sample",
    "selection": "weigh_external",
    "pruning": "prune",
    "PT2": "correct_energy",
    "extrapolation": "extrapolate_energies",
}
TOLERANCE = 1e-9

Outcome = tuple[str, "anqs.Result"]


def arm_worker(stage: str, fault: Callable[[], object]) -> None:
    """Have this worker suffer a fault in its next collective of a stage, while the others wait in it."""
    sound = Channel.mark_progress

    def mark_progress(channel: Channel) -> None:
        if any(frame.f_code.co_name == STAGES[stage] for frame, _ in traceback.walk_stack(None)):
            Channel.mark_progress = sound
            time.sleep(0.3)
            fault()
        sound(channel)

    Channel.mark_progress = mark_progress


def solve_disturbed(
    hamiltonian: anqs.Hamiltonian, cluster: Cluster, actions: dict[int, Callable[[], object]]
) -> anqs.Result:
    """Call each action after so many iterations; that for 0 before the screening."""

    def callback(progress: anqs.Progress) -> None:
        if progress.stage in ("screening", "training") and progress.done in actions:
            actions[progress.done]()

    return anqs.solve(hamiltonian, client=cluster, callback=callback, **SETTINGS, **REFINED)


def report(outcomes: Iterator[Outcome], hamiltonian: anqs.Hamiltonian) -> None:
    """Compare each run with one in this process, and exit."""
    plain, refined = (
        anqs.solve(hamiltonian, device="cpu", threads=1, **SETTINGS, **more) for more in ({}, REFINED)
    )
    print("The largest difference in any iteration's energy, the final one, its PT2 or the extrapolation:")
    worst = 0.0
    for label, result in outcomes:
        expected = plain if result.pt2_correction is None else refined
        differences = [np.abs(result.history["energy"] - expected.history["energy"]).max()]
        for name in ("energy", "pt2_correction", "extrapolated_energy"):
            differences.append(abs((getattr(result, name) or 0) - (getattr(expected, name) or 0)))
        worst = max(worst, *differences)
        print(f"{max(differences):8.1e}  {label}", flush=True)
    sys.exit(int(worst > TOLERANCE))


def lose_worker(
    hamiltonian: anqs.Hamiltonian, cluster: Cluster, stage: str, number: signal.Signals
) -> Outcome:
    client = cluster.client
    client.wait_for_workers(3)
    address, pid = min(client.run(os.getpid).items())
    victim, began = psutil.Process(pid), time.monotonic()
    arm = partial(client.run, arm_worker, stage, partial(os.kill, pid, number), workers=[address])
    try:
        result = solve_disturbed(hamiltonian, cluster, {0 if stage == "screening" else 10: arm})
        if victim.is_running() and victim.status() != psutil.STATUS_STOPPED:
            raise SystemExit(f"no worker got {number.name} in {stage}")
    finally:
        if victim.is_running():
            victim.resume()
    return f"{number.name} in {stage}; the run took {time.monotonic() - began:.0f} s", result


def disturb_workers(hamiltonian: anqs.Hamiltonian) -> Iterator[Outcome]:
    with open_cluster(workers=3, device="cpu", threads=1) as cluster:
        for number in (signal.SIGKILL, signal.SIGSTOP):
            for stage in STAGES:
                yield lose_worker(hamiltonian, cluster, stage, number)

        def add_worker() -> None:
            cluster.client.cluster.scale(4)
            time.sleep(30)

        result = solve_disturbed(hamiltonian, cluster, {10: add_worker})
        if list(result.history["workers"][9:11]) != [3, 4]:
            raise SystemExit("the late worker was not used in the next iteration")
        yield "a fourth worker joins", result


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
    with tempfile.TemporaryDirectory() as directory:
        parts = {
            "workers": disturb_workers(hamiltonian),
            "coordinator": kill_coordinators(Path(directory, "killed.zarr"), kills=20),
            "resume": change_workers(Path(directory, "moved.zarr")),
        }
        report(chain(*([parts[options.only]] if options.only else parts.values())), hamiltonian)


if __name__ == "__main__":
    main()
