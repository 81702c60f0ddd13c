"""The Protein Data Bank's format. ASE's reader drops its charges."""

import logging
import re
from dataclasses import replace

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry, make_geometry, parse_atom
from anqs_dist.formats.statements import apply_statements

logger = logging.getLogger(__name__)

PDB_ATOM = re.compile(r"(?m)^[ \t]*(?:HETATM\s*|ATOM\s+)\d+\s+\S")
_CHARGE = re.compile(r"(\d)([+-])|([+-])(\d)|0?")


def parse_pdb(text: str) -> list[Geometry]:
    """Return the geometry of each model, in angstrom and with the sum of its formal charges."""
    lines = [line.strip() for line in text.split("\n")]
    remarks = [line[6:] for line in lines if line.startswith(("REMARK", "TITLE", "COMPND", "HEADER"))]
    if any(line.startswith("CRYST1") and not re.match(r"CRYST1(?:\s+[01]\.0+){3}", line) for line in lines):
        logger.warning("The file gives a periodic cell, which is ignored: the atoms are taken as a molecule.")
    models: list[list[str]] = [[]]
    for line in lines:
        if line.startswith(("ATOM", "HETATM")):
            models[-1].append(line)
        elif line.startswith("END"):
            models.append([])
    frames = [_parse_model(model) for model in models if model]
    return [apply_statements(frame, remarks) for frame in frames]


def _parse_model(lines: list[str]) -> Geometry:
    locations = sorted({line[16:17] for line in lines if line[34:35] == "."} - {" "})
    if len(locations) > 1:
        logger.warning("Some atoms have alternate locations; taking those marked %s.", locations[0])
        lines = [line for line in lines if line[16:17] in (" ", locations[0])]
    atoms, total = [], 0
    for line in lines:
        element, position, charge = _split_columns(line)
        if not (signed := _CHARGE.fullmatch(charge)):
            raise InputError(f"cannot read the charge {charge!r} of {line[:30]!r}; write it as 1+ or 2-")
        total += int(f"{signed[2] or signed[3] or ''}{signed[1] or signed[4] or 0}")
        atoms.append(parse_atom([element, *position]))
    geometry = make_geometry(atoms, unit="angstrom")
    if "H" not in geometry.symbols and any(line[17:20] == "HOH" or line[12:16] == " CA " for line in lines):
        logger.warning("The file has no hydrogens, as is usual for a crystal structure. None are added.")
    return replace(geometry, charge=total or None)


def _split_columns(line: str) -> tuple[str, list[str], str]:
    """Return the element, the coordinates and the formal charge of an ATOM or HETATM record."""
    if line[34:51:8] != "..." or len(line) < 54:
        # The columns have shifted, so the element must be spelled out at the end.
        found = re.search(
            r"((?:\s-?\d+\.\d{3,}){3})(?: -?\d+\.\d+)* ([A-Za-z]{1,2}) ?(\S{0,2})$",
            " ".join(line[:200].split()),
        )
        if found is None:
            raise InputError(
                f"the coordinates of {line[:30]!r} are not in columns 31 to 54; is it truncated?"
            )
        return found[2], found[1].split(), found[3]
    position = [line[start : start + 8].strip() for start in (30, 38, 46)]
    if tail := re.search(
        r"(?<=[\s\d])([A-Za-z]{1,2}) ?([\d+-]{0,2})$", line[66:80] if len(line) > 76 else ""
    ):
        return tail[1], position, tail[2]
    # Without its own column, the element is the first two columns of the name, or H in a name such as HG21.
    name = line[12:16]
    element = "H" if name[0] == "H" and name[3] != " " else name[:2].strip(" 0123456789")
    if len(element) == 2 and element.isupper() and element[0] in "CHNO" and line[17:20].strip() != element:
        raise InputError(f"the atom {name.strip()!r} may be of two elements; name one in columns 77 and 78")
    return element, position, line[78:80].strip()
