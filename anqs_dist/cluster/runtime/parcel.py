"""Pickled messages between the coordinator and its workers, whose large arrays are never copied."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np
from distributed.protocol import Serialized, serialize

# In bytes: that of complex128, the widest element that travels.
_ALIGNMENT = 16
# Below this size, copying an array costs less than Dask's handling of one more frame.
_OWN_FRAME_BYTES = 2**17
# A large parcel travels in pieces of this size, which is all the extra memory that its receiver needs.
_PIECE_BYTES = 2**23


@dataclass(frozen=True)
class Parcel:
    """A pickled object whose large arrays lie beside the pickle, so that they reach the socket uncopied."""

    header: bytes
    buffers: list[np.ndarray]

    @classmethod
    def pack(cls, content: object) -> Self:
        """Wrap an object without copying its large contiguous arrays."""
        buffers = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _OWN_FRAME_BYTES:
                return True
            buffers.append(np.frombuffer(buffer.raw(), np.uint8))
            return False

        return cls(cloudpickle.dumps(content, protocol=5, buffer_callback=stays_inside), buffers)

    def unpack(self) -> Any:
        """Return the object."""
        # Dask may read several frames into one block, at any offset; compiled kernels need aligned arrays.
        aligned = [buffer.copy() if buffer.ctypes.data % _ALIGNMENT else buffer for buffer in self.buffers]
        return pickle.loads(self.header, buffers=aligned)

    def to_message(self) -> object:
        """Return what to put in a Dask message: plain bytes if it can, which Dask passes on much faster."""
        if not self.buffers:
            return self.header
        return Serialized(*serialize(self, serializers=["pickle"]))  # Thus never tried for compression.

    @classmethod
    def from_message(cls, received: "bytes | Parcel") -> "Parcel":
        """Undo ``to_message``, once Dask has delivered it."""
        return received if isinstance(received, Parcel) else cls(received, [])

    def cut_buffers(self) -> Iterator[list[tuple[int, int, np.ndarray]]]:
        """Yield the large arrays as (index, offset, bytes), a bounded amount at a time."""
        pieces, size = [], 0
        for index, buffer in enumerate(self.buffers):
            for offset in range(0, len(buffer), _PIECE_BYTES):
                pieces.append((index, offset, buffer[offset : offset + _PIECE_BYTES]))
                size += len(pieces[-1][2])
                if size >= _PIECE_BYTES:
                    yield pieces
                    pieces, size = [], 0
        if pieces:
            yield pieces

    @property
    def nbytes(self) -> int:
        """The size on the wire."""
        return len(self.header) + sum(len(buffer) for buffer in self.buffers)
