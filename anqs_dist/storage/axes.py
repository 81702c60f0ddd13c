"""The names of the arrays' axes, without which xarray cannot open a store."""

from collections.abc import Mapping

import numpy as np

# A term is a determinant of a state, or a Pauli string of an operator.
_AXES = {
    "h1": ("p", "q"),
    "eri": ("p", "q", "r", "s"),
    "dipole": ("xyz", "p", "q"),
    "core_dipole": ("xyz",),
    "rdm1s": ("spin", "p", "q"),
    "yz": ("term", "word"),
    "determinants": ("term", "word"),
    "coefficients": ("term",),
    "best.determinants": ("term", "word"),
    "best.coefficients": ("term",),
    "history": ("iteration", "history_column"),
    "costs": ("iteration", "costs_column"),
}


def name_axes(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple[str, ...]]:
    """Name the axes of one record's arrays, so that axes of the same name have the same length.

    An array that has no usual names, or whose shape does not fit them, gets ``NAME_0``, ``NAME_1`` and so on.
    """
    named = {}
    lengths: dict[str, int] = {}
    for name, array in arrays.items():
        axes = _AXES.get(name, ())
        if len(axes) != array.ndim or any(
            lengths.setdefault(axis, length) != length for axis, length in zip(axes, array.shape, strict=True)
        ):
            axes = tuple(f"{name}_{number}" for number in range(array.ndim))
        named[name] = axes
    return named
