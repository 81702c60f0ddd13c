"""The settings of the network and its training."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from anqs_dist.limits import MAX_SAMPLES

Count = Annotated[int, Field(ge=1)]
Size = Annotated[int, Field(ge=1, le=MAX_SAMPLES)]

_DOUBLING_ITERATIONS = 50


class TrainingSettings(BaseModel):
    """The part of ``Settings`` that training reads. That class describes each field."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    samples: Size = 10_000
    first_samples: Size | None = None
    iterations: Count | None = None
    max_iterations: Count = 5000
    tolerance: Annotated[float, Field(gt=0)] = 2e-5
    seed: Annotated[int, Field(ge=0)] = 0
    checkpoint_every: Count = 100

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
    sr_until: Count | None = None
    spin_penalty: Annotated[float, Field(ge=0)] = 0.1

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
