"""Named arrays and JSON values as one checksummed Zarr group."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.errors import InputError, RunError
from anqs_dist.kernels.compile.cupy_cache import check_cupy_cache
from anqs_dist.storage.files import build_directory
from anqs_dist.storage.files import check_new_path as check_new_path

# The names of the arrays' axes, without which xarray cannot open a store.

# A term is a determinant of a state, or a Pauli string of an operator.
_AXES = {
    "h1": ("p", "q"),
    "eri": ("p", "q", "r", "s"),
    "dipole": ("xyz", "p", "q"),
    "core_dipole": ("xyz",),
    "rdm1s": ("spin", "p", "q"),
    "yz": ("term", "word"),
    "determinants": ("term", "word"),
    "coefficients": ("term",),
    "best.determinants": ("term", "word"),
    "best.coefficients": ("term",),
    "history": ("iteration", "history_column"),
    "costs": ("iteration", "costs_column"),
}


def name_axes(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple[str, ...]]:
    """Name the axes of one record's arrays, so that axes of the same name have the same length.

    An array that has no usual names, or whose shape does not fit them, gets ``NAME_0``, ``NAME_1`` and so on.
    """
    named = {}
    lengths: dict[str, int] = {}
    for name, array in arrays.items():
        axes = _AXES.get(name, ())
        if len(axes) != array.ndim or any(
            lengths.setdefault(axis, length) != length for axis, length in zip(axes, array.shape, strict=True)
        ):
            axes = tuple(f"{name}_{number}" for number in range(array.ndim))
        named[name] = axes
    return named


# Named arrays and JSON values as one checksummed Zarr group.

METADATA = "zarr.json"
_ARRAY_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.]*")
_CHUNK_BYTES = 2**24


class DamagedError(InputError):
    """Stored data is missing, cut short or changed."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The content of one record, such as a checkpoint: what is saved together or not at all.

    Attributes:
        arrays: Numeric or boolean arrays, under identifiers that may contain dots.
        values: Strict JSON: no NaN or infinity. Tuples come back as lists and NumPy scalars as plain ones.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


def write_snapshot(path: str | Path, snapshot: Snapshot, *, replace: bool = False) -> None:
    """Write a Zarr group that appears whole or not at all. Without ``replace``, the path must be new."""
    with build_directory(Path(path), replace=replace) as directory:
        fill_group(directory, snapshot)


def read_snapshot(path: str | Path) -> Snapshot:
    """Read a snapshot and verify every checksum; raise DamagedError if anything is amiss."""
    path = Path(path)
    attributes = read_attributes(path)
    verify_attributes(path, attributes)
    arrays = {name: _read_array(path, name, entry) for name, entry in attributes["arrays"].items()}
    return Snapshot(arrays, attributes["values"])


def fill_group(directory: Path, snapshot: Snapshot) -> None:
    """Write a snapshot straight into a directory that nobody else can see yet."""
    arrays = {name: _check_array(name, array) for name, array in snapshot.arrays.items()}
    manifest = {name: _describe_array(array) for name, array in arrays.items()}
    write_attributes(directory, seal_attributes({"values": snapshot.values, "arrays": manifest}))
    for name, axes in name_axes(arrays).items():
        _write_array(directory / name, arrays[name], axes)


def write_attributes(directory: Path, attributes: dict[str, Any]) -> None:
    """Make a directory a Zarr group."""
    _import_zarr().create_group(directory, attributes=attributes, zarr_format=3)


def read_attributes(directory: Path) -> dict[str, Any]:
    """Return a Zarr group's attributes, unverified. Telling a store's kind need not import Zarr."""
    try:
        metadata = json.loads((directory / METADATA).read_bytes())
        if (metadata["zarr_format"], metadata["node_type"]) != (3, "group"):
            raise ValueError("not a group")
        return dict(metadata["attributes"])
    except PermissionError as error:
        raise InputError(f"cannot read {directory}: {error.strerror}") from error
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"{directory} is damaged: its {METADATA} is missing or unreadable") from error


def seal_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes as strict JSON values, with their checksum added as ``sha256``.

    Raises:
        RunError: If a value is NaN or infinite, which JSON cannot hold.
    """
    try:
        plain = json.loads(json.dumps(attributes, allow_nan=False, default=_make_plain))
    except ValueError as error:
        raise RunError("refusing to store a value that is not finite; what was saved is intact") from error
    return {**plain, "sha256": _hash_values(plain)}


def verify_attributes(directory: Path, attributes: dict[str, Any]) -> None:
    """Raise DamagedError unless sealed attributes match their checksum."""
    content = {key: value for key, value in attributes.items() if key != "sha256"}
    if attributes.get("sha256") != _hash_values(content):
        raise DamagedError(f"{directory} is damaged: its {METADATA} does not match its checksum")


def _import_zarr() -> ModuleType:
    check_cupy_cache()
    import zarr

    return zarr


def _make_plain(value: object) -> object:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not a JSON value")


def _hash_values(values: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _check_array(name: str, array: np.ndarray) -> np.ndarray:
    if not _ARRAY_NAME.fullmatch(name) or name == METADATA:
        raise ValueError(f"{name!r} cannot name an array: use letters, digits, '_' and '.'")
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"array {name!r} holds {array.dtype}, which is not numeric")
    return np.asarray(array, dtype=array.dtype.newbyteorder("<"), order="C")


def _describe_array(array: np.ndarray) -> dict[str, Any]:
    content = array.reshape(-1).view(np.uint8)
    return {
        "dtype": array.dtype.name,
        "shape": list(array.shape),
        "sha256": hashlib.sha256(content.data).hexdigest(),
    }


def _write_array(directory: Path, array: np.ndarray, axes: tuple[str, ...]) -> None:
    zarr = _import_zarr()
    chunks = [max(length, 1) for length in array.shape]
    if chunks:
        chunks[0] = min(chunks[0], max(_CHUNK_BYTES // (array.itemsize * math.prod(chunks[1:])), 1))
    stored = zarr.create_array(
        directory,
        shape=array.shape,
        dtype=array.dtype,
        chunks=tuple(chunks),
        dimension_names=axes,
        # Large arrays are integrals and masks, full of zeros. Small ones are weights, which do not shrink.
        compressors=zarr.codecs.ZstdCodec(level=1) if array.nbytes > _CHUNK_BYTES else None,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
        zarr_format=3,
    )
    if array.size:
        stored[...] = array


def _read_array(path: Path, name: str, entry: dict[str, Any]) -> np.ndarray:
    zarr = _import_zarr()
    try:
        if not _ARRAY_NAME.fullmatch(name):
            raise ValueError("bad name")
        stored = zarr.open_array(path / name, mode="r", zarr_format=3)
        if list(stored.shape) != entry["shape"] or stored.dtype != entry["dtype"]:
            raise ValueError("its shape or type has changed")
        # Zarr reads a missing chunk as zeros.
        if stored.size and len(list((path / name).glob("c*"))) < stored.nchunks:
            raise ValueError("a chunk is missing")
        array = np.asarray(stored[...], order="C")
    except MemoryError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path / name}: {error.strerror}") from error
    except Exception as error:  # Zarr and its codecs meet damage with errors of many types.
        raise DamagedError(f"{path} is damaged: array {name!r} cannot be read ({error})") from error
    if _describe_array(array) != entry:
        raise DamagedError(f"{path} is damaged: array {name!r} does not match its checksum")
    return array
