"""Basis sets by name from PySCF's library, with the effective core potentials that belong to them."""

import re
import warnings
from pathlib import Path

import numpy as np
from pyscf import gto

from anqs_dist.errors import InputError

# Families whose potentials PySCF files under another name than the basis.
_POTENTIAL_NAMES = (
    (r"(ccecp(?:he|reg|28|36)?).*", r"\1"),
    (r"bfd.*", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
)
# Without its potential, a valence basis converges to a plausible but meaningless energy.
_CORE_BINDING = 0.65


def load_basis(name: str, symbols: set[str]) -> tuple[dict[str, list], dict[str, list]]:
    """Return the shells of each element, and the core potential of each that has one."""
    key = re.sub(r"[-_ ]", "", name)
    if "gth" in key:
        raise InputError(f"basis {name!r} is made for periodic pseudopotentials, which are not supported")
    shells, potentials = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package whenever a name is missing
        for symbol in sorted(symbols):
            shells[symbol] = _load_shells(key, symbol)
            if not shells[symbol]:
                if any(_load_shells(key, common) for common in ("H", "C", "Cu", "I")):
                    advice = "" if "def2" in key else ", such as def2-svp"
                    raise InputError(f"basis {name!r} has no functions for {symbol}; choose another{advice}")
                raise InputError(f"unknown basis {name!r}; use a name from PySCF's library, such as cc-pvdz")
            if potential := _load_potential(key, symbol):
                potentials[symbol] = potential
            elif not _describes_core(shells[symbol], symbol):
                raise InputError(
                    f"basis {name!r} has no core functions for {symbol}, and PySCF has no core potential "
                    "to go with it; choose another basis"
                )
    return shells, potentials


def _avoid_files(key: str) -> str:
    """Respell a name until no file has it: PySCF would prefer the file, and ignores underscores."""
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
    """Tell whether the shells bind one electron to the bare nucleus nearly as the exact 1s orbital does."""
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=None, verbose=0, parse_arg=False)
    values, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    orthonormal = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    hamiltonian = orthonormal.T @ (atom.intor("int1e_kin") + atom.intor("int1e_nuc")) @ orthonormal
    return bool(np.linalg.eigvalsh(hamiltonian)[0] < -_CORE_BINDING * gto.charge(symbol) ** 2 / 2)
