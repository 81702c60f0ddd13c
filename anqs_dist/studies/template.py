"""Geometries with named coordinates in braces, which are substituted and never evaluated."""

import math
import re
from collections.abc import Mapping

from anqs_dist.errors import InputError

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<sign>[+-]?)\s*(?:(?:(?P<before>{_NUMBER})\s*\*\s*)?(?P<name>{NAME})"
    rf"(?:\s*\*\s*(?P<after>{_NUMBER}))?(?:\s*/\s*(?P<divisor>{_NUMBER}))?|(?P<constant>{_NUMBER}))\s*"
)
# A whole field only: "1{r}" would otherwise turn into another number.
_PLACEHOLDER = re.compile(r"(?<![^\s;,])([+-]?)\{([^{}]*)\}(?![^\s;,])")


def fill_template(template: str, coordinates: Mapping[str, float]) -> str:
    """Replace each field such as ``{r}``, ``{-r/2}`` or ``{0.5*r + d - 1}`` by its value."""
    text = re.sub(r"[#!].*", "", template)
    unused = set(coordinates)

    def substitute(placeholder: re.Match[str]) -> str:
        value = 0.0
        for factor, name in _parse_sum(placeholder[2]):
            if name is not None and name not in coordinates:
                raise InputError(f"the geometry uses {name!r}, but [scan] gives no values for it")
            value += factor * (1.0 if name is None else coordinates[name])
            unused.discard(name)
        return repr(round(-value if placeholder[1] == "-" else value, 12) + 0.0)

    filled = _PLACEHOLDER.sub(substitute, text)
    if stray := re.search(r"\S*[{}]\S*", filled):
        raise InputError(f"braces must hold a whole field, as in {{0.5*r}}, unlike {stray[0]!r}")
    if unused:
        name = min(unused)
        raise InputError(f"[scan] gives {name!r}, but the geometry has no {{{name}}}")
    return "\n".join([filled, *re.findall(r"[#!][^;\n]*", template)])  # A comment may state a unit.


def _parse_sum(text: str) -> list[tuple[float, str | None]]:
    """Return each term's factor, and its coordinate unless it is a constant."""
    terms: list[tuple[float, str | None]] = []
    position = 0
    while position < len(text) or not terms:
        term = _TERM.match(text, position)
        if term is None or (terms and not term["sign"]) or float(term["divisor"] or 1) == 0:
            raise InputError(
                f"{{{text}}} is not a sum of numbers and multiples of coordinates, such as {{0.5*r - 1}}; "
                "to scan an angle, use zmatrix"
            )
        factor = math.prod(float(term[part] or 1) for part in ("before", "after", "constant"))
        terms.append((float(term["sign"] + "1") * factor / float(term["divisor"] or 1), term["name"]))
        position = term.end()
    return terms
