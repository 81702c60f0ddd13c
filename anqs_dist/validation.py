"""Check users' settings against a pydantic model, and say in one line what is wrong."""

from collections.abc import Mapping
from difflib import get_close_matches
from reprlib import repr as abbreviate
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from anqs_dist.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], mapping: Any, *, source: object = None) -> Model:
    """Build ``model`` from a mapping, or raise an ``InputError`` that begins with ``source``, if given."""
    prefix = "" if source is None else f"{source}: "
    if not isinstance(mapping, Mapping):
        raise InputError(f"{prefix}expected settings as names with values, not {abbreviate(mapping)}")
    try:
        return model.model_validate(dict(mapping))
    except ValidationError as error:
        problems = dict.fromkeys(_describe(details, model) for details in error.errors())
        raise InputError(prefix + " ".join("; ".join(problems).split())) from None


def _describe(details: ErrorDetails, model: type[BaseModel]) -> str:
    name = ".".join(str(part) for part in details["loc"])
    if details["type"] == "extra_forbidden":
        if len(details["loc"]) > 1:
            return f"unknown setting {name!r}"
        known = [field.alias or key for key, field in model.model_fields.items()]
        close = get_close_matches(name.lower(), known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"known: {', '.join(known)}"
        return f"unknown setting {name!r} ({hint})"
    if details["type"] == "missing":
        return f"{name} is required"
    message = details["msg"].removeprefix("Value error, ")
    if not name:
        return message
    if message.startswith("Input should"):
        return f"{name} {message.removeprefix('Input ')}, not {abbreviate(details['input'])}"
    return f"{name}: {message}"
