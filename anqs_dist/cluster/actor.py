"""The Dask actor that holds a worker's object, and the parcels that travel to and from it."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np

from anqs_dist.errors import RunError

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


class Host:
    """Builds and calls one object.

    Dask runs every method on the worker's one actor thread. So the object always sees the same thread,
    and a new host does not answer until whatever an earlier one was stuck in has ended.
    """

    def __init__(self) -> None:
        self._buffers: list[np.ndarray] = []
        self._target: object = None

    def reserve(self, sizes: Parcel) -> Parcel:
        """Make room for the arrays among the factory's arguments."""
        return _report(lambda: self._buffers.extend(np.empty(size, np.uint8) for size in sizes.unpack()))

    def receive(self, pieces: Parcel) -> Parcel:
        """Take pieces of those arrays, so that a large Hamiltonian is never in memory twice."""

        def copy_pieces() -> None:
            for index, offset, piece in pieces.unpack():
                self._buffers[index][offset : offset + len(piece)] = piece

        return _report(copy_pieces)

    def build(self, header: Parcel) -> Parcel:
        """Call the factory."""

        def call_factory() -> None:
            buffers, self._buffers = self._buffers, []
            factory, arguments = Parcel(header.unpack(), buffers).unpack()
            self._target = factory(*arguments)

        return _report(call_factory)

    def call(self, request: Parcel) -> Parcel:
        """Call a method of the object."""

        def call_method() -> object:
            method, arguments = request.unpack()
            return getattr(self._target, method)(*arguments)

        return _report(call_method)


def _report(work: Callable[[], object]) -> Parcel:
    """Pack the outcome of some work with its result or error, which Dask must not take for its own."""
    try:
        return Parcel.pack(("done", work()))
    except Exception as error:
        error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        error.__traceback__ = None  # Its frames would keep the call's arrays alive.
        if _is_out_of_memory(error):
            return Parcel.pack(("out of memory", None))
        try:
            parcel = Parcel.pack(("failed", error))
            parcel.unpack()
        except Exception:
            return Parcel.pack(("failed", RunError(f"a worker raised {type(error).__name__}: {error}")))
        return parcel


def _is_out_of_memory(error: Exception) -> bool:
    # torch raises its own OutOfMemoryError on a GPU and a bare RuntimeError on the host.
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (isinstance(error, RuntimeError) and "can't allocate memory" in str(error))
    )
