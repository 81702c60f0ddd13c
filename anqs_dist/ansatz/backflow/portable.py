"""The backflow network in torch and array code. A GPU runs it, and it is the readable twin of ``fused``."""

import numpy as np
import torch

from anqs_dist.ansatz.backflow.architecture import CHANNELS, BackflowArchitecture, Layers, Moves, Walk
from anqs_dist.ansatz.torch_tuning import tune_torch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import GOLDEN, mix_words, unpack_rows


class TorchBackflow:
    """A ``BackflowWaveFunction`` on any device."""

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
        xp = self._device.xp
        before = amplitudes = self.evaluate(chains)
        accepted = xp.zeros(len(keys), np.int64)
        words = xp.arange(chains.shape[1])
        # Everything that does not depend on the chains is drawn for all steps at once.
        noise = mix_words(keys + xp.arange(1, steps + 1, dtype=np.uint64)[:, None] * GOLDEN)
        drawn = (noise % np.uint64(len(moves.swaps))).astype(np.int64)
        qubits = moves.swaps[drawn].astype(np.int64)[..., None]
        bits = (qubits >> 6 == words).astype(np.uint64) << (qubits & 63).astype(np.uint64)
        masks = bits[:, :, ::2] ^ bits[:, :, 1::2]
        irreps = moves.labels[qubits[..., 0]]
        irreps = irreps[:, :, ::2] ^ irreps[:, :, 1::2]
        # For a uniform u, Metropolis accepts if |psi(y) / psi(x)| > u^(1 / power).
        thresholds = ((mix_words(noise) >> np.uint64(11)).astype(np.float64) * 2.0**-53) ** (1 / power)
        for mask, irrep, threshold in zip(masks, irreps, thresholds, strict=True):
            # A swap acts only if just one of its two spin orbitals is occupied.
            acts = xp.bitwise_count(chains[:, None] & mask).sum(axis=2) == 1
            trials = chains ^ (mask * acts[:, :, None]).sum(axis=1)
            changes = irrep * acts
            trial_amplitudes = self.evaluate(trials)
            taken = abs(trial_amplitudes) > threshold * abs(amplitudes)
            taken &= acts.any(axis=1) & (changes[:, 0] == changes[:, 1])
            chains = xp.where(taken[:, None], trials, chains)
            amplitudes = xp.where(taken, trial_amplitudes, amplitudes)
            accepted += taken
        return Walk(chains, amplitudes, before, accepted)

    def _apply(self, layers: Layers, particles: Array) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the sign of psi and log|psi|, by the equations of ``architecture.py``."""
        shape = self._architecture
        device = self._device
        occupations = device.to_torch(unpack_rows(particles, 2 * shape.norb, shape.dtype, device.xp))
        spins = 2 * occupations - 1
        features = torch.cat([spins, spins[:, ::2] * spins[:, 1::2]], dim=1)
        hidden = _activate(_apply_layer(features, layers.first))
        hidden = hidden + _activate(_apply_layer(hidden, layers.second))
        rows = _apply_layer(_apply_layer(hidden, layers.channels), layers.orbitals).transpose(0, 1)
        occupied = occupations.argsort(dim=1, descending=True, stable=True)[:, : shape.n_particles]
        signs, logarithms = torch.linalg.slogdet(rows.take_along_dim(occupied[:, :, None], dim=1))
        return signs, logarithms + ((spins @ layers.jastrow) * spins).sum(dim=1) / 4


def _apply_layer(inputs: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    return inputs @ weights[..., :-1, :] + weights[..., -1:, :]


def _activate(inputs: torch.Tensor) -> torch.Tensor:
    return inputs.relu() + (1 + inputs / 4).clamp(0, 1).square().square() - 1
