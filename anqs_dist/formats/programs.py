"""The geometries in the inputs of ORCA, Gaussian and Turbomole. ASE's readers drop their charge and spin."""

import logging
import re
from dataclasses import replace

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry, is_number, make_geometry, parse_atom, split_fields
from anqs_dist.formats.statements import apply_statements
from anqs_dist.formats.zmatrix import VARIABLE, is_zmatrix, parse_atom_lines

logger = logging.getLogger(__name__)

ORCA_START = re.compile(
    r"(?im)^[ \t]*\*[ \t]*(xyz|int|internal|gzmt|(?:xyz|gzmt|pdb)file)[ \t]+(?=[-+\d])(.*)"
)
TURBOMOLE_START = re.compile(r"(?im)^[ \t]*\$coord\b(.*)")
_STATE = re.compile(r"[ \t]*([+-]?\d{1,3})[ \t,]+([1-9]\d?)(?:[ \t,]+[+-]?\d+)*[ \t,]*")


def parse_orca(text: str) -> list[Geometry]:
    """Return the geometry of each job: the block from ``* xyz CHARGE MULTIPLICITY`` to ``*``."""
    jobs = re.split(r"(?im)^[ \t]*\$new_job\b", re.sub(r"#[^#\n]*#?", " ", text))
    return [_parse_orca_job(job, start) for job in jobs if (start := ORCA_START.search(job))]


def _parse_orca_job(job: str, start: re.Match[str]) -> Geometry:
    form = start[1].lower()
    if form.endswith("file"):
        raise InputError(
            f"{start[0].strip()[:80]!r} holds no atoms; give the file that it names, with --charge and "
            "--multiplicity"
        )
    block, end, rest = job[start.end() :].partition("*")
    if not end:
        raise InputError("the atoms are not closed by '*'; the file may be truncated")
    if ORCA_START.search(rest):
        raise InputError("one job has two blocks of atoms; keep one of them")
    # Join a ghost atom's colon to its element. Drop $ (a frozen coordinate) and M= (an isotope's mass).
    block = re.sub(r"(?i)\$|\bM ?= ?[\d.]+", " ", re.sub(r"(?<![ \t])[ \t]+:", ":", block))
    rows = [fields for line in block.split("\n") if (fields := split_fields(line))]
    if extra := next((row for row in rows if form == "xyz" and len(row) > 4), None):
        raise InputError(f"only 'ELEMENT X Y Z' is supported on an atom's line, not {' '.join(extra)[:80]!r}")
    if form.startswith("int"):  # ELEMENT, three atoms and three values, with zeros where there are none
        if any(len(row) != 7 for row in rows):
            raise InputError("each line of '* int' must be 'ELEMENT ATOM ATOM ATOM LENGTH ANGLE DIHEDRAL'")
        rows = [[row[i] for i in (0, 1, 4, 2, 5, 3, 6)[: 2 * place + 1]] for place, row in enumerate(rows)]
    geometry = _add_state(parse_atom_lines([" ".join(row) for row in rows]), start[2])
    others = (job[: start.start()] + rest).split("\n")
    if any(re.match(r"(?i)\s*!.*\bbohrs?\b", line) for line in others):
        geometry = replace(geometry, unit="bohr")
    _warn_of_surroundings(others, r"\bcpcm|\bsmd\b|%pointcharges|\befield")
    units = [line for line in others if re.search(r"(?i)\bunits\b", line)]
    geometry = apply_statements(geometry, units)
    return replace(geometry, unit=geometry.unit or "angstrom")


def is_gaussian(text: str) -> bool:
    """Tell whether a text has Gaussian's route section, a title, and then the charge and multiplicity."""
    sections = _split_sections(text)
    if not sections or not sections[0][0].startswith("#"):
        return False
    return bool(len(sections) > 2 and _STATE.fullmatch(sections[2][0]))


def parse_gaussian(text: str) -> list[Geometry]:
    """Return the geometry of each ``--Link1--`` job that lists atoms."""
    jobs = re.split(r"(?im)^[ \t]*--link1--", text)
    found = [_split_sections(job) for job in jobs if is_gaussian(job)]
    return [_parse_gaussian_job(sections) for sections in found if len(sections[2]) > 1]


def _split_sections(text: str) -> list[list[str]]:
    """Split a Gaussian input at blank lines, without its comments and Link 0 (``%``) commands."""
    lines = (
        line.partition("!")[0].strip()
        for line in text.split("\n")
        if not line.lstrip().startswith(("%", "!"))
    )
    return [section.strip().split("\n") for section in "\n".join(lines).split("\n\n") if section.strip()]


def _parse_gaussian_job(sections: list[list[str]]) -> Geometry:
    route, _, (state, *lines), *later = sections
    lines = [re.sub(r"(?i)(?<!gh)\([^()]*\)", "", line, count=1) for line in lines]  # as in O(Fragment=1)
    if is_zmatrix(lines):
        for section in later[:2]:  # the variables and the constants
            if all(VARIABLE.fullmatch(line) for line in section):
                lines += section
    else:  # 0 or -1 after the element frees or freezes the atom.
        lines = [re.sub(r"^([^\s,]+)[\s,]+(?:0|-1)(?=(?:[\s,]+[^\s,]+){3}$)", r"\1", line) for line in lines]
    units = re.search(r"(?i)\bunits?\s*[=(][\s(]*([\w ,]*(?=\))|\w*)", " ".join(route))
    named = units[1].lower() if units else ""
    if "rad" in named and is_zmatrix(lines):
        raise InputError("angles in radians are not supported; give them in degrees")
    _warn_of_surroundings(route, r"\bscrf|\bcharge\b|\bfield\b")
    geometry = _add_state(parse_atom_lines(lines), state)
    return replace(geometry, unit="bohr" if re.search(r"\bau\b|bohr", named) else "angstrom")


def parse_turbomole(text: str) -> list[Geometry]:
    """Return the atoms of ``$coord``, which are in bohr unless it says ``angs``."""
    before, unit, after, *more = TURBOMOLE_START.split(text)
    unit = unit.partition("#")[0].strip().lower()
    if more or not re.fullmatch(r"(?:bohr\w*|angs\w*)? ?(?:natoms ?= *\d+)?", unit):
        raise InputError("only one $coord, with the atoms below it in bohr or angs, is supported")
    block, end, rest = after.partition("$")
    if not end:
        raise InputError("$coord is not followed by $end; the file may be truncated")
    atoms = []
    for fields in filter(None, map(split_fields, block.split("\n"))):
        if len(fields) < 4 or not all(map(is_number, fields[:3])):
            raise InputError(f"expected 'X Y Z ELEMENT' in $coord, not {' '.join(fields)[:80]!r}")
        atoms.append(parse_atom(["X" if fields[3].lower() == "q" else fields[3], *fields[:3]]))
    others = f"{before}${rest}".split("\n")
    _warn_of_surroundings(others, r"\$cosmo|\$periodic +[123]|\$point_charges")
    geometry = make_geometry(atoms, unit="angstrom" if unit.startswith("angs") else "bohr")
    return [apply_statements(geometry, others)]


def _add_state(geometry: Geometry, line: str) -> Geometry:
    """Set the charge and multiplicity from a line's first two integers; any more are those of fragments."""
    if not (state := _STATE.fullmatch(line)):
        raise InputError(f"expected the charge and the multiplicity, not {line.strip()[:80]!r}")
    return replace(geometry, charge=int(state[1]), multiplicity=int(state[2]))


def _warn_of_surroundings(lines: list[str], keywords: str) -> None:
    """Warn of each line that asks for a solvent, a field, point charges or a periodic cell."""
    for line in lines:
        if re.search(keywords, line, re.IGNORECASE):
            logger.warning("%r is not applied: the molecule is taken alone, in vacuum.", line.strip()[:80])
