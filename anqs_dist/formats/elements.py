"""From the labels that programs give atoms to chemical elements."""

import re

from anqs_dist.errors import InputError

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
