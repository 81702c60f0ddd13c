"""Sampled couplings on a GPU; ``kernels/couplings.py`` has the method."""

from types import ModuleType

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.kernels.couplings import Couplings, SampledOperator
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.pairs import Array


class CudaCouplingSampler:
    """A ``CouplingSampler`` with one launch, and one wait for the count."""

    def __init__(self, operator: SampledOperator, n_qubits: int, n_particles: int, cupy: ModuleType) -> None:
        self._xp = cupy
        self._kernels = Kernels(cupy, "couplings", words=count_words(n_qubits))
        self._choices = n_particles * (n_particles + 1) // 2
        sizes = (n_qubits // 2, len(operator.h1), len(operator.same_spin), len(operator.starts))
        arrays = (cupy.asarray(array, order="C") for array in operator)
        self._tables = (*map(np.int64, sizes), *arrays)
        self._room = 64

    def __call__(self, particles: Array, keys: Array) -> Couplings:
        xp, rows = self._xp, len(keys)
        inputs = (
            xp.ascontiguousarray(particles.T),
            xp.ascontiguousarray(keys),
            np.int64(rows),
            *self._tables,
        )
        while True:
            room = self._room * rows
            reached = xp.empty((room, particles.shape[1]), np.uint64)
            out = Couplings(xp.empty(room, np.int32), reached, xp.empty(room), xp.empty(room, np.int32))
            total = xp.zeros(1, np.uint64)
            self._kernels.launch("draw_couplings", rows * self._choices, *inputs, np.int64(room), *out, total)
            if (count := int(total[0])) <= room:
                return Couplings(*(column[:count] for column in out))
            self._room = 2 * count // rows
