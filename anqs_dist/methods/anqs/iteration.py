"""One iteration, on the workers: sample, take the energy, find the gradient, update the network.

The *batch* is the distinct determinants that were sampled. The energy is that of the network's state cut down
to them (arXiv:2408.07625), with both sums over the batch:

    E = sum_xy conj(psi_x) H_xy psi_y / sum_x |psi_x|^2.

It is no Monte Carlo mean, and is an upper bound at every iteration.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.kernels import vectors as cpu_vectors
from anqs_dist.kernels.cuda import vectors as cuda_vectors
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sum_by_position
from anqs_dist.methods.anqs.batch import Batch, Draw, Sampler, Survey
from anqs_dist.methods.anqs.settings import AnqsSettings
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.history import StageClock
from anqs_dist.parallel.descent import Descent, OptimizerState
from anqs_dist.parallel.group import Group
from anqs_dist.parallel.matrix import Expectation, ShardedMatrix
from anqs_dist.parallel.selection import select_lowest
from anqs_dist.parallel.worker import Worker
from anqs_dist.storage.codec import INLINE

# What an update asks of each determinant.
#
# Each function returns complex coefficients c, for which the optimiser descends the gradient of the sum of
# Re(c) log|psi| + Im(c) phase over the batch. Vectors are one worker's rows, and are normalised over the
# batch.


def weigh_local_energies(group: Group, amplitudes: Array, product: Array) -> Array:
    """Return the coefficients of the energy's gradient (arXiv:2408.07625), from psi and H psi:

    c_x = 2 |psi_x|^2 (E_loc(x) - E),    E_loc(x) = (H psi)_x / psi_x,    E = sum_x |psi_x|^2 E_loc(x).
    """
    weighted = amplitudes.conj() * product
    return 2 * (weighted - abs(amplitudes) ** 2 * complex(group.add(weighted.sum())))


def weigh_teacher(group: Group, amplitudes: Array, teacher: Array) -> Array:
    """Pull each log-modulus and each phase towards those of a better vector t, the *teacher*:

        c_x = w_x (e_x - sum_y w_y e_y),    e_x = log|psi_x / t_x| + i sin arg(psi_x / t_x).

    Here t is turned to psi's overall phase, the logarithm is clipped, and the weights w add up to 1. The mean
    error is taken off because a common factor does not change a state. The two errors are taken apart, so
    that an amplitude of the wrong sign turns instead of fading away. The weights go as |psi_x| + |t_x| and
    not as the squares, with which rare determinants would hardly learn.
    """
    xp, vectors = group.device.xp, group.device.select(numba=cpu_vectors, cuda=cuda_vectors)
    overlap = group.add_on_device(xp.vdot(amplitudes, teacher))
    errors, weights, sums = vectors.compare_amplitudes(amplitudes, teacher, overlap, xp)
    total_error, total_weight = group.add_on_device(sums)
    errors -= weights * (total_error / total_weight)
    errors /= total_weight.real
    return errors


# One iteration, on the workers: sample, take the energy, find the gradient, update the network.

# The teacher is the network's vector after so many Davidson steps. More did not train faster.
TEACHER_PRODUCTS = 2


@dataclass(frozen=True)
class Best:
    """The network's best state so far, or a shard of it, and the parameters that gave it."""

    state: CIExpansion = field(metadata=INLINE)
    parameters: Array


class Measurement(NamedTuple):
    """What one worker says of a batch.

    Attributes:
        energy: The variational energy of the network's amplitudes on the whole batch.
        s_squared: Their total spin, or None if it was not measured.
        size: The number of determinants in the whole batch.
        ipr: Their inverse participation ratio.
        n_pairs, n_network_rows: This worker's additions to these figures.
        stages: The seconds of each stage after sampling.
        fault: What was not finite, in which case nothing has changed; else None.
    """

    energy: float
    s_squared: float | None
    size: int
    ipr: float
    n_pairs: int
    n_network_rows: int
    stages: dict[str, float]
    fault: str | None = None


class LearnerShard(NamedTuple):
    """One worker's part of a checkpoint. Only the first sends parameters, and ``best`` only if it is new."""

    parameters: Array
    optimizer: OptimizerState
    best: Best | None


@dataclass
class Learner:
    """What a worker keeps from one iteration to the next.

    Attributes:
        best_rank: By ``SpinControl.rank``, that of the best state so far.
        best: This worker's shard of that state, until the coordinator has collected it.
    """

    settings: AnqsSettings
    spin: SpinControl
    sampler: Sampler
    descent: Descent
    best_rank: float
    best: Best | None = None


def start_learner(
    worker: Worker,
    ansatz: AutoregressiveAnsatz,
    settings: AnqsSettings,
    spin: SpinControl,
    parameters: np.ndarray,
    optimizer: OptimizerState,
    best_rank: float,
) -> None:
    """Take up a checkpoint, of whose optimiser this worker gets its own layers."""
    descent = Descent(worker, ansatz, parameters, settings.optimizer, optimizer)
    worker.keep(Learner(settings, spin, Sampler(worker, ansatz, descent.parameters), descent, best_rank))


def collect_learner(worker: Worker) -> LearnerShard:
    """Return this worker's part of a checkpoint, on the host."""
    learner, to_host, is_first = worker.recall(Learner), worker.device.to_host, worker.group.rank == 0
    best, learner.best = learner.best, None
    if best is not None:
        state = best.state.change_terms(Terms(*map(to_host, best.state.terms)))
        best = Best(state, to_host(best.parameters) if is_first else None)
    parameters = to_host(learner.descent.parameters) if is_first else None
    return LearnerShard(parameters, learner.descent.read_state(), best)


def iterate(worker: Worker, draw: Draw, *, iteration: int, rate: float) -> tuple[Survey, Measurement | None]:
    """Do one iteration, unless the draw finds too few determinants."""
    learner = worker.recall(Learner)
    survey, batch = learner.sampler.draw(draw, learn=True)
    if batch is None:
        return survey, None
    clock = StageClock()
    matrix = ShardedMatrix(worker, batch.determinants, batch.size, penalty=learner.spin.penalty)
    found = matrix.expect(batch.amplitudes)
    energy, s_squared = found.energy, found.s_squared
    state = CIExpansion(batch.determinants, found.vector, energy, s_squared)
    n_rows = sum(each.tree.n_rows for each in batch.leaves)
    measurement = Measurement(energy, s_squared, batch.size, found.ipr, matrix.n_pairs, n_rows, clock.stages)
    if not math.isfinite(energy):
        return survey, measurement._replace(fault="energy")
    clock.finish("energy")

    coefficients = _weigh_batch(worker, learner.settings, batch, matrix, found)
    del matrix, found
    clock.finish("target")

    gradient = learner.descent.reduce(learner.sampler.differentiate(batch, coefficients))
    clock.finish("gradient")

    parameters, settings = learner.descent.parameters, learner.settings
    if settings.sr_samples and iteration <= (settings.sr_until or iteration):
        gradient = _reconfigure(worker, learner, batch, gradient)
    if not learner.descent.descend(gradient, rate=rate, iteration=iteration):
        return survey, measurement._replace(fault="gradient")
    learner.sampler.load(learner.descent.parameters)
    if learner.spin.rank(state) < learner.best_rank:
        learner.best, learner.best_rank = Best(state, parameters), learner.spin.rank(state)
    clock.finish("update")
    return survey, measurement


def _weigh_batch(
    worker: Worker, settings: AnqsSettings, batch: Batch, matrix: ShardedMatrix, found: Expectation
) -> Array:
    """Return each determinant's coefficient in the gradient."""
    xp, amplitudes, product = worker.device.xp, found.vector, found.product
    if settings.update == "teacher":
        teacher = matrix.diagonalise(found, tolerance=1e-9, max_products=TEACHER_PRODUCTS)
        return weigh_teacher(worker.group, amplitudes, teacher.vector)
    if settings.local_energy == "full":
        product = matrix.diagonal * amplitudes
        for rows, coupled, elements in worker.searches.terms.iterate_couplings(batch.determinants):
            terms = elements * batch.wave_function.evaluate(coupled) / found.norm
            product += sum_by_position(terms, rows, len(product), xp)
    return weigh_local_energies(worker.group, amplitudes, product)


def _reconfigure(worker: Worker, learner: Learner, batch: Batch, own_gradient: Array) -> Array:
    """Stochastic reconfiguration on the few likeliest determinants, which every worker gathers."""
    from anqs_dist.ansatz.torch_tuning import tune_torch
    from anqs_dist.optimize.reconfiguration import reconfigure_gradient

    group, device = worker.group, worker.device
    own = select_lowest(group, -abs(batch.amplitudes), learner.settings.sr_samples).positions
    likeliest = device.to_host(group.concatenate(batch.determinants[own], group.gather(len(own)).tolist()))
    gradient = device.to_torch(learner.descent.join(own_gradient))
    with tune_torch():
        gradient = reconfigure_gradient(learner.sampler.load_torch().network, likeliest, gradient)
    return device.from_torch(gradient)[learner.descent.own]
