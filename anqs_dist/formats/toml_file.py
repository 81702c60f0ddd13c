"""Reading users' TOML files."""

import tomllib
from os import PathLike
from typing import Any

from anqs_dist.errors import InputError
from anqs_dist.formats.text import read_text


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file, in whatever encoding it was saved."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
