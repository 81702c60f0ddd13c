"""Time the four searches for coupled pairs against batch size and molecule size, and plot them.

Run as ``OMP_NUM_THREADS=1 python benchmarks/searches.py``. A time is the CPU seconds to index a batch and
find its diagonal, its coupled pairs and their elements. Batches imitate a trained network's: they are drawn
without replacement from a coupled-cluster-like state with first-order amplitudes. A case expected to take
longer than the cap is left out.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from anqs_dist.bits import pack_integers
from anqs_dist.inputs import load_hamiltonian
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.paper import choose_search
from anqs_dist.kernels.rows import unique_rows
from anqs_dist.kernels.select import Searches

MOLECULES = {
    "Li2O": "Li 0 0 -1.51903; O 0 0 0; Li 0 0 1.51903",
    "Li2S": "Li 0 0 -2.0; S 0 0 0; Li 0 0 2.0",
    "Li2Se": "Li 0 0 -2.1; Se 0 0 0; Li 0 0 2.1",
    "Li2Te": "Li 0 0 -2.25; Te 0 0 0; Li 0 0 2.25",
    "BeI2": "I 0 0 -2.13; Be 0 0 0; I 0 0 2.13",
}
SWEPT, SIZES, COMMON_SIZE = ("Li2O", "Li2Te"), (300, 1000, 3000, 10_000, 30_000, 100_000), 10_000
STYLES = {"terms": "C0o-", "batch": "C1s-", "trie": "C2^-", "strings": "kD-"}


def draw_batch(hamiltonian, search, size):
    """Return determinants in the order in which sampling without replacement would find them."""
    reference = pack_integers([hamiltonian.sector.reference], hamiltonian.n_qubits)
    _, excited, elements = map(np.concatenate, zip(*search.iterate_couplings(reference), strict=True))
    gaps = Searches(hamiltonian, CpuDevice()).get("strings").diagonal(np.vstack([reference, excited]))
    amplitudes = np.abs(elements) / np.maximum(gaps[1:] - gaps[0], 0.2)
    strongest = np.argsort(-amplitudes)
    moves, amplitudes = (excited ^ reference)[strongest], amplitudes[strongest]

    flips, weights = np.vstack([0 * reference, moves]), np.append(1.0, amplitudes)
    for _ in range(2):
        seeds = np.argsort(-weights)[:2000]
        first, second = np.nonzero(~(flips[seeds, None] & moves[:500]).any(axis=2))
        products = np.append(weights, weights[seeds[first]] * amplitudes[second])
        flips, positions = unique_rows(np.vstack([flips, flips[seeds[first]] ^ moves[second]]), np)
        weights = np.zeros(len(flips))
        np.maximum.at(weights, positions, products)
    scores = 2 * np.log(weights) + np.random.default_rng(0).gumbel(size=len(weights))
    return flips[np.argsort(-scores)[:size]] ^ reference


def time_search(search, determinants):
    """Return the best time of up to three runs, and the number of pairs above rounding noise."""
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 0.5:
        start = time.process_time()
        search.diagonal(determinants)
        chunks = list(search.pairs(search.index(determinants), Share()))
        seconds.append(time.process_time() - start)
    return min(seconds), sum(int((np.abs(pairs.values) > 1e-9).sum()) for pairs in chunks)


def measure(cap):
    """Return the seconds by molecule, search and size; and each molecule's qubits."""
    seconds, qubits = {}, {}
    for molecule, geometry in MOLECULES.items():
        hamiltonian = load_hamiltonian(geometry, orbitals="canonical", references=())
        searches = {name: Searches(hamiltonian, CpuDevice()).get(name) for name in STYLES}
        sizes = SIZES if molecule in SWEPT else (1000, COMMON_SIZE)
        batch, qubits[molecule] = draw_batch(hamiltonian, searches["terms"], max(sizes)), hamiltonian.n_qubits
        print(f"{molecule}: {hamiltonian.n_qubits} qubits, {len(hamiltonian.paulis.xy):,} flips")
        per_determinant = dict.fromkeys(searches, 0.0)
        for size in sizes:
            cells, counts = [], set()
            for name, search in searches.items():
                if per_determinant[name] * size <= cap:
                    taken, n_pairs = time_search(search, batch[:size])
                    seconds[molecule, name, size], per_determinant[name] = taken, taken / size
                    cells.append(f"{name} {taken:.3g} s")
                    counts.add(n_pairs)
            if len(counts) != 1:
                raise RuntimeError(f"the searches found different numbers of pairs: {counts}")
            choice = choose_search(hamiltonian.paulis, size)
            print(
                f"  {size:>7,}: {counts.pop():>10,} pairs; {', '.join(cells)}; auto on Pauli terms: {choice}"
            )
    return seconds, qubits


def plot(seconds, qubits, path):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    *by_size, by_molecule = figure.subplots(1, 3, sharey=True)
    for name, style in STYLES.items():
        for axes, molecule in zip(by_size, SWEPT, strict=True):
            times = [seconds.get((molecule, name, size), np.nan) for size in SIZES]
            axes.loglog(SIZES, times, style, label=name, markersize=4)
            axes.set(title=f"{molecule}, {qubits[molecule]} qubits", xlabel="determinants in the batch")
        times = [seconds.get((molecule, name, COMMON_SIZE), np.nan) for molecule in qubits]
        by_molecule.semilogy(list(qubits.values()), times, style, markersize=4)
    by_molecule.set(title=f"{COMMON_SIZE:,} determinants", xlabel="qubits")
    by_molecule.set_xticks(list(qubits.values()), [f"{n}\n{name}" for name, n in qubits.items()], fontsize=7)
    by_size[0].set_ylabel("CPU seconds, one thread")
    by_size[0].legend(title="--pairs")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cap", type=float, default=8.0, help="seconds that one case may be expected to take"
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/img/searches.png")
    options = parser.parse_args()
    plot(*measure(options.cap), options.out)


if __name__ == "__main__":
    main()
