"""The properties of a run's final state, as text or as JSON values."""

import textwrap
from typing import Any

from anqs_dist.cluster.launch import Cluster
from anqs_dist.properties import observables
from anqs_dist.solver.result import Result


def gather_properties(result: Result, cluster: Cluster, *, leading: int, spins: bool) -> dict[str, Any]:
    """Return JSON values; None for whatever the input cannot give.

    Args:
        result: Holds the state.
        cluster: Where to compute its density matrices.
        leading: How many determinants to list.
        spins: Whether to add the spin correlations, which ``vmc`` always gets.
    """
    hamiltonian = result.hamiltonian
    determinants = [] if result.sampled else result.list_leading_determinants(leading)
    properties: dict[str, Any] = dict.fromkeys(("natural_occupations", "dipole_debye", "dipole_au"))
    if observables.has_spin_orbitals(hamiltonian):
        dm1 = result.make_rdm1(client=cluster)
        properties["natural_occupations"] = observables.compute_natural_occupations(dm1).tolist()
        for unit in ("debye", "au") if observables.has_dipole(hamiltonian) else ():
            properties[f"dipole_{unit}"] = observables.compute_dipole(hamiltonian, dm1, unit=unit).tolist()
    if spins or result.sampled:
        properties["spin_correlations"] = result.compute_spin_correlations(client=cluster).tolist()
    properties["leading_determinants"] = [
        {
            "occupations": each.occupations,
            "coefficient": each.coefficient.real,
            "coefficient_imaginary": each.coefficient.imag,
            "weight": each.weight,
        }
        for each in determinants
    ]
    return properties


def print_properties(properties: dict[str, Any]) -> None:
    """Write what ``gather_properties`` returns to standard output."""
    occupations, dipole = properties["natural_occupations"], properties["dipole_debye"]
    if occupations is not None:
        print("\nNatural occupations")
        print(textwrap.fill(" ".join(f"{each:.5f}" for each in occupations), 80))
        if dipole is None:
            print("\nDipole moment: unknown, as the input holds no dipole integrals")
        else:
            axes = ", ".join(
                f"{axis} {round(part, 5) + 0:.5f}" for axis, part in zip("xyz", dipole, strict=True)
            )
            print(f"\nDipole moment: {sum(part**2 for part in dipole) ** 0.5:.5f} debye ({axes})")
    if correlations := properties.get("spin_correlations"):
        print("\nSpin correlations <S_p . S_q> between the orbitals")
        for line in correlations:
            print(" ".join(f"{round(each, 3) + 0:6.3f}" for each in line))
    if not (rows := properties["leading_determinants"]):
        return
    is_complex = any(row["coefficient_imaginary"] for row in rows)
    legend = "Qubits, from 0" if occupations is None else "Orbitals (2 both, a up, b down, 0 empty)"
    print(f"\nLeading determinants\n{'Weight':>8}  {'Coefficient':>{21 if is_complex else 11}}  {legend}")
    for row in rows:
        imaginary = f"{row['coefficient_imaginary']:+.6f}j" if is_complex else ""
        print(f"{row['weight']:8.6f}  {row['coefficient']:+11.6f}{imaginary}  {row['occupations']}")
