"""The settings of the method. A run's store keeps them, and a resumed run uses them again."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.limits import MAX_SAMPLES

_Count = Annotated[int, Field(ge=1)]
_Size = Annotated[int, Field(ge=1, le=MAX_SAMPLES)]

_DOUBLING_ITERATIONS = 50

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


class Settings(BaseModel):
    """Every field is a keyword of ``solve``, a key of a configuration file, and a name for ``--set``."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    preset: Literal["default", "paper"] = "default"
    samples: _Size = 10_000
    first_samples: _Size | None = None
    iterations: _Count | None = None
    max_iterations: _Count = 5000
    tolerance: Annotated[float, Field(gt=0)] = 2e-5
    seed: Annotated[int, Field(ge=0)] = 0
    checkpoint_every: _Count = 100
    pairs: Literal["auto", "strings", "terms", "batch", "trie"] = "auto"

    qudit_size: Annotated[int, Field(ge=1, le=10)] = 6
    width: Annotated[int, Field(ge=1, le=4096)] = 64
    skip_forced: bool = True
    dtype: Literal["float32", "float64"] = "float32"
    initialisation: Literal["reference", "random"] = "reference"

    sampler: Literal["gumbel", "adaptive"] = "gumbel"
    adaptive_growth: Annotated[float, Field(ge=1.1)] = 3.0
    local_energy: Literal["subspace", "full"] = "subspace"
    update: Literal["teacher", "energy"] = "teacher"
    optimizer: Literal["soap", "adam"] = "soap"
    learning_rate: Annotated[float, Field(gt=0)] = 1e-2
    learning_rate_decay: bool = True
    sr_samples: Annotated[int, Field(ge=0, le=10_000)] = 0
    sr_until: _Count | None = None
    spin_penalty: Annotated[float, Field(ge=0)] = 0.1
    screening: bool = True

    determinants: _Size | None = None
    pt2: bool = False

    def count_samples(self, iteration: int) -> int:
        """Return an iteration's batch size, which doubles from ``first_samples`` until it is ``samples``."""
        doublings = min((iteration - 1) // _DOUBLING_ITERATIONS, 64)
        return min(self.samples, (self.first_samples or self.samples) << doublings)

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return _PRESETS.get(str(given.get("preset")), {}) | given

    @model_validator(mode="after")
    def _check_combinations(self) -> "Settings":
        if self.local_energy == "full" and (self.update != "energy" or self.spin_penalty):
            raise ValueError(
                "local_energy=full needs update=energy and spin_penalty=0, as in the paper preset"
            )
        return self


def separate_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what belongs to the molecule's options, and all the rest, which is for ``Settings``."""
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    return molecule, {name: value for name, value in given.items() if name not in molecule}
