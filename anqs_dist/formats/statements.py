"""The charge, multiplicity and unit that a geometry's comments and other surrounding lines give.

A statement, such as ``charge=1`` or ``units bohr``, sets the value. A hint, such as ``the anion``, is kept in
`Geometry.doubts`, and becomes a warning unless a statement or an option gives the value.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_UNITS = r"(bohrs?|a\.?u\b\.?|atomic(?: units)?|angs\w*|ang\b|\u00e5\w*|nm\b|nanomet\w+|pm\b|picomet\w+)"
_INTEGER = r"""["']? ?[=: ] ?["']?([+-]?\d{1,3})(?:\.0*)?(?![\w.+-]|,\d)"""
# Two bare integers, as in Gaussian, Psi4 and Q-Chem, or after ORCA's "* xyz".
PAIR = re.compile(r"(?i)(?:\* ?[a-z]+ )?([+-]?\d)[ ,;]+([1-9]|1\d)[ ,;]*")
_CHARGE = re.compile(
    rf"(?<![\w-])(?<!partial )(?<!nuclear )(?:(?:\w*total|net|mol\w*)_)?(?:charge|chrg|icharg){_INTEGER}"
)
_MULTIPLICITY = re.compile(rf"\b(?:spin_?)?mult(?:iplicity)?{_INTEGER}")
_UNPAIRED = re.compile(rf"(?:\bunpaired|\bnopen|\$spin){_INTEGER}")
_UNIT = re.compile(
    rf"""(?:(?<!energy[ _])\b(?:length_)?units? ?[=:( ] ?["'(]?"""
    r"|(?:coordinates|geometry|positions) (?:are )?in "
    rf"|^\W*(?:\d+ )?(?:in )?(?=bohrs?\W*$|angstroms?\W*$)|[(\[](?=bohrs?[)\]])){_UNITS}"
)
_MENTIONS = {
    "charge": re.compile(
        r"charg(?!e ?[=:]? ?[+-]?0(?:\.0*)?(?![\d.]))|chr?g|cation\b(?<!ication)(?<!ocation)|anion|\bion\b"
        r"|\bq ?=|\bnelec|^wf\b|[a-z\d)\]][+-]+(?=$|[\s,;)])"
    ),
    "multiplicity": re.compile(
        rf"spin|\bmult(?:ip\w*)?\b(?<!multiple)|{'|'.join(_SPINS[1:])}|unpaired|magmom"
        r"|\b(?:2?s|ms2?|uhf) ?[=:]|^wf\b"
    ),
    "unit": re.compile(r"(?<!/)bohr|(?<![\d.] )(?<![\d.])\b(?:a\.?u\b|nm\b|pm\b|atomic units)"),
}
_MAX_LENGTH = 10_000  # characters; the rest of a longer line is an array, not a statement


def apply_statements(geometry: Geometry, lines: Iterable[str]) -> Geometry:
    """Add what ``lines`` state to a geometry, and refuse statements that contradict each other."""
    doubts = dict(geometry.doubts)
    for line in lines:
        stated = parse_statements(line)
        for setting, value in stated:
            if (earlier := getattr(geometry, setting)) not in (None, value):
                raise InputError(f"the {setting} is stated as both {earlier} and {value}; keep one of them")
            geometry = replace(geometry, **{setting: value})
        for setting, mention in _MENTIONS.items():
            if mention.search(_tidy(line)):
                doubts.setdefault(setting, line.strip()[:80])
    left = tuple((setting, line) for setting, line in doubts.items() if getattr(geometry, setting) is None)
    return replace(geometry, doubts=left)


def parse_statements(line: str) -> list[tuple[str, Any]]:
    """Return the settings that a line states, such as ``[("charge", 1), ("multiplicity", 2)]`` for ``1 2``.

    Raises:
        InputError: If it states a unit of nanometres or picometres.
    """
    text = _tidy(line)
    bare = re.split(r"[#!]", text, maxsplit=1)[0].strip()
    stated: list[tuple[str, Any]] = [("charge", int(value)) for value in _CHARGE.findall(text)]
    stated += [("multiplicity", int(value)) for value in _MULTIPLICITY.findall(text) if int(value) > 0]
    stated += [("multiplicity", abs(int(value)) + 1) for value in _UNPAIRED.findall(text)]
    if pair := PAIR.fullmatch(bare):
        stated += [("charge", int(pair[1])), ("multiplicity", int(pair[2]))]
    if bare in _SPINS:
        stated.append(("multiplicity", _SPINS.index(bare) + 1))
    for unit in _UNIT.findall(text):
        if unit[0] in "np":
            raise InputError(f"the unit {unit} is not supported; convert the coordinates to angstrom or bohr")
        stated.append(("unit", "angstrom" if unit.startswith(("an", "\u00e5")) else "bohr"))
    if switch := re.search(r"\binput_bohr[ =]+(true|false)", text):  # Q-Chem
        stated.append(("unit", "bohr" if switch[1] == "true" else "angstrom"))
    return stated


def _tidy(line: str) -> str:
    return " ".join(line[:_MAX_LENGTH].lower().split())
