"""From a geometry and options to PySCF's description of the molecule."""

import logging

import numpy as np
from pyscf import gto
from pyscf.data import radii

from anqs_dist.chemistry.basis import load_basis
from anqs_dist.chemistry.options import DEFAULT_BASIS, MoleculeOptions
from anqs_dist.chemistry.space import choose_electrons
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import BOHR, Geometry, require_separated_atoms
from anqs_dist.limits import MAX_BASIS_FUNCTIONS, measure_available_memory

logger = logging.getLogger(__name__)

# PySCF reduces every other point group to an abelian one by itself.
_ABELIAN_SUBGROUPS = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
_ROUNDING = 1e-4  # angstrom
_HALF_H2_BOND = 0.375  # angstrom; hydrogen's covalent radius is too small for its bonds to itself
_BOND_STRETCH = 1.35  # the longest bond, in sums of covalent radii


def build_mole(geometry: Geometry, options: MoleculeOptions) -> tuple[gto.Mole, int | None]:
    """Return the molecule, in the user's frame and with abelian symmetry, and the multiplicity wanted."""
    require_separated_atoms(geometry, options.unit)
    shells, potentials = load_basis(options.basis or DEFAULT_BASIS, set(geometry.symbols))
    mole = gto.Mole(
        atom=list(
            zip(geometry.symbols, _straighten(np.array(geometry.to_angstrom(options.unit))), strict=True)
        ),
        basis=shells,
        ecp=potentials,
        spin=None,
        verbose=0,
        max_memory=measure_available_memory() / 2e6,
    ).build(dump_input=False, parse_arg=False)
    if mole.nao > MAX_BASIS_FUNCTIONS:
        raise InputError(f"{mole.nao} basis functions are past the limit of {MAX_BASIS_FUNCTIONS}")
    if (options.unit or geometry.unit) is None:
        _warn_if_unbonded(geometry)
    for symbol, (n_replaced, _) in potentials.items():
        logger.info("A core potential stands in for %d electrons of %s.", n_replaced, symbol)

    neutral = int(mole.nelectron)
    charge = geometry.charge if options.charge is None else options.charge
    total = neutral - (charge or 0)
    if total < 1:
        raise InputError(f"charge {charge} leaves no electrons: the neutral molecule has {neutral}")
    stated_multiplicity = geometry.multiplicity if (charge or 0) == (geometry.charge or 0) else None
    nelec, multiplicity = choose_electrons(options, total, stated_multiplicity, mole.nao)
    if sum(nelec) != total and options.charge is not None:
        raise InputError(f"charge {charge} means {total} electrons, but --electrons gives {sum(nelec)}")
    if not sum(nelec):
        raise InputError("a molecule needs at least one electron")
    mole.charge, mole.spin = neutral - sum(nelec), abs(nelec[0] - nelec[1])
    if options.charge is None and geometry.charge:
        logger.warning("Taking charge %d from the file; --charge overrides it.", geometry.charge)
    if options.multiplicity is None and multiplicity == stated_multiplicity == mole.spin + 1 > 2:
        logger.warning("Taking multiplicity %d from the file; --multiplicity overrides it.", multiplicity)
    return _add_symmetry(mole), multiplicity


def _straighten(positions: np.ndarray) -> np.ndarray:
    """Put atoms that only rounding keeps off a line onto it. The energy changes in second order."""
    centre = positions.mean(axis=0)
    axis = np.linalg.svd(positions - centre, full_matrices=False)[2][0]
    on_line = centre + np.outer((positions - centre) @ axis, axis)
    return on_line if 1e-12 < np.abs(on_line - positions).max() < _ROUNDING else positions


def _add_symmetry(mole: gto.Mole) -> gto.Mole:
    try:
        symmetric = mole.copy().build(dump_input=False, parse_arg=False, symmetry=True)
        if subgroup := _ABELIAN_SUBGROUPS.get(symmetric.groupname):
            symmetric.build(dump_input=False, parse_arg=False, symmetry_subgroup=subgroup)
    except (RuntimeError, LookupError, ValueError):
        logger.warning("The geometry is nearly, but not quite, symmetric; going on without its point group.")
        return mole.build(dump_input=False, parse_arg=False, symmetry="C1")
    return symmetric


def _warn_if_unbonded(geometry: Geometry) -> None:
    if len(geometry.symbols) == 1:
        return
    positions = np.array(geometry.coordinates)
    sizes = BOHR * radii.COVALENT.take([gto.charge(symbol) for symbol in geometry.symbols], mode="clip")
    sizes = np.maximum(sizes, _HALF_H2_BOND)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(distances, np.inf)
    if (distances > _BOND_STRETCH * np.add.outer(sizes, sizes)).all():
        logger.warning(
            "No two atoms are within bonding distance (the nearest are %.3g angstrom apart). If the "
            "coordinates are in bohr, give --unit bohr; --unit angstrom silences this.",
            distances.min(),
        )
