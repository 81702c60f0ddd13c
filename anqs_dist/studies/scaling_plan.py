"""From the file of a scaling study to its cases, every one of them checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from anqs_dist.errors import InputError
from anqs_dist.formats.detection import read_frames
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.text import read_toml
from anqs_dist.formats.zmatrix import parse_geometry
from anqs_dist.solver.settings import Settings
from anqs_dist.studies.settings import (
    Molecule,
    keep_first,
    make_title,
    normalise_names,
    require_few_points,
    split_settings,
)
from anqs_dist.validation import validate

_Count = Annotated[int, Field(strict=True, ge=1)]
_Counts = Annotated[list[_Count], Field(min_length=1)]
_TRAINING_ITERATIONS = 200


class ScalingFile(BaseModel):
    """The keys of a scaling study's file. Every combination of molecule, samples and workers is timed.

    Attributes:
        molecules: By name, an inline geometry or an XYZ file relative to the study file.
        settings: Of the molecules and the method. Here ``samples`` and ``iterations`` are the training's.
        workers: The numbers of workers; if None, whatever the hardware options give.
        samples: The sizes of the timed batches; if None, the training's.
        samples_per_worker: In place of ``samples``, for weak scaling.
        warmup: The iterations that are not timed, in which kernels load and shards are balanced.
        repeats: The timed iterations.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    title: str | None = None
    molecules: Annotated[dict[str, str], Field(min_length=1)]
    settings: dict[str, Any] = {}
    workers: _Counts | None = None
    samples: _Counts | None = None
    samples_per_worker: _Count | None = None
    warmup: _Count = 5
    repeats: _Count = 20

    @field_validator("workers", "samples", mode="before")
    @classmethod
    def _wrap_number(cls, given: Any) -> Any:
        return [given] if isinstance(given, int) else given

    @model_validator(mode="after")
    def _check_weak_scaling(self) -> "ScalingFile":
        if self.samples_per_worker and (self.samples or not self.workers):
            raise ValueError("samples_per_worker needs workers, and cannot go with samples")
        return self


@dataclass(frozen=True)
class Case:
    """One timing. ``workers`` is None for whatever the hardware options give."""

    name: str
    molecule: Molecule
    settings: Settings
    workers: int | None

    def __str__(self) -> str:
        workers = f", {self.workers} worker{'s' * (self.workers > 1)}" if self.workers else ""
        return f"{self.name}, {self.settings.samples:,} samples{workers}"


@dataclass(frozen=True)
class ScalingPlan:
    """A study that is ready to run. ``training`` makes the network that each molecule's cases share."""

    title: str
    training: Settings
    cases: list[Case]
    is_weak: bool
    warmup: int
    repeats: int


def plan_scaling(
    study: str | PathLike[str], *, overrides: Mapping[str, Any] | None = None, points: int | None = None
) -> ScalingPlan:
    """Read and check a study. ``overrides`` replace its settings; ``points`` keeps the first few cases.

    Overriding ``samples`` replaces the timed sizes too, and ``iterations`` also caps those that are timed.
    """
    path, overrides = Path(study), normalise_names(overrides or {})
    content = validate(ScalingFile, read_toml(path), source=path)
    try:
        given = {"iterations": _TRAINING_ITERATIONS} | normalise_names(content.settings) | overrides
        options, training = split_settings(given | {"references": (), "determinants": None, "pt2": False})
        if training.method not in ("anqs", "vmc") or training.accuracy:
            raise InputError(
                "a scaling study times a network: its method must be anqs or vmc, with no accuracy"
            )
        sizes = [content.samples_per_worker] if content.samples_per_worker else content.samples
        sizes = sorted(set(sizes)) if sizes and "samples" not in overrides else [training.samples]
        counts: list[int | None] = [*sorted(set(content.workers))] if content.workers else [None]
        require_few_points(len(content.molecules) * len(sizes) * len(counts))
        cases = []
        for name, source in content.molecules.items():
            molecule = Molecule(_read_geometry(source, path.parent), options)
            molecule.check()
            for size, workers in product(sizes, counts):
                samples = size * (workers or 1) if content.samples_per_worker else size
                settings = validate(Settings, training.model_dump() | {"samples": samples})
                cases.append(Case(name, molecule.settle(), settings, workers))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    cap = training.iterations if "iterations" in overrides else None
    warmup, repeats = (min(count, cap or count) for count in (content.warmup, content.repeats))
    is_weak = content.samples_per_worker is not None
    title = make_title(content.title or path.stem, overrides)
    return ScalingPlan(title, training, keep_first(cases, points), is_weak, warmup, repeats)


def _read_geometry(source: str, folder: Path) -> Geometry:
    if ";" in source or "\n" in source or (len(source.split()) == 4 and "xyz" not in source.lower()):
        return parse_geometry(source)
    first, *others = read_frames(folder / Path(source).expanduser())
    if others:
        raise InputError(f"{source} holds {1 + len(others)} frames, but a molecule is one")
    return first
