"""Basis sets from PySCF's library or from files, with the effective core potentials that belong to them."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np
from pyscf import gto

from anqs_dist.chemistry.options import DEFAULT, DEFAULT_BASIS, MoleculeOptions, split_basis
from anqs_dist.errors import InputError
from anqs_dist.formats.basis_file import BasisFile, parse_basis
from anqs_dist.formats.geometry import GHOST

logger = logging.getLogger(__name__)

# Basis families whose core potential has another name in PySCF, as (pattern of the basis, that name).
_POTENTIAL_NAMES = (
    (r"(ccecp(?:he|reg|28|36)?).*", r"\1"),
    (r"bfd.*", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
)
# The fraction of the exact 1s energy that an all-electron basis must reach; see `_describes_core`.
_CORE_BINDING = 0.65


def load_basis(options: MoleculeOptions, symbols: set[str]) -> tuple[dict[str, list], dict[str, list]]:
    """Return the shells and the effective core potentials by symbol, as PySCF's ``basis`` and ``ecp``.

    A ghost atom gets its element's shells, but no potential.

    Raises:
        InputError: If a basis is unknown, lacks an element, or is a valence basis without its potential.
    """
    choices = split_basis(options.basis or DEFAULT_BASIS)
    files = {path: _parse_file(path, text, options.cartesian) for path, text in options.basis_files.items()}
    shells, potentials = {}, {}
    for symbol in sorted(symbols):
        element = symbol.removeprefix(GHOST)
        if (name := choices.get(element, choices.get(DEFAULT))) is None:
            raise InputError(
                f"--basis gives none for {element}; add {element}=NAME, or default=NAME for the rest"
            )
        if name not in files:
            shells[symbol], potential = _load_by_name(name, element)
        elif element in files[name].shells:
            shells[symbol], potential = files[name].shells[element], files[name].potentials.get(element, [])
        else:
            raise InputError(
                f"{name} has no functions for {element}; add them, or add ',{element}=NAME' to --basis"
            )
        if symbol == element and potential:
            potentials[symbol] = potential
        elif symbol == element and not _describes_core(shells[symbol], symbol):
            raise InputError(
                f"basis {name!r} has no core functions for {symbol}, and no core potential to go with it; "
                "choose another basis"
            )
    return shells, potentials


def _parse_file(path: str, text: str, cartesian: bool) -> BasisFile:
    try:
        basis = parse_basis(text)
    except InputError as error:
        raise InputError(f"the basis file {path}: {error}") from None
    if (
        basis.cartesian
        and not cartesian
        and any(shell[0] > 1 for each in basis.shells.values() for shell in each)
    ):
        logger.warning(
            "%s says CARTESIAN, but its functions are taken as spherical without --cartesian.", path
        )
    return basis


def _load_by_name(name: str, element: str) -> tuple[list, list]:
    key = re.sub(r"[-_ ]", "", name)
    if "gth" in key:
        raise InputError(f"basis {name!r} is made for periodic pseudopotentials, which are not supported")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package whenever a name is missing
        if shells := _load_shells(key, element):
            return shells, _load_potential(key, element)
        if any(_load_shells(key, common) for common in ("H", "C", "Cu", "I")):
            advice = "" if "def2" in key else ", such as def2-svp"
            raise InputError(f"basis {name!r} has no functions for {element}; choose another{advice}")
    raise InputError(
        f"unknown basis {name!r}; use a name from PySCF's library, such as cc-pvdz, or a path such as ./basis"
    )


def _avoid_files(key: str) -> str:
    """Append underscores, which PySCF ignores, until no file has the name: PySCF would read that file."""
    while Path(key).is_file() or Path(key.removeprefix("unc")).is_file():
        key += "_"
    return key


def _load_shells(key: str, symbol: str) -> list:
    try:
        return gto.format_basis({symbol: _avoid_files(key)})[symbol]
    except (RuntimeError, LookupError, OSError, ValueError):
        return []


def _load_potential(key: str, symbol: str) -> list:
    key = key.removeprefix("unc")
    for pattern, replacement in _POTENTIAL_NAMES:
        if match := re.fullmatch(pattern, key):
            key = match.expand(replacement)
            break
    try:
        return gto.basis.load_ecp(_avoid_files(key), symbol)
    except (RuntimeError, LookupError, OSError, ValueError, TypeError):
        return []


def _describes_core(shells: list, symbol: str) -> bool:
    """Tell an all-electron basis from a valence basis, by the energy of one electron at the bare nucleus.

    The lowest eigenvalue of T + V_nuc in the basis is an upper bound on the exact 1s energy, -Z^2 / 2
    hartree, and comes near it only with tight functions. The test is needed because a valence basis without
    its core potential converges to a plausible but meaningless energy.
    """
    if gto.charge(symbol) < 3:  # There is no core.
        return True
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=None, verbose=0, parse_arg=False)
    values, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    orthonormal = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    hamiltonian = orthonormal.T @ (atom.intor("int1e_kin") + atom.intor("int1e_nuc")) @ orthonormal
    return bool(np.linalg.eigvalsh(hamiltonian)[0] < -_CORE_BINDING * gto.charge(symbol) ** 2 / 2)
