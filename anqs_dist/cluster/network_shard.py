"""One worker's part of the prefix tree: it samples there, and later back-propagates there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from anqs_dist.ansatz.evaluation import evaluate_amplitudes
from anqs_dist.ansatz.samplers import CountingSampler, GumbelSampler, Span
from anqs_dist.ansatz.spec import Ansatz
from anqs_dist.ansatz.tree import Tree, compute_gradient, grow_tree
from anqs_dist.cluster.tuning import tune_torch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.threads import Team


class Leaves(NamedTuple):
    """The determinants found in one span, on the host. Those of lowest score make the batch."""

    determinants: np.ndarray
    log_amplitudes: np.ndarray
    scores: np.ndarray
    n_rows: int
    n_prefixes: int


class NetworkShard:
    """A network on one device, and the trees that it last grew, one for each thread."""

    def __init__(self, ansatz: Ansatz, device: Device, team: Team) -> None:
        self.ansatz, self._device, self._team = ansatz, device, team
        self.network = ansatz.build_network(device.torch_device)
        self._trees: list[Tree] = []

    def sample(
        self, spans: Sequence[Span], *, key: int, deadline: float, cap: int, learn: bool
    ) -> list[Leaves]:
        """Race in each span. Activations are kept only if the network is to ``learn`` from this sample."""

        def walk(span: Span) -> tuple[Tree, Leaves]:
            with tune_torch():
                fused = self._device.xp is np
                sampler = GumbelSampler(
                    self.network, key=key, deadline=deadline, cap=cap, span=span, fused=fused
                )
                tree = grow_tree(self.network, sampler, keep=learn)
                return tree, _collect(tree, sampler.scores)

        self._trees = []
        walks = self._team.map(walk, spans)
        self._trees = [tree for tree, _ in walks]
        return [leaves for _, leaves in walks]

    def count(self, *, key: int, draws: float) -> list[Leaves]:
        """Sample the whole tree with replacement, scoring by probability. No draws make no tree."""
        self._trees = []
        if draws:
            with tune_torch():
                self._trees = [grow_tree(self.network, CountingSampler(self.network, key=key, draws=draws))]
        return [_collect(tree, -tree.log_amplitudes.real) for tree in self._trees]

    def differentiate(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """Return the gradient, given a coefficient for each leaf of each tree, and let the trees go."""

        def walk_back(job: tuple[Tree, np.ndarray]) -> np.ndarray:
            with tune_torch():
                return compute_gradient(self.network, job[0], self.network.upload(job[1])).cpu().numpy()

        jobs, self._trees = list(zip(self._trees, coefficients, strict=True)), []
        zero = np.zeros(self.ansatz.architecture.n_parameters, self.ansatz.dtype)
        return sum(self._team.map(walk_back, jobs), zero)

    def evaluate(self, determinants: Array) -> Array:
        """Return the amplitudes of any determinants. Both stay on the device."""
        with tune_torch():
            return self._device.from_torch(
                evaluate_amplitudes(self.network, self._device.to_torch(determinants))
            )


def _collect(tree: Tree, scores: torch.Tensor) -> Leaves:
    words, log_amplitudes, host_scores = (
        t.cpu().numpy() for t in (tree.determinants, tree.log_amplitudes, scores)
    )
    return Leaves(words.view(np.uint64), log_amplitudes, host_scores, tree.n_rows, tree.n_prefixes)
