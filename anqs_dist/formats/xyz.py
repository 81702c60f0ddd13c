"""XYZ files as programs and people write them: plain, extended, with several frames, or without a count."""

import logging
import re
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.formats.elements import SYMBOLS, find_element
from anqs_dist.formats.geometry import Geometry, Unit, is_number, make_geometry, parse_atom, split_fields
from anqs_dist.formats.text import read_text

logger = logging.getLogger(__name__)


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[str]


def read_xyz_frames(path: str | PathLike[str], *, unit: Unit | None = None) -> list[Geometry]:
    """Read every frame of an XYZ file. A ``unit`` overrides one that the file states."""
    return parse_xyz_frames(read_text(path), source=str(path), unit=unit)


def parse_xyz_frames(text: str, *, source: str, unit: Unit | None = None) -> list[Geometry]:
    """Parse the text of an XYZ file; ``source`` names it in messages."""
    numbered = enumerate(text.split("\n"), start=1)
    lines = [_Line(number, line, split_fields(line)) for number, line in numbered if line.strip(" \t,;")]
    try:
        first = next((index for index, line in enumerate(lines) if _is_count(line) or _is_atom(line)), None)
        if first is None:
            raise InputError("no lines of 'ELEMENT X Y Z' found, nor an FCIDUMP header or Pauli terms")
        frames = _parse_counted(lines[first:]) if _is_count(lines[first]) else [_parse_uncounted(lines)]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return [replace(frame, unit=unit or frame.unit) for frame in frames]


def _parse_counted(lines: list[_Line]) -> list[Geometry]:
    frames: list[Geometry] = []
    starts = [0]
    for index, line in enumerate(lines[1:], start=1):
        is_comment = index == starts[-1] + 1 and line.number == lines[index - 1].number + 1
        if _is_count(line) and not is_comment and index > starts[-1] + 1:
            starts.append(index)
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        head, body = lines[start], lines[start + 1 : stop]
        if frames and not any(len(line.fields) >= 4 for line in body[1:] or body):
            logger.warning("Line %d may begin a frame, but no atoms follow; it is ignored.", head.number)
        else:
            frames.append(_parse_frame(head, body))
    return frames


def _parse_frame(head: _Line, body: list[_Line]) -> Geometry:
    count, comment = int(head.fields[0]), ""
    if body and not _begins_with_atoms(head, body, count):
        comment, body = body[0].text, body[1:]
    body = _select_columns([line for line in body if line.fields], comment, count)
    atoms, rest = body[:count], body[count:]
    geometry = _parse_atoms(atoms) if atoms else None
    # Bond lists and the like may follow the atoms, but further atoms show that the count is wrong.
    extra = [line for line in rest if _is_atom(line) and not line.fields[0].isdigit()]
    if atoms and rest and _is_atom(rest[0]) and rest[0].number == atoms[-1].number + 1:
        extra = extra or (rest[:1] if atoms[-1].fields[0].isdigit() else [])
    if geometry is None or len(atoms) < count or extra:
        found = "more follow" if extra else f"{len(atoms)} follow; the file may be truncated"
        raise InputError(f"line {head.number} announces {count} atoms, but {found}")
    return _apply_comment(geometry, comment)


def _begins_with_atoms(head: _Line, body: list[_Line], count: int) -> bool:
    """Tell whether a frame's comment line is blank or missing."""
    if body[0].number > head.number + 1:
        return _is_atom(body[0]) or _is_broken_atom(body[0])
    return _is_atom(body[0]) and sum(map(_is_atom, body[: count + 1])) == count


def _parse_uncounted(lines: list[_Line]) -> Geometry:
    found = [index for index, line in enumerate(lines) if _is_atom(line) or _is_broken_atom(line)]
    geometry = _parse_atoms([line for line in lines[found[0] : found[-1] + 1] if line.fields])
    for line in lines[: found[0]] + lines[found[-1] + 1 :]:
        stated = _apply_comment(geometry, line.text)
        if stated == geometry and line.fields:
            logger.warning("Line %d is not an atom, and is ignored: %r", line.number, line.text[:60])
        geometry = stated
    return geometry


def _parse_atoms(lines: list[_Line]) -> Geometry:
    atoms = []
    for line in lines:
        try:
            atoms.append(parse_atom(line.fields[:4]))
        except InputError as error:
            raise InputError(f"line {line.number}: {error}") from None
    if all(len(line.fields) >= 5 and all(map(is_number, line.fields[1:5])) for line in lines):
        charges = [SYMBOLS.index(symbol) + 1 if symbol else 0 for symbol, _ in atoms]
        if charges == [position[0] for _, position in atoms]:  # GAMESS puts the nuclear charge first
            atoms = [parse_atom([line.fields[0], *line.fields[2:5]]) for line in lines]
        elif all("." not in line.fields[1] and "".join(line.fields[2:5]).count(".") == 3 for line in lines):
            raise InputError(
                f"line {lines[0].number}: cannot tell which three of the numbers are the coordinates; "
                "keep only 'ELEMENT X Y Z'"
            )
    return make_geometry(atoms)


def _select_columns(lines: list[_Line], comment: str, count: int) -> list[_Line]:
    """Reduce the atom lines of an extended XYZ frame to ``ELEMENT X Y Z``."""
    properties = re.search(r'(?i)\bproperties\s*=\s*"?((?:[^\s:"]+:[SRIL]:\d{1,4}:?)+)', comment)
    if not properties:
        return lines
    columns, width = {}, 0
    for name, size in re.findall(r"([^:]+):.:(\d+)", properties[1]):
        columns[name.lower()], width = width, width + int(size)
    element, position = columns.get("species", columns.get("z")), columns.get("pos", columns.get("positions"))
    if element is None or position is None:
        raise InputError(f"Properties={properties[1]} must name pos, and species or Z")
    return [
        line._replace(fields=line.fields[element : element + 1] + line.fields[position : position + 3])
        for line in lines[:count]
    ] + lines[count:]


def _apply_comment(geometry: Geometry, comment: str) -> Geometry:
    """Take the charge, multiplicity and unit that a comment states."""
    if pair := re.fullmatch(r"\s*([+-]?\d)\s+([1-9])\s*", comment):
        geometry = replace(geometry, charge=int(pair[1]), multiplicity=int(pair[2]))
    if charge := re.search(r'(?i)(?<![\w-])charge\s*[=:]\s*"?([+-]?\d{1,3})(?:\.0*)?(?![\w.])', comment):
        geometry = replace(geometry, charge=int(charge[1]))
    if spin := re.search(r'(?i)\bmult(?:iplicity)?\s*[=:]\s*"?([1-9]\d?)(?:\.0*)?(?![\w.])', comment):
        geometry = replace(geometry, multiplicity=int(spin[1]))
    if unit := re.search(r'(?i)\bunits?\s*[=: ]\s*"?(bohr|angstrom)', comment):
        geometry = replace(geometry, unit="bohr" if unit[1].lower() == "bohr" else "angstrom")
    if re.search(r"(?i)\blattice\s*=", comment) and not re.search(r'(?i)\bpbc\s*=\s*"F F F"', comment):
        logger.warning("The file gives a periodic cell, which is ignored: the atoms are taken as a molecule.")
    return geometry


def _is_count(line: _Line) -> bool:
    """Tell whether a line is a count of atoms, perhaps followed by words."""
    return (
        bool(line.fields)
        and bool(re.fullmatch(r"[0-9]{1,9}", line.fields[0]))
        and not any(map(is_number, line.fields[1:]))
    )


def _is_atom(line: _Line) -> bool:
    return len(line.fields) >= 4 and all(map(is_number, line.fields[1:4]))


def _is_broken_atom(line: _Line) -> bool:
    """Tell whether a line was meant as an atom, so that passing over it would lose one."""
    if not line.fields or line.fields[0].isdigit():
        return len(line.fields) >= 3 and any("." in field for field in line.fields)
    try:
        find_element(line.fields[0])
    except InputError:
        return False
    numbers = [is_number(field) for field in line.fields[1:]]
    return (not numbers and line.fields[0] in SYMBOLS) or any(numbers[:1]) or sum(numbers) >= 2
