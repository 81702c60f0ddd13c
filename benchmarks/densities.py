"""The time that density matrices take on large states, and the energy that they give back.

Run as ``python benchmarks/densities.py``; it uses one thread. Each state is a selected CI, grown from
the reference determinant by first-order coefficients and never diagonalised: only its shape matters here.
"""

import argparse
import time

import numpy as np

from anqs_dist import Hamiltonian, load_hamiltonian, local_energies
from anqs_dist.bits import pack_integers
from anqs_dist.cluster.coordination import describe_cluster, start_workers
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.sci.subspace import SubspaceSolver
from anqs_dist.parallel.worker import start_worker
from anqs_dist.properties.densities import DensityMatrices

MOLECULES = {
    "C2": ("C 0 0 0; C 0 0 1.24253", "cc-pvdz"),
    "BeI2": ("Be 0 0 0; I 0 0 2.13; I 0 0 -2.13", "sto-3g"),
}


def measure_energy(hamiltonian: Hamiltonian, determinants: np.ndarray, coefficients: np.ndarray) -> float:
    return float(coefficients**2 @ local_energies(hamiltonian, determinants, coefficients).real)


def grow_state(hamiltonian: Hamiltonian, size: int) -> CIExpansion:
    determinants, coefficients = (
        pack_integers([hamiltonian.sector.reference], hamiltonian.n_qubits),
        np.ones(1),
    )
    spaces = SubspaceSolver(start_worker(hamiltonian, "strings", "cpu", 1), hamiltonian.sector, SpinControl())
    for target in (size // 1000, size // 30, size):
        state = CIExpansion(
            determinants, coefficients, measure_energy(hamiltonian, determinants, coefficients), None
        )
        best = spaces.select(state, target - len(determinants)).best
        determinants = np.concatenate([determinants, best.determinants])
        coefficients = np.concatenate([coefficients, best.coefficients])
        coefficients /= np.linalg.norm(coefficients)
    return CIExpansion(
        determinants, coefficients, measure_energy(hamiltonian, determinants, coefficients), None
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--determinants", type=int, default=1_000_000)
    parser.add_argument("--molecule", choices=MOLECULES, action="append")
    arguments = parser.parse_args()
    for name in arguments.molecule or MOLECULES:
        geometry, basis = MOLECULES[name]
        hamiltonian = load_hamiltonian(geometry, basis=basis, references="none")
        state, integrals = grow_state(hamiltonian, arguments.determinants), hamiltonian.integrals
        seconds = []
        with start_workers(describe_cluster(None, "cpu", 1)) as coordinator:
            few = (state.determinants[:9], state.coefficients[:9])
            DensityMatrices.on_coordinator(coordinator, *few, integrals.norb).make_rdm12()  # Compile.
            for method in (DensityMatrices.make_rdm1s, DensityMatrices.make_rdm12):
                began = time.process_time()
                matrices = method(DensityMatrices.on_coordinator(coordinator, *state.terms, integrals.norb))
                seconds.append(time.process_time() - began)
        energy = (
            integrals.core_energy
            + np.vdot(integrals.h1, matrices[0])
            + np.vdot(integrals.eri, matrices[1]) / 2
        )
        print(
            f"{name}, {hamiltonian.n_qubits} qubits, {len(state.determinants):,} determinants: one-particle "
            f"{seconds[0]:.1f} s, both {seconds[1]:.1f} s; energy off by {energy - state.energy:.0e} Ha",
            flush=True,
        )


if __name__ == "__main__":
    main()
