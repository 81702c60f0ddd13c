"""The settings of selected CI."""

from typing import Annotated, Literal

from pydantic import Field

from anqs_dist.methods.settings import MethodSettings, Size

DEFAULT_DETERMINANTS = 100_000
"""The size to which selected CI grows, unless a size or an accuracy is given."""

# The work of keeping the roots of a sector orthogonal grows as the cube of their number.
_MOST_ROOTS = 100


class SelectionSettings(MethodSettings):
    """What any selected CI reads, be it a method of its own or the refinement of a network's state."""

    pairs: Literal["auto", "strings", "terms", "batch", "trie"] = "auto"
    screening: bool = True
    determinants: Size | None = None
    pt2: bool = False
    roots: Annotated[int, Field(ge=1, le=_MOST_ROOTS)] = 1


class SciSettings(SelectionSettings):
    """What ``method="sci"`` reads."""

    optimize_orbitals: bool = False
