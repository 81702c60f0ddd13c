"""The settings of the method. A run's store keeps them, and a resumed run uses them again."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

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
# What ``vmc`` reads beside the preset, and its own defaults.
_VMC_SETTINGS = ("method", "coupling_threshold", "iterations", "seed", "dtype", "learning_rate_decay")
_VMC_DEFAULTS = {
    "samples": 512,
    "width": 64,
    "learning_rate": 0.15,
    "spin_penalty": 0.1,
    "max_iterations": 100_000,
    "checkpoint_every": 1000,
}
_LEAST_CHAINS = 16


class Settings(TrainingSettings):
    """Every field is a keyword of ``solve``, a key of a configuration file, and a name for ``--set``."""

    method: Literal["anqs", "vmc"] = "anqs"
    preset: Literal["default", "paper"] = "default"
    pairs: Literal["auto", "strings", "terms", "batch", "trie"] = "auto"
    screening: bool = True
    determinants: Size | None = None
    pt2: bool = False
    coupling_threshold: Annotated[float, Field(gt=0)] = 0.015

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return (
            _VMC_DEFAULTS if given.get("method") == "vmc" else _PRESETS.get(str(given.get("preset")), {})
        ) | given

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        fields = type(self).model_fields
        foreign = (
            fields.keys() - {*_VMC_SETTINGS, *_VMC_DEFAULTS}
            if self.method == "vmc"
            else {"coupling_threshold"}
        )
        if changed := sorted(name for name in foreign if getattr(self, name) != fields[name].default):
            reason = ", which lists no determinants" * (changed[0] in ("determinants", "pt2"))
            raise ValueError(f"{changed[0]} cannot apply to method={self.method}{reason}; leave it out")
        if self.method == "vmc" and self.samples < _LEAST_CHAINS:
            raise ValueError(
                f"method=vmc needs at least {_LEAST_CHAINS} samples, its chains, for an error bar"
            )
        return self

    @model_serializer(mode="wrap")
    def _leave_out_other_methods(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A study names its stored results after this, so the default method's must stay as they are."""
        unused = ("method", "coupling_threshold") if self.method == "anqs" else ()
        return {name: value for name, value in serialise(self).items() if name not in unused}


def separate_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what belongs to the molecule's options, and all the rest, which is for ``Settings``."""
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    return molecule, {name: value for name, value in given.items() if name not in molecule}
