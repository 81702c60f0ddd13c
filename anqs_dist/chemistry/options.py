"""The options that say which molecule, orbital space and state are meant."""

import re
from collections.abc import Collection
from numbers import Integral
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Unit

DEFAULT_BASIS = "sto-3g"
REFERENCE_METHODS = ("cisd", "ccsd", "ccsd_t", "fci")


class MoleculeOptions(BaseModel):
    """Options on the way from an input to a Hamiltonian. None leaves the choice to the input.

    Attributes:
        basis: The name of a basis set in PySCF's library; STO-3G if None.
        charge: The molecule's net charge.
        multiplicity: 2S + 1 of the wanted state; if the input does not say, the lowest that fits.
        unit: The unit of the coordinates; if the input does not say, angstrom.
        frozen_core: True freezes the atoms' chemical cores, and a number that many orbitals.
        active_space: The active electrons and orbitals, around the Fermi level.
        orbitals: Canonical orbitals, or the natural ones of MP2 or CCSD within the active space.
        irrep: The name or number of the wanted state's irrep; "any" overrides a file's ISYM.
        electrons: The electrons before any are frozen: a total, or those of spin up and of spin down.
        references: The methods to compute beside Hartree-Fock; "auto" is CCSD and CCSD(T) where cheap.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    basis: str | None = None
    charge: int | None = None
    multiplicity: int | None = Field(default=None, ge=1)
    unit: Unit | None = None
    frozen_core: bool | int = False
    active_space: tuple[int, int] | None = None
    orbitals: Literal["auto", "canonical", "mp2", "ccsd"] = "auto"
    irrep: str | None = None
    electrons: int | tuple[int, int] | None = None
    references: Literal["auto"] | tuple[str, ...] = "auto"

    def require_only(self, applicable: Collection[str], kind: str) -> None:
        """Refuse options that were set although they cannot apply to this ``kind`` of input."""
        refused = [
            "--" + name.replace("_", "-")
            for name, field in type(self).model_fields.items()
            if name not in applicable and getattr(self, name) != field.default
        ]
        if refused:
            pronoun = "it" if len(refused) == 1 else "them"
            raise InputError(f"{' and '.join(refused)} cannot apply to {kind}; leave {pronoun} out")

    @field_validator("basis", "unit", "orbitals", mode="before")
    @classmethod
    def _fold_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("basis")
    @classmethod
    def _check_basis(cls, value: str | None) -> str | None:
        # PySCF would take other text for a file name or for basis data, parts of which it evaluates.
        if value is not None and not re.fullmatch(r"[a-z0-9][a-z0-9 _+*(),-]{0,60}", value):
            raise ValueError(f"{value!r} is not the name of a basis set, such as sto-3g or cc-pvdz")
        return value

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
