"""Dataclasses as a store's records, and back, guided by the types of their fields.

An array is stored under its dotted path, such as ``best.parameters``. A dataclass becomes a JSON object, and
a named tuple a list. Minus infinity, which JSON lacks, is the text ``-inf``. A class
that needs another layout has the methods ``pack`` and ``unpack``.
"""

import math
import types
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from anqs_dist.storage.snapshot import Snapshot

Kind = TypeVar("Kind")

INLINE = {"key": ""}
"""The metadata of a field whose own fields are stored as if they were its owner's."""
UNSTORED = {"key": None}
"""The metadata of a field that is not stored. ``unpack`` must be given its value, unless it has a default."""


def stored_as(key: str) -> dict[str, str]:
    """Return the metadata of a field that has another name in a store."""
    return {"key": key}


def pack(instance: Any) -> Snapshot:
    """Return what a store keeps of a dataclass."""
    arrays: dict[str, np.ndarray] = {}
    return Snapshot(arrays, _encode(instance, "", arrays))


def unpack(kind: type[Kind], snapshot: Snapshot, **given: Any) -> Kind:
    """Undo ``pack``. A field that the record lacks gets its default, and those in ``given`` are not read."""
    return _decode_fields(kind, snapshot.values, "", snapshot.arrays, given)


def _list_stored(kind: Any) -> Iterator[tuple[Field[Any], str]]:
    keys = ((each, each.metadata.get("key", each.name)) for each in fields(kind))
    return ((each, key) for each, key in keys if key is not None)


def _encode(value: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    if hasattr(value, "pack"):
        packed = value.pack()
        arrays |= {prefix + name: array for name, array in packed.arrays.items()}
        return packed.values
    if isinstance(value, list | tuple):
        return [_encode(each, prefix, arrays) for each in value]
    if not is_dataclass(value):
        return "-inf" if isinstance(value, float) and value == -math.inf else value
    encoded = {}
    for each, key in _list_stored(value):
        part = getattr(value, each.name)
        if isinstance(part, np.ndarray):
            arrays[prefix + key] = part
        elif isinstance(part, dict):
            arrays |= {f"{prefix}{key}.{name}": array for name, array in part.items()}
        elif key:
            encoded[key] = _encode(part, f"{prefix}{key}.", arrays)
        else:
            encoded |= _encode(part, prefix, arrays)
    return encoded


def _decode(kind: Any, value: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    if value is None:
        return None
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return _decode(arguments[0], value, prefix, arrays)
    if origin in (list, tuple):
        return origin(_decode(arguments[0], each, prefix, arrays) for each in value)
    if hasattr(kind, "unpack"):
        return kind.unpack(Snapshot(_pick(arrays, prefix), value))
    if is_dataclass(kind):
        return _decode_fields(kind, value, prefix, arrays, {})
    return kind(*value) if hasattr(kind, "_fields") else float(value) if kind is float else value


def _decode_fields(
    kind: Any, values: dict[str, Any], prefix: str, arrays: dict[str, np.ndarray], given: dict[str, Any]
) -> Any:
    hints, parts = get_type_hints(kind), dict(given)
    for each, key in _list_stored(kind):
        hint = hints[each.name]
        if each.name in given:
            continue
        if not key:
            parts[each.name] = _decode(hint, values, prefix, arrays)
        elif prefix + key in arrays:
            parts[each.name] = arrays[prefix + key]
        elif get_origin(hint) is dict:
            parts[each.name] = _pick(arrays, f"{prefix}{key}.")
        elif key in values or each.default is each.default_factory is MISSING:
            parts[each.name] = _decode(hint, values[key], f"{prefix}{key}.", arrays)
    return kind(**parts)


def _pick(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}
