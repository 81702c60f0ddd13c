"""From a trained network to the first space of a refinement."""

import numpy as np

from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.kernels.external import Terms, join_terms
from anqs_dist.kernels.rows import RowSet, make_key
from anqs_dist.methods.anqs.batch import Draw, Sampler, Survey
from anqs_dist.methods.anqs.sampling import SamplerState, draw_batch
from anqs_dist.methods.sci.subspace import LOOSE, Subspaces
from anqs_dist.methods.sharded_state import change_state, hand_over, send_to_owners, sort_terms
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Call, bind
from anqs_dist.parallel.worker import Worker

# The network is asked for so many determinants for each that the known state has.
_SAMPLE_FACTOR = 4


def sample_space(
    coordinator: Coordinator,
    ansatz: AutoregressiveAnsatz,
    parameters: np.ndarray,
    spin: SpinControl,
    known: State,
    *,
    size: int,
    seed: int,
) -> State:
    """Diagonalise among a large sample of the network, joined to the determinants of a known state.

    Args:
        coordinator: Of the workers.
        ansatz: The network.
        parameters: Its trained parameters.
        spin: The penalty to diagonalise with.
        known: The best state so far.
        size: The most determinants to keep.
        seed: Of the sample.
    """

    def order(draw: Draw) -> Call[Worker, tuple[Survey, State | None]]:
        return bind(join_sample, draw, ansatz, spin, size)

    def run() -> list[tuple[State, None]]:
        coordinator.broadcast(bind(_load_network, ansatz, parameters))
        samples = min(size, _SAMPLE_FACTOR * len(known.determinants))
        shards, _ = draw_batch(
            coordinator, ansatz, SamplerState(), order, samples=samples, key=make_key(seed, 0)
        )
        return [(shard, None) for shard in shards]

    return change_state(coordinator, known, run)[0]


def join_sample(
    worker: Worker, draw: Draw, ansatz: AutoregressiveAnsatz, spin: SpinControl, size: int
) -> tuple[Survey, State | None]:
    """The workers' side, unless the draw finds too few determinants."""
    survey, batch = worker.recall(Sampler).draw(draw, learn=False)
    if batch is None:
        return survey, None
    xp, known = worker.device.xp, worker.recall(State)
    determinants, amplitudes = send_to_owners(worker, Terms(batch.determinants, batch.amplitudes))
    # A known state may be better than the network's, so its coefficients stand and the network's fill in.
    positions = RowSet(known.determinants, xp).find(determinants)
    new = positions < 0
    own = [
        (amplitudes[~new].conj() * known.coefficients[positions[~new]]).sum(),
        xp.vdot(amplitudes, amplitudes),
    ]
    overlap, square = worker.group.add(xp.stack(own)).tolist()
    start = join_terms([known.terms, Terms(determinants[new], overlap / square * amplitudes[new])], xp)
    spaces = Subspaces(worker, ansatz.sector, spin)
    state = spaces.shrink(spaces.diagonalise(sort_terms(start, xp), tolerance=LOOSE), size)
    return survey, hand_over(worker, state)


def _load_network(worker: Worker, ansatz: AutoregressiveAnsatz, parameters: np.ndarray) -> None:
    worker.keep(worker.recall(State), Sampler(worker, ansatz, worker.device.xp.asarray(parameters)))
