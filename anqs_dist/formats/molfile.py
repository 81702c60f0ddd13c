"""MDL's mol and sdf files, V2000 and V3000. ASE's reader drops their charges and radicals."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, replace

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Atom, Geometry, make_geometry, parse_atom
from anqs_dist.formats.statements import apply_statements

logger = logging.getLogger(__name__)

MOLFILE_MARK = re.compile(r"(?m)^[ \t\d]{5,60}[Vv][23]000\s*?$|^M\s{1,3}END\s*?$")
_UNPAIRED = {2: 1, 3: 2}  # unpaired electrons by RAD code: 2 is a doublet, and 3 a triplet
_VALENCES = {"B": 3, "C": 4, "N": 3, "O": 2, "F": 1, "Si": 4, "P": 3, "S": 2, "Cl": 1, "Br": 1, "I": 1}


@dataclass
class _Table:
    """Atoms; formal charges and RAD codes by atom number, from 1; and bonds as (order, atom, atom)."""

    atoms: list[Atom]
    charges: dict[int, int]
    radicals: dict[int, int]
    bonds: list[tuple[int, int, int]]


def parse_molfile(text: str) -> list[Geometry]:
    """Return the geometry of each record, in angstrom.

    The charge is the sum of the formal charges. One radical centre gives the multiplicity; several do not,
    since the file does not say how their spins couple.
    """
    records = re.split(r"(?m)^\$\$\$\$.*\n?", text)
    return [_parse_record(record.split("\n")) for record in records if record.strip()]


def _parse_record(lines: list[str]) -> Geometry:
    end = next((place for place, line in enumerate(lines) if line.split() == ["M", "END"]), None)
    if end is None:
        raise InputError("a record has no line 'M  END'; the file may be truncated")
    # The counts are on the fourth line, unless an editor has added or dropped blank ones.
    start = next((place for place, line in enumerate(lines[:end]) if MOLFILE_MARK.match(line)), 3)
    try:
        table = (_parse_v3000 if "3000" in lines[start][-8:] else _parse_v2000)(lines[start:end])
    except InputError:
        raise
    except (ValueError, IndexError):
        raise InputError("the counts, atoms, bonds or charges of a record are damaged or cut short") from None
    if any(line[20:22] == "2D" for line in lines[:start]):
        logger.warning("The file holds a 2D drawing, whose coordinates are unlikely to be a real geometry.")
    _warn_of_missing_hydrogens(table)
    geometry = make_geometry(table.atoms, unit="angstrom")
    geometry = replace(geometry, charge=sum(table.charges.values()) or None)
    unpaired = [_UNPAIRED[code] for code in table.radicals.values() if code in _UNPAIRED]
    if len(unpaired) == 1:
        geometry = replace(geometry, multiplicity=unpaired[0] + 1)
    elif unpaired:
        geometry = replace(geometry, doubts=(("multiplicity", f"RAD on {len(unpaired)} atoms"),))
    fields = re.findall(r"(?m)^>[^<\n]*<([^<>\n]*)>.*\n(.*)", "\n".join(lines[end:]))
    data = [f"{name}={value}" for name, value in fields if not re.search(r"(?i)charges|partial", name)]
    return apply_statements(geometry, [line for line in lines[:start] if line.strip()] + data)


def _parse_v2000(lines: list[str]) -> _Table:
    n_atoms, n_bonds = _split_integers(lines[0], 2)
    if min(n_atoms, n_bonds) < 0 or len(lines) <= n_atoms + n_bonds:
        raise IndexError
    rows = [re.sub(r"(?<=\d)-(?=\d+\.)", " -", line).split() for line in lines[1 : 1 + n_atoms]]
    atoms = [parse_atom([row[3], *row[:3]]) for row in rows]
    codes = {number: int(row[5]) for number, row in enumerate(rows, start=1) if len(row) > 5}
    listed: dict[str, dict[int, int]] = {"CHG": {}, "RAD": {}}
    for fields in map(str.split, lines[1 + n_atoms + n_bonds :]):
        if fields[:1] == ["M"] and fields[1] in listed:
            listed[fields[1]] |= dict(zip(map(int, fields[3::2]), map(int, fields[4::2]), strict=True))
        elif len(fields) > 3 and "." in fields[0]:
            raise InputError(f"the counts announce {n_atoms} atoms, but more follow")
    # M CHG and M RAD supersede the atom block's codes, in which 1 to 7 mean +3 to -3, and 4 a doublet.
    if not any(listed.values()):
        listed["CHG"] = {number: 4 - code for number, code in codes.items() if 0 < code < 8}
        listed["RAD"] = {number: 2 for number, code in codes.items() if code == 4}
    bonds = [_split_integers(line, 3) for line in lines[1 + n_atoms : 1 + n_atoms + n_bonds]]
    return _Table(atoms, listed["CHG"], listed["RAD"], [(order, one, other) for one, other, order in bonds])


def _split_integers(line: str, count: int) -> list[int]:
    """Read integers three characters wide, which run together from 100 on, or else separated by blanks."""
    try:
        return [int(line[3 * place : 3 * place + 3]) for place in range(count)]
    except ValueError:
        return [int(line.split()[place]) for place in range(count)]


def _parse_v3000(lines: list[str]) -> _Table:
    table, block, n_atoms = _Table([], {}, {}, []), "", None
    for fields in map(str.split, re.sub(r"-\nM +V30 ", "", "\n".join(lines[1:])).split("\n")):
        if fields[:2] != ["M", "V30"]:
            continue
        if fields[2] in ("BEGIN", "END"):
            block = fields[3] if fields[2] == "BEGIN" else ""
        elif fields[2] == "COUNTS":
            n_atoms = int(fields[3])
        elif block == "BOND":
            table.bonds.append((int(fields[3]), int(fields[4]), int(fields[5])))
        elif block == "ATOM":
            table.atoms.append(parse_atom(fields[3:7]))
            for name, _, value in (field.partition("=") for field in fields[8:]):
                if name in ("CHG", "RAD"):
                    (table.charges if name == "CHG" else table.radicals)[int(fields[2])] = int(value)
    if n_atoms != len(table.atoms):
        raise InputError(f"the counts announce {n_atoms} atoms, but {len(table.atoms)} follow")
    return table


def _warn_of_missing_hydrogens(table: _Table) -> None:
    """Warn of a free valence, for which the format implies a hydrogen but gives it no position.

    free = usual valence - |formal charge| - sum of bond orders
    """
    used = Counter[int]()  # twice the sum of bond orders; the code 4 is an aromatic bond, of order 3/2
    for order, *ends in table.bonds:
        used.update(dict.fromkeys(ends, 3 if order == 4 else 2 * order))
    for number, (symbol, _) in enumerate(table.atoms, start=1):
        free = _VALENCES.get(symbol or "", 0) - abs(table.charges.get(number, 0)) - used[number] / 2
        if free >= 1 and not table.radicals.get(number) and (table.bonds or len(table.atoms) == 1):
            logger.warning(
                "Atom %d (%s) has a free valence. Hydrogens that the file only implies are not added.",
                number,
                symbol,
            )
            return
