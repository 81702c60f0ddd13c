"""From a PySCF mean field, a user's own or ours, to integrals."""

import json
import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, scf

from anqs_dist.errors import InputError
from anqs_dist.limits import require_orbitals
from anqs_dist.orbitals.integrals import Integrals, make_integrals
from anqs_dist.orbitals.mean_field import evaluate_mean_field

logger = logging.getLogger(__name__)

_COULOMB_ONLY = re.compile(r"(?i)(?<!k)jfit|weigend|ahlrichs|demon|coulomb|cfit|dgauss|/j\b")


def integrals_from_pyscf(mean_field: Any) -> Integrals:
    """Return the integrals over a finished mean field's orbitals; see `Hamiltonian.from_pyscf`."""
    if not isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF) or hasattr(mean_field.mol, "lattice_vectors"):
        raise InputError(
            f"expected a molecular RHF, ROHF, UHF or Kohn-Sham object, not {type(mean_field).__name__}"
        )
    if getattr(mean_field, "with_solvent", None) is not None:
        raise InputError(
            "the mean field has a solvent model, whose reaction field is not part of a fixed Hamiltonian; "
            "for the molecule in vacuum, pass mean_field.undo_solvent().run()"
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
    _warn_of_fitting_basis(mean_field)
    integrals = transform_orbitals(mean_field, coefficients[:, :0], coefficients, (up, down))
    source: dict[str, Any] = {"kind": "pyscf", "method": type(mean_field).__name__}
    if (mole := mean_field.mol).natm:
        source |= {"charge": int(mole.atom_charges().sum() - up - down), "cartesian": bool(mole.cart)}
        source |= {"basis": mole.basis} if isinstance(mole.basis, str) and "\n" not in mole.basis else {}
    is_hartree_fock = mean_field.converged and not hasattr(mean_field, "xc")
    is_reference = is_hartree_fock and _has_own_energy(mean_field, integrals, coefficients)
    return replace(
        integrals,
        multiplicity=int(abs(up - down)) + 1,
        reference_energies={"hf": float(mean_field.e_tot)} if is_reference else {},
        source=source,
    )


def _warn_of_fitting_basis(mean_field: Any) -> None:
    """Warn if density fitting uses an auxiliary basis that is made for the Coulomb matrix alone."""
    fitting = getattr(mean_field, "with_df", None)
    chosen = getattr(fitting, "auxbasis", None) or getattr(getattr(fitting, "auxmol", None), "basis", None)
    for name in chosen.values() if isinstance(chosen, dict) else [chosen]:
        if isinstance(name, str) and _COULOMB_ONLY.search(name):
            logger.warning(
                "The fitting basis %s is made for Coulomb terms only, but now fits every integral, which may "
                "cost millihartrees. Use a JKFIT or RI basis, or the mean field's undo_df().",
                name,
            )
            return


def _has_own_energy(mean_field: Any, integrals: Integrals, coefficients: np.ndarray) -> bool:
    """Tell whether the mean field's energy is that of its density under these integrals."""
    density = np.asarray(mean_field.make_rdm1())
    projector = coefficients.T @ mean_field.get_ovlp()
    spins = projector @ (density if density.ndim == 3 else np.array([density / 2] * 2)) @ projector.T
    energy = integrals.core_energy + evaluate_mean_field(integrals, spins)[0]
    if abs(difference := mean_field.e_tot - energy) > 1e-6:
        logger.warning(
            "The mean field's energy holds %.3g Ha that its integrals do not, as from dispersion or another "
            "model. That is left out, and so is hf.",
            difference,
        )
    return bool(abs(difference) <= 1e-6)


def transform_orbitals(
    mean_field: Any, core: np.ndarray, active: np.ndarray, nelec: tuple[int, int]
) -> Integrals:
    """Return the integrals over active orbitals, in the field of a frozen core.

    The core's density D = 2 C C^T acts on the other electrons as the potential V = J[D] - K[D] / 2. So h
    becomes h + V, and the constant is the nuclear repulsion plus tr D (h + V / 2).

    Args:
        mean_field: The PySCF object that supplies the atomic-orbital integrals, density-fitted if it is.
        core: The coefficients C of the doubly occupied, frozen orbitals, shape ``(nao, frozen)``.
        active: Those of the active orbitals, shape ``(nao, norb)``.
        nelec: The active electrons of spin up and of spin down.
    """
    mole = mean_field.mol
    hcore = np.asarray(mean_field.get_hcore())
    if hcore.ndim != 2:
        raise InputError("the mean field's core Hamiltonian depends on spin, which is not supported")
    core_density = 2 * core @ core.T
    field = np.zeros_like(hcore)
    if core.size:
        coulomb, exchange = mean_field.get_jk(mole, core_density)
        field = coulomb - exchange / 2
    if hasattr(getattr(mean_field, "with_df", None), "ao2mo"):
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
    molecule = {"atom": mole._atom, "basis": mole._basis, "ecp": mole._ecp, "cart": bool(mole.cart)}
    return replace(
        integrals,
        dipole=active.T @ dipole @ active,
        core_dipole=core_dipole,
        orbitals=np.array(active),
        core_orbitals=np.array(core),
        molecule=json.loads(json.dumps(molecule, default=lambda array: array.tolist())),
    )
