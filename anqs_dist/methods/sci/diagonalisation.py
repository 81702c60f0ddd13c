"""The lowest state among given determinants, as one step for the coordinator."""

from dataclasses import replace
from itertools import count

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.rows import draw_noise
from anqs_dist.methods.sci.subspace import MAX_PRODUCTS, Subspaces
from anqs_dist.methods.sharded_state import change_state, hand_over
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker


def diagonalise_state(
    coordinator: Coordinator,
    start: State,
    sector: Sector,
    spin: SpinControl,
    *,
    noise_seed: int | None = None,
    max_products: int = MAX_PRODUCTS,
) -> State:
    """Return the lowest state among a state's determinants, sorted by determinant.

    Args:
        coordinator: Of the workers.
        start: Only its determinants and coefficients count.
        sector: To which they belong.
        spin: The penalty, which is dropped if the spin stays right without it.
        noise_seed: If given, a trace of noise is added to the start. That reaches a lower state which a
            symmetry of the start would hide.
        max_products: The most steps of Davidson's method.
    """
    step = bind(diagonalise, sector, spin, noise_seed, max_products)
    return change_state(coordinator, start, lambda: coordinator.broadcast(step))[0]


def diagonalise_sector(coordinator: Coordinator, start: State, sector: Sector, spin: SpinControl) -> State:
    """Return the lowest state of a whole sector, from a state in it and a trace of noise."""
    everything = sector.list_determinants()
    places = dict(zip(unpack_integers(everything), count()))
    vector = np.random.default_rng(0).normal(size=len(everything)) * 0.01 / len(everything) ** 0.5
    vector = vector.astype(start.coefficients.dtype)
    vector[[places[each] for each in unpack_integers(start.determinants)]] += start.coefficients
    return diagonalise_state(
        coordinator, replace(start, determinants=everything, coefficients=vector), sector, spin
    )


def diagonalise(
    worker: Worker, sector: Sector, spin: SpinControl, noise_seed: int | None, max_products: int
) -> tuple[State, None]:
    """The workers' side."""
    determinants, coefficients = worker.recall(State).terms
    if noise_seed is not None:
        coefficients = coefficients * (1 + 0.03 * draw_noise(determinants, noise_seed, worker.device.xp))
    state = Subspaces(worker, sector, spin).finish(
        Terms(determinants, coefficients), max_products=max_products
    )
    return hand_over(worker, state), None
