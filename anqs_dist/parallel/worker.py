"""The object that lives on each worker. It holds nothing that the coordinator cannot have rebuilt."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.cluster.tuning import keep_freed_memory
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.operator import OperatorShare, Product
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.rows import sum_by_position
from anqs_dist.kernels.select import Searches, open_device
from anqs_dist.methods.anqs.network_shard import Leaves, NetworkShard
from anqs_dist.methods.sci.external import Expansion, Gains, merge_gains, weigh_outside
from anqs_dist.threads import Team


class Coupling(NamedTuple):
    """A worker's answer to a new batch."""

    product: Product
    diagonal: np.ndarray
    n_pairs: int


class Worker:
    """Each public method is one stage of the work, and takes and returns host arrays.

    Where a stage takes ``crowding``, that is the number of workers on this host.
    """

    _network: NetworkShard
    _operator: OperatorShare

    def __init__(self, hamiltonian: Hamiltonian, device: str, threads: int) -> None:
        keep_freed_memory()
        self._device, self._team = open_device(device), Team(threads)
        self._searches = Searches(hamiltonian, self._device)
        self._budget, self._budget_expiry = 0, 0.0

    def sample(
        self,
        ansatz: Ansatz,
        parameters: np.ndarray,
        spans: Sequence[Span],
        key: int,
        deadline: float,
        cap: int,
        learn: bool,
    ) -> list[Leaves]:
        """Sample without replacement in some spans of the prefix tree."""
        return self._load(ansatz, parameters).sample(spans, key=key, deadline=deadline, cap=cap, learn=learn)

    def count(self, ansatz: Ansatz, parameters: np.ndarray, key: int, draws: float) -> list[Leaves]:
        """Sample with replacement."""
        return self._load(ansatz, parameters).count(key=key, draws=draws)

    def differentiate(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """Back-propagate through the last sample."""
        return self._network.differentiate(coefficients)

    def couple(
        self,
        determinants: np.ndarray,
        vector: np.ndarray,
        shares: list[Share],
        pairs: str,
        penalty: float | None,
        crowding: int,
    ) -> Coupling:
        """Find some shares of the matrix among a batch, and apply them to a first vector."""
        self.release()
        max_bytes = self._measure_budget(crowding)
        search = self._searches.get(pairs)
        self._operator = OperatorShare(
            self._device, search, determinants, shares, self._team, penalty=penalty, max_bytes=max_bytes
        )
        return Coupling(self.multiply(vector), self._operator.get_diagonal(), self._operator.n_pairs)

    def multiply(self, vector: np.ndarray) -> Product:
        """Apply the last batch's matrix to another vector."""
        return self._operator.multiply(vector)

    def release(self) -> None:
        """Free the last batch's matrix."""
        vars(self).pop("_operator", None)

    def apply_fully(self, determinants: np.ndarray) -> np.ndarray:
        """Return the off-diagonal part of (H psi)(x), with amplitudes in or out of the batch."""
        xp = self._device.xp
        total = xp.zeros(len(determinants), dtype=xp.complex128)
        for rows, coupled, elements in self._searches.terms.iterate_couplings(xp.asarray(determinants)):
            total += sum_by_position(elements * self._network.evaluate(coupled), rows, len(total), xp)
        return self._device.to_host(total)

    def expand(self, request: Expansion, shares: list[Share], pairs: str, crowding: int) -> Gains:
        """Weigh some shares of the determinants outside a state."""
        self.release()
        searches = self._searches.outside, self._searches.get(pairs)
        max_bytes = self._measure_budget(crowding) // (4 * len(shares))

        def weigh(share: Share) -> Gains:
            lots = request.lots[share.slice_of(len(request.lots))]
            return weigh_outside(self._device, *searches, request, lots, max_bytes)

        return merge_gains(self._team.map(weigh, shares), request.n_best)

    def _measure_budget(self, crowding: int) -> int:
        """Return how much memory one stage may take: half of this worker's part of what is free."""
        now = time.monotonic()
        if now > self._budget_expiry:
            self._budget, self._budget_expiry = self._device.free_bytes() // 2, now + 1
        return self._budget // crowding if self._device.xp is np else self._budget

    def _load(self, ansatz: Ansatz, parameters: np.ndarray) -> NetworkShard:
        self.release()
        if not hasattr(self, "_network") or self._network.ansatz != ansatz:
            self._network = NetworkShard(ansatz, self._device, self._team)
        self._network.load(parameters)
        return self._network


def start_remote_worker(hamiltonian: Hamiltonian, device: str, threads: int) -> Worker:
    """Build the object of a Dask worker, whose BLAS then stays on one thread whatever started the process."""
    threadpool_limits(1, "blas")
    return Worker(hamiltonian, device, threads)
