"""The parcels that travel between the coordinator and its workers."""

import pickle
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np
from distributed.protocol import Serialized, serialize

_ALIGNMENT = 16
# Below this size, copying an array costs less than Dask's handling of one more frame.
_OWN_FRAME_BYTES = 2**17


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

    @property
    def nbytes(self) -> int:
        """The size on the wire."""
        return len(self.header) + sum(len(buffer) for buffer in self.buffers)
