"""A molecule's geometry, and the parser for lines of ``ELEMENT X Y Z``.

PySCF's parser is not used because it evaluates coordinates as Python expressions.
"""

import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

from anqs_dist.errors import InputError
from anqs_dist.limits import MAX_ATOMS

# From the labels that programs give atoms to chemical elements.

# PySCF has this table too, but importing it would slow down every check of an input.
_PERIODS = (
    "H He",
    "Li Be B C N O F Ne",
    "Na Mg Al Si P S Cl Ar",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr",
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe",
    "Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn",
    "Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og",
)
SYMBOLS = tuple(symbol for period in _PERIODS for symbol in period.split())

GHOST = "ghost-"

_ALIASES = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"}  # isotopes, and the force fields' names in water
_DUMMY = re.compile(r"(?:[Xx]|XX|(?i:du|da|mw))\d*|0|-1")
# Ghost atoms in the spellings of PySCF, Psi4, NWChem, Gaussian and ORCA.
_GHOST = re.compile(r"(?i)(?:ghost[-_:]?|x[-_:]|@|bq[-_]?)([a-z]{1,2}\d*)|gh\((\w+)\)|(\w+)(?:-bq|:)")
_LABEL = re.compile(r"([A-Za-z]{1,2})(?:[\d_(.].*)?")


def find_element(label: str) -> str | None:
    """Return the element meant by a label such as ``O``, ``8``, ``cl`` or ``C1``; None for a dummy atom.

    A ghost atom, which has an element's basis functions but no nucleus or electrons, gives ``ghost-O``.
    """
    if _DUMMY.fullmatch(label):
        return None
    if re.fullmatch(r"(?i)(?:bq|gh|ghost)\d*", label):
        raise InputError(f"the ghost atom {label!r} names no element to take its basis from; write ghost-He")
    if ghost := _GHOST.fullmatch(label):
        return GHOST + _find_symbol(ghost[1] or ghost[2] or ghost[3])
    return _find_symbol(label)


def _find_symbol(label: str) -> str:
    if number := re.fullmatch(r"([0-9]{1,3})(?:\.0*)?", label):
        if 1 <= int(number[1]) <= len(SYMBOLS):
            return SYMBOLS[int(number[1]) - 1]
    elif letters := _LABEL.fullmatch(label):
        symbol = letters[1].capitalize()
        if symbol in SYMBOLS or symbol in _ALIASES:
            return _ALIASES.get(symbol, symbol)
    raise InputError(f"unknown element {label[:40]!r}; use a symbol such as O, or an atomic number")


# A molecule's geometry, and the parser for lines of ``ELEMENT X Y Z``.

logger = logging.getLogger(__name__)

BOHR = 0.52917721092  # angstrom; PySCF's value
MIN_DISTANCE = 0.1  # angstrom
MAX_COORDINATE = 1e6

Unit = Literal["angstrom", "bohr"]
Position = tuple[float, float, float]
Atom = tuple[str | None, Position]  # None stands for a dummy atom

_NUMBER = re.compile(r"[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:(?:[eEdD]|\*\^)[+-]?\d++)?")


@dataclass(frozen=True)
class Geometry:
    """Atoms as the input gives them. Unit, charge and multiplicity are None unless the input states them.

    Attributes:
        symbols: Each atom's element, such as ``O``, or ``ghost-O`` for basis functions without a nucleus.
        coordinates: Each atom's Cartesian position in ``unit``, shape ``(n_atoms, 3)``.
        unit: The unit of the coordinates.
        charge: The net charge.
        multiplicity: 2S + 1.
        doubts: Pairs of a setting and a line that hints at it but gives no value, such as
            ``("charge", "the anion")``. Each becomes a warning unless an option gives the value.
    """

    symbols: tuple[str, ...]
    coordinates: tuple[Position, ...]
    unit: Unit | None = None
    charge: int | None = None
    multiplicity: int | None = None
    doubts: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        """The inline form, which `parse_geometry` reads back exactly."""
        atoms = zip(self.symbols, self.coordinates, strict=True)
        return "; ".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in atoms)

    def to_angstrom(self, unit: Unit | None = None) -> tuple[Position, ...]:
        """Return the coordinates in angstrom. A ``unit`` overrides the geometry's own."""
        scale = BOHR if (unit or self.unit) == "bohr" else 1.0
        return tuple((scale * x, scale * y, scale * z) for x, y, z in self.coordinates)


def split_fields(line: str) -> list[str]:
    """Split a line, less any comment, at blanks, semicolons, and commas that are not decimal commas."""
    line = re.split(r"[#!]", line, maxsplit=1)[0].replace('"', " ").replace(";", " ")
    fields = line.split()
    if len(fields) >= 4 and all(is_number(word) for word in fields if "," in word):
        return fields
    return line.replace(",", " ").split()


def is_number(word: str) -> bool:
    """Tell whether a field is a number as C, Fortran or a spreadsheet writes it."""
    return bool(_NUMBER.fullmatch(word))


def parse_number(word: str) -> float:
    """Parse a field that `is_number` accepts."""
    return float(re.sub(r"[dD]|\*\^", "e", word).replace(",", "."))


def is_atom(fields: list[str]) -> bool:
    """Tell whether fields begin with a label and three numbers."""
    return len(fields) >= 4 and all(map(is_number, fields[1:4]))


def parse_atom(fields: list[str]) -> Atom:
    """Return the element (None for a dummy atom) and the position in the fields ``LABEL X Y Z``."""
    if len(fields) != 4 or not all(map(is_number, fields[1:])):
        raise InputError(
            f"expected 'ELEMENT X Y Z' with three Cartesian coordinates, not {' '.join(fields)[:80]!r}"
        )
    x, y, z = map(parse_number, fields[1:])
    if max(abs(x), abs(y), abs(z)) > MAX_COORDINATE:
        raise InputError(f"a coordinate of {' '.join(fields)!r} is past the limit of {MAX_COORDINATE:g}")
    return find_element(fields[0]), (x, y, z)


def make_geometry(atoms: Iterable[Atom], *, unit: Unit | None = None) -> Geometry:
    """Collect parsed atoms, leaving out the dummy ones."""
    atoms = list(atoms)
    real = [(symbol, position) for symbol, position in atoms if symbol is not None]
    if not real:
        raise InputError("the geometry has no atoms (X marks a dummy atom, not an element)")
    if len(real) > MAX_ATOMS:
        raise InputError(f"{len(real)} atoms are past the limit of {MAX_ATOMS}")
    if len(real) < len(atoms):
        logger.warning("Left out %d dummy atom(s).", len(atoms) - len(real))
    symbols, coordinates = zip(*real, strict=True)
    return Geometry(symbols, coordinates, unit)


def require_separated_atoms(geometry: Geometry, unit: Unit | None = None) -> None:
    """Refuse atoms that are closer than `MIN_DISTANCE`. A ``unit`` overrides the geometry's own."""
    for (first, here), (second, there) in combinations(enumerate(geometry.to_angstrom(unit)), 2):
        if (distance := math.dist(here, there)) < MIN_DISTANCE:
            raise InputError(
                f"atoms {first + 1} ({geometry.symbols[first]}) and {second + 1} "
                f"({geometry.symbols[second]}) overlap: they are {distance:.3g} angstrom apart, and the "
                f"least allowed is {MIN_DISTANCE}; check for a repeated line or a wrong unit"
            )
