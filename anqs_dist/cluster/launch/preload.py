"""What a local worker process runs when it starts."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def dask_setup(worker: object) -> None:
    """Tie this worker's life to the coordinator's, and keep it off the coordinator's standard output."""
    os.dup2(2, 1)
    # Dask watches the parent from a Python thread, which a stopped or stuck worker never runs.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
