"""Dask workers as a ``Pool``: calls in lockstep, collectives, and recovery from lost workers."""
