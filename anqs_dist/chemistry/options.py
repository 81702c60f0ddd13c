"""The options that say which molecule, orbital space and state are meant."""

import os
import re
from collections.abc import Collection, Mapping
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, field_validator

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import SYMBOLS, Unit
from anqs_dist.formats.text import read_text

# The option ``basis``: a name or a file for all elements or for each, as in ``cc-pvdz,H=sto-3g``.

DEFAULT = "default"
_NAME = re.compile(r"[a-z0-9][a-z0-9 _+*(),-]{0,60}")
_ELEMENT = re.compile(r"(?i)(?:^|[,;])\s*+([a-z]{1,2}|default)\s*+[=:](?![\\/]{2}|\\)")


def is_file(choice: str) -> bool:
    """Tell a path from a name, which never has a dot or a slash."""
    return "." in choice or "/" in choice


def split_basis(given: Any) -> dict[str, str]:
    """Return the basis name or path for each element, and for `DEFAULT`, from text, a path or a mapping.

    ``"cc-pVDZ,H=sto-3g"`` gives ``{"default": "cc-pvdz", "H": "sto-3g"}``.

    Raises:
        ValueError: If a key is repeated or not an element, or a value is neither a name nor a path.
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, str):
        first, *parts = _ELEMENT.split(given)
        pairs = [(DEFAULT, first)] * bool(first or not parts) + list(
            zip(parts[::2], parts[1::2], strict=True)
        )
    else:
        pairs = [(DEFAULT, given)]
    choices: dict[str, str] = {}
    for key, value in pairs:
        element = DEFAULT if str(key).lower() == DEFAULT else str(key).capitalize()
        if element not in (DEFAULT, *SYMBOLS) or element in choices:
            raise ValueError(f"{key!r} is not an element, or is given twice")
        choice = str(Path(value).absolute()) if isinstance(value, PathLike) else str(value).strip()
        # PySCF would take other text for basis data, parts of which it evaluates.
        is_valid = choice.isprintable() if is_file(choice) else _NAME.fullmatch(choice.lower())
        if not is_valid or not isinstance(value, str | PathLike):
            raise ValueError(f"{value!r} is neither the name of a basis set, such as cc-pvdz, nor a file")
        choices[element] = choice if is_file(choice) else choice.lower()
    if not choices:
        raise ValueError("the table names no basis set")
    return choices


def join_basis(choices: Mapping[str, str]) -> str:
    """Invert `split_basis`, with the default first and then the elements in alphabetical order."""
    others = [f"{element}={choice}" for element, choice in sorted(choices.items()) if element != DEFAULT]
    return ",".join([choices[DEFAULT], *others] if DEFAULT in choices else others)


def locate_basis(given: Any, folder: Path) -> Any:
    """Resolve relative paths of basis files against ``folder``, that of the file which sets the option."""
    try:
        choices = split_basis(given)
    except ValueError:  # MoleculeOptions reports the error.
        return given
    located = {
        key: str(folder.absolute() / each)
        for key, each in choices.items()
        if is_file(each) and each[0] != "~"
    }
    return join_basis(choices | located)


# The options that say which molecule, orbital space and state are meant.

DEFAULT_BASIS = "sto-3g"
REFERENCE_METHODS = ("cisd", "ccsd", "ccsd_t", "fci")


class MoleculeOptions(BaseModel):
    """The options that turn an input into a Hamiltonian. None leaves the choice to the input.

    Attributes:
        basis: A name in PySCF's library or a file, for all elements or for each; STO-3G if None.
        charge: The molecule's net charge.
        multiplicity: 2S + 1 of the wanted state; if the input does not say, the lowest that fits.
        unit: The unit of the coordinates; if the input does not say, angstrom.
        frozen_core: True freezes the atoms' core orbitals (PySCF's ``chemcore``); a number, so many orbitals.
        active_space: The numbers of active electrons and of active orbitals, taken around the Fermi level.
        orbitals: Canonical, localised, or MP2 or CCSD natural orbitals, within the active space.
        irrep: The name or number of the wanted state's irrep; "any" overrides a file's ISYM.
        electrons: The electrons before any are frozen: a total, or those of spin up and of spin down.
        references: The methods to compute beside Hartree-Fock; "auto" is CCSD and CCSD(T) where cheap.
        cartesian: Whether shells have Cartesian functions (six d, ten f) in place of spherical ones.
        encoding: How a qubit operator encodes its fermions; Jordan-Wigner if None.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    basis: str | None = None
    charge: int | None = None
    multiplicity: int | None = Field(default=None, ge=1)
    unit: Unit | None = None
    frozen_core: bool | int = False
    active_space: tuple[int, int] | None = None
    orbitals: Literal["auto", "canonical", "mp2", "ccsd", "local"] = "auto"
    irrep: str | None = None
    electrons: int | tuple[int, int] | None = None
    references: Literal["auto"] | tuple[str, ...] = "auto"
    cartesian: bool = False
    encoding: Literal["jordan-wigner", "bravyi-kitaev", "parity"] | None = None
    _basis_files: dict[str, str] = PrivateAttr(default_factory=dict)

    def model_post_init(self, context: Any) -> None:
        """Read any basis files now, since a worker may not see them."""
        paths = filter(is_file, split_basis(self.basis or DEFAULT_BASIS).values())
        self._basis_files = {path: read_text(os.path.expanduser(path)) for path in paths}  # noqa: PTH111

    @property
    def basis_files(self) -> dict[str, str]:
        """The text of each file that ``basis`` names."""
        return self._basis_files

    @property
    def freezes_orbitals(self) -> bool:
        """Whether some orbitals may be left uncorrelated."""
        return bool(self.frozen_core) or self.active_space is not None

    def describe(self) -> dict[str, Any]:
        """Return the options as the JSON values that identify a stored result.

        A basis file is given by its text, not its path. ``cartesian`` and ``encoding`` appear only if set.
        """
        values = self.model_dump(
            exclude={name for name in ("cartesian", "encoding") if not getattr(self, name)}
        )
        if self.basis_files:
            values["basis"] = {
                key: self.basis_files.get(each, each) for key, each in split_basis(self.basis).items()
            }
        return values

    def require_only(self, applicable: Collection[str], kind: str) -> None:
        """Refuse any option that is set but not ``applicable``; ``kind`` names the input in the message."""
        refused = [
            "--" + name.replace("_", "-")
            for name, field in type(self).model_fields.items()
            if name not in applicable and getattr(self, name) != field.default
        ]
        if refused:
            pronoun = "it" if len(refused) == 1 else "them"
            raise InputError(f"{' and '.join(refused)} cannot apply to {kind}; leave {pronoun} out")

    @field_validator("unit", "orbitals", "encoding", mode="before")
    @classmethod
    def _fold_case(cls, value: Any) -> Any:
        return value.strip().lower().replace("_", "-") if isinstance(value, str) else value

    @field_validator("basis", mode="before")
    @classmethod
    def _spell_basis(cls, value: Any) -> str | None:
        return None if value is None else join_basis(split_basis(value))

    @field_validator("irrep", mode="before")
    @classmethod
    def _spell_irrep(cls, value: Any) -> Any:
        return str(value).strip() if isinstance(value, str | Integral) else value

    @field_validator("frozen_core", mode="before")
    @classmethod
    def _parse_frozen_core(cls, value: Any) -> bool | int:
        switch = str(value).strip().lower()
        if switch in ("true", "false"):
            return switch == "true"
        return _parse_counts(value, (1,), "true, false or a number of orbitals")[0]

    @field_validator("active_space", mode="before")
    @classmethod
    def _parse_active_space(cls, value: Any) -> tuple[int, ...] | None:
        if value is None:
            return None
        electrons, orbitals = _parse_counts(value, (2,), "ELECTRONS,ORBITALS, such as 6,6")
        if not 0 < electrons <= 2 * orbitals:
            raise ValueError(f"{orbitals} orbitals cannot make an active space for {electrons} electrons")
        return electrons, orbitals

    @field_validator("electrons", mode="before")
    @classmethod
    def _parse_electrons(cls, value: Any) -> int | tuple[int, ...] | None:
        if value is None:
            return None
        counts = _parse_counts(value, (1, 2), "a total or UP,DOWN, such as 10 or 6,4")
        return counts[0] if len(counts) == 1 else counts

    @field_validator("references", mode="before")
    @classmethod
    def _parse_references(cls, value: Any) -> str | tuple[str, ...]:
        names = {str(name).strip().lower().replace("(t)", "_t") for name in _split_list(value)}
        if names == {"auto"}:
            return "auto"
        if unknown := sorted(names - {"", "none", "hf", *REFERENCE_METHODS}):
            raise ValueError(f"unknown method {unknown[0]!r}; choose among {', '.join(REFERENCE_METHODS)}")
        return tuple(name for name in REFERENCE_METHODS if name in names)


def _split_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r"\s*,\s*|\s+", value.strip())
    return list(value) if isinstance(value, list | tuple) else [value]


def _parse_counts(value: Any, lengths: tuple[int, ...], expected: str) -> tuple[int, ...]:
    parts = [str(part) for part in _split_list(value)]
    if len(parts) not in lengths or not all(re.fullmatch(r"[0-9]{1,9}", part) for part in parts):
        raise ValueError(f"expected {expected}, not {value!r}")
    return tuple(map(int, parts))
