"""One worker's part of the prefix tree: it samples there, and later back-propagates there."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.autoregressive.evaluation import evaluate_amplitudes
from anqs_dist.ansatz.autoregressive.fused.network import FusedNetwork
from anqs_dist.ansatz.autoregressive.network import Network
from anqs_dist.ansatz.autoregressive.samplers import CountingSampler, GumbelSampler, Span
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.ansatz.autoregressive.tree import Tree, compute_gradient, grow_tree
from anqs_dist.cluster.tuning import tune_torch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.threads import Team, flush_denormals

# An amplitude is never smaller than about this, so that its square is not zero.
_LEAST_LOG_MODULUS = -300.0


class Leaves(NamedTuple):
    """The determinants found in one span, on the host. Those of lowest score make the batch."""

    determinants: np.ndarray
    amplitudes: np.ndarray
    scores: np.ndarray
    n_rows: int
    n_prefixes: int


class NetworkShard:
    """A network on one device, and the trees that it last grew, one for each thread.

    On the CPU, sampling without replacement goes through the fused kernels. All else goes through torch.
    """

    def __init__(self, ansatz: Ansatz, device: Device, team: Team) -> None:
        self.ansatz, self._device, self._team = ansatz, device, team
        self._fused = (
            FusedNetwork(ansatz.architecture, ansatz.masks, dtype=ansatz.dtype) if device.xp is np else None
        )
        self._trees: list[Tree] = []

    def load(self, parameters: np.ndarray) -> None:
        """Take new parameters, and let the last trees go."""
        self._parameters, self._trees = parameters, []
        vars(self).pop("_network", None)
        if self._fused is not None:
            self._fused.load(parameters)

    def sample(
        self, spans: Sequence[Span], *, key: int, deadline: float, cap: int, learn: bool
    ) -> list[Leaves]:
        """Race in each span. Activations are kept only if the network is to ``learn`` from this sample."""
        network = self._fused or self._network

        def walk(span: Span) -> tuple[Tree, Leaves]:
            sampler = GumbelSampler(network, key=key, deadline=deadline, cap=cap, span=span)
            if isinstance(network, FusedNetwork):
                with flush_denormals():
                    tree = network.grow_tree(sampler, keep=learn)
            else:
                tree = grow_tree(network, sampler, keep=learn)
            return tree, _collect(tree, sampler.scores)

        walks = self._team.map(walk, spans)
        self._trees = [tree for tree, _ in walks]
        return [leaves for _, leaves in walks]

    def count(self, *, key: int, draws: float) -> list[Leaves]:
        """Sample the whole tree with replacement, scoring by probability. No draws make no tree."""
        if draws:
            with tune_torch():
                self._trees = [grow_tree(self._network, CountingSampler(self._network, key=key, draws=draws))]
        return [_collect(tree, -tree.log_amplitudes.real) for tree in self._trees]

    def differentiate(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """Return the gradient, given a coefficient for each leaf of each tree, and let the trees go."""

        def walk_back(job: tuple[Tree, np.ndarray]) -> np.ndarray:
            tree, own = job
            if self._fused is not None and isinstance(tree.determinants, np.ndarray):
                with flush_denormals():
                    return self._fused.compute_gradient(tree, own)
            with tune_torch():
                return compute_gradient(self._network, tree, self._network.upload(own)).cpu().numpy()

        jobs, self._trees = list(zip(self._trees, coefficients, strict=True)), []
        zero = np.zeros(self.ansatz.architecture.n_parameters, self.ansatz.dtype)
        return sum(self._team.map(walk_back, jobs), zero)

    def evaluate(self, determinants: Array) -> Array:
        """Return the amplitudes of any determinants. Both stay on the device."""
        with tune_torch():
            return self._device.from_torch(
                evaluate_amplitudes(self._network, self._device.to_torch(determinants))
            )

    @cached_property
    def _network(self) -> Network:
        """The torch network with the present parameters."""
        self._tables.load(self._parameters)
        return self._tables

    @cached_property
    def _tables(self) -> Network:
        return self.ansatz.build_network(self._device.torch_device)


def _collect(tree: Tree, scores: Array) -> Leaves:
    words, log_amplitudes, scores = (
        each if isinstance(each, np.ndarray) else each.cpu().numpy()
        for each in (tree.determinants, tree.log_amplitudes, scores)
    )
    amplitudes = np.exp(log_amplitudes) + (log_amplitudes.real < _LEAST_LOG_MODULUS) * np.exp(
        _LEAST_LOG_MODULUS
    )
    return Leaves(words.view(np.uint64), amplitudes, scores, tree.n_rows, tree.n_prefixes)
