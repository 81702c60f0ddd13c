"""The coordinator's side of the workers: dealing out shares, reducing in order, and repeating lost steps."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from anqs_dist.cluster.hardware import count_cores
from anqs_dist.errors import RunError
from anqs_dist.kernels.operator import Product
from anqs_dist.kernels.pairs import Share
from anqs_dist.methods.sci.external import Expansion, Gains, merge_gains
from anqs_dist.optimize.davidson import Eigenpair, find_lowest_eigenpair, find_realising_phase
from anqs_dist.parallel.pool import LocalPool, Pool, WorkerLostError
from anqs_dist.threads import Team

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

_MAX_ATTEMPTS = 6
_MOST_OWN_THREADS = 4
# With fewer determinants than this, another thread costs more in Python than it saves.
_DETERMINANTS_PER_THREAD = 1500


class Coordinator:
    """A pool of ``Worker`` objects, each with the same number of threads.

    Attributes:
        pairs: The name of the search for coupled pairs.
        is_real: Whether the Hamiltonian's matrix is real.
        team: The threads for the coordinator's own work.
        waited: The seconds spent so far in calls to the workers.
        before_call: May raise, to end a long stage between two calls to the workers.
    """

    def __init__(self, pool: Pool, *, threads: int, pairs: str, is_real: bool) -> None:
        self.pool, self.threads, self.pairs, self.is_real = pool, threads, pairs, is_real
        self.n_workers, self.waited = 0, 0.0
        self.team = Team(threads if isinstance(pool, LocalPool) else min(count_cores(), _MOST_OWN_THREADS))
        self.before_call: Callable[[], None] | None = None

    def attempt(self, step: Callable[[], Item]) -> Item:
        """Run a step on the workers that are there now, and again from its start whenever one is lost."""
        for _ in range(_MAX_ATTEMPTS):
            self.n_workers = self.pool.refresh()
            try:
                return step()
            except WorkerLostError as error:
                logger.warning("%s; repeating the step on the other workers", error)
                last_error = error
        raise RunError(f"a step lost a worker {_MAX_ATTEMPTS} times in a row, last because: {last_error}")

    def count_parts(self, n_determinants: int) -> int:
        """Return into how many parts, one for each busy thread, to cut the work on a batch."""
        threads = n_determinants // (self.n_workers * _DETERMINANTS_PER_THREAD)
        return self.n_workers * max(1, min(self.threads, threads))

    def deal(self, items: Sequence[Item]) -> list[Sequence[Item]]:
        """Give each worker an equal run of consecutive items."""
        return [items[share.slice_of(len(items))] for share in Share().split(self.n_workers)]

    def deal_shares(self, n_determinants: int) -> list[Sequence[Share]]:
        """Return each worker's shares of the work on a batch."""
        return self.deal(Share().split(self.count_parts(n_determinants)))

    def expand(self, request: Expansion) -> Gains:
        """Weigh the determinants outside a state."""
        # Each determinant leads to hundreds of others, so even a small state keeps every thread busy.
        arguments = [
            (request, own, self.pairs, self.pool.crowding)
            for own in self.deal_shares(10 * len(request.determinants))
        ]
        return merge_gains(self.call("expand", arguments), request.n_best)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call every worker, each with its own arguments."""
        if self.before_call is not None:
            self.before_call()
        began = time.perf_counter()
        replies = self.pool.call(method, arguments)
        self.waited += time.perf_counter() - began
        return replies

    def broadcast(self, method: str, *arguments: Any) -> list[Any]:
        """Call every worker with the same arguments."""
        return self.call(method, [arguments] * self.n_workers)


class ShardedMatrix:
    """H + penalty S^2 among some determinants, held by the workers until their next batch.

    It is built together with its product with a first unit vector, which saves a round trip.

    Attributes:
        product: That first product.
        diagonal: The diagonal, penalty included.
        pair_counts: Each worker's number of coupled pairs.
        s_squared: The expectation of S^2 in the vector that was multiplied last; 0 if ``penalty`` is None.
    """

    def __init__(
        self, coordinator: Coordinator, determinants: np.ndarray, vector: np.ndarray, *, penalty: float | None
    ) -> None:
        self._coordinator, self._start = coordinator, vector
        shares = coordinator.deal_shares(len(determinants))
        couplings = coordinator.call(
            "couple",
            [
                (determinants, vector, own, coordinator.pairs, penalty, coordinator.pool.crowding)
                for own in shares
            ],
        )
        self.product = self._reduce([coupling.product for coupling in couplings])
        self.diagonal = np.concatenate([coupling.diagonal for coupling in couplings])
        self.pair_counts = [coupling.n_pairs for coupling in couplings]

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """Return the product with another vector."""
        return self._reduce(self._coordinator.broadcast("multiply", vector))

    def diagonalise(self, *, tolerance: float, max_products: int) -> Eigenpair:
        """Improve the first vector towards the lowest eigenvector, in real numbers if the matrix is real."""
        start, product = self._start, self.product
        if self._coordinator.is_real and np.iscomplexobj(start):
            turn = find_realising_phase(start)
            start, product = (turn * start).real.copy(), (turn * product).real
        return find_lowest_eigenpair(
            self.multiply, self.diagonal, start, product, max_products=max_products, tolerance=tolerance
        )

    def _reduce(self, products: list[Product]) -> np.ndarray:
        self.s_squared = sum(product.s_squared for product in products)
        return sum((product.vector for product in products[1:]), products[0].vector)
