"""Time the Jordan-Wigner transform against OpenFermion's, and measure its memory on BeI2.

Run as ``OMP_NUM_THREADS=1 python benchmarks/jordan_wigner.py``. Times are CPU seconds, from integrals
to Pauli terms.
"""

import resource
import time

import numpy as np
import openfermion
from openfermion.chem.molecular_data import spinorb_from_spatial

from anqs_dist.hamiltonian.pauli import add_tables, tabulate_terms
from anqs_dist.hamiltonian.qubits.jordan_wigner import transform_integrals
from anqs_dist.inputs import load_hamiltonian

MOLECULES = {"Li2O": "Li 0 0 -1.51903; O 0 0 0; Li 0 0 1.51903", "BeI2": "I 0 0 -2.13; Be 0 0 0; I 0 0 2.13"}


def time_best(function, argument, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(argument)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def load_integrals(name):
    return load_hamiltonian(MOLECULES[name], orbitals="canonical", references=()).integrals


def main():
    integrals = load_integrals("Li2O")
    ours, table = time_best(transform_integrals, integrals, 3)
    one_body, two_body = spinorb_from_spatial(integrals.h1, integrals.eri.transpose(0, 2, 3, 1))
    operator = openfermion.InteractionOperator(integrals.core_energy, one_body, two_body / 2)
    theirs, qubits = time_best(openfermion.jordan_wigner, operator, 3)
    difference = add_tables([table, tabulate_terms((-qubits).terms, table.n_qubits)]).coefficients
    print(
        f"Li2O: {len(table.yz):,} terms in {ours:.4f} s; OpenFermion {openfermion.__version__}: "
        f"{len(qubits.terms):,} in {theirs:.2f} s, {theirs / ours:.0f} times as long; "
        f"largest difference {np.abs(difference).max(initial=0):.1e}"
    )

    seconds, table = time_best(transform_integrals, load_integrals("BeI2"), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(
        f"BeI2: {len(table.yz):,} terms in {len(table.xy):,} groups, {seconds:.2f} s; "
        f"peak of the whole process, Hartree-Fock included, {peak / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    main()
