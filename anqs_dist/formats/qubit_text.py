"""OpenFermion's ``QubitOperator`` as text: what ``str`` gives, or ``save_operator`` in plain text."""

import cmath
import re

from anqs_dist.errors import InputError
from anqs_dist.limits import require_memory, require_qubits

PauliString = tuple[tuple[int, str], ...]

_TITLE = re.compile(r"(?m)^[ \t]*(\w+Operator):")
_ANY_TERM = re.compile(r"(?m)^[-+\d\s.eEj()]{0,80}\[(?: *(?:[XYZxyz]\d+|\d+\^?)\b\^?)* *\]")
_TERM = re.compile(r"([^\[\]]*)\[([^\[\]]*)\]")
_FACTOR = re.compile(r"([XYZ])([0-9]{1,9})")


def has_operator_terms(text: str) -> bool:
    """Tell whether a text begins as an OpenFermion operator does."""
    head = text[:10_000]
    return bool(_TITLE.search(head) or _ANY_TERM.search(head))


def parse_qubit_operator(text: str, *, source: str) -> dict[PauliString, complex]:
    """Return each Pauli string, as ``((qubit, "X"), ...)`` by rising qubit, with its coefficient."""
    require_memory(30 * len(text), f"the terms of {source}")
    text = re.sub(r"#.*", "", text)
    position = 0
    if title := _TITLE.search(text[:10_000]):
        if title[1] != "QubitOperator":
            raise InputError(f"{source} holds a {title[1]}, but only a QubitOperator is read as text")
        position = title.end()

    terms: dict[PauliString, complex] = {}
    while match := _TERM.match(text, position):
        try:
            string = _parse_string(match[2])
            terms[string] = terms.get(string, 0) + _parse_coefficient(match[1])
        except InputError as error:
            line = text.count("\n", 0, match.end()) + 1
            raise InputError(f"{source}: line {line}: {error}") from None
        position = match.end()
    if rest := text[position:].strip():
        raise InputError(
            f"{source}: {rest[:40]!r} is not a whole term such as '0.5 [X0 Z1]'; is it truncated?"
        )
    if not any(terms):
        raise InputError(f"{source} has no term that acts on a qubit")
    require_qubits(1 + max(string[-1][0] for string in terms if string))
    return terms


def _parse_string(text: str) -> PauliString:
    factors = {}
    for word in text.upper().split():
        factor = _FACTOR.fullmatch(word)
        if factor is None:
            kind = "; a FermionOperator is not read as text" if word[0].isdigit() else ""
            raise InputError(f"{word[:20]!r} is not a Pauli operator such as X0{kind}")
        if int(factor[2]) in factors:
            raise InputError(f"qubit {factor[2]} appears twice in one term")
        factors[int(factor[2])] = factor[1]
    return tuple(sorted(factors.items()))


def _parse_coefficient(text: str) -> complex:
    number, sign = text.strip().removeprefix("+").strip(), 1
    if re.match(r"-(?:[\s(]|$)", number):
        number, sign = number[1:].strip(), -1
    try:
        value = complex(re.sub(r"\s*([-+])\s*", r"\1", number) or "1")
    except ValueError:
        raise InputError(f"the coefficient {text.strip()[:40]!r} is not a number") from None
    if not cmath.isfinite(value):
        raise InputError(f"the coefficient {number!r} is not finite")
    return sign * value
