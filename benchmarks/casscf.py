"""CASSCF on N2/cc-pVDZ with FCISolver, beside PySCF's own solver.

Run as ``python benchmarks/casscf.py [ELECTRONS,ORBITALS,SAMPLES ...]``.
"""

import argparse
import time

from pyscf import gto, mcscf, scf

from anqs_dist import FCISolver

# The last space has more determinants than samples.
CASES = ["6,6,10000", "10,8,10000", "10,12,10000"]


def run_casscf(mean_field: scf.hf.SCF, electrons: int, orbitals: int, solver: FCISolver | None) -> tuple:
    casscf, cycles = mcscf.CASSCF(mean_field, orbitals, electrons), []
    casscf.fcisolver = solver or casscf.fcisolver
    casscf.callback = lambda state: cycles.append(state["imacro"])
    began = time.perf_counter()
    casscf.kernel()
    ending = "converged" if casscf.converged else "NOT converged"
    return (
        casscf,
        f"{casscf.e_tot:.8f} Ha, {ending} in {cycles[-1]} iterations, {time.perf_counter() - began:.1f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--no-symmetry", action="store_true")
    arguments = parser.parse_args()
    molecule = gto.M(
        atom="N 0 0 0; N 0 0 1.0977", basis="cc-pvdz", symmetry=not arguments.no_symmetry, verbose=0
    )
    mean_field = scf.RHF(molecule).run()
    for case in arguments.cases:
        electrons, orbitals, samples = map(int, case.split(","))
        solver = FCISolver(samples=samples, threads=arguments.threads)
        print(f"({electrons}e, {orbitals}o), {samples:,} samples")
        ours, summary = run_casscf(mean_field, electrons, orbitals, solver)
        print(
            f"  FCISolver   {summary}; {len(ours.ci):,} determinants, trainings: {solver.n_trainings}",
            flush=True,
        )
        theirs, summary = run_casscf(mean_field, electrons, orbitals, None)
        print(f"  PySCF       {summary}\n  Difference  {ours.e_tot - theirs.e_tot:.1e} Ha", flush=True)


if __name__ == "__main__":
    main()
