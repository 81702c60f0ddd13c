"""Z-matrices. The parser is ours because PySCF's evaluates the numbers as Python expressions."""

import math
import re

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry, is_number, make_geometry, parse_atom, split_fields

_FORMS = (
    "ELEMENT",
    "ELEMENT ATOM LENGTH",
    "ELEMENT ATOM LENGTH ATOM ANGLE",
    "ELEMENT ATOM LENGTH ATOM ANGLE ATOM DIHEDRAL",
)
_COLLINEAR = 1e-9


def parse_zmatrix(text: str) -> Geometry:
    """Parse lines such as ``O; H 1 0.96; H 1 0.96 2 104.5``. Atoms count from 1; angles are in degrees."""
    symbols: list[str | None] = []
    positions: list[np.ndarray] = []
    for fields in filter(None, map(split_fields, re.split(r"[;\n]", text))):
        form = _FORMS[min(len(positions), 3)]
        try:
            if len(fields) != len(form.split()) or not all(map(is_number, fields[1:])):
                raise InputError(f"expected '{form}'")
            symbol, values = parse_atom([fields[0], *(*fields[2::2], "0", "0", "0")[:3]])
            positions.append(_place_atom(_find_anchors(fields[1::2], positions), *values))
        except InputError as error:
            raise InputError(f"Z-matrix line {' '.join(fields)!r}: {error}") from None
        symbols.append(symbol)
    rounded = (np.round(position, 12) + 0.0 for position in positions)
    return make_geometry(
        (symbol, (float(x), float(y), float(z)))
        for symbol, (x, y, z) in zip(symbols, rounded, strict=True)
        if symbol is not None
    )


def _find_anchors(fields: list[str], positions: list[np.ndarray]) -> list[np.ndarray]:
    known = {str(number): position for number, position in enumerate(positions, start=1)}
    if len(known.keys() & fields) < len(fields):
        raise InputError(f"it must refer to different earlier atoms, by numbers from 1 to {len(positions)}")
    return [known[field] for field in fields]


def _place_atom(anchors: list[np.ndarray], length: float, angle: float, dihedral: float) -> np.ndarray:
    """Put the first atom at the origin, the second on the z axis and the third in the xz plane."""
    if not anchors:
        return np.zeros(3)
    if length <= 0 or not 0 <= angle <= 180:
        raise InputError("a length must be positive, and an angle from 0 to 180 degrees")
    if len(anchors) == 1:
        return anchors[0] + (0, 0, length)
    axis = _normalise(anchors[1] - anchors[0])
    if angle in (0, 180):
        return anchors[0] + length * axis * (-1 if angle else 1)
    aside = anchors[2] - anchors[1] if len(anchors) == 3 else np.array([1.0, 0, 0])
    aside = _normalise(aside - (aside @ axis) * axis)
    angle, dihedral = math.radians(angle), math.radians(dihedral)
    turned = math.cos(dihedral) * aside + math.sin(dihedral) * np.cross(aside, axis)
    return anchors[0] + length * (math.cos(angle) * axis + math.sin(angle) * turned)


def _normalise(vector: np.ndarray) -> np.ndarray:
    if (norm := np.linalg.norm(vector)) < _COLLINEAR:
        raise InputError("the atoms that it refers to lie on a line; add a dummy atom X beside them")
    return vector / norm
