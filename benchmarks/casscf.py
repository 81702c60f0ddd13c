"""CASSCF, its gradients and NEVPT2 with FCISolver, beside PySCF's own solver held to singlets.

Run as ``python benchmarks/casscf.py [MOLECULE,ELECTRONS,ORBITALS,ROOTS,METHOD,DETERMINANTS ...]``.
It prints the largest differences over roots and atoms. Several roots are averaged with equal weights.
"""

import argparse
import time
from math import comb
from typing import NamedTuple

import numpy as np
from pyscf import gto, mcscf, mrpt, scf

from anqs_dist import FCISolver

# Each with its basis, and the point group that keeps both solvers on the same orbitals.
MOLECULES = {
    "H2O": ("O 0 0 0.117; H 0 0.757 -0.467; H 0 -0.757 -0.467", "6-31g", "C2v"),
    "N2": ("N 0 0 0; N 0 0 1.0977", "cc-pvdz", "D2h"),
}
CASES = [
    "H2O,8,6,3,sci,10000",
    "N2,6,6,3,anqs,10000",
    "H2O,8,10,3,sci,3000",
    "N2,10,10,1,anqs,2000",
]


class Outcome(NamedTuple):
    energies: np.ndarray
    gradient: np.ndarray
    last_root_gradient: np.ndarray
    nevpt2: np.ndarray
    summary: str


def run_workflow(mean_field: scf.hf.SCF, electrons: int, orbitals: int, roots: int, own: dict) -> Outcome:
    """Run everything with ``FCISolver(**own)``, or with PySCF's solver if ``own`` is empty."""

    def prepare(kind: type) -> mcscf.casci.CASBase:
        calculation = kind(mean_field, orbitals, electrons)
        calculation.fcisolver = FCISolver(**own) if own else calculation.fcisolver.set(conv_tol=1e-12)
        calculation.fcisolver.wfnsym = 0
        return calculation if own else calculation.fix_spin_(shift=0.5, ss=0)

    casscf, cycles, began = prepare(mcscf.CASSCF), [], time.process_time()
    if roots > 1:
        casscf.state_average_([1 / roots] * roots)
    casscf.run(conv_tol=1e-10, max_cycle_macro=100, callback=lambda state: cycles.append(state["imacro"]))
    ending = "converged" if casscf.converged else "NOT converged"
    kept = np.count_nonzero(sum(map(abs, casscf.ci)) if roots > 1 else casscf.ci)
    summary = (
        f"{casscf.e_tot:.8f} Ha, {ending} in {cycles[-1]} iterations and {time.process_time() - began:.0f} s"
    )
    summary += f", {kept:,} determinants" + (f", searches: {casscf.fcisolver.n_trainings}" if own else "")
    gradient = casscf.nuc_grad_method().kernel()
    last = casscf.nuc_grad_method().kernel(state=roots - 1) if roots > 1 else gradient
    # PySCF's NEVPT2 takes no average, but the roots of a CASCI in its orbitals.
    casci = prepare(mcscf.CASCI)
    casci.fcisolver.nroots = roots
    energies = np.atleast_1d(casci.kernel(casscf.mo_coeff)[0])
    corrections = [mrpt.NEVPT(casci, root=root).kernel() for root in range(roots)]
    states = np.array(casscf.e_states if roots > 1 else [casscf.e_tot])
    return Outcome(states, gradient, last, energies + corrections, summary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    for case in arguments.cases:
        name, *counts, method, size = case.split(",")
        (atom, basis, group), (electrons, orbitals, roots) = MOLECULES[name], map(int, counts)
        mean_field = scf.RHF(gto.M(atom=atom, basis=basis, symmetry=group, verbose=0)).run(conv_tol=1e-12)
        own = {"method": method, "threads": arguments.threads}
        own["determinants" if method == "sci" else "samples"] = int(size)
        print(f"{case}: {comb(orbitals, electrons // 2) ** 2:,} determinants in all irreps", flush=True)
        ours, theirs = (run_workflow(mean_field, electrons, orbitals, roots, each) for each in (own, {}))
        print(f"  FCISolver  {ours.summary}\n  PySCF      {theirs.summary}")
        for field in Outcome._fields[:-1]:
            print(f"  {field:<20} {abs(getattr(ours, field) - getattr(theirs, field)).max():.1e}", flush=True)


if __name__ == "__main__":
    main()
