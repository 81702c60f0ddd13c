"""Small networks, and their amplitudes the plain way: one determinant and one level at a time."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.architecture import Architecture, draw_parameters
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.kernels.cpu.device import CpuDevice


def make_network(
    n_qubits=10, qudit_size=4, *, reference=0b11111, seed=0, scale=1.0, skip_forced=False, fused=False
):
    sector = Sector(n_qubits, reference, make_spin_masks(n_qubits), (0b11001100 % 2**n_qubits,))
    order = tuple(np.random.default_rng(seed).permutation(n_qubits).tolist())
    ansatz = AutoregressiveAnsatz(Architecture(order, qudit_size, 5, skip_forced), sector, "float64")
    parameters = scale * draw_parameters(ansatz.architecture, seed)
    network = ansatz.build(CpuDevice()) if fused else ansatz.build_in_torch(CpuDevice())
    network.load(parameters)
    return ansatz, network, parameters


def list_sector(sector):
    everything = pack_integers(range(2**sector.n_qubits), sector.n_qubits)
    return everything[sector.contains(everything)]


def compute_log_amplitudes(ansatz, parameters, determinants):
    """Return log|psi| and the phase, differentiable by autograd. Masks come from listing the sector."""
    architecture = ansatz.architecture
    layers = architecture.split_layers(torch.as_tensor(parameters))
    possible = architecture.split_qudits(list_sector(ansatz.sector))
    moduli, phases = [], []
    for path in architecture.split_qudits(determinants):
        seen, modulus, phase = [], 0.0, 0.0
        for level, value in enumerate(path):
            inputs = torch.tensor(seen or [1.0], dtype=torch.float64)
            outputs = []
            for net in (0, 1):
                one, two, three = (layer[net] for layer in layers[3 * level : 3 * level + 3])
                first = torch.tanh(inputs @ one[:-1] + one[-1])
                second = torch.tanh(first @ two[:-1] + two[-1] + first)
                outputs.append(second @ three[:-1] + three[-1])
            allowed = np.unique(possible[(possible[:, :level] == path[:level]).all(axis=1), level])
            centred = outputs[0] - outputs[0].mean()
            modulus = modulus + centred[value] - 0.5 * torch.logsumexp(2 * centred[allowed], 0)
            phase = phase + torch.pi * outputs[1][value] * (len(allowed) > 1 or not architecture.skip_forced)
            seen += [2.0 * (value >> k & 1) - 1 for k in range(len(architecture.qudits[level]))]
        moduli.append(modulus)
        phases.append(phase)
    return torch.stack(moduli), torch.stack(phases)
