"""The backflow network in torch and array code. A GPU runs it, and it is the readable twin of ``fused``."""

import torch

from anqs_dist.ansatz.backflow.architecture import CHANNELS, BackflowArchitecture, Layers
from anqs_dist.ansatz.metropolis import Moves, Walk, walk_together
from anqs_dist.ansatz.torch_tuning import tune_torch
from anqs_dist.kernels.couplings import FrozenRatios, pad_orbitals
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import unpack_rows


class TorchBackflow:
    """A ``SampledWaveFunction`` on any device."""

    def __init__(self, architecture: BackflowArchitecture, device: Device) -> None:
        self._architecture = architecture
        self._device = device
        per_configuration = 2 * architecture.norb * (CHANNELS + architecture.n_particles)
        self._chunk = max(1, 16 * device.choose_chunk() // per_configuration)

    def load(self, parameters: Array) -> None:
        self._parameters = self._device.to_torch(parameters)

    def evaluate(self, determinants: Array) -> Array:
        layers = self._architecture.split(self._parameters)
        out = self._device.xp.empty(len(determinants))
        with tune_torch():
            for start in range(0, len(determinants), self._chunk):
                signs, logarithms = self._apply(layers, determinants[start : start + self._chunk])
                out[start : start + self._chunk] = self._device.from_torch(signs * logarithms.double().exp())
        return out

    def compute_gradient(self, sample: Array, coefficients: Array) -> Array:
        parameters = self._parameters.detach().requires_grad_()
        gradient = torch.zeros_like(self._parameters)
        with tune_torch():
            for start in range(0, len(sample), self._chunk):
                rows = slice(start, start + self._chunk)
                logarithms = self._apply(self._architecture.split(parameters), sample[rows])[1]
                weights = self._device.to_torch(coefficients[rows]).to(logarithms.dtype)
                gradient += torch.autograd.grad(logarithms, parameters, weights)[0]
        return self._device.from_torch(gradient)

    def walk(self, moves: Moves, chains: Array, keys: Array, *, steps: int, power: float) -> Walk:
        return walk_together(self.evaluate, self._device.xp, moves, chains, keys, steps=steps, power=power)

    def freeze(self, particles: Array) -> FrozenRatios:
        layers, device = self._architecture.split(self._parameters), self._device
        # The Jastrow exponent is a constant, plus sum_i linear_i x_i, plus sum_(i < j) pairs_ij x_i x_j.
        pairs = layers.jastrow + layers.jastrow.T
        linear = pairs.diagonal() / 2 - pairs.sum(dim=1) / 2
        pairs = pairs - pairs.diagonal().diag()
        parts = []
        with tune_torch():
            for start in range(0, max(1, len(particles)), self._chunk):
                occupations, occupied, rows = self._find_orbitals(
                    layers, particles[start : start + self._chunk]
                )
                inverses = torch.linalg.inv_ex(rows.take_along_dim(occupied[:, :, None], dim=1))[0]
                fields = linear + occupations @ pairs
                exponents = (
                    fields[:, None] - fields.take_along_dim(occupied, dim=1)[:, :, None] - pairs[occupied]
                )
                parts.append((rows @ inverses).transpose(1, 2) * exponents.exp() * (1 - occupations[:, None]))
            singles, pairs = _part_spins(torch.cat(parts), 0), _part_spins(pairs.exp(), 1)
        return FrozenRatios(device.from_torch(singles), device.from_torch(pairs))

    def _find_orbitals(self, layers: Layers, particles: Array) -> tuple[torch.Tensor, ...]:
        """Return the occupations, the occupied spin orbitals and Phi, as in ``architecture.py``."""
        shape, device = self._architecture, self._device
        occupations = device.to_torch(unpack_rows(particles, 2 * shape.norb, shape.dtype, device.xp))
        spins = 2 * occupations - 1
        features = torch.cat([spins, spins[:, ::2] * spins[:, 1::2]], dim=1)
        hidden = _activate(_apply_layer(features, layers.first))
        hidden = hidden + _activate(_apply_layer(hidden, layers.second))
        rows = _apply_layer(_apply_layer(hidden, layers.channels), layers.orbitals).transpose(0, 1)
        return (
            occupations,
            occupations.argsort(dim=1, descending=True, stable=True)[:, : shape.n_particles],
            rows,
        )

    def _apply(self, layers: Layers, particles: Array) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the sign of psi and log|psi|."""
        occupations, occupied, rows = self._find_orbitals(layers, particles)
        spins = 2 * occupations - 1
        signs, logarithms = torch.linalg.slogdet(rows.take_along_dim(occupied[:, :, None], dim=1))
        return signs, logarithms + ((spins @ layers.jastrow) * spins).sum(dim=1) / 4


def _part_spins(array: torch.Tensor, padding: float) -> torch.Tensor:
    """Turn a last axis over spin orbitals into two, as ``FrozenRatios`` has them."""
    norb = array.shape[-1] // 2
    parted = array.unflatten(-1, (norb, 2)).transpose(-1, -2).float()
    return torch.nn.functional.pad(parted, (0, pad_orbitals(norb) - norb), value=padding).contiguous()


def _apply_layer(inputs: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    return inputs @ weights[..., :-1, :] + weights[..., -1:, :]


def _activate(inputs: torch.Tensor) -> torch.Tensor:
    return inputs.relu() + (1 + inputs / 4).clamp(0, 1).square().square() - 1
