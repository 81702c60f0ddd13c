"""The workers of a run: whether it fits in their memory, and how many it can keep busy."""

from contextlib import AbstractContextManager

from anqs_dist.bits import count_words
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.select import resolve_search
from anqs_dist.limits import MAX_SAMPLES, measure_available_memory, require_memory
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import DETERMINANTS_PER_THREAD, Worker
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest

# Bytes for each determinant: the vectors of a diagonalisation, the index and the candidates.
_WORKING_BYTES = 500
# What each further root adds to that: its vector, its product and its candidates, each with a few copies.
_ROOT_BYTES = 100
# With less, launching a GPU's kernels should take longer than running them. These are estimates from
# counts of launches and of work, never measured on a GPU.
_DETERMINANTS_PER_GPU = 100_000
_CHAINS_PER_GPU = 2048

DEFAULT_DETERMINANTS = 100_000
"""The size to which selected CI grows, unless a size or an accuracy is given."""


def count_useful_gpus(settings: Settings, hamiltonian: Hamiltonian | None = None) -> int:
    """Estimate how many GPUs a run can keep busy. The Hamiltonian's sector, if known, bounds its size."""
    return max(1, _estimate_load(settings, hamiltonian) // _DETERMINANTS_PER_GPU)


def _estimate_load(settings: Settings, hamiltonian: Hamiltonian | None) -> int:
    """Return the most determinants that a step works on, or as many as Monte Carlo's chains are worth."""
    if settings.method == "vmc":
        return settings.samples * _DETERMINANTS_PER_GPU // _CHAINS_PER_GPU
    is_only_trained = settings.method == "anqs" and settings.roots == 1
    default = MAX_SAMPLES if settings.accuracy else 0 if is_only_trained else DEFAULT_DETERMINANTS
    load = max(settings.determinants or default, 0 if settings.method == "sci" else settings.samples)
    return load if hamiltonian is None else min(load, hamiltonian.sector.bound_size())


def require_room(hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster) -> None:
    """Refuse a run whose arrays cannot fit in this process, before anything is allocated.

    With workers elsewhere, or on a GPU, only the checkpoint and the optimiser's state count. Coupled pairs
    never do: they are kept only if they fit.
    """
    if settings.method == "vmc":
        # A chain has some hundred couplings, and on a CPU a worker holds the activations of all its chains.
        per_chain = (
            40 if cluster.client is not None else 20_000 + 40 * (settings.width + 4 * hamiltonian.n_qubits)
        )
        optimizer = 24 * (hamiltonian.n_qubits + 4) * settings.width**2
        require_memory(optimizer + settings.samples * per_chain, f"training on {settings.samples:,} chains")
        return
    size = hamiltonian.sector.bound_size()
    is_here = cluster.client is None and cluster.device == "cpu"
    checkpoint = _measure_checkpoint(hamiltonian.n_qubits)
    samples, refined = min(settings.samples, size), min(settings.determinants or 0, size)
    per_determinant = checkpoint + is_here * (_WORKING_BYTES + _ROOT_BYTES * (settings.roots - 1))
    require_memory(per_determinant * refined, f"refining to {refined:,} determinants")
    if settings.method == "sci":
        return
    item_bytes = 4 if settings.dtype == "float32" else 8
    levels = -(-hamiltonian.n_qubits // settings.qudit_size)
    row = 4 * settings.width + 2**settings.qudit_size + hamiltonian.n_qubits
    optimizer = 12 * levels * item_bytes * (settings.width**2 + row * settings.width + 4**settings.qudit_size)
    per_sample = checkpoint + is_here * (128 + 2 * row * item_bytes)
    require_memory(optimizer + samples * per_sample, f"training on {samples:,} samples")


def count_affordable(coordinator: Coordinator, n_qubits: int, n_roots: int = 1) -> int:
    """Return to how many determinants so many states can grow in the memory that is free now."""
    budgets = coordinator.attempt(lambda: coordinator.broadcast(bind(Worker.measure_budget)))
    others = _ROOT_BYTES * (n_roots - 1)
    own = measure_available_memory() // (2 * _measure_checkpoint(n_qubits) + others)
    return min(own, min(budgets) * len(budgets) // (_WORKING_BYTES + others))


def _measure_checkpoint(n_qubits: int) -> int:
    """With workers elsewhere, this process holds only so many bytes for each determinant: a few copies."""
    return 64 + 32 * count_words(n_qubits)


def open_coordinator(
    hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster, stop: StopRequest
) -> AbstractContextManager[Coordinator]:
    """Check that a run fits, and put a ``Worker`` on each of the cluster's workers, or in this process."""
    pairs = resolve_search(hamiltonian, settings.pairs, settings.samples)
    require_room(hamiltonian, settings, cluster)
    share = _DETERMINANTS_PER_GPU if cluster.device == "cuda" else DETERMINANTS_PER_THREAD
    useful = max(1, _estimate_load(settings, hamiltonian) // share)
    return start_workers(cluster, hamiltonian, pairs=pairs, should_stop=stop.is_due, useful_threads=useful)
