"""Directories that appear, change and vanish whole or not at all.

Zarr renames each file into place, but neither flushes it nor makes a group of files atomic.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from anqs_dist.errors import InputError, RunError

_SCRATCH = ".anqs-scratch-"
_PREVIOUS = ".anqs-previous-"


def check_new_path(path: str | Path) -> None:
    """Refuse a path that exists or cannot be made. Missing parent directories are made when writing."""
    path = Path(path)
    try:
        if path.is_symlink() or path.exists():
            raise InputError(f"{path} already exists and is never overwritten; choose another path")
        ancestor = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        # Only trying tells: permission bits say nothing of quotas and read-only mounts.
        probe = _name_scratch(ancestor)
        probe.mkdir()
        probe.rmdir()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from error


@contextmanager
def build_directory(path: Path, *, replace: bool = False) -> Iterator[Path]:
    """Yield an empty directory to fill, then flush it to the disk and rename it to ``path``.

    Raises:
        InputError: If ``path`` exists and ``replace`` is not set.
        RunError: If the disk is full or fails. What was at ``path`` is then still there.
    """
    scratch = _name_scratch(path.parent)
    try:
        scratch.mkdir(parents=True)
        yield scratch
        for entry in (*scratch.rglob("*"), scratch):
            _flush(entry)
        if replace and path.exists():
            _swap(scratch, path)
        elif os.path.lexists(path):
            raise InputError(f"{path} already exists and is never overwritten; choose another path")
        else:
            scratch.rename(path)
            _flush(path.parent)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}; what was saved before is intact"
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_directory(path: Path) -> None:
    """Rename a directory and then delete it, so that no reader finds it half deleted."""
    scratch = _name_scratch(path.parent)
    # A directory that stays costs space only, and the next writer tries again.
    with suppress(OSError):
        path.rename(scratch)
    shutil.rmtree(scratch, ignore_errors=True)


def find_directory(path: Path) -> Path | None:
    """Return where a directory is now: at ``path``, set aside while it is being replaced, or nowhere."""
    # The replacement may end between the first two looks, hence the third.
    return next((place for place in (path, _name_previous(path), path) if place.is_dir()), None)


def list_directories(parent: Path) -> list[str]:
    """Return the names of the finished directories in ``parent``, sorted."""
    if not parent.is_dir():
        return []
    names = {entry.name.removeprefix(_PREVIOUS) for entry in os.scandir(parent) if entry.is_dir()}
    return sorted(name for name in names if not name.startswith("."))


def clear_leftovers(parent: Path) -> None:
    """Undo what a killed writer left half done in ``parent``. No other writer may be at work there."""
    for entry in list(parent.iterdir()):
        if entry.name.startswith(_SCRATCH):
            shutil.rmtree(entry, ignore_errors=True)
        elif entry.name.startswith(_PREVIOUS):
            path = entry.with_name(entry.name.removeprefix(_PREVIOUS))
            if path.exists():
                remove_directory(entry)
            else:
                entry.rename(path)


def _swap(scratch: Path, path: Path) -> None:
    # One call that exchanges two directories exists on Linux, but not on NFS or Lustre.
    previous = _name_previous(path)
    remove_directory(previous)
    path.rename(previous)
    try:
        scratch.rename(path)
    except BaseException:
        previous.rename(path)
        raise
    _flush(path.parent)
    remove_directory(previous)


def _name_scratch(parent: Path) -> Path:
    return parent / f"{_SCRATCH}{uuid.uuid4().hex[:12]}"


def _name_previous(path: Path) -> Path:
    return path.with_name(_PREVIOUS + path.name)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        # Some network file systems cannot flush a directory.
        if not path.is_dir():
            raise
    finally:
        os.close(descriptor)
