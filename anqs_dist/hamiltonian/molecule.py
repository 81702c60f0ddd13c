"""From a geometry, or from a user's own PySCF mean field, to integrals."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, gto, lib, scf, symm
from pyscf.data.elements import chemcore

from anqs_dist.chemistry.correlation import Correlation
from anqs_dist.chemistry.irreps import clear_forbidden, find_irrep, require_reachable
from anqs_dist.chemistry.mole import build_mole
from anqs_dist.chemistry.options import DEFAULT_BASIS, MoleculeOptions
from anqs_dist.chemistry.orbitals import find_natural_orbitals, match_orbitals, standardize_orbitals
from anqs_dist.chemistry.scf import solve_scf
from anqs_dist.chemistry.space import choose_active_orbitals
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals
from anqs_dist.hamiltonian.restriction import add_fci_energy
from anqs_dist.limits import require_orbitals

logger = logging.getLogger(__name__)

_REPRODUCIBLE_ORBITALS = 64


def build_integrals(geometry: Geometry, options: MoleculeOptions) -> Integrals:
    """Run Hartree-Fock and return the integrals of the active space, with the reference energies."""
    return build_matched_integrals(geometry, options)[0]


def build_matched_integrals(
    geometry: Geometry, options: MoleculeOptions, *, previous: np.ndarray | None = None
) -> tuple[Integrals, np.ndarray]:
    """As `build_integrals`, but return the active orbitals too, and match them to ``previous`` ones.

    Orbitals are columns over the symmetrically orthogonalised atomic orbitals, which move with the atoms,
    so ``previous.T @ orbitals`` is the overlap between two points of a curve. Given the orbitals of a
    neighbouring point, the new ones take their order and signs.
    """
    mole, multiplicity = build_mole(geometry, options)
    # On several threads PySCF's sums come out in varying order, and training would amplify the last digits.
    with lib.with_omp_threads(1 if mole.nao <= _REPRODUCIBLE_ORBITALS else None):
        return _solve_molecule(mole, multiplicity, geometry, options, previous)


def _solve_molecule(
    mole: gto.Mole,
    multiplicity: int | None,
    geometry: Geometry,
    options: MoleculeOptions,
    previous: np.ndarray | None,
) -> tuple[Integrals, np.ndarray]:
    numbers = symm.param.IRREP_ID_TABLE[mole.groupname]
    irrep_names = tuple(sorted(numbers, key=numbers.get))
    irrep = None if options.irrep is None else find_irrep(options.irrep, irrep_names)
    core = chemcore(mole) if options.frozen_core is True else None
    require_orbitals(
        len(choose_active_orbitals(options, mole.nelec, mole.nao, chemical_core=core)), copies=2.5
    )

    mean_field = solve_scf(mole)
    all_irreps = _sort_mean_field(mean_field)
    # There may be fewer orbitals than basis functions, if those are nearly linearly dependent.
    active = choose_active_orbitals(options, mole.nelec, len(all_irreps), chemical_core=core)
    _warn_if_shell_is_split(mean_field, active)
    coefficients, irreps = mean_field.mo_coeff[:, active], all_irreps[active]
    nelec = (mole.nelec[0] - active.start, mole.nelec[1] - active.start)
    if irrep is not None:
        require_reachable(irrep, irrep_names, irreps.tolist(), nelec)

    correlation = Correlation(mean_field, active)
    kind, density = correlation.compute_density(options.orbitals)
    if density is not None:
        coefficients, irreps = find_natural_orbitals(coefficients, density, irreps)
    values, vectors = np.linalg.eigh(mean_field.get_ovlp())
    orbitals = (vectors * np.sqrt(values.clip(0))) @ vectors.T @ coefficients
    if previous is not None:
        if previous.shape != orbitals.shape:
            raise InputError("orbitals can be matched only between the same atoms, basis and active space")
        order, signs = match_orbitals(previous.T @ orbitals)
        coefficients, orbitals, irreps = (
            coefficients[:, order] * signs,
            orbitals[:, order] * signs,
            irreps[order],
        )

    integrals = _transform(mean_field, mean_field.mo_coeff[:, : active.start], coefficients, nelec)
    clear_forbidden(integrals.h1, integrals.eri, irreps.tolist())
    integrals = replace(
        integrals,
        multiplicity=multiplicity,
        orbital_irreps=tuple(irreps.tolist()),
        irrep_names=irrep_names,
        irrep=irrep,
        source={
            "kind": "geometry",
            "geometry": str(geometry),
            "unit": options.unit or geometry.unit or "angstrom",
            "basis": options.basis or DEFAULT_BASIS,
            "charge": mole.charge,
            "point_group": mole.groupname,
            "orbitals": kind,
            "frozen_orbitals": active.start,
        },
    )
    scf_irrep = int(np.bitwise_xor.reduce(all_irreps[mean_field.mo_occ == 1]))
    energies = _compute_references(integrals, mean_field, correlation, options, scf_irrep)
    integrals = replace(integrals, reference_energies=energies)
    return (add_fci_energy(integrals) if "fci" in options.references else integrals), orbitals


def integrals_from_pyscf(mean_field: Any) -> Integrals:
    """Return the integrals over a finished mean field's own orbitals; of UHF, the spin-up ones."""
    if not isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF) or hasattr(mean_field.mol, "lattice_vectors"):
        raise InputError(
            f"expected a molecular RHF, ROHF, UHF or Kohn-Sham object, not {type(mean_field).__name__}"
        )
    if mean_field.mo_coeff is None:
        raise InputError("the mean field has no orbitals yet; call its run() or kernel() first")
    if not mean_field.converged:
        logger.warning("The mean field has not converged; its orbitals are used as they are.")
    unrestricted = isinstance(mean_field, scf.uhf.UHF)
    coefficients = np.asarray(mean_field.mo_coeff[0] if unrestricted else mean_field.mo_coeff)
    if np.iscomplexobj(coefficients):
        raise InputError("the mean field's orbitals are complex, and only real orbitals are supported")
    require_orbitals(coefficients.shape[1], copies=2.5)
    up, down = getattr(mean_field, "nelec", mean_field.mol.nelec)
    is_hartree_fock = mean_field.converged and not hasattr(mean_field, "xc")
    return replace(
        _transform(mean_field, coefficients[:, :0], coefficients, (up, down)),
        multiplicity=int(abs(up - down)) + 1,
        reference_energies={"hf": float(mean_field.e_tot)} if is_hartree_fock else {},
        source={"kind": "pyscf", "method": type(mean_field).__name__},
    )


def _sort_mean_field(mean_field: scf.hf.SCF) -> np.ndarray:
    """Order the orbitals by occupation and then energy, in place, and return their irreps."""
    mole, energies = mean_field.mol, np.asarray(mean_field.mo_energy)
    irreps = np.asarray(scf.hf_symm.get_orbsym(mole, mean_field.mo_coeff))
    keys = energies - (np.ptp(energies) + 1) * mean_field.mo_occ
    mean_field.mo_coeff, order = standardize_orbitals(mean_field.mo_coeff, keys, irreps, tolerance=1e-8)
    mean_field.mo_energy, mean_field.mo_occ = energies[order], mean_field.mo_occ[order]
    return irreps[order]


def _warn_if_shell_is_split(mean_field: scf.hf.SCF, active: range) -> None:
    energies = mean_field.mo_energy
    for edge in (active.start, active.stop):
        if 0 < edge < len(energies) and abs(energies[edge] - energies[edge - 1]) < 1e-6:
            logger.warning("The active space separates the degenerate orbitals %d and %d.", edge, edge + 1)


def _transform(mean_field: Any, core: np.ndarray, active: np.ndarray, nelec: tuple[int, int]) -> Integrals:
    """Return the integrals over the ``active`` orbitals, in the field of doubly occupied ``core`` ones."""
    mole, hcore = mean_field.mol, np.asarray(mean_field.get_hcore())
    if hcore.ndim != 2:
        raise InputError("the mean field's core Hamiltonian depends on spin, which is not supported")
    core_density, field = 2 * core @ core.T, np.zeros_like(hcore)
    if core.size:
        coulomb, exchange = mean_field.get_jk(mole, core_density)
        field = coulomb - exchange / 2
    if getattr(mean_field, "with_df", None) is not None:
        eri = mean_field.with_df.ao2mo(active)
    else:
        eri = ao2mo.full(mole if mean_field._eri is None else mean_field._eri, active)
    core_energy = mean_field.energy_nuc() + np.vdot(core_density, hcore + field / 2)
    integrals = make_integrals(active.T @ (hcore + field) @ active, eri, nelec, core_energy)
    if not mole.natm or mole.nao != len(active):  # a model Hamiltonian has no positions
        return integrals
    with mole.with_common_origin((0, 0, 0)):
        dipole = -mole.intor_symmetric("int1e_r")
    core_dipole = mole.atom_charges() @ mole.atom_coords() + np.tensordot(dipole, core_density)
    return replace(integrals, dipole=active.T @ dipole @ active, core_dipole=core_dipole)


def _compute_references(
    integrals: Integrals,
    mean_field: scf.hf.SCF,
    correlation: Correlation,
    options: MoleculeOptions,
    scf_irrep: int,
) -> dict[str, float]:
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
