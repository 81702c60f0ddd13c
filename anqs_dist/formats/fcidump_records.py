"""From an FCIDUMP's records, the lines of ``value p q r s``, to dense arrays of integrals."""

import io
import logging
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE
from anqs_dist.limits import require_memory

logger = logging.getLogger(__name__)

_PLAIN_NUMBERS = bytes.maketrans(b"dD!,;\v\f\x1c\x1d\x1e\x1f", b"ee#" + 8 * b" ")
_ROW = np.dtype([("value", np.float64), ("indices", np.int32, 4)])
# (pq|rs) = (rs|pq) = (qp|sr) = (sr|qp) for any real integrals. Real orbitals add (pq|rs) = (qp|rs).
_FOURFOLD = ((0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0))


@dataclass(frozen=True, eq=False)
class Records:
    """Lines of an FCIDUMP: ``values``, shape ``(n,)``, and ``indices`` from 1, shape ``(n, 4)``."""

    values: np.ndarray
    indices: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "Records":
        return Records(self.values[rows], self.indices[rows])

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each line's count of non-zero indices: 4 for (pq|rs), 2 for h_pq, 1 or 0 for an energy."""
        return np.count_nonzero(self.indices, axis=1)


def parse_records(text: str, start: int) -> Records:
    """Parse the lines of ``text`` from position ``start`` on."""
    require_memory(8 * len(text), "parsing the integrals")
    body = text[start:].encode("ascii", errors="replace").translate(_PLAIN_NUMBERS)
    if not re.search(rb"(?m)^[ \t]*[^#\s]", body):
        raise InputError("there are no integrals after the header; the file may be truncated")
    if re.search(rb"(?m)^[ \t]*\(", body[:10_000]):
        body = _drop_imaginary_parts(body)
    try:
        rows = np.loadtxt(io.BytesIO(body), dtype=_ROW, ndmin=1)
    except ValueError:
        rows = _parse_line_by_line(body, text, start)
    records = Records(rows["value"], rows["indices"])
    used = records.indices > 0
    bad = (records.indices < 0).any(axis=1) | (used[:, 1:] > used[:, :-1]).any(axis=1) | (records.ranks == 3)
    if bad.any():
        raise InputError(f"indices {_spell(records.indices[bad][0])} name no integral; orbitals count from 1")
    if not (finite := np.isfinite(records.values)).all():
        raise InputError(f"the integral {_spell(records.indices[~finite][0])} is not a finite number")
    return records


def fill_h1(records: Records, norb: int) -> np.ndarray:
    """Return the one-electron integrals h_pq = h_qp, shape ``(norb, norb)``; those not listed are zero."""
    return np.nan_to_num(_assign(records[records.ranks == 2], norb, ((0, 1), (1, 0))), copy=False)


def fill_eri(records: Records, norb: int) -> np.ndarray:
    """Return the two-electron integrals (pq|rs), shape ``(norb,) * 4``, completed by permutational symmetry.

    The symmetry is 8-fold, as over real orbitals, unless the records show that (pq|rs) and (qp|rs) differ.
    Then it is 4-fold.
    """
    records = records[records.ranks == 4]
    eri = _assign(records, norb, _FOURFOLD)
    swapped = records.indices[:, [1, 0, 2, 3]] - 1
    partners = eri[tuple(swapped.T)]  # (qp|rs) for each (pq|rs); NaN where the file has none
    unpaired = np.isnan(partners)
    np.nan_to_num(eri, copy=False)
    differ = (np.abs(partners - records.values) > SYMMETRY_TOLERANCE).any()
    if differ or _conserves_momentum(records, unpaired):
        level = logging.INFO if differ else logging.WARNING
        logger.log(
            level, "The integrals have only 4-fold symmetry, as over complex orbitals, and are read so."
        )
    else:
        for axes in _FOURFOLD:
            eri[tuple(swapped[unpaired][:, axes].T)] = records.values[unpaired]
    return eri


def fill_mixed_eri(records: Records, norb: int) -> np.ndarray:
    """Return (pq|rs) for real orbitals p, q of spin up and r, s of spin down, shape ``(norb,) * 4``.

    (pq|rs) = (qp|rs) = (pq|sr), but (rs|pq) differs, since the two spins have different orbitals.
    """
    images = ((0, 1, 2, 3), (1, 0, 2, 3), (0, 1, 3, 2), (1, 0, 3, 2))
    return np.nan_to_num(_assign(records[records.ranks == 4], norb, images), copy=False)


def _assign(records: Records, norb: int, images: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Return an array that holds each value at every permutation of its indices, and NaN elsewhere.

    Values are assigned and never added, since programs list some integrals more than once.
    """
    rank = len(images[0])
    array = np.full((norb,) * rank, np.nan)
    columns = records.indices.T[:rank] - 1
    for axes in images:
        array[tuple(columns[axis] for axis in axes)] = records.values
    for axes in images[:2]:
        clash = np.abs(array[tuple(columns[axis] for axis in axes)] - records.values) > SYMMETRY_TOLERANCE
        if clash.any():
            raise InputError(
                f"the integral {_spell(records.indices[clash][0])} is listed again, directly or by symmetry, "
                "with another value: the file is damaged, non-Hermitian, or unrestricted without saying so"
            )
    return array


def _conserves_momentum(records: Records, unpaired: np.ndarray) -> bool:
    """Tell whether each (qp|rs) missing beside a (pq|rs) is zero, rather than omitted by 8-fold symmetry.

    Over plane waves or orbitals of definite Lz, (pq|rs) vanishes unless k_q - k_p = k_r - k_s. So if p and q
    differ in momentum k, (qp|rs) vanishes wherever (pq|rs) does not. Such a pair never appears in (pq|pq), or
    in an integral whose (qp|rs) is listed too. The list also has some p > q with r < s, which the usual lists
    of 8-fold integrals never have. ``unpaired`` marks the records whose (qp|rs) is missing.
    """
    significant = np.abs(records.values) > SYMMETRY_TOLERANCE
    p, q, r, s = records.indices[significant & unpaired].T
    is_exchange = (p == s) & (q == r)
    if ((p > q) == (r > s)).all() or is_exchange.all() or ((p == r) & (q == s)).any():
        return False
    moving = np.zeros((records.indices.max() + 1,) * 2, dtype=bool)
    moving[p, q] = moving[q, p] = moving[r, s] = moving[s, r] = True
    p, q, r, s = records.indices[significant & ~unpaired].T
    return not (moving[p, q] | moving[r, s]).any()


def _drop_imaginary_parts(body: bytes) -> bytes:
    def keep_real(match: re.Match[bytes]) -> bytes:
        if not abs(_parse_value(match[2])) <= 1e-12:
            raise InputError("the integrals are complex, and only real ones are supported; use real orbitals")
        return match[1] + b" "

    return re.sub(rb"\( *([^\s()]+) +([^\s()]+) *\)", keep_real, body)


def _parse_line_by_line(body: bytes, text: str, start: int) -> np.ndarray:
    """The slow path, which reads Fortran's rarer forms and names the line that it cannot read."""
    rows = []
    for offset, line in enumerate(body.split(b"\n")):
        if not (fields := line.partition(b"#")[0].split()):
            continue
        value = _parse_value(fields[0])
        if len(fields) == 5 and not np.isnan(value) and all(f.isdigit() and len(f) < 9 for f in fields[1:]):
            rows.append((value, [int(field) for field in fields[1:]]))
            continue
        number = text.count("\n", 0, start) + offset + 1
        is_complex = len(fields) == 6 and b"." in fields[0] and b"." in fields[1]
        cause = (
            "complex integrals are not supported" if is_complex else "the file may be truncated or damaged"
        )
        shown = text.split("\n", number)[number - 1].strip()[:80]
        raise InputError(f"line {number} is not 'VALUE I J K L' ({shown!r}); {cause}")
    return np.array(rows, dtype=_ROW)


def _parse_value(field: bytes) -> float:
    """Parse a number, or return NaN. Fortran drops the E from an exponent of three digits."""
    try:
        return float(re.sub(rb"(?<=\d)([+-]\d{3})$", rb"e\1", field))
    except ValueError:
        return np.nan


def _spell(indices: np.ndarray) -> str:
    return " ".join(map(str, indices))
