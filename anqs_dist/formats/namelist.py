"""The Fortran namelist that heads an FCIDUMP."""

import re
from dataclasses import dataclass

from anqs_dist.errors import InputError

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
