"""The ``[settings]`` of a study file: options of the molecule and of the method, in one table."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, TypeVar

from anqs_dist import __version__
from anqs_dist.chemistry.options import DEFAULT_BASIS, MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry
from anqs_dist.solver.settings import Settings, check_settings, separate_settings, wants_local_orbitals
from anqs_dist.validation import validate

MAX_POINTS = 10_000

Item = TypeVar("Item")


def require_few_points(count: int) -> None:
    """Refuse a study of more points than the limit."""
    if count > MAX_POINTS:
        raise InputError(f"{count:,} points are past the limit of {MAX_POINTS:,}; split the study")


def keep_first(items: list[Item], points: int | None) -> list[Item]:
    """Apply the option ``points``."""
    if points is not None and points < 1:
        raise InputError(f"--points must be at least 1, not {points}")
    return items[:points]


def normalise_names(given: Mapping[str, Any]) -> dict[str, Any]:
    """Spell settings as Python does, and refuse any that is unknown or given twice."""
    known = [*MoleculeOptions.model_fields, *Settings.model_fields]
    normalised = {}
    for spelling, value in given.items():
        name = spelling.replace("-", "_")
        if name not in known:
            hint = "".join(f" (did you mean {close!r}?)" for close in get_close_matches(name, known, n=1))
            raise InputError(f"unknown setting {spelling!r}{hint}")
        if name in normalised:
            raise InputError(f"{name} is given twice")
        normalised[name] = value
    return normalised


def split_settings(given: Mapping[str, Any]) -> tuple[MoleculeOptions, Settings]:
    """Check settings under their normalised names, and fill in the defaults."""
    molecule, method = separate_settings(given)
    if wants_local_orbitals(molecule, method):
        molecule["orbitals"] = "local"
    return validate(MoleculeOptions, molecule), check_settings(method)


def make_title(title: str, overrides: Mapping[str, Any]) -> str:
    """Add the overrides, so that a trial's plot never passes for the study's."""
    changes = ", ".join(f"{name} = {value}" for name, value in sorted(overrides.items()))
    return f"{title} (with {changes})" if changes else title


def make_key(*content: Any) -> str:
    """Name a result after all that it depends on, this version of the program included."""
    return hashlib.sha256(json.dumps([__version__, *content], sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Molecule:
    """All that decides a Hamiltonian and its reference energies."""

    geometry: Geometry
    options: MoleculeOptions

    def settle(self) -> "Molecule":
        """Spell out the default basis and unit. With a unit, stretched bonds are not taken for bohr."""
        unit = self.options.unit or self.geometry.unit or "angstrom"
        options = self.options.model_copy(update={"unit": unit, "basis": self.options.basis or DEFAULT_BASIS})
        return Molecule(replace(self.geometry, unit=None), options)

    def drop_references(self) -> "Molecule":
        """Keep only what decides the Hamiltonian."""
        return replace(self, options=self.options.model_copy(update={"references": ()}))

    def drop_correlation(self) -> "Molecule":
        """Keep only what decides the Hartree-Fock solution and the active space."""
        unset = {"references": (), "orbitals": "auto", "irrep": None}
        return replace(self, options=self.options.model_copy(update=unset))

    def describe(self) -> list[Any]:
        """Return JSON values for ``make_key``."""
        geometry = self.geometry
        return [str(geometry), geometry.charge, geometry.multiplicity, self.options.describe()]

    def check(self) -> None:
        """Refuse a basis, charge, spin, active space or irrep that cannot be, before any SCF."""
        from anqs_dist.chemistry.irreps import find_irrep, list_irrep_names
        from anqs_dist.chemistry.mole import build_mole
        from anqs_dist.chemistry.solution import choose_active

        mole, _ = build_mole(self.geometry, self.options)
        choose_active(mole, self.options)
        if self.options.irrep is not None:
            find_irrep(self.options.irrep, list_irrep_names(mole.groupname))
