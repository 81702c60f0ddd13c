"""Metropolis chains on the CPU: the compiled twin of ``TorchBackflow.walk``."""

import numpy as np

from anqs_dist.ansatz.backflow.forward import Weights, evaluate_amplitudes
from anqs_dist.ansatz.backflow.moves import Moves, Walk
from anqs_dist.kernels.cpu.packed import flip_bit, mix_word
from anqs_dist.kernels.jit import compile_inner_kernel, compile_kernel
from anqs_dist.kernels.rows import GOLDEN


@compile_kernel
def walk_chains(
    weights: Weights,
    n_particles: int,
    moves: Moves,
    chains: np.ndarray,
    keys: np.ndarray,
    steps: int,
    power: float,
) -> Walk:
    """Advance the chains as ``BackflowWaveFunction.walk`` does, which explains the other arguments.

    Each pass evaluates one trial for every unfinished chain. A move that changes nothing, or breaks the
    symmetry, counts as a step but needs no amplitude: its chain goes straight on to its next move.

    Args:
        weights, n_particles: The network, as for ``evaluate_amplitudes``.
    """
    before = evaluate_amplitudes(weights, n_particles, chains)
    chains, amplitudes = chains.copy(), before.copy()
    tried, accepted = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    trials, owners, thresholds = np.empty_like(chains), np.empty(len(keys), np.int64), np.empty(len(keys))
    while True:
        count = 0
        for chain in range(len(keys)):
            while tried[chain] < steps:
                tried[chain] += 1
                noise = mix_word(keys[chain] + np.uint64(tried[chain]) * GOLDEN)
                if _propose(moves, noise, chains, chain, trials, count):
                    uniform = np.int64(mix_word(noise) >> np.uint64(11)) * 2.0**-53
                    owners[count], thresholds[count] = chain, uniform ** (1 / power) * abs(amplitudes[chain])
                    count += 1
                    break
        if not count:
            return Walk(chains, amplitudes, before, accepted)
        for trial, amplitude in enumerate(evaluate_amplitudes(weights, n_particles, trials[:count])):
            if abs(amplitude) > thresholds[trial]:
                chain = owners[trial]
                amplitudes[chain] = amplitude
                accepted[chain] += 1
                for word in range(chains.shape[1]):
                    chains[chain, word] = trials[trial, word]


@compile_inner_kernel
def _propose(
    moves: Moves, noise: np.uint64, chains: np.ndarray, chain: int, trials: np.ndarray, trial: int
) -> bool:
    """Write a chain's next trial into ``trials[trial]``; tell whether it differs and keeps the irrep."""
    for word in range(chains.shape[1]):
        trials[trial, word] = chains[chain, word]
    move, change, is_new = noise % np.uint64(len(moves.swaps)), 0, False
    for swap in (0, 2):
        i, a = np.int64(moves.swaps[move, swap]), np.int64(moves.swaps[move, swap + 1])
        if _read_bit(chains, chain, i) != _read_bit(chains, chain, a):
            flip_bit(trials, trial, i)
            flip_bit(trials, trial, a)
            change ^= moves.labels[i] ^ moves.labels[a]
            is_new = True
    return is_new and not change


@compile_inner_kernel
def _read_bit(words: np.ndarray, row: int, position: int) -> np.uint64:
    return words[row, position >> 6] >> np.uint64(position & 63) & np.uint64(1)
