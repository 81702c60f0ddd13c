"""The root of a store: its kind, format version, library versions and settings."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from anqs_dist import __version__
from anqs_dist.errors import InputError
from anqs_dist.storage.snapshot import METADATA, read_attributes, seal_attributes, verify_attributes

FORMAT_VERSION = 1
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
