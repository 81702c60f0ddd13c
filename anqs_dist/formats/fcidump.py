"""FCIDUMP files, in the dialects of many programs. PySCF's reader misreads or fails on most of them."""

import io
import logging
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE, IntegralFile
from anqs_dist.limits import require_memory, require_orbitals

# The Fortran namelist that heads an FCIDUMP.

_USUAL_HEADER = 100_000  # characters
_MAX_HEADER = 10_000_000  # room for a few matrices over 256 orbitals
_MAX_REPEAT = 10_000
_COMMENT_OR_STRING = re.compile(r"""[!#].*|'[^'\n]*'|"[^"\n]*\"""")
_START = re.compile(r"(?im)^[ \t]*[&$][ \t]*FCI(?:DUMP)?\b|^[ \t]*(?=NORB\s*=)")
_END = re.compile(r"(?im)[&$][ \t]*+END\b|/|^[ \t]*+[&$][ \t]*+$")
_FIRST_INTEGRAL = re.compile(r"(?m)^(?=[ \t]*+\(?[ \t]*+[+-]?\d*+\.\d)")
_KEY = re.compile(r"\b([A-Za-z]\w*)\s*(?:\(\s*1\s*(?::\s*\d+\s*)?\)\s*)?=")


@dataclass(frozen=True)
class Namelist:
    """An FCIDUMP's header: the list of values of each key, in upper case, such as NORB or ORBSYM."""

    entries: dict[str, list[str]]

    def get_integers(self, key: str) -> list[int] | None:
        """Return a key's values with repeats such as ``4*1`` expanded; None unless all are integers."""
        matches = [
            re.fullmatch(r"(?:(\d{1,9})\*)?([+-]?\d{1,9})", value) for value in self.entries.get(key, [])
        ]
        numbers: list[int] = []
        for match in matches:
            if match is None:
                return None
            numbers += [int(match[2])] * min(int(match[1] or 1), _MAX_REPEAT - len(numbers))
        return numbers or None

    def get_integer(self, key: str) -> int | None:
        """Return a key's one value; None if the key is absent."""
        if key not in self.entries:
            return None
        numbers = self.get_integers(key)
        if numbers is None or len(numbers) != 1:
            raise InputError(f"{key} must be one integer, not {' '.join(self.entries[key])[:40]!r}")
        return numbers[0]

    def is_true(self, key: str) -> bool:
        """Tell whether a key's value is a true logical, such as ``.TRUE.``, or a positive integer."""
        return bool(re.match(r"(?i)\.?t|0*[1-9]", "".join(self.entries.get(key, []))))


def has_namelist(text: str) -> bool:
    """Tell whether a text begins, perhaps after a title, with an FCIDUMP's header."""
    return bool(_START.search(text[:_USUAL_HEADER]))


def parse_namelist(text: str) -> tuple[Namelist, int]:
    """Return the header of an FCIDUMP, and the position in ``text`` at which the integrals begin."""
    head = _blank_comments(text[:_USUAL_HEADER])
    if (start := _START.search(head)) is None:
        raise InputError("there is no &FCI header")
    if not _END.search(head, start.end()):
        head = _blank_comments(text[:_MAX_HEADER])
    # A header may itself hold lines of numbers, so the first integral ends it only if &END or / is missing.
    end = _END.search(head, start.end()) or _FIRST_INTEGRAL.search(head, start.end())
    if end is None:
        raise InputError("the header has no end (&END or /); the file may be truncated")
    _, *parts = _KEY.split(head[start.end() : end.start()])
    entries: dict[str, list[str]] = {}
    for key, listed in zip(parts[::2], parts[1::2], strict=True):
        values = listed.replace(",", " ").split()
        if entries.setdefault(key.upper(), values) != values:
            raise InputError(f"the header gives {key.upper()} twice, with different values")
    return Namelist(entries), end.end()


def _blank_comments(text: str) -> str:
    """Replace comments and quoted strings with blanks, so that positions in the text stay valid."""
    return _COMMENT_OR_STRING.sub(lambda match: " " * len(match[0]), text)


# From an FCIDUMP's records, the lines of ``value p q r s``, to dense arrays of integrals.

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


# Unrestricted FCIDUMPs, which have separate integrals for each spin.
#
# If the spin-down orbitals are an orthogonal transformation of the spin-up ones, both span one space, and the
# spin-up integrals alone give a Hamiltonian with the same spectrum. The file does not hold the
# transformation, so this is checked through quantities that are invariant under it.

N_BLOCKS = 6  # Molpro's up-up, down-down, up-down, up, down and core blocks; each ends in a line of zeros


def reduce_spin_blocks(records: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from Molpro's IUHF layout."""
    ends = np.flatnonzero(records.ranks == 0)
    if len(ends) != N_BLOCKS:
        raise InputError(
            f"an unrestricted (IUHF) file has {N_BLOCKS} blocks that end in '0 0 0 0', but this has "
            f"{len(ends)}; it may be truncated"
        )
    blocks = np.searchsorted(ends, np.arange(len(records.values)))
    up, down = (records[np.isin(blocks, numbers)] for numbers in ((0, 3), (1, 4)))
    return _reduce(up, down, records[blocks == 2], norb)


def reduce_spin_orbitals(records: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from records over ``2 * norb`` spin orbitals.

    The spins may alternate, or all spin-up orbitals may come first. The order taken is the first in which
    every integral conserves spin: p and q of (pq|rs) have the same spin, and so have r and s.
    """
    records = records[(records.ranks >= 2) & (records.values != 0)]
    used = records.indices > 0
    interleaved = np.divmod(records.indices - 1, 2)[::-1]
    for spins, orbitals in (interleaved, np.divmod(records.indices - 1, norb)):
        first, second = spins[:, 0], np.where(used[:, 2], spins[:, 2], spins[:, 0])
        if (spins[:, ::2] != spins[:, 1::2]).any():
            continue
        indices = np.where(used, orbitals + 1, 0)
        indices[first > second] = indices[first > second][:, [2, 3, 0, 1]]
        spatial = Records(records.values, indices)
        return _reduce(
            spatial[first + second == 0], spatial[first + second == 2], spatial[first != second], norb
        )
    raise InputError(
        f"the indices run to {records.indices.max()}, but are not those of spin orbitals that conserve spin; "
        "check NORB and UHF in the header"
    )


def _reduce(up: Records, down: Records, mixed: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from the up-up, down-down and up-down records, if they agree."""
    require_orbitals(norb, copies=4)
    h1, h1_down, mixed_eri = fill_h1(up, norb), fill_h1(down, norb), fill_mixed_eri(mixed, norb)
    if _agree(h1, h1_down) and all(_acts_alike(fill_eri(spin, norb), mixed_eri) for spin in (up, down)):
        return h1, mixed_eri
    eri = fill_eri(up, norb)
    expected = _compute_invariants(h1, eri, h1)
    if not (
        _agree(expected, _compute_invariants(h1_down, fill_eri(down, norb), h1_down))
        and _agree(expected[:-norb], _compute_invariants(h1, mixed_eri, h1_down)[:-norb])
    ):
        raise InputError(
            "the unrestricted integrals of the two spins are not those of one orbital space (as after "
            "freezing UHF orbitals), or NORB is wrong; spin-dependent Hamiltonians are not supported, so "
            "write the file from RHF or ROHF orbitals"
        )
    logger.info(
        "The file is unrestricted. Both spins span the same space, so the spin-up orbitals serve both."
    )
    return h1, eri


def _acts_alike(same_spin: np.ndarray, mixed: np.ndarray) -> bool:
    """Tell whether same-spin and opposite-spin integrals are those of one spin-free interaction.

    Between like spins only the antisymmetrised (pq|rs) - (ps|rq) enters the Hamiltonian, so programs may omit
    (pp|pp) and more. The two sets thus agree if their difference is symmetric in q and s, and the
    opposite-spin integrals obey (pq|rs) = (rs|pq).
    """
    differences = (one - other for one, other in zip(same_spin, mixed, strict=True))
    is_symmetric = all(
        _agree(block, image) for block, image in zip(mixed, mixed.transpose(2, 3, 0, 1), strict=True)
    )
    return is_symmetric and all(_agree(block, block.transpose(2, 1, 0)) for block in differences)


def _compute_invariants(h1: np.ndarray, eri: np.ndarray, h1_second: np.ndarray) -> np.ndarray:
    """Return the norm of ``eri``, then the eigenvalues of h, J, h + J, h + G and h + K.

        J_pq = sum_r (pq|rr),  K_pq = sum_r (pr|rq),  G_pq = sum_rs (pq|rs) h'_rs / max(1, |h'|)

    h is ``h1``, over the orbitals p and q, and h' is ``h1_second``, over r and s. An orbital rotation U turns
    each matrix M into U^T M U, which has the same eigenvalues. That holds even if r and s are rotated
    differently from p and q, except for K, which sums over one index of each pair.
    """
    coulomb, exchange = np.einsum("pqrr->pq", eri), np.einsum("prrq->pq", eri)
    # G distinguishes a field of opposite sign for the two spins from a rotation of the spin-down orbitals.
    coupled = np.tensordot(eri, h1_second) / max(1.0, float(np.linalg.norm(h1_second)))
    matrices = (h1, coulomb, h1 + coulomb, h1 + coupled, h1 + exchange)
    spectra = [np.linalg.eigvalsh(matrix) for matrix in matrices]
    return np.concatenate([[np.linalg.norm(eri.ravel())], *spectra])


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    return bool(np.allclose(expected, found, rtol=1e-8, atol=SYMMETRY_TOLERANCE))


# FCIDUMP files, in the dialects of many programs. PySCF's reader misreads or fails on most of them.

_STATE_KEY = re.compile(r"MS|S[2Z]?|I?MULT\w*|\w*SPIN|I?CHARGE?|N(?:ALPHA|BETA|ELEC?_?[AB])|UNITS?")
_UNSUPPORTED = {"TREL": "relativistic spinor", "ST": "similarity-transformed, non-Hermitian"}


def parse_fcidump(text: str) -> IntegralFile:
    """Parse the text of an FCIDUMP: a namelist, and then lines of ``value p q r s`` with orbitals from 1.

    The value, in hartree, is (pq|rs) in chemists' notation, h_pq if r = s = 0, an orbital energy (ignored) if
    only p is set, and the core energy if all indices are 0. Unrestricted files are reduced to one set of
    spatial orbitals.

    Raises:
        InputError: If the file is damaged, truncated or too large for the memory, or its Hamiltonian is
            complex, relativistic, non-Hermitian or spin-dependent.
    """
    header, start = parse_namelist(text)
    for key, kind in _UNSUPPORTED.items():
        if header.is_true(key):
            raise InputError(f"{key} in the header marks {kind} integrals, which are not supported")
    norb, total = header.get_integer("NORB"), header.get_integer("NELEC")
    if norb is None or norb < 1:
        raise InputError("the header needs NORB, a positive number of orbitals")
    for key in filter(_STATE_KEY.fullmatch, header.entries):
        logger.warning(
            "%s in the header is not read: only NELEC and MS2 give the electrons and the spin.", key
        )
    flagged = header.is_true("UHF") or header.is_true("IUHF")
    require_orbitals(norb // 2 if flagged else norb, copies=2.5)

    records = parse_records(text, start)
    h1, eri = _fill(records, norb, flagged)
    orbsym = tuple(header.get_integers("ORBSYM") or ())
    unpaired, isym = header.get_integer("MS2"), header.get_integer("ISYM")
    return IntegralFile(h1, eri, _find_core_energy(records, h1), total, unpaired, orbsym, isym or None)


def _fill(records: Records, norb: int, flagged: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``h1`` and ``eri`` from records over spatial orbitals, spin orbitals or Molpro's spin blocks."""
    highest = int(records.indices.max())
    n_constants = int((records.ranks == 0).sum())
    if highest > norb and highest != 2 * norb:
        raise InputError(f"an integral has orbital index {highest}, but NORB is {norb}")
    if highest > norb:
        return reduce_spin_orbitals(records, norb)
    if n_constants == N_BLOCKS or (flagged and (n_constants > 1 or norb % 2)):
        return reduce_spin_blocks(records, norb)
    if flagged:
        return reduce_spin_orbitals(records, norb // 2)
    return fill_h1(records, norb), fill_eri(records, norb)


def _find_core_energy(records: Records, h1: np.ndarray) -> float:
    """Return the core energy. Programs write it last, so its absence reveals a truncated file.

    Only a lattice model, whose two-electron integrals are all of the form (pp|rr), may lack it.
    """
    ranks = records.ranks
    constants = records.values[ranks == 0]
    p, q, r, s = records.indices[ranks == 4].T
    is_lattice_model = ((p == q) & (r == s)).all()
    if not len(constants):
        if not is_lattice_model or not h1.any():
            raise InputError(
                "there is no core energy, so the file may be truncated; if it is whole and that energy is "
                "zero, append the line '0.0 0 0 0 0'"
            )
        logger.warning("The file has no core energy line; taking zero. Check that it is not truncated.")
    if not is_lattice_model and not h1.diagonal().all():
        if ranks[-1] >= 2 and (not h1.any() or h1.diagonal().any()):
            raise InputError("one-electron integrals are missing; the file may be truncated")
        if (highest := records.indices.max()) < len(h1):
            raise InputError(f"NORB is {len(h1)}, but no integral has an orbital index above {highest}")
    nonzero = constants[constants != 0]
    if len(nonzero) and np.ptp(nonzero) > SYMMETRY_TOLERANCE:
        raise InputError("several lines '0 0 0 0' give different core energies")
    return float(nonzero[-1]) if len(nonzero) else 0.0
