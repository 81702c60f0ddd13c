"""A Zarr store of named records and checkpoints, with one writer and any number of readers."""

import fcntl
import logging
import os
import platform
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

from anqs_dist import __version__
from anqs_dist.errors import InputError
from anqs_dist.storage import files
from anqs_dist.storage.snapshot import (
    METADATA,
    DamagedError,
    Snapshot,
    fill_group,
    read_attributes,
    read_snapshot,
    seal_attributes,
    verify_attributes,
    write_attributes,
    write_snapshot,
)

# The root of a store: its kind, format version, library versions and settings.

FORMAT_VERSION = 2
KINDS = ("run", "curve", "scaling", "hamiltonian")
_FORMAT = "anqs-dist"
_LIBRARIES = (
    "numpy",
    "scipy",
    "torch",
    "numba",
    "pyscf",
    "zarr",
    "distributed",
    "cupy-cuda12x",
    "cupy-cuda13x",
)


def make_header(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the root attributes of a new store."""
    if kind not in KINDS:
        raise ValueError(f"a store's kind is one of {', '.join(KINDS)}, not {kind!r}")
    versions = {"anqs-dist": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "kind": kind}
    return seal_attributes({**header, "versions": versions, "settings": settings})


def read_header(path: Path) -> dict[str, Any]:
    """Return the verified root attributes of a store that this version can read."""
    try:
        exists, is_group = path.exists(), (path / METADATA).is_file()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not exists:
        raise InputError(f"{path} does not exist; check the path of the store")
    header = read_attributes(path) if is_group else {}
    if header.get("format") != _FORMAT:
        raise InputError(f"{path} is not an anqs-dist store; give the directory that --out made")
    version = header.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and anqs-dist {__version__} reads up to version "
            f"{FORMAT_VERSION}; upgrade anqs-dist"
        )
    verify_attributes(path, header)
    return header


# The lock that gives a store one writer.

logger = logging.getLogger(__name__)


class WriterLock:
    """An exclusive lock on an existing file, which ends with this process and passes to no child.

    Args:
        file: The file to lock with ``flock``.
        store: The store that it stands for, to name in messages.

    Raises:
        InputError: If another process holds the lock, or the file is read-only.
    """

    def __init__(self, file: Path, *, store: Path) -> None:
        try:
            # NFS grants an exclusive lock only on a file that is open for writing.
            self._file = file.open("r+b", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {store}: {error.strerror}; work on a copy of it") from error
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise InputError(f"another run is writing {store}; wait for it to end, or stop it") from None
        except OSError as error:
            logger.warning(
                "The file system of %s has no locks (%s): take care that only one run writes it.",
                store,
                error.strerror,
            )
        _held.add(self)

    def release(self) -> None:
        """Let another writer in."""
        self._file.close()


def _release_in_child() -> None:
    # A forked child shares the lock and would keep it past the parent's death. Closing its copy of the
    # descriptor leaves the parent's hold as it is.
    for lock in _held:
        lock.release()


_held: WeakSet[WriterLock] = WeakSet()
os.register_at_fork(after_in_child=_release_in_child)


# A Zarr store of named records and checkpoints, with one writer and any number of readers.

_CHECKPOINTS = "checkpoints"
_PART = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+=-]*")


def read_kind(path: str | Path) -> str:
    """Return a store's kind: run, curve, scaling or hamiltonian."""
    return read_header(Path(path))["kind"]


class Store:
    """An open store. Get one from ``create`` or ``open``.

    A *record* is a ``Snapshot`` under a name, such as ``hamiltonian`` or ``refined/200-50000``. A *series*,
    such as ``training``, holds numbered checkpoints. Reading verifies every checksum.

    Attributes:
        path: The store's directory.
        kind: What it holds: run, curve, scaling or hamiltonian.
        format_version: The version of its layout.
        versions: The versions of the libraries that made it.
        settings: The JSON values given when it was made.
    """

    def __init__(self, path: Path, header: dict[str, Any], lock: WriterLock | None) -> None:
        self.path = path
        self.kind: str = header["kind"]
        self.format_version: int = header["format_version"]
        self.versions: dict[str, str] = header["versions"]
        self.settings: dict[str, Any] = header["settings"]
        self._root = path.absolute()
        self._lock = lock
        self._last_good: dict[str, Path] = {}

    @classmethod
    def create(
        cls,
        path: str | Path,
        kind: str,
        settings: dict[str, Any],
        *,
        records: Mapping[str, Snapshot] | None = None,
    ) -> Self:
        """Make a store, which appears with its first records or not at all, and open it for writing.

        Args:
            path: A directory that does not exist yet. Missing parents are made.
            kind: ``run``, ``curve``, ``scaling`` or ``hamiltonian``.
            settings: JSON values for the header, which never changes.
            records: The first records, by name.
        """
        path = Path(path)
        files.check_new_path(path)
        header = make_header(kind, settings)
        with ExitStack() as undo:
            with files.build_directory(path) as directory:
                write_attributes(directory, header)
                lock = WriterLock(directory / METADATA, store=path)
                undo.callback(lock.release)
                for name, snapshot in (records or {}).items():
                    fill_group(directory / _check_part(name), snapshot)
            undo.pop_all()
        return cls(path, header, lock)

    @classmethod
    def open(cls, path: str | Path, kind: str, write: bool = False) -> Self:
        """Open a store. Reading needs no write permission, and is safe while a run writes.

        Args:
            path: The store's directory.
            kind: The kind that it must be: ``run``, ``curve``, ``scaling`` or ``hamiltonian``.
            write: Become its only writer, and clear what a killed one left half done.

        Raises:
            InputError: If it is missing, damaged or of another kind, or already has a writer.
        """
        path = Path(path)
        header = read_header(path)
        if header["kind"] != kind:
            raise InputError(f"{path} is a {header['kind']} store, but a {kind} store is needed here")
        if not write:
            return cls(path, header, None)
        store = cls(path, header, WriterLock(path / METADATA, store=path))
        _clear_tree(path)
        return store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the writer's lock, if this holds it. Reading still works."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def save(self, name: str, snapshot: Snapshot) -> None:
        """Write or replace a record. Whatever happens, either the old or the new one is there."""
        self._write(self._locate_record(name), snapshot)

    def load(self, name: str) -> Snapshot | None:
        """Return a record, or None if there is none; raise DamagedError if it is damaged."""
        return _read_while_written(self._locate_record(name))

    def salvage(self, name: str) -> Snapshot | None:
        """Return a record that can be made again: None if it is missing or, with a warning, damaged."""
        try:
            return self.load(name)
        except DamagedError as error:
            logger.warning("%s; it counts as missing.", error)
            return None

    def names(self, prefix: str = "") -> list[str]:
        """Return the sorted names of the records that start with ``prefix``. Checkpoints are not listed."""
        names = []
        for name in files.list_directories(self._root):
            if not _is_folder(self._root / name):
                names.append(name)
            elif name != _CHECKPOINTS:
                names += [f"{name}/{inner}" for inner in files.list_directories(self._root / name)]
        return [name for name in names if name.startswith(prefix)]

    def save_checkpoint(self, series: str, number: int, snapshot: Snapshot) -> None:
        """Make this the newest checkpoint of a series, and keep beside it only the last good one before.

        Args:
            series: The name of the series, such as ``training``.
            number: The iteration or round. Checkpoints with higher numbers are removed.
            snapshot: All that is needed to go on from there.
        """
        if number < 0:
            raise ValueError(f"a checkpoint's number cannot be negative: {number}")
        path = self._root / _CHECKPOINTS / _check_part(series) / f"{number:08d}"
        self._write(path, snapshot)
        spare = None
        for other in self._list_checkpoints(series):
            if spare is None and int(other.name) < number and self._is_good(series, other):
                spare = other
            elif other != path:
                files.remove_directory(other)
        self._last_good[series] = path

    def load_checkpoint(self, series: str) -> Snapshot | None:
        """Return the newest good checkpoint of a series, or None if it has none at all."""
        while paths := self._list_checkpoints(series):
            faults: list[str] = []
            for path in paths:
                try:
                    snapshot = _read_while_written(path)
                except DamagedError as error:
                    faults.append(str(error))
                    continue
                if snapshot is None:
                    break  # A writer has pruned it, so there are newer ones.
                if faults:
                    logger.warning("%s. Falling back to checkpoint %d.", "; ".join(faults), int(path.name))
                self._last_good[series] = path
                return snapshot
            else:
                raise DamagedError(
                    f"every {series} checkpoint is damaged ({'; '.join(faults)}); "
                    "restore a copy of the store, or start a new run"
                )
        return None

    def _locate_record(self, name: str) -> Path:
        parts = [_check_part(part) for part in name.split("/", 1)]
        path = self._root.joinpath(*parts)
        if parts[0] == _CHECKPOINTS or _is_folder(path):
            raise ValueError(f"{name!r} is taken by a folder of records")
        return path

    def _list_checkpoints(self, series: str) -> list[Path]:
        folder = self._root / _CHECKPOINTS / _check_part(series)
        names = [name for name in files.list_directories(folder) if re.fullmatch("[0-9]+", name)]
        return [folder / name for name in sorted(names, key=int, reverse=True)]

    def _is_good(self, series: str, path: Path) -> bool:
        with suppress(DamagedError):
            return self._last_good.get(series) == path or _read_while_written(path) is not None
        return False

    def _write(self, path: Path, snapshot: Snapshot) -> None:
        if self._lock is None:
            raise ValueError(f"{self.path} is not open for writing")
        for relative in reversed(path.relative_to(self._root).parents[:-1]):
            if not (self._root / relative).exists():
                with files.build_directory(self._root / relative) as directory:
                    write_attributes(directory, {})
            elif relative.parts[0] != _CHECKPOINTS and not _is_folder(self._root / relative):
                raise ValueError(f"{relative} is a record and cannot hold others")
        write_snapshot(path, snapshot, replace=True)


def _check_part(part: str) -> str:
    if not _PART.fullmatch(part) or part == METADATA:
        raise ValueError(f"{part!r} cannot be part of a record's name: use letters, digits and '_.+=-'")
    return part


def _is_folder(path: Path) -> bool:
    """Tell a group of records, which has no attributes, from a record."""
    with suppress(DamagedError):
        return not read_attributes(path)
    return False


def _clear_tree(folder: Path) -> None:
    files.clear_leftovers(folder)
    for name in files.list_directories(folder):
        if _is_folder(folder / name):
            _clear_tree(folder / name)


def _read_while_written(path: Path) -> Snapshot | None:
    """Read a snapshot, starting again if a writer replaces or removes it meanwhile."""
    while (place := files.find_directory(path)) is not None:
        stamp = _stamp(place)
        try:
            return read_snapshot(place)
        except DamagedError:
            if stamp is not None and stamp == _stamp(place):
                raise
    return None


def _stamp(directory: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        status = directory.stat()
        return status.st_ino, status.st_ctime_ns
    return None
