"""From a geometry and options to PySCF's description of the molecule."""

import logging

import numpy as np
from pyscf import gto
from pyscf.data import radii

from anqs_dist.chemistry.basis import load_basis
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.space import choose_electrons
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import BOHR, GHOST, Geometry, require_separated_atoms
from anqs_dist.limits import MAX_BASIS_FUNCTIONS, measure_available_memory

logger = logging.getLogger(__name__)

# PySCF reduces every other point group to an abelian one by itself.
_ABELIAN_SUBGROUPS = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
_ROUNDING = 1e-4  # angstrom; atoms this near to a line are taken as collinear
# Half the bonds of H2 and F2 in angstrom, by atomic number. Their covalent radii are too small.
_HALF_BONDS = {1: 0.375, 9: 0.71}
# Bond lengths, as multiples of the sum of the two covalent radii.
_ORDINARY_BOND = 1.15
_LONGEST_BOND = 1.35


def build_mole(
    geometry: Geometry, options: MoleculeOptions, *, quiet: bool = False
) -> tuple[gto.Mole, int | None]:
    """Build PySCF's molecule, on the input's axes and with an abelian point group.

    Args:
        geometry: The atoms, with any charge, multiplicity and unit that the input states.
        options: The basis, and any charge, multiplicity, electrons and unit, which override the input's. The
            input's multiplicity is dropped if they change the number of electrons.
        quiet: Whether to omit the notes on which charge, multiplicity and unit were taken.

    Returns:
        The molecule, and the wanted multiplicity 2S + 1, which is None if any total spin will do.

    Raises:
        InputError: If atoms overlap, the basis is unusable or too large, or the charge, the multiplicity and
            the electrons contradict each other.
    """
    if options.encoding is not None:
        raise InputError("--encoding cannot apply to a geometry; leave it out")
    if all(symbol.startswith(GHOST) for symbol in geometry.symbols):
        raise InputError("the geometry has only ghost atoms")
    require_separated_atoms(geometry, options.unit)
    shells, potentials = load_basis(options, set(geometry.symbols))
    mole = gto.Mole(
        atom=list(
            zip(geometry.symbols, _straighten(np.array(geometry.to_angstrom(options.unit))), strict=True)
        ),
        basis=shells,
        ecp=potentials,
        cart=options.cartesian,
        spin=None,
        verbose=0,
        max_memory=measure_available_memory() / 2e6,
    ).build(dump_input=False, parse_arg=False)
    if mole.nao > MAX_BASIS_FUNCTIONS:
        raise InputError(f"{mole.nao} basis functions are past the limit of {MAX_BASIS_FUNCTIONS}")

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
    if not quiet:
        _report_choices(mole, geometry, options, stated_multiplicity)
    return _add_symmetry(mole), multiplicity


def move_atoms(mole: gto.Mole, positions: np.ndarray) -> gto.Mole:
    """Return the same molecule at other positions, shape ``(n_atoms, 3)`` in bohr."""
    atoms = [(symbol, position) for (symbol, _), position in zip(mole.atom, BOHR * positions, strict=True)]
    kept = {name: getattr(mole, name) for name in ("basis", "ecp", "cart", "charge", "spin", "max_memory")}
    return _add_symmetry(gto.M(atom=atoms, verbose=0, dump_input=False, parse_arg=False, **kept))


def _report_choices(mole: gto.Mole, geometry: Geometry, options: MoleculeOptions, stated: int | None) -> None:
    """Log the settings taken from the input, and warn of those that it only hints at."""
    for symbol, (n_replaced, _) in mole.ecp.items():
        logger.info("A core potential stands in for %d electrons of %s.", n_replaced, symbol)
    if options.charge is None and geometry.charge:
        logger.warning("Taking charge %d from the file; --charge overrides it.", geometry.charge)
    if options.multiplicity is None and stated == mole.spin + 1 > 2:
        logger.warning("Taking multiplicity %d from the file; --multiplicity overrides it.", stated)
    if options.unit is None and geometry.unit == "bohr":
        logger.info("The input's coordinates are in bohr; --unit overrides that.")
    taken = {"charge": mole.charge, "multiplicity": mole.spin + 1, "unit": "angstrom"}
    for setting, line in geometry.doubts:
        if getattr(options, setting) is None and (setting == "unit" or options.electrons is None):
            logger.warning(
                "%r may give the %s, but is not understood. Taking %s; --%s settles it.",
                line,
                setting,
                taken[setting],
                setting,
            )
    if (options.unit or geometry.unit) is None and _looks_like_bohr(geometry):
        logger.warning(
            "No two atoms are within bonding distance, but in bohr they would make an ordinary molecule. If "
            "the coordinates are in bohr, give --unit bohr; --unit angstrom silences this."
        )


def _straighten(positions: np.ndarray) -> np.ndarray:
    """Project atoms that are collinear but for rounding onto their principal axis, to keep their symmetry.

    By symmetry a linear molecule's energy is even in the bend, so it changes only in second order.
    """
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


def _looks_like_bohr(geometry: Geometry) -> bool:
    """Tell whether coordinates that were taken as angstrom are probably in bohr.

    They are if no two atoms are within bonding distance, but some have an ordinary bond when read in bohr.
    """
    numbers = np.array([gto.charge(symbol) for symbol in geometry.symbols])
    positions, numbers = np.array(geometry.coordinates)[numbers > 0], numbers[numbers > 0]
    sizes = BOHR * radii.COVALENT.take(numbers, mode="clip")
    for number, half_bond in _HALF_BONDS.items():
        sizes[numbers == number] = half_bond
    stretches = np.linalg.norm(positions[:, None] - positions, axis=-1) / np.add.outer(sizes, sizes)
    np.fill_diagonal(stretches, np.inf)
    if stretches.min(initial=np.inf) < _LONGEST_BOND:
        return False
    bonded = BOHR * stretches < _ORDINARY_BOND
    # Chains and sheets of hydrogen are models, which are studied at any spacing.
    return bool(bonded.any() and bonded[np.ix_(numbers == 1, numbers == 1)].sum(axis=1).max(initial=0) < 2)
