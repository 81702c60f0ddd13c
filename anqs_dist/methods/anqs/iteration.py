"""One iteration: sample, take the energy, find the gradient. It changes nothing, so it can be repeated."""

import time
from dataclasses import dataclass

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import make_key
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.errors import RunError
from anqs_dist.methods.anqs.sampling import (
    Batch,
    SamplerState,
    draw_adaptive_batch,
    draw_batch,
    reduce_gradient,
)
from anqs_dist.methods.anqs.targets import weigh_local_energies, weigh_teacher
from anqs_dist.parallel.coordinator import Coordinator, ShardedMatrix
from anqs_dist.solver.settings import Settings

# The teacher is the network's vector after so many Davidson steps. More did not train faster.
TEACHER_PRODUCTS = 2


class StageClock:
    """Splits elapsed time into named stages."""

    def __init__(self) -> None:
        self.stages: dict[str, float] = {}
        self._last = time.perf_counter()

    def finish(self, stage: str) -> None:
        """Book the time since the last call to this stage."""
        before, self._last = self._last, time.perf_counter()
        self.stages[stage] = self._last - before


@dataclass(frozen=True)
class Measurement:
    """What one batch says of the network.

    Attributes:
        energy: The variational energy of the network's amplitudes on the batch.
        s_squared: Their total spin, or None if it was not measured.
    """

    batch: Batch
    sampler: SamplerState
    energy: float
    s_squared: float | None
    n_pairs: int
    gradient: np.ndarray
    clock: StageClock


def measure_network(
    coordinator: Coordinator,
    ansatz: Ansatz,
    parameters: np.ndarray,
    sampler: SamplerState,
    settings: Settings,
    *,
    iteration: int,
    penalty: float | None,
) -> Measurement:
    """Run the sharded stages of an iteration."""
    clock, key = StageClock(), make_key(settings.seed, iteration)
    samples = settings.count_samples(iteration)
    if settings.sampler == "gumbel":
        batch, sampler = draw_batch(coordinator, ansatz, parameters, sampler, samples=samples, key=key)
    else:
        batch, sampler = draw_adaptive_batch(
            coordinator,
            ansatz,
            parameters,
            sampler,
            samples=samples,
            key=key,
            growth=settings.adaptive_growth,
        )
    clock.finish("sample")

    amplitudes = batch.amplitudes
    matrix = ShardedMatrix(coordinator, batch.determinants, amplitudes, penalty=penalty)
    s_squared = None if penalty is None else matrix.s_squared
    energy = float(np.vdot(amplitudes, matrix.product).real) - (penalty or 0.0) * matrix.s_squared
    if not np.isfinite(energy):
        raise RunError(f"the energy of iteration {iteration} is not finite; try a lower learning rate")
    clock.finish("energy")

    if settings.update == "teacher":
        teacher = matrix.diagonalise(tolerance=1e-9, max_products=TEACHER_PRODUCTS)
        coefficients = weigh_teacher(amplitudes, teacher.vector)
    elif settings.local_energy == "full":
        pieces = coordinator.call(
            "apply_fully", [(own,) for own in np.array_split(batch.determinants, coordinator.n_workers)]
        )
        product = matrix.diagonal * amplitudes + np.concatenate(pieces) / batch.norm
        coefficients = weigh_local_energies(amplitudes, product)
    else:
        coefficients = weigh_local_energies(amplitudes, matrix.product)
    clock.finish("target")

    gradient = reduce_gradient(coordinator, batch, coefficients, ansatz.dtype)
    if not np.isfinite(gradient).all():
        raise RunError(f"the gradient of iteration {iteration} is not finite; try a lower learning rate")
    clock.finish("gradient")
    return Measurement(batch, sampler, energy, s_squared, sum(matrix.pair_counts), gradient, clock)
