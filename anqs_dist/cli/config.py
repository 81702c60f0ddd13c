"""Merging a configuration file, ``--set`` and the options, each of which overrides the one before."""

from pathlib import Path
from typing import Any

from anqs_dist.chemistry.options import MoleculeOptions, locate_basis
from anqs_dist.errors import InputError
from anqs_dist.formats.text import read_toml
from anqs_dist.solver.settings import Settings, check_settings, separate_settings
from anqs_dist.validation import validate


def gather_settings(
    options: dict[str, Any], config: Path | None, assignments: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what was given for the molecule and for the method, both checked.

    Args:
        options: A command's parameters. Those that are None, or are no settings, are passed over.
        config: The TOML file, if any.
        assignments: Each ``NAME=VALUE`` of ``--set``.
    """
    merged = {} if config is None else _normalise(read_toml(config))
    if config is not None and "basis" in merged:
        merged["basis"] = locate_basis(merged["basis"], config.parent)
    _split(merged, source=config)
    merged |= _normalise(dict(map(parse_assignment, assignments)))
    known = MoleculeOptions.model_fields | Settings.model_fields
    merged |= {name: value for name, value in options.items() if name in known and value is not None}
    return _split(merged, source=None)


def parse_assignment(assignment: str) -> tuple[str, str]:
    """Return the name and the value of one ``--set``."""
    name, equals, value = assignment.partition("=")
    if not equals:
        raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
    return name.strip(), value.strip()


def _normalise(given: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in given.items()}


def _split(given: dict[str, Any], *, source: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    molecule, settings = separate_settings(given)
    validate(MoleculeOptions, molecule, source=source)
    check_settings(settings, source=source)
    return molecule, settings
