"""XYZ files: plain or extended, with one frame (geometry) or several.

A frame is the number of atoms, a comment line, and a line of ``ELEMENT X Y Z`` for each atom. The count and
the comment may be missing.
"""

import logging
import re
from dataclasses import replace
from typing import NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import (
    SYMBOLS,
    Geometry,
    find_element,
    is_atom,
    is_number,
    make_geometry,
    parse_atom,
    parse_number,
    split_fields,
)
from anqs_dist.formats.statements import PAIR, apply_statements, parse_statements

logger = logging.getLogger(__name__)


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[str]


def has_count(text: str) -> bool:
    """Tell whether a text begins with a count of atoms."""
    return bool(re.match(r"\s*+\d++[ \t]*+\n", text))


def parse_xyz(text: str) -> list[Geometry]:
    """Return every frame of an XYZ file."""
    numbered = enumerate(text.split("\n"), start=1)
    lines = [_Line(number, line, split_fields(line)) for number, line in numbered if line.strip(" \t,;")]
    first = next((index for index, line in enumerate(lines) if _is_count(line) or _is_atom(line)), None)
    if first is None:
        raise InputError("no lines of 'ELEMENT X Y Z' found, nor any other format that is supported")
    if not _is_count(lines[first]):
        return [_parse_uncounted(lines)]
    preamble = [line.text for line in lines[:first]]
    return [apply_statements(frame, preamble) for frame in _parse_counted(lines[first:])]


def _parse_counted(lines: list[_Line]) -> list[Geometry]:
    """Split the lines into frames at each count of atoms, and parse the frames."""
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
            frames[-1] = _apply_trailer(frames[-1], body)
        else:
            frames.append(_parse_frame(head, body))
    return frames


def _parse_frame(head: _Line, body: list[_Line]) -> Geometry:
    """Parse one frame, whose count of atoms is ``head``, and check that count."""
    count, comment = int(head.fields[0]), ""
    if body and not _begins_with_atoms(head, body, count):
        comment, body = body[0].text, body[1:]
    remarks = [head.text, *_list_comments(body)]
    body, comment = _select_columns([line for line in body if line.fields], comment, count)
    atoms, rest = body[:count], body[count:]
    geometry = _parse_atoms(atoms) if atoms else None
    # Bond lists and the like may follow the atoms, but further atoms show that the count is wrong.
    extra = [line for line in rest if _is_atom(line) and not line.fields[0].isdigit()]
    if atoms and rest and _is_atom(rest[0]) and rest[0].number == atoms[-1].number + 1:
        extra = extra or (rest[:1] if atoms[-1].fields[0].isdigit() else [])
    if geometry is None or len(atoms) < count or extra:
        found = "more follow" if extra else f"{len(atoms)} follow; the file may be truncated"
        raise InputError(f"line {head.number} announces {count} atoms, but {found}")
    if re.search(r"(?i)\blattice\s*=", comment) and not re.search(r'(?i)\bpbc\s*=\s*"F F F"', comment):
        logger.warning("The file gives a periodic cell, which is ignored: the atoms are taken as a molecule.")
    return _apply_trailer(apply_statements(geometry, [comment, *remarks]), rest)


def _apply_trailer(geometry: Geometry, lines: list[_Line]) -> Geometry:
    """Apply what the lines after the atoms state.

    Two bare integers there may be a bond as well as a charge and a multiplicity, so they are only a hint.
    """
    pairs = [line.text.strip() for line in lines if PAIR.fullmatch(" ".join(line.fields))]
    if len(pairs) == 1:
        geometry = replace(
            geometry, doubts=(*geometry.doubts, ("charge", pairs[0]), ("multiplicity", pairs[0]))
        )
    return apply_statements(geometry, [line.text for line in lines if not all(map(is_number, line.fields))])


def _list_comments(lines: list[_Line]) -> list[str]:
    """Return what follows a comment sign, or else any words after an atom's numbers."""
    tails = (" ".join(re.findall(r"[#!].*", line.text) or line.fields[4:]) for line in lines)
    return [tail for tail in tails if re.search(r"[A-Za-z]{2}", tail)]


def _begins_with_atoms(head: _Line, body: list[_Line], count: int) -> bool:
    """Tell whether a frame's comment line is blank or missing."""
    if body[0].number > head.number + 1:
        return _is_atom(body[0]) or _is_broken_atom(body[0])
    return _is_atom(body[0]) and sum(map(_is_atom, body[: count + 1])) == count


def _parse_uncounted(lines: list[_Line]) -> Geometry:
    """Parse a file without a count as one frame, from its first atom to its last."""
    found = [index for index, line in enumerate(lines) if _is_atom(line) or _is_broken_atom(line)]
    geometry = _parse_atoms([line for line in lines[found[0] : found[-1] + 1] if line.fields])
    before, after = lines[: found[0]], lines[found[-1] + 1 :]
    for line in before + after:
        if line.fields and not parse_statements(line.text):
            logger.warning("Line %d is not an atom, and is ignored: %r", line.number, line.text[:60])
    geometry = apply_statements(
        geometry, [*(line.text for line in before), *_list_comments(lines[found[0] :])]
    )
    if len(after) == 1:  # A list of bonds would have come with a count.
        return apply_statements(geometry, [after[0].text])
    return _apply_trailer(geometry, after)


def _parse_atoms(lines: list[_Line]) -> Geometry:
    atoms = []
    for line in lines:
        try:
            atoms.append(parse_atom(line.fields[:4]))
        except InputError as error:
            raise InputError(f"line {line.number}: {error}") from None
    if all(len(line.fields) >= 5 and all(map(is_number, line.fields[1:5])) for line in lines):
        charges = [SYMBOLS.index(symbol) + 1 if symbol in SYMBOLS else 0 for symbol, _ in atoms]
        if charges == [position[0] for _, position in atoms]:  # GAMESS puts the nuclear charge first
            atoms = [parse_atom([line.fields[0], *line.fields[2:5]]) for line in lines]
        elif all("." not in line.fields[1] and "".join(line.fields[2:5]).count(".") == 3 for line in lines):
            raise InputError(
                f"line {lines[0].number}: cannot tell which three of the numbers are the coordinates; "
                "keep only 'ELEMENT X Y Z'"
            )
    return make_geometry(atoms)


def _select_columns(lines: list[_Line], comment: str, count: int) -> tuple[list[_Line], str]:
    """Reduce the atom lines of an extended XYZ frame to ``ELEMENT X Y Z``, as ``Properties=`` lays them out.

    Returns:
        The lines and the comment. In the comment, ``Properties=`` keeps only the columns of atomic charges or
        spins whose sum exceeds 1/2 in size, since only those hint at a net charge or spin.
    """
    properties = re.search(r'(?i)\bproperties\s*=\s*"?((?:[^\s:"]++:[SRIL]:\d{1,4}+:?)+)', comment)
    if not properties:
        return lines, comment
    columns, width = {}, 0
    for name, size in re.findall(r"([^:]+):.:(\d+)", properties[1]):
        columns[name.lower()], width = width, width + int(size)
    element, position = columns.get("species", columns.get("z")), columns.get("pos", columns.get("positions"))
    if element is None or position is None:
        raise InputError(f"Properties={properties[1]} must name pos, and species or Z")
    summed = [
        name
        for name, column in columns.items()
        if re.search("charge|magmom|spin", name)
        and abs(
            sum(
                parse_number(word)
                for line in lines[:count]
                for word in line.fields[column : column + 1]
                if is_number(word)
            )
        )
        > 0.5
    ]
    return [
        line._replace(fields=line.fields[element : element + 1] + line.fields[position : position + 3])
        for line in lines[:count]
    ] + lines[count:], comment.replace(properties[1], ":".join(summed))


def _is_count(line: _Line) -> bool:
    """Tell whether a line is a count of atoms, perhaps followed by words."""
    return (
        bool(line.fields)
        and bool(re.fullmatch(r"[0-9]{1,9}", line.fields[0]))
        and not any(map(is_number, line.fields[1:]))
    )


def _is_atom(line: _Line) -> bool:
    return is_atom(line.fields)


def _is_broken_atom(line: _Line) -> bool:
    """Tell whether a line was meant as an atom, so that skipping it would lose one."""
    if not line.fields or line.fields[0].isdigit():
        return len(line.fields) >= 3 and any("." in field for field in line.fields)
    try:
        find_element(line.fields[0])
    except InputError:
        return False
    numbers = [is_number(field) for field in line.fields[1:]]
    return (not numbers and line.fields[0] in SYMBOLS) or any(numbers[:1]) or sum(numbers) >= 2
