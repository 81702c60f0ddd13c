"""The work of a curve: reference energies for each molecule, and a run for each point."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import GpuError, InputError, RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.molecule import build_matched_integrals
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.run import Execution, Run
from anqs_dist.methods.vmc.network import SampledNetwork
from anqs_dist.solver.methods import execute_run, load_run, make_run, open_coordinator
from anqs_dist.solver.result import Network, Result, make_result
from anqs_dist.solver.settings import Settings
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.files import remove_directory
from anqs_dist.storage.hamiltonian import RECORD, pack_hamiltonian
from anqs_dist.storage.snapshot import DamagedError, Snapshot
from anqs_dist.storage.store import Store
from anqs_dist.studies.guides import obeys_guide, unpack_guide
from anqs_dist.studies.settings import Molecule
from anqs_dist.studies.states import sketch_roots

logger = logging.getLogger(__name__)

# Opens a progress display for one run, and gives its callback.
Watch = Callable[[], AbstractContextManager[Callable[[Progress], object] | None]]

_HISTORY = ("energy", "seconds", "ipr")


@dataclass(frozen=True)
class Job:
    """One record to make: a run with these settings or, without any, the molecule's reference energies.

    Attributes:
        record: Its name in the curve's store.
        label: Its name in messages.
        after: The record of the neighbour to start from, if any.
        start: That record, once it is there. If the neighbour failed, the run starts cold.
        guide_record: The record of the orbitals that it must use, if any.
        guide: That record, once the job is about to run.
    """

    record: str
    label: str
    molecule: Molecule
    settings: Settings | None = None
    after: str | None = None
    start: Snapshot | None = None
    guide_record: str | None = None
    guide: Snapshot | None = None


@dataclass(frozen=True)
class Outcome:
    """A job's record, or else why it failed."""

    snapshot: Snapshot | None = None
    failure: str = ""


@dataclass
class Runner:
    """Does jobs one after another, and keeps the last Hamiltonian for the next job.

    Attributes:
        cluster: Where each run computes.
        stop: That of the whole curve.
        watch: Opens a progress display for each run.
    """

    cluster: Cluster
    stop: StopRequest
    watch: Watch = nullcontext
    _last: dict[Molecule, tuple[Hamiltonian, np.ndarray]] = field(default_factory=dict)

    def run(self, job: Job, *, checkpoints: Path | None = None) -> Outcome | None:
        """Return the job's record or why it failed; None if it was stopped.

        A stopped run goes on next time from the run store at ``checkpoints``.

        Raises:
            GpuError: If no GPU is left, which is no fault of this point and would fail every later one.
        """
        try:
            with _collect_warnings() as notes:
                if job.settings is None:
                    hamiltonian, orbitals = self._build(job.molecule, job.guide)
                    values = {"energies": hamiltonian.reference_energies, "notes": []}
                    snapshot = Snapshot({"orbitals": orbitals} if job.guide else {}, values)
                elif (solved := self._solve(job, job.settings, checkpoints)) is None:
                    return None
                else:
                    snapshot = solved
        except GpuError:
            raise
        except (InputError, RunError) as error:
            return Outcome(failure=str(error))
        except Exception as error:  # Whatever a library raises at one geometry, the others are still wanted.
            return Outcome(failure=f"{type(error).__name__}: {error}")
        values = snapshot.values | {"notes": list(dict.fromkeys(notes + snapshot.values["notes"]))}
        return Outcome(Snapshot(snapshot.arrays, values))

    def _build(
        self, molecule: Molecule, guide: Snapshot | None, start: Snapshot | None = None
    ) -> tuple[Hamiltonian, np.ndarray]:
        """Return the Hamiltonian and its orbitals, which take the order and signs of those of ``start``."""
        if start is None and molecule in self._last:
            return self._last[molecule]
        self._last.clear()
        previous = start.arrays["orbitals"] if start else None
        integrals, orbitals = build_matched_integrals(
            molecule.geometry,
            molecule.options,
            previous=previous,
            guide=partial(unpack_guide, guide) if guide else None,
        )
        built = Hamiltonian.build(integrals), orbitals
        if start is None:
            self._last[molecule.drop_references()] = built
        return built

    def _solve(self, job: Job, settings: Settings, checkpoints: Path | None) -> Snapshot | None:
        with ExitStack() as stack:
            listener = stack.enter_context(self.watch())
            if checkpoints and (interrupted := _find_interrupted(checkpoints, job.guide, stack)):
                run, orbitals = interrupted
            else:
                hamiltonian, orbitals = self._build(job.molecule.drop_references(), job.guide, job.start)
                run = make_run(hamiltonian, settings)
                if checkpoints:
                    first = {
                        RECORD: pack_hamiltonian(run.hamiltonian),
                        "orbitals": Snapshot({"orbitals": orbitals}),
                    }
                    store = Store.create(checkpoints, "run", run.settings.model_dump(), records=first)
                    run.store = stack.enter_context(store)
            initial = _unpack_network(job.start, run.hamiltonian) if job.start else None
            with open_coordinator(run, self.cluster, self.stop) as coordinator:
                run = execute_run(run, Execution(coordinator, self.stop, listener, initial, owns_time=False))
        result = make_result(run)
        if result.stop_reason in (None, "time_limit", "signal") or result.energy is None:
            return None
        for note in result.notes[len(run.notes) :]:
            logger.warning("%s", note)
        return _pack_point(job, result, result.network, orbitals)


def _pack_point(job: Job, result: Result, network: Network | None, orbitals: np.ndarray) -> Snapshot:
    values = result.to_dict() | {
        "iteration_seconds": float(np.median(np.diff(result.history["seconds"], prepend=0.0))),
        "molecule": job.molecule.drop_references().describe(),
        "settings": job.settings and job.settings.model_dump(),
        "after": job.after if job.start else None,
    }
    del values["reference_energies"]
    arrays = {name: result.history[name] for name in _HISTORY} | {"orbitals": orbitals}
    if result.excited:
        arrays |= sketch_roots([(root.determinants, root.coefficients) for root in result.roots])
    if network is None:
        return Snapshot(arrays, values)
    if isinstance(network, SampledNetwork):
        values["architecture"] = asdict(network.ansatz)
        arrays |= {"chains": network.chains, "fillings": network.fillings}
        arrays |= {} if network.rotation is None else {"rotation": network.rotation}
    else:
        values |= network.describe_shape()
    return Snapshot(arrays | {"parameters": network.parameters}, values)


def _unpack_network(point: Snapshot, hamiltonian: Hamiltonian) -> Network | None:
    if "parameters" not in point.arrays:
        return None
    shape, parameters = point.values["architecture"], point.arrays["parameters"]
    if "chains" in point.arrays:
        return SampledNetwork(
            BackflowAnsatz(**shape),
            parameters,
            point.arrays["chains"],
            point.arrays["fillings"],
            point.arrays.get("rotation"),
        )
    return TrainedNetwork.restore(point, hamiltonian.sector)


def _find_interrupted(
    path: Path, guide: Snapshot | None, stack: ExitStack
) -> tuple[Run[Any], np.ndarray] | None:
    """Return a run that was stopped before it finished, and its orbitals."""
    if not path.exists():
        return None
    try:
        store = stack.enter_context(Store.open(path, "run", write=True))
        run, orbitals = load_run(store), store.load("orbitals")
        if orbitals is None:
            raise DamagedError(f"{path} has lost its orbitals")
        if guide and not obeys_guide(orbitals.arrays["orbitals"], guide):
            raise InputError(f"{path} has other active orbitals than the curve")
    except InputError as error:
        logger.info("The point starts afresh, since %s.", error)
        remove_directory(path)
        return None
    if run.iteration:
        logger.info("Going on from iteration %d.", run.iteration)
    return run, orbitals.arrays["orbitals"]


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _collect_warnings() -> Iterator[list[str]]:
    """Gather the warnings of a job, which belong beside its result and would be lost on a worker."""
    collector, root = _Collector(), logging.getLogger("anqs_dist")
    root.addHandler(collector)
    try:
        yield collector.messages
    finally:
        root.removeHandler(collector)
