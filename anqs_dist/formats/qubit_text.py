"""Sums of Pauli strings as OpenFermion, PennyLane and Qiskit print them.

They are parsed here, since the alternative is to pass the text to `eval`.
"""

import cmath
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.limits import require_memory, require_qubits

PauliString = tuple[tuple[int, str], ...]
_Factors = list[tuple[int, str]]

_HEAD = 10_000  # characters that are searched for a dialect's signature
_TITLE = re.compile(r"(?m)^[ \t]*(\w+Operator):")
_WEIGHT = r"[-+\d\s.eEjJ()*]"
_CALL = r"(?:qml\.)?(?:Pauli)?(Identity|[IXYZ])\((?:wires ?= ?)?\[?([^()\[\]]{0,3000}+)\]?\)"
_LABEL = r"""["']([IXYZ]++)["']"""


class PauliSum(NamedTuple):
    """A qubit operator H = sum_k c_k P_k, in which each Pauli string P_k is a product of X, Y and Z.

    Attributes:
        terms: The coefficient of each string. X0 Z2 is ``((0, "X"), (2, "Z"))``, and the identity is ``()``.
        n_qubits: One more than the highest qubit named, even if only by an identity factor.
    """

    terms: dict[PauliString, complex]
    n_qubits: int


class _Dialect(NamedTuple):
    """One library's way to print a sum.

    Attributes:
        mark: Matches text in this dialect.
        term: Matches one term, with the groups ``weight`` and ``string``.
        parse: Turns a ``string`` into its (qubit, letter) factors.
    """

    mark: re.Pattern[str]
    term: re.Pattern[str]
    parse: Callable[[str], _Factors]


def _parse_words(text: str) -> _Factors:
    """Parse ``X0 Z1``."""
    factors = []
    for word in text.upper().split():
        if not (factor := re.fullmatch(r"([IXYZ])([0-9]{1,9})", word)):
            kind = "; a FermionOperator is not read as text" if word[0].isdigit() else ""
            raise InputError(f"{word[:20]!r} is not a Pauli operator such as X0{kind}")
        factors.append((int(factor[2]), factor[1]))
    return factors


def _parse_calls(text: str) -> _Factors:
    """Parse ``X(0) @ PauliZ(wires=[1])``."""
    factors = []
    for name, wires in re.findall(_CALL, text):
        if not re.fullmatch(r"[0-9]{1,9}" if name[0] != "I" else r"(?:[0-9]{1,9}(?:, ?|$))*", wires.strip()):
            raise InputError(f"the wire {wires[:20]!r} is not a number; map the wires to 0, 1, 2 and so on")
        factors += [(int(wire), name[0]) for wire in re.findall(r"\d+", wires)]
    return factors


def _parse_label(text: str) -> _Factors:
    """Parse ``IXZ``, in which qubit 0 is the last, as in Qiskit."""
    return list(enumerate(reversed(text)))


_DIALECTS = (
    _Dialect(  # Qiskit's to_list(): [('IZ', (0.5+0j)), ...]
        re.compile(rf"\(\s?{_LABEL}, ?[-+\d.(n]"),
        re.compile(
            r"""\s*+\(\s*+["'](?P<string>[IXYZ]++)["'],\s*+(?:np\.\w++)?(?P<weight>\([^()]*+\)|[^()]*+)\s*+\)\s*+,?"""
        ),
        _parse_label,
    ),
    _Dialect(  # PennyLane: 0.5 * (X(0) @ Z(1))
        re.compile(rf"(?m)^{_WEIGHT}{{0,80}}+{_CALL}"),
        re.compile(
            rf"(?P<weight>{_WEIGHT}*?)(?P<open>\(\s*+)?(?P<string>{_CALL}(?:\s*+@\s*+{_CALL})*+|I\b(?!\())(?(open)\s*+\))"
        ),
        _parse_calls,
    ),
    _Dialect(  # OpenFermion, and PennyLane before 0.36: 0.5 [X0 Z1]
        re.compile(rf"(?m)^{_WEIGHT}{{0,80}}+\[(?: *+(?:[IXYZxyz]\d++|\d++\^?))*+ *+\]"),
        re.compile(r"(?P<weight>[^\[\]]*+)\[(?P<string>[^\[\]]*+)\]"),
        _parse_words,
    ),
    _Dialect(  # Qiskit's opflow: 0.5 * IZ
        re.compile(
            rf"(?m)^(?={_WEIGHT}{{0,80}}?[.*]){_WEIGHT}{{1,80}}+"
            r"(?<=[ \t*])(?:(?<=\*)|(?<=\* )|(?=[IXYZ]{2}))[IXYZ]++[ \t]*(?:$|[-+])"
        ),
        re.compile(rf"(?P<weight>{_WEIGHT}*+)(?P<string>[IXYZ]++)\b"),
        _parse_label,
    ),
    _Dialect(  # A label and its weight on each line: IZ 0.5
        re.compile(r"\A\s*+(?:[IXYZ]{2,}+[ \t:,]++[-+\d.eEj()]++[ \t]*+(?:\n\s*+|\Z)){2}"),
        re.compile(r"\s*+(?P<string>[IXYZ]++)[ \t:,]++(?P<weight>\S++)"),
        _parse_label,
    ),
)


def has_operator_terms(text: str) -> bool:
    """Tell whether a text begins as an operator does."""
    head = re.sub(r"#.*", "", text[:_HEAD])
    return bool(
        _TITLE.search(head) or "SparsePauliOp" in head or any(each.mark.search(head) for each in _DIALECTS)
    )


def parse_qubit_operator(text: str, *, source: str) -> PauliSum:
    """Parse a sum in any dialect, adding up repeated strings; ``source`` names it in messages."""
    require_memory(30 * len(text), f"the terms of {source}")
    terms: dict[PauliString, complex] = {}
    n_qubits = 0
    try:
        for factors, weight in _list_terms(re.sub(r"#.*", "", text)):
            string = tuple(sorted(factor for factor in factors if factor[1] != "I"))
            terms[string] = terms.get(string, 0) + weight
            n_qubits = max(n_qubits, 1 + max(factors, default=(-1, ""))[0])
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if not any(terms):
        raise InputError(f"{source} has no term that acts on a qubit")
    require_qubits(n_qubits)
    return PauliSum(terms, n_qubits)


def _list_terms(text: str) -> Iterator[tuple[_Factors, complex]]:
    """Yield the factors and the coefficient of each term, and refuse any text that is left over."""
    if re.match(r"\s*+SparsePauliOp\(", text):
        yield from _list_sparse_terms(text)
        return
    position, end = 0, len(text.rstrip())
    if title := _TITLE.search(text[:_HEAD]):
        if title[1] != "QubitOperator":
            raise InputError(f"it holds a {title[1]}, but only a QubitOperator is read as text")
        position = title.end()
    dialect = next((each for each in _DIALECTS if each.mark.search(text[:_HEAD])), _DIALECTS[2])
    # Brackets around the whole sum: those of a list, or of PennyLane's sum on several lines.
    opening = re.match(r"\s*+(?:(?:SparsePauliOp\.from_list\(\s*+)?\[(?=\s*+\()|\((?= *+\n))", text)
    if opening:
        closing = "".join({"(": ")", "[": "]"}.get(character, "") for character in reversed(opening[0]))
        if not text.endswith(closing, 0, end):
            raise InputError(f"the sum is not closed by {closing!r}; is it truncated?")
        position, end = opening.end(), end - len(closing)
    widths: set[int] = set()
    first = position
    while match := dialect.term.match(text, position, end):
        try:
            factors = dialect.parse(match["string"])
            if len({qubit for qubit, _ in factors}) < len(factors):
                raise InputError("a qubit appears twice in one term")
            if dialect.parse is _parse_label and len(widths := widths | {len(factors)}) > 1:
                raise InputError("the labels differ in length")
            if position > first and not match["weight"].strip():
                raise InputError("a sign or a coefficient must stand between two terms")
            yield factors, _parse_weight(match["weight"])
        except InputError as error:
            raise InputError(f"line {text.count(chr(10), 0, match.end()) + 1}: {error}") from None
        position = match.end()
    if rest := text[position:end].strip():
        raise InputError(f"{rest[:40]!r} is not a whole term such as '0.5 [X0 Z1]'; is it truncated?")


def _list_sparse_terms(text: str) -> Iterator[tuple[_Factors, complex]]:
    """Parse Qiskit's ``SparsePauliOp(['II', 'IZ'], coeffs=[-1.0+0.j, 0.5+0.j])``."""
    if "..." in text:
        raise InputError("terms were left out ('...') when this was printed; save operator.to_list() instead")
    lists = re.fullmatch(
        r"SparsePauliOp\(\[([^\[\]]*+)\],(?:coeffs=)?\[([^\[\]]*+)\],?\)", "".join(text.split())
    )
    if lists is None:
        raise InputError("expected SparsePauliOp([LABELS], coeffs=[NUMBERS]); is it truncated?")
    labels, weights = (part.removesuffix(",").split(",") for part in lists.groups())
    if len(labels) != len(weights) or not all(weights):
        raise InputError(f"there are {len(labels)} labels, but {sum(map(bool, weights))} coefficients")
    for label, weight in zip(labels, weights, strict=True):
        if not re.fullmatch(_LABEL, label) or len(label) != len(labels[0]):
            raise InputError(f"{label[:40]} is not a label of I, X, Y and Z, as long as the first")
        yield _parse_label(label[1:-1]), _parse_weight(weight)


def _parse_weight(text: str) -> complex:
    number, sign = " ".join(text.split()).removeprefix("+").removesuffix("*").strip(), 1
    if re.match(r"-(?:[\s(]|$)", number):
        number, sign = number[1:].strip(), -1
    try:
        value = complex(re.sub(r" ?([-+]) ?", r"\1", number) or "1")
    except ValueError:
        raise InputError(f"the coefficient {text.strip()[:40]!r} is not a number") from None
    if not cmath.isfinite(value):
        raise InputError(f"the coefficient {number[:40]!r} is not finite")
    return sign * value
