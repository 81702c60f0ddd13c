"""The parcels that travel between the coordinator and its workers."""

import pickle
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np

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

    @property
    def nbytes(self) -> int:
        """The size on the wire."""
        return len(self.header) + sum(len(buffer) for buffer in self.buffers)
