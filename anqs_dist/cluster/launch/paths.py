"""``~`` and ``$NAME`` in the paths of a cluster file, expanded on this machine or on a job's node.

Nothing else in a path is interpreted, and ``$$`` stands for a dollar sign.
"""

import os
import re
import shlex
from pathlib import Path

from anqs_dist.errors import InputError

_VARIABLE = re.compile(r"\$(?:(\$)|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\}|(\{))", re.ASCII)


def expand_path(path: str, setting: str, directory: Path) -> str:
    """Return the absolute path on this machine. A relative one starts at the cluster file's ``directory``."""
    pieces = _split_path(path, setting)
    for name in pieces[1::2]:
        if not os.environ.get(name):
            raise InputError(f"{setting} uses ${name}, which is not set; set it, or write $$ for a plain $")
    pieces[1::2] = [os.environ[name] for name in pieces[1::2]]
    return str(directory.absolute() / "".join(pieces))


def anchor_path(path: str, setting: str, directory: Path) -> str:
    """Make a relative path start at ``directory``, and leave its variables for the node to expand."""
    first, *rest = _split_path(path, setting)
    return path if (rest and not first) or path[0] == "~" else str(Path(_escape(directory.absolute()), path))


def quote_path(path: str, setting: str) -> str:
    """Return one word of shell that expands a path's variables, and ends the job if one is not set."""
    pieces = _split_path(path, setting)
    pieces[::2] = [text and shlex.quote(text) for text in pieces[::2]]
    pieces[1::2] = [f'"${{{name}:?is not set on this node, but {setting} uses it}}"' for name in pieces[1::2]]
    return "".join(pieces)


def _escape(path: Path | str) -> str:
    return str(path).replace("$", "$$")


def _split_path(path: str, setting: str) -> list[str]:
    """Return plain text and the names of variables in turn, beginning and ending with text."""
    head, slash, rest = path.partition("/")
    if head == "~":
        path = "${HOME}" + slash + rest
    elif head.startswith("~"):
        try:
            path = _escape(Path(head).expanduser()) + slash + rest
        except RuntimeError:
            raise InputError(f"{setting} begins with {head}, but there is no such user") from None
    pieces, start = [""], 0
    for match in _VARIABLE.finditer(path):
        dollar, bare, braced, is_malformed = match.groups()
        if is_malformed:
            raise InputError(f"{setting} can hold $NAME or ${{NAME}}, but no other form of ${{...}}")
        pieces[-1] += path[start : match.start()] + (dollar or "")
        pieces += [] if dollar else [bare or braced, ""]
        start = match.end()
    pieces[-1] += path[start:]
    return pieces
