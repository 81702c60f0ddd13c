"""What the simulated GPU was asked to do: calls that launch work, and waits for the device.

A call of torch or CuPy counts once, however many kernels the library starts for it, and so does a copy in
either direction. Views and bare allocations launch nothing. The host waits for each copy to it, and for each
call whose result has a size that only the device knows.
"""

from collections import Counter

CALLS, WAITS = Counter(), Counter()

_NO_WORK = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "result_type",
    "finfo",
    "iinfo",
    "ndim",
    "shape",
}
# Copies to the host within the libraries, by their sources. Indexing by a mask is one too.
_WAITS_WITHIN = {
    **dict.fromkeys(("nonzero", "flatnonzero", "argwhere", "compress", "extract", "masked_select"), 1),
    **dict.fromkeys(("unique", "repeat_interleave", "linalg.eigh", "linalg.solve", "linalg.qr"), 1),
    **dict.fromkeys(("linalg_inv", "linalg_solve", "linalg_cholesky", "linalg_eigh", "linalg_lu_factor"), 1),
    **dict.fromkeys(("to_host", "mask", "repeat by counts"), 1),
    "bincount": 2,
}


def count_call(name):
    if name not in _NO_WORK:
        CALLS[name] += 1
    if name in _WAITS_WITHIN:
        WAITS[name] += _WAITS_WITHIN[name]
