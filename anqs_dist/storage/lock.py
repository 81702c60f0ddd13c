"""The lock that gives a store one writer."""

import fcntl
import logging
import os
from pathlib import Path
from weakref import WeakSet

from anqs_dist.errors import InputError

logger = logging.getLogger(__name__)


class WriterLock:
    """An exclusive lock on an existing file, which ends with this process and passes to no child.

    Args:
        file: The file to lock with ``flock``.
        store: The store that it stands for, to name in messages.

    Raises:
        InputError: If another process holds the lock, or the file is read-only.
    """

    def __init__(self, file: Path, *, store: Path) -> None:
        try:
            # NFS grants an exclusive lock only on a file that is open for writing.
            self._file = file.open("r+b", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {store}: {error.strerror}; work on a copy of it") from error
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise InputError(f"another run is writing {store}; wait for it to end, or stop it") from None
        except OSError as error:
            logger.warning(
                "The file system of %s has no locks (%s): take care that only one run writes it.",
                store,
                error.strerror,
            )
        _held.add(self)

    def release(self) -> None:
        """Let another writer in."""
        self._file.close()


def _release_in_child() -> None:
    # A forked child shares the lock and would keep it past the parent's death. Closing its copy of the
    # descriptor leaves the parent's hold as it is.
    for lock in _held:
        lock.release()


_held: WeakSet[WriterLock] = WeakSet()
os.register_at_fork(after_in_child=_release_in_child)
