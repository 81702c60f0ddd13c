"""The settings of the autoregressive network and its training."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from anqs_dist.methods.sci.settings import SelectionSettings
from anqs_dist.methods.settings import Count, NetworkSettings, Positive, Size

PRESETS: dict[str, dict[str, Any]] = {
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
"""The defaults that each ``preset`` changes."""

_DOUBLING_ITERATIONS = 50


class AnqsSettings(NetworkSettings, SelectionSettings):
    """What ``method="anqs"`` reads."""

    preset: Literal["default", "paper"] = "default"
    first_samples: Size | None = None
    tolerance: Positive = 2e-5
    qudit_size: Annotated[int, Field(ge=1, le=10)] = 6
    skip_forced: bool = True
    initialisation: Literal["reference", "random"] = "reference"
    sampler: Literal["gumbel", "adaptive"] = "gumbel"
    adaptive_growth: Annotated[float, Field(ge=1.1)] = 3.0
    local_energy: Literal["subspace", "full"] = "subspace"
    update: Literal["teacher", "energy"] = "teacher"
    optimizer: Literal["soap", "adam"] = "soap"
    sr_samples: Annotated[int, Field(ge=0, le=10_000)] = 0
    sr_until: Count | None = None

    def count_samples(self, iteration: int) -> int:
        """Return an iteration's batch size, which doubles from ``first_samples`` until it is ``samples``."""
        doublings = min((iteration - 1) // _DOUBLING_ITERATIONS, 64)
        return min(self.samples, (self.first_samples or self.samples) << doublings)

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.local_energy == "full" and (self.update != "energy" or self.spin_penalty):
            raise ValueError(
                "local_energy=full needs update=energy and spin_penalty=0, as in the paper preset"
            )
        return self
