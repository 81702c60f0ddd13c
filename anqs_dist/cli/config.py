"""Merging a configuration file, ``--set`` and the options, each of which overrides the one before."""

from pathlib import Path
from typing import Any

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.solver.settings import Settings
from anqs_dist.toml_file import read_toml
from anqs_dist.validation import validate


def gather_settings(
    options: dict[str, Any], config: Path | None, assignments: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what was given for the molecule and for the method, both checked."""
    merged = {} if config is None else _normalise(read_toml(config))
    _split(merged, source=config)
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
        merged |= _normalise({name.strip(): value.strip()})
    known = MoleculeOptions.model_fields | Settings.model_fields
    merged |= {name: value for name, value in options.items() if name in known and value is not None}
    return _split(merged, source=None)


def _normalise(given: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in given.items()}


def _split(given: dict[str, Any], *, source: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    settings = {name: value for name, value in given.items() if name not in molecule}
    validate(MoleculeOptions, molecule, source=source)
    validate(Settings, settings, source=source)
    return molecule, settings
