"""The settings of the method. A run's store keeps them, and a resumed run uses them again."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import model_validator

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.methods.anqs.settings import Size, TrainingSettings

_PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "initialisation": "random",
        "skip_forced": False,
        "update": "energy",
        "optimizer": "adam",
        "learning_rate": 1e-3,
        "learning_rate_decay": False,
        "sr_samples": 100,
        "spin_penalty": 0.0,
        "max_iterations": 20_000,
    },
}


class Settings(TrainingSettings):
    """Every field is a keyword of ``solve``, a key of a configuration file, and a name for ``--set``."""

    preset: Literal["default", "paper"] = "default"
    pairs: Literal["auto", "strings", "terms", "batch", "trie"] = "auto"
    screening: bool = True
    determinants: Size | None = None
    pt2: bool = False

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return _PRESETS.get(str(given.get("preset")), {}) | given


def separate_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what belongs to the molecule's options, and all the rest, which is for ``Settings``."""
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    return molecule, {name: value for name, value in given.items() if name not in molecule}
