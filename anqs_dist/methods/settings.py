"""The settings that several methods share. ``solver.settings.Settings`` describes each field."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from anqs_dist.limits import MAX_SAMPLES

Count = Annotated[int, Field(ge=1)]
Size = Annotated[int, Field(ge=1, le=MAX_SAMPLES)]
Width = Annotated[int, Field(ge=1, le=4096)]
Positive = Annotated[float, Field(gt=0)]


class MethodSettings(BaseModel):
    """What every method reads. A method's own class adds the rest, with its defaults."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: Annotated[int, Field(ge=0)] = 0
    accuracy: Positive | None = None
    spin_penalty: Annotated[float, Field(ge=0)] = 0.1


class NetworkSettings(MethodSettings):
    """What both neural networks read."""

    samples: Size = 10_000
    iterations: Count | None = None
    max_iterations: Count = 5000
    checkpoint_every: Count = 100
    width: Width = 64
    dtype: Literal["float32", "float64"] = "float32"
    learning_rate: Positive = 1e-2
    learning_rate_decay: bool = True
