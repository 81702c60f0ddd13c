"""A researcher's own wave function, given as a ``torch.nn.Module``, for Monte Carlo."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from anqs_dist.ansatz.interface import Shape, split_layers
from anqs_dist.ansatz.metropolis import Moves, Walk, walk_together
from anqs_dist.errors import InputError
from anqs_dist.kernels.couplings import FrozenRatios, pad_orbitals
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import unpack_rows
from anqs_dist.storage.codec import UNSTORED

if TYPE_CHECKING:
    import torch

# The module is given at most so many configurations at once.
_BATCH = 4096
# The optimiser keeps a square matrix for each side of a layer, so longer sides are cut into equal parts.
_LONGEST_SIDE = 512


@dataclass(frozen=True)
class ModuleAnsatz:
    """A module that maps occupations to the sign of psi and log|psi|. A store holds its parameters alone.

    Attributes:
        norb, n_particles, dtype: As in ``BackflowArchitecture``.
        has_holes: Whether the particles are holes. The module always gets the electrons.
        names, sizes: Those of the parameters that it trains, in their order in the flat vector.
        module: None if it was read from a store, and has not been given again.
    """

    norb: int
    n_particles: int
    dtype: str
    has_holes: bool
    names: list[str]
    sizes: list[list[int]]
    module: Any = field(default=None, metadata=UNSTORED, compare=False)

    floor = 1.0
    """``Draw.floor``. There are no frozen ratios, so it is the whole guess."""

    @classmethod
    def describe(cls, module: Any, norb: int, n_particles: int, *, has_holes: bool) -> "ModuleAnsatz":
        """Return the ansatz of a copy of a module, which leaves the user's own untouched."""
        import torch

        if not isinstance(module, torch.nn.Module):
            raise InputError(f"ansatz must be a torch.nn.Module, not {type(module).__name__}")
        trained = {name: each for name, each in module.named_parameters() if each.requires_grad}
        dtypes = sorted({str(each.dtype).removeprefix("torch.") for each in trained.values()})
        if dtypes not in (["float32"], ["float64"]):
            found = " and ".join(dtypes) or "none"
            raise InputError(
                f"the ansatz needs parameters to train, all float32 or all float64; it has {found}"
            )
        sizes = [list(each.shape) for each in trained.values()]
        return cls(
            norb, n_particles, dtypes[0], has_holes, list(trained), sizes, deepcopy(module).cpu().eval()
        )

    def attach(self, module: Any) -> "ModuleAnsatz":
        """Return a stored ansatz with its module, whose parameters must have the same names and shapes."""
        given = self.describe(module, self.norb, self.n_particles, has_holes=self.has_holes)
        if given != self:
            layout = ", ".join(
                f"{name} {tuple(size)}" for name, size in zip(self.names, self.sizes, strict=True)
            )
            raise InputError(
                f"the ansatz is not the one that was trained, which has in {self.dtype}: {layout}"
            )
        return replace(self, module=given.module)

    def read_parameters(self) -> np.ndarray:
        """Return the module's present parameters as a flat vector."""
        return np.concatenate(
            [self.module.get_parameter(name).detach().numpy().ravel() for name in self.names]
        )

    def name_parameters(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Return a flat vector as arrays by name, as ``load_state_dict`` takes them once they are tensors."""
        parts = split_layers(parameters, self.shapes)
        return {
            name: part.reshape(size) for name, part, size in zip(self.names, parts, self.sizes, strict=True)
        }

    @property
    def shapes(self) -> list[Shape]:
        """Each parameter as a stack of matrices, for the optimiser."""
        return [_choose_shape(size) for size in self.sizes]

    def require_module(self) -> None:
        """Raise an ``InputError`` if this came from a store, and its module has not been given again."""
        if self.module is None:
            raise InputError(
                "this run trained a torch module of your own, and a store holds no code. In Python, give the "
                "module again as `ansatz` to resume or load_result"
            )

    def build(self, device: Device) -> "ModuleWaveFunction":
        """Return a copy of the module on a device."""
        self.require_module()
        return ModuleWaveFunction(self, device)


class ModuleWaveFunction:
    """A ``SampledWaveFunction`` whose frozen ratios are all 0."""

    def __init__(self, ansatz: ModuleAnsatz, device: Device) -> None:
        self._ansatz, self._device = ansatz, device
        self._module = deepcopy(ansatz.module).to(device.to_torch(device.xp.zeros(1)).device)
        self._parameters = [self._module.get_parameter(name) for name in ansatz.names]

    def load(self, parameters: Array) -> None:
        parts = self._device.to_torch(parameters).split([each.numel() for each in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.data = part.view_as(parameter)

    def evaluate(self, determinants: Array) -> Array:
        import torch

        from anqs_dist.ansatz.torch_tuning import tune_torch

        out = self._device.xp.empty(len(determinants))
        with torch.no_grad(), tune_torch():
            for start in range(0, len(determinants), _BATCH):
                signs, logarithms = self._apply(determinants[start : start + _BATCH])
                out[start : start + _BATCH] = self._device.from_torch(signs * logarithms.double().exp())
        return out

    def compute_gradient(self, sample: Array, coefficients: Array) -> Array:
        import torch

        gradient = torch.cat([torch.zeros_like(each).ravel() for each in self._parameters])
        for start in range(0, len(sample), _BATCH):
            logarithms = self._apply(sample[start : start + _BATCH])[1]
            weights = self._device.to_torch(coefficients[start : start + _BATCH]).to(logarithms.dtype)
            parts = torch.autograd.grad(logarithms, self._parameters, weights, materialize_grads=True)
            gradient += torch.cat([each.ravel() for each in parts])
        return self._device.from_torch(gradient)

    def walk(self, moves: Moves, chains: Array, keys: Array, *, steps: int, power: float) -> Walk:
        return walk_together(self.evaluate, self._device.xp, moves, chains, keys, steps=steps, power=power)

    def freeze(self, particles: Array) -> FrozenRatios:
        xp, norb = self._device.xp, self._ansatz.norb
        return FrozenRatios(
            xp.zeros((len(particles), self._ansatz.n_particles, 2, pad_orbitals(norb)), np.float32),
            xp.ones((2 * norb, 2, pad_orbitals(norb)), np.float32),
        )

    def _apply(self, particles: Array) -> "tuple[torch.Tensor, torch.Tensor]":
        ansatz, device = self._ansatz, self._device
        occupations = device.to_torch(unpack_rows(particles, 2 * ansatz.norb, ansatz.dtype, device.xp))
        found = self._module(1 - occupations if ansatz.has_holes else occupations)
        shapes = [getattr(each, "shape", None) for each in found] if isinstance(found, tuple | list) else []
        if shapes != [(len(particles),)] * 2 or any(each.is_complex() for each in found):
            raise InputError(
                f"for occupations of shape (n, {2 * ansatz.norb}), the ansatz must return two real tensors "
                "of the shape (n,): the sign of psi, and the logarithm of its modulus"
            )
        return found[0], found[1]


def _choose_shape(size: list[int]) -> Shape:
    """The last axis gives the columns, and the others the rows. What does not fit goes into the stack."""
    total, sides = math.prod(size), []
    for wanted in (size[-1] if size else 1, _LONGEST_SIDE):
        fitting = (each for each in range(min(wanted, _LONGEST_SIDE), 0, -1) if total % each == 0)
        sides.append(next(fitting))
        total //= sides[-1]
    return total, sides[1], sides[0]
