"""Run on four hosts whose network fails, and compare with a run in one process.

The hosts are network namespaces, so this needs Linux, root and iproute2. They hang on a bridge in a fifth
namespace, which holds the scheduler and the coordinator. None has a route to anywhere else.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from pathlib import Path

from faults import MOLECULE, Outcome, arm_worker, report, solve_disturbed

import anqs_dist as anqs
from anqs_dist.cluster.launch.opening import Cluster

HUB, HOSTS, SUBNET = "anqs-hub", [f"anqs-host{number}" for number in range(1, 5)], "10.77.0"
SCHEDULER = f"tcp://{SUBNET}.100:8786"
DASK = f"{sys.executable} -m dask"
QUIET = "--no-dashboard --dashboard-address 127.0.0.1:0"


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def build_network(stack: ExitStack) -> None:
    for name in (HUB, *HOSTS):
        ip(f"netns add {name}")
        stack.callback(ip, f"netns delete {name}")
        ip(f"-n {name} link set lo up")
    ip(f"-n {HUB} link add switch up type bridge")
    ip(f"-n {HUB} address add {SUBNET}.100/24 dev switch")
    for number, name in enumerate(HOSTS, 1):
        ip(f"-n {HUB} link add port{number} up master switch type veth peer name eth0 netns {name}")
        ip(f"-n {name} address add {SUBNET}.{number}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")


def start_dask(stack: ExitStack) -> None:
    """A Dask worker that loses its scheduler ends itself, so each host restarts it, as a service would."""
    commands = {HUB: f"{DASK} scheduler --host {SUBNET}.100 {QUIET}"}
    for name in HOSTS:
        options = f"--interface eth0 --nthreads 1 --memory-limit 0 {QUIET}"
        commands[name] = f"for attempt in 1 2 3 4 5 6; do {DASK} worker {SCHEDULER} {options}; done"
    path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    for name, command in commands.items():
        process = subprocess.Popen(
            ["ip", "netns", "exec", name, "sh", "-c", command],
            env=os.environ | {"PYTHONPATH": path},
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        stack.callback(os.killpg, process.pid, signal.SIGKILL)


def unplug(seconds: float) -> None:
    """Take the first host off the bridge for a while. Its packets vanish, and nobody is told."""
    ip(f"-n {HUB} link set port1 nomaster")
    subprocess.Popen(["sh", "-c", f"sleep {seconds}; ip -n {HUB} link set port1 master switch"])


def isolate(state: str) -> None:
    """Stop, or allow again, all traffic between the first two hosts. Both still reach the coordinator."""
    for port in ("port1", "port2"):
        ip(f"-n {HUB} link set {port} type bridge_slave isolated {state}")


def disturb_network(hamiltonian: anqs.Hamiltonian, cluster: Cluster) -> Iterator[Outcome]:
    client = cluster.client

    def run(label: str, stage: str, fault: Callable[[], None], pause: float, workers: list[int]) -> Outcome:
        """Have the fault strike in iteration 11, and pause after iteration 20 for the host to come back."""
        client.wait_for_workers(len(HOSTS), 120)
        arm = partial(client.run, arm_worker, stage, fault, workers=[min(client.nthreads())])
        result = solve_disturbed(hamiltonian, cluster, {10: arm, 20: partial(time.sleep, pause)})
        if (seen := [int(count) for count, _ in groupby(result.history["workers"])]) != workers:
            raise SystemExit(f"{label}: the numbers of workers were {seen}, not {workers}")
        return f"{label}; workers: {', then '.join(map(str, seen))}", result

    yield run("undisturbed", "sampling", int, 0, [4])
    yield run("a host is cut off for 5 s, in the gradient", "the gradient", partial(unplug, 5), 0, [4])
    for stage, seconds in (("the optimiser", 28), ("local energies", 90)):
        label = f"a host is cut off for {seconds} s, in {stage}"
        yield run(label, stage, partial(unplug, seconds), seconds + 30, [4, 3, 4])
    yield run("two hosts lose only each other, for good", "the teacher", partial(isolate, "on"), 0, [4])


def main() -> None:
    if sys.argv[1:] == ["--in-hub"]:
        with anqs.open_cluster(scheduler=SCHEDULER, device="cpu", threads=1) as cluster:
            hamiltonian = anqs.load_hamiltonian(MOLECULE)
            report(disturb_network(hamiltonian, cluster), hamiltonian)
    with ExitStack() as stack:
        build_network(stack)
        start_dask(stack)
        command = ["ip", "netns", "exec", HUB, sys.executable, __file__, "--in-hub"]
        sys.exit(subprocess.run(command, timeout=1800).returncode)


if __name__ == "__main__":
    main()
