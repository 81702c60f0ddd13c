"""SOAP on a GPU. All small layers take their step in one launch, with a block of threads for each matrix."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from anqs_dist.ansatz.interface import Shape, split_layers
from anqs_dist.kernels.cuda.launch import BLOCK_THREADS, Kernels
from anqs_dist.kernels.pairs import Array
from anqs_dist.optimize.portable_steps import Rule, SoapLayer, step_layer
from anqs_dist.threads import Team

# A larger matrix is worth more than one block, and goes to cuBLAS and cuSOLVER.
LARGEST_SIDE = 256


class CudaSoap:
    """The twin of ``compiled_steps.CompiledSoap``, which describes the arguments."""

    def __init__(
        self, shapes: Sequence[Shape], state: SoapLayer, layers: list[SoapLayer], xp: ModuleType
    ) -> None:
        self._shapes, self._state, self._xp = shapes, state, xp
        self._large = {
            place: layers[place] for place, shape in enumerate(shapes) if max(shape[1:]) > LARGEST_SIDE
        }
        table, starts = [], np.zeros(4, np.int64)
        for place, (stack, height, width) in enumerate(shapes):
            side, is_small = max(height, width), place not in self._large
            # The scratch holds a product, the turn of the rows, and the work on the turn of the columns.
            sizes = (height * width, height**2, width**2, is_small * (4 * side**2 + side))
            extent = (starts[0], starts[0] + stack * sizes[0])
            for _ in range(stack):
                table += [(height, width, *extent, *starts)] * is_small
                starts += sizes
        self._table = xp.asarray(np.array(table, np.int64))
        self._scratch = xp.empty(int(starts[3]), state.mean.dtype)
        self._kernels = Kernels(xp, "soap", dtype=state.mean.dtype.name)

    def __call__(self, gradient: Array, iteration: int, rule: Rule, team: Team) -> Array:
        gradient = self._xp.ascontiguousarray(gradient)
        step = gradient.copy() if self._large else self._xp.empty_like(gradient)
        scales = (1 / (1 - beta**iteration) for beta in rule.betas)
        constants = (*rule.betas, *scales, rule.limit, rule.damping, int(rule.renews_at(iteration)))
        arguments = (self._table, gradient, *self._state, *constants, self._scratch, step)
        self._kernels.launch("step_matrices", len(self._table) * BLOCK_THREADS, *arguments)
        for place, layer in self._large.items():
            step_layer(layer, split_layers(step, self._shapes)[place], iteration, rule, self._xp)
        return step
