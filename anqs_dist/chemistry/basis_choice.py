"""The option ``basis``: a name or a file for all elements or for each, as in ``cc-pvdz,H=sto-3g``."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from anqs_dist.formats.elements import SYMBOLS

DEFAULT = "default"
_NAME = re.compile(r"[a-z0-9][a-z0-9 _+*(),-]{0,60}")
_ELEMENT = re.compile(r"(?i)(?:^|[,;])\s*+([a-z]{1,2}|default)\s*+[=:](?![\\/]{2}|\\)")


def is_file(choice: str) -> bool:
    """Tell a path from a name, which never has a dot or a slash."""
    return "." in choice or "/" in choice


def split_basis(given: Any) -> dict[str, str]:
    """Return the basis name or path for each element, and for `DEFAULT`, from text, a path or a mapping.

    ``"cc-pVDZ,H=sto-3g"`` gives ``{"default": "cc-pvdz", "H": "sto-3g"}``.

    Raises:
        ValueError: If a key is repeated or not an element, or a value is neither a name nor a path.
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, str):
        first, *parts = _ELEMENT.split(given)
        pairs = [(DEFAULT, first)] * bool(first or not parts) + list(
            zip(parts[::2], parts[1::2], strict=True)
        )
    else:
        pairs = [(DEFAULT, given)]
    choices: dict[str, str] = {}
    for key, value in pairs:
        element = DEFAULT if str(key).lower() == DEFAULT else str(key).capitalize()
        if element not in (DEFAULT, *SYMBOLS) or element in choices:
            raise ValueError(f"{key!r} is not an element, or is given twice")
        choice = str(Path(value).absolute()) if isinstance(value, PathLike) else str(value).strip()
        # PySCF would take other text for basis data, parts of which it evaluates.
        is_valid = choice.isprintable() if is_file(choice) else _NAME.fullmatch(choice.lower())
        if not is_valid or not isinstance(value, str | PathLike):
            raise ValueError(f"{value!r} is neither the name of a basis set, such as cc-pvdz, nor a file")
        choices[element] = choice if is_file(choice) else choice.lower()
    if not choices:
        raise ValueError("the table names no basis set")
    return choices


def join_basis(choices: Mapping[str, str]) -> str:
    """Invert `split_basis`, with the default first and then the elements in alphabetical order."""
    others = [f"{element}={choice}" for element, choice in sorted(choices.items()) if element != DEFAULT]
    return ",".join([choices[DEFAULT], *others] if DEFAULT in choices else others)


def locate_basis(given: Any, folder: Path) -> Any:
    """Resolve relative paths of basis files against ``folder``, that of the file which sets the option."""
    try:
        choices = split_basis(given)
    except ValueError:  # MoleculeOptions reports the error.
        return given
    located = {
        key: str(folder.absolute() / each)
        for key, each in choices.items()
        if is_file(each) and each[0] != "~"
    }
    return join_basis(choices | located)
