import json
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot


class Pair(NamedTuple):
    value: float
    count: int


@dataclass
class Inner:
    vector: np.ndarray
    floor: float | None = None


@dataclass
class Outer:
    inner: Inner
    flat: Inner = field(metadata=codec.INLINE)
    pairs: tuple[Pair, ...] = field(default=(), metadata=codec.stored_as("old_name"))
    handle: object = field(default=None, metadata=codec.UNSTORED)


def test_a_dataclass_comes_back_through_json():
    packed = codec.pack(Outer(Inner(np.ones(2), -math.inf), Inner(np.zeros(3)), (Pair(0.5, 2),), object()))
    assert set(packed.arrays) == {"inner.vector", "vector"}
    values = json.loads(json.dumps(packed.values, allow_nan=False))
    assert values == {"inner": {"floor": "-inf"}, "floor": None, "old_name": [[0.5, 2]]}
    back = codec.unpack(Outer, Snapshot(packed.arrays, values), handle="given")
    assert (back.inner.floor, back.pairs[0].count, back.handle, len(back.flat.vector)) == (
        -math.inf,
        2,
        "given",
        3,
    )


def test_a_field_that_an_older_record_lacks_gets_its_default():
    assert codec.unpack(Inner, Snapshot({"vector": np.ones(1)})).floor is None
