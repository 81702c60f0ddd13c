"""Sampled couplings on a GPU; ``kernels/couplings.py`` has the method."""

from types import ModuleType

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.kernels.couplings import Couplings, Draw, FrozenRatios, SampledOperator
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.pairs import Array


class CudaCouplingSampler:
    """A ``CouplingSampler`` with one launch, and one wait for the count."""

    def __init__(self, operator: SampledOperator, cupy: ModuleType) -> None:
        self._xp = cupy
        self._kernels = Kernels(cupy, "couplings", words=count_words(2 * len(operator.h1)))
        self._tables = (
            *map(np.int64, operator.h1.shape),
            *(cupy.asarray(each, order="C") for each in operator),
        )
        self._room = 128

    def __call__(self, particles: Array, frozen: FrozenRatios, draw: Draw) -> Couplings:
        xp, (rows, n_particles) = self._xp, frozen.singles.shape[:2]
        choices = n_particles * (n_particles + 1) // 2
        arrays = map(xp.ascontiguousarray, (*frozen, draw.keys, draw.scales))
        inputs = (
            xp.ascontiguousarray(particles.T),
            np.int64(rows),
            *self._tables,
            *arrays,
            *map(np.float64, draw[2:]),
        )
        while True:
            room = self._room * rows
            out = Couplings(
                xp.empty((choices, rows, 2)),
                xp.empty(room, np.int32),
                xp.empty((room, 4), np.int16),
                xp.empty((room, particles.shape[1]), np.uint64),
                *(xp.empty(room, np.float32) for _ in range(4)),
            )
            total = xp.zeros(1, np.uint64)
            self._kernels.launch("draw_couplings", rows * choices, *inputs, np.int64(room), *out, total)
            if (count := int(total[0])) <= room:
                return Couplings(out.sums.sum(axis=0), *(column[:count] for column in out[1:]))
            self._room = 2 * count // rows
