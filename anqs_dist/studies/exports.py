"""The CSV and the plot beside a study's store. They replace only what the same study wrote before."""

import csv
import hashlib
import io
import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from anqs_dist.errors import RunError
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store
from anqs_dist.studies.records import StudyResult, load_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

Study = TypeVar("Study", bound=StudyResult)


def export_study(
    store: Store, result: Study, draw: Callable[[Study], "Figure"], stop_reason: str | None
) -> Study:
    """Write the CSV and, if any point is done, the plot. Return the result with their paths."""
    from anqs_dist.studies.figures import render_figure

    files = [export_file(store, ".csv", format_csv(result.rows), owner=result.title)]
    if result.count("done"):
        files.append(export_file(store, ".png", render_figure(draw(result), "png"), owner=result.title))
    return replace(result, files=tuple(files), stop_reason=stop_reason if result.count("missing") else None)


def format_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Write rows that all have the same keys."""
    text = io.StringIO()
    lines: list[Iterable[Any]] = [rows[0], *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_format_cell, line) for line in lines)
    return text.getvalue().encode()


def _format_cell(value: Any) -> str:
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value).lower()
    text = " ".join(",".join(map(str, value)).split() if isinstance(value, list) else value.split())
    # A spreadsheet would run such text as a formula, and some split cells at semicolons.
    return re.sub(r"(^|; ?)(?=[=+\-@])", r"\1'", text)


def export_file(store: Store, suffix: str, content: bytes, *, owner: str) -> Path:
    """Write a file named after the store. If another's or an edited one has the name, take the next."""
    written = load_values(store, "exports") or {}
    own, stem = written.get(owner, []), store.path.name.removesuffix(".zarr")
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in count(1))
    paths = (store.path.parent / name for name in names)
    path = next(path for path in paths if not os.path.lexists(path) or _hash_file(path) in own)
    if path.name != stem + suffix and not path.exists():
        logger.warning("%s%s was edited or is not this study's, so writing %s.", stem, suffix, path)
    digest = hashlib.sha256(content).hexdigest()
    if digest not in own:
        store.save("exports", Snapshot(values=written | {owner: [*own, digest]}))
    scratch = path.with_name(f".anqs-scratch-{os.getpid()}{suffix}")
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    except OSError as error:
        scratch.unlink(missing_ok=True)
        raise RunError(f"cannot write {path}: {error.strerror}; the results are in {store.path}") from error
    return path


def _hash_file(path: Path) -> str | None:
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
