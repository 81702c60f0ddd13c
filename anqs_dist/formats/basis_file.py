"""Basis sets in NWChem's and Gaussian's formats.

PySCF's reader is not used: it evaluates fields as Python expressions, and gives one element the shells of
those after it.
"""

import re
from dataclasses import dataclass, field

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import find_element, is_number, parse_number

_LETTERS = "SPDFGHI"
_MAX_PRIMITIVES = 64  # in one shell; the limit of PySCF's integral library
_MAX_POWER = 6  # the highest n in an effective core potential's r^(n - 2), as in PySCF
_UNSUPPORTED = {
    "Turbomole's format": r"^ *\$basis",
    "the format of GAMESS and ORCA": r"^ *(?:\$DATA|%basis|NewGTO)",
    "Molpro's format": r"^ *basis *= *\{",
    "JSON": r"\A\s*\{",
    "Gaussian's format with core potentials": r"^ *[a-z]{1,2}-ECP ",
}


@dataclass
class BasisFile:
    """Shells and effective core potentials (ECPs) by element, nested as PySCF takes them, in atomic units.

    Attributes:
        shells: A list of ``[l, [a, c, ...], ...]`` for each element. The radial part of a contracted function
            is r^l sum_i c_i N_i exp(-a_i r^2), where N_i normalises primitive i. Each column of c is one such
            function.
        potentials: ``[core electrons, [[l, terms], ...]]`` for each element, with l = -1 for the local part.
            ``terms[n]`` lists the ``[a, c]`` of the terms c r^(n - 2) exp(-a r^2).
        cartesian: Whether the file asks for Cartesian functions.
    """

    shells: dict[str, list] = field(default_factory=dict)
    potentials: dict[str, list] = field(default_factory=dict)
    cartesian: bool = False


def parse_basis(text: str) -> BasisFile:
    """Parse a file as the Basis Set Exchange writes it, or just its shells."""
    for name, signature in _UNSUPPORTED.items():
        if re.search(signature, text, re.IGNORECASE | re.MULTILINE):
            raise InputError(f"{name} is not supported; save the basis in NWChem's format")
    basis, element, section = BasisFile(), None, ""
    for number, head, rows in _split_blocks(text):
        try:
            if head[0] in ("BASIS", "ECP", "END", "****", "SPHERICAL", "CARTESIAN") and not rows:
                basis.cartesian |= "CARTESIAN" in head
                if head[0] == "BASIS" and basis.shells:
                    raise InputError("a second basis begins; keep only the orbital basis")
                element, section = None, head[0]
            elif section == "ECP":
                _add_potential(basis, head, rows)
            elif head[1:] == ["0"] and not rows:  # Gaussian names the element once
                element, section = head[0].removeprefix("-"), "GAUSSIAN"
            elif element and len(head) in (3, 4) and all(map(is_number, head[1:])):
                if parse_number(head[1]) != len(rows):
                    raise InputError(f"{head[1]} primitives are announced, but {len(rows)} follow")
                scale = parse_number(head[2]) or 1.0
                _add_shell(basis, element, head[0], [[row[0] * scale * scale, *row[1:]] for row in rows])
            elif len(head) == 2:
                _add_shell(basis, head[0], head[1], rows)
            else:
                raise InputError(f"expected a shell such as 'H S', or numbers, not {' '.join(head)[:60]!r}")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if section in ("BASIS", "ECP"):
        raise InputError(f"{section} is not closed by END; the file may be truncated")
    if not basis.shells:
        raise InputError("it holds no shells in NWChem's or Gaussian's format")
    return basis


def _split_blocks(text: str) -> list[tuple[int, list[str], list[list[float]]]]:
    """Return for each line of words its line number, its words, and the rows of numbers under it."""
    blocks: list[tuple[int, list[str], list[list[float]]]] = []
    for number, line in enumerate(text.upper().split("\n"), start=1):
        fields = re.split(r"[#!]", line, maxsplit=1)[0].replace(";", " ").split()
        if fields and blocks and all(map(is_number, fields)):
            blocks[-1][2].append([parse_number(field) for field in fields])
        elif fields:
            blocks.append((number, fields, []))
    return blocks


def _add_shell(basis: BasisFile, label: str, letters: str, rows: list[list[float]]) -> None:
    """Add a shell from rows of an exponent and its coefficients. SP and SPD give one shell a letter."""
    letters = "SP" if letters == "L" else letters
    if letters not in (*_LETTERS, "SP", "SPD"):
        raise InputError(f"{letters[:20]!r} is not a kind of shell, such as S, P or SP")
    _require_table(rows, range(2, _MAX_PRIMITIVES) if len(letters) == 1 else [len(letters) + 1])
    exponents, *columns = zip(*rows, strict=True)
    if min(exponents) < 1e-8 or not all(max(map(abs, column)) > 1e-8 for column in columns):
        raise InputError("exponents must be positive, and each contraction needs a coefficient that is not 0")
    for place, letter in enumerate(letters, start=1):
        primitives = rows if len(letters) == 1 else [[row[0], row[place]] for row in rows]
        basis.shells.setdefault(_require_element(label), []).append([_LETTERS.index(letter), *primitives])


def _add_potential(basis: BasisFile, head: list[str], rows: list[list[float]]) -> None:
    """Add a block of NWChem's ECP section: ``ELEMENT nelec N``, or one channel's rows of ``n a c``."""
    element = _require_element(head[0])
    if len(head) == 3 and head[1] == "NELEC" and re.fullmatch(r"[0-9]?[02468]", head[2]) and not rows:
        basis.potentials[element] = [int(head[2]), []]
        return
    if len(head) != 2 or head[1] not in ("UL", *_LETTERS) or element not in basis.potentials:
        raise InputError(
            "expected 'ELEMENT nelec N' with an even N, and then 'ELEMENT ul', 'ELEMENT S' and so on"
        )
    _require_table(rows, [3])
    if not all(row[0] in range(_MAX_POWER + 1) and row[1] > 0 for row in rows):
        raise InputError(f"each term needs a power of r from 0 to {_MAX_POWER}, and a positive exponent")
    terms = [[row[1:] for row in rows if row[0] == power] for power in range(_MAX_POWER + 1)]
    basis.potentials[element][1].append([_LETTERS.find(head[1]), terms])


def _require_table(rows: list[list[float]], widths: range | list[int]) -> None:
    if (
        not 0 < len(rows) <= _MAX_PRIMITIVES
        or len({len(row) for row in rows}) > 1
        or len(rows[0]) not in widths
    ):
        raise InputError(
            f"1 to {_MAX_PRIMITIVES} rows of plain numbers must follow, each with an exponent and "
            "equally many coefficients"
        )
    if max(abs(value) for row in rows for value in row) > 1e12:
        raise InputError("a number is past the limit of 1e12")


def _require_element(label: str) -> str:
    if (element := find_element(label)) is None:
        raise InputError(f"{label!r} is not an element")
    return element
