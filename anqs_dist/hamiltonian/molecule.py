"""From a geometry to integrals."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.correlation import Correlation
from anqs_dist.chemistry.irreps import clear_forbidden, find_irrep, list_irrep_names, require_reachable
from anqs_dist.chemistry.mole import build_mole
from anqs_dist.chemistry.options import DEFAULT_BASIS, MoleculeOptions
from anqs_dist.chemistry.orbitals import find_natural_orbitals, match_orbitals
from anqs_dist.chemistry.solution import (
    Solution,
    choose_active,
    limit_threads,
    orthogonalize,
    solve_orbitals,
    warn_if_shell_is_split,
)
from anqs_dist.chemistry.space import report_frozen_core
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry
from anqs_dist.hamiltonian.files import add_fci_energy
from anqs_dist.hamiltonian.mean_field import transform_orbitals
from anqs_dist.limits import require_orbitals
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.localisation import find_local_rotation

logger = logging.getLogger(__name__)


def build_integrals(geometry: Geometry, options: MoleculeOptions) -> Integrals:
    """Run Hartree-Fock and return the integrals of the active space, with the reference energies."""
    return build_matched_integrals(geometry, options)[0]


def build_matched_integrals(
    geometry: Geometry,
    options: MoleculeOptions,
    *,
    previous: np.ndarray | None = None,
    guide: Callable[[gto.Mole], Solution] | None = None,
) -> tuple[Integrals, np.ndarray]:
    """As `build_integrals`, for one point of a curve whose orbitals are to vary smoothly.

    Args:
        geometry: The atoms.
        options: The basis, the state, the active space and the kind of orbitals.
        previous: The orbitals returned for a neighbouring point. The new ones take their order and signs.
        guide: Gives the molecule's Hartree-Fock solution and active space, in place of the lowest solution.

    Returns:
        The integrals, and the active orbitals as columns, shape ``(nao, norb)``. Their basis is the
        symmetrically (Löwdin) orthogonalised atomic orbitals, which move with the atoms, so
        ``previous.T @ orbitals`` is the overlap between two points.

    Raises:
        InputError: If the options do not fit the molecule or each other, or ``previous`` has another shape.
    """
    mole, multiplicity = build_mole(geometry, options)
    irrep_names = list_irrep_names(mole.groupname)
    irrep = None if options.irrep is None else find_irrep(options.irrep, irrep_names)
    if irrep is not None and options.orbitals == "local":
        raise InputError("local orbitals belong to no irrep, so --irrep needs other --orbitals")
    require_orbitals(len(choose_active(mole, options)), copies=2.5)
    with limit_threads(mole):
        solution = guide(mole) if guide else solve_orbitals(mole, options)
        integrals, orbitals = _correlate(solution, multiplicity, irrep, options, previous)
    stated = {
        "kind": "geometry",
        "geometry": str(geometry),
        "unit": options.unit or geometry.unit or "angstrom",
    }
    return replace(integrals, source=stated | integrals.source), orbitals


def _correlate(
    solution: Solution,
    multiplicity: int | None,
    irrep: int | None,
    options: MoleculeOptions,
    previous: np.ndarray | None,
) -> tuple[Integrals, np.ndarray]:
    """Rotate the active orbitals to the kind asked for, and return as `build_matched_integrals` does."""
    mole, active = solution.mole, solution.active
    mean_field = solution.make_mean_field()
    irrep_names = list_irrep_names(mole.groupname)
    all_irreps = np.asarray(scf.hf_symm.get_orbsym(mole, solution.coefficients))
    report_frozen_core(options, active)
    warn_if_shell_is_split(solution)
    core = mean_field.mo_coeff[:, : active.start]
    coefficients = mean_field.mo_coeff[:, active]
    irreps = all_irreps[active]
    nelec = (mole.nelec[0] - active.start, mole.nelec[1] - active.start)
    if irrep is not None:
        require_reachable(irrep, irrep_names, irreps.tolist(), nelec)

    correlation = Correlation(mean_field, active)
    is_local = options.orbitals == "local"
    kind, density = correlation.compute_density("canonical" if is_local else options.orbitals)
    if density is not None:
        coefficients, irreps = find_natural_orbitals(coefficients, density, irreps)
    if is_local:
        canonical = transform_orbitals(mean_field, core, coefficients, nelec)
        kind = "local"
        coefficients = coefficients @ find_local_rotation(canonical)
        irreps = np.zeros_like(irreps)
    orbitals = orthogonalize(mole, coefficients)
    if previous is not None:
        if previous.shape != orbitals.shape:
            raise InputError("orbitals can be matched only between the same atoms, basis and active space")
        order, signs = match_orbitals(previous.T @ orbitals)
        coefficients = coefficients[:, order] * signs
        orbitals = orbitals[:, order] * signs
        irreps = irreps[order]

    integrals = transform_orbitals(mean_field, core, coefficients, nelec)
    clear_forbidden(integrals.h1, integrals.eri, irreps.tolist())
    integrals = replace(
        integrals,
        multiplicity=multiplicity,
        orbital_irreps=None if is_local else tuple(irreps.tolist()),
        irrep_names=() if is_local else irrep_names,
        irrep=irrep,
        source={
            "basis": options.basis or DEFAULT_BASIS,
            "charge": mole.charge,
            "cartesian": options.cartesian,
            "point_group": mole.groupname,
            "orbitals": kind,
            "orbitals_chosen": options.orbitals != "auto",
            "frozen_orbitals": active.start,
        },
    )
    scf_irrep = int(np.bitwise_xor.reduce(all_irreps[mean_field.mo_occ == 1]))
    energies = _compute_references(integrals, mean_field, correlation, options, scf_irrep)
    if "fci" in options.references:  # Davidson's method converges slowly on local orbitals.
        basis = replace(integrals, h1=canonical.h1, eri=canonical.eri) if is_local else integrals
        energies |= add_fci_energy(basis).reference_energies
    return replace(integrals, reference_energies=energies), orbitals


def _compute_references(
    integrals: Integrals,
    mean_field: scf.hf.SCF,
    correlation: Correlation,
    options: MoleculeOptions,
    scf_irrep: int,
) -> dict[str, float]:
    """Return the energies of Hartree-Fock and the methods built on it, if it has the wanted irrep."""
    cheap = ("ccsd", "ccsd_t") if correlation.is_cheap else ()
    methods = cheap if options.references == "auto" else options.references
    energies: dict[str, float | None] = {}
    if integrals.irrep not in (None, scf_irrep):
        name = integrals.irrep_names[scf_irrep]
        logger.info("Hartree-Fock has irrep %s, so it and the methods built on it are left out.", name)
    elif mean_field.converged:
        energies["hf"] = float(mean_field.e_tot)
        energies |= {method: correlation.compute_energy(method) for method in methods if method != "fci"}
    return {method: energy for method, energy in energies.items() if energy is not None}
