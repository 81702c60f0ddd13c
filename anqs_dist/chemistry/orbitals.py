"""Put orbitals in a reproducible form: their order, their signs, and the mixing of degenerate ones."""

import numpy as np


def standardize_orbitals(
    coefficients: np.ndarray, keys: np.ndarray, irreps: np.ndarray, *, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sort orbitals (columns) by rising key, and return them with the order that was applied.

    Keys within ``tolerance`` count as degenerate. Such orbitals are sorted by irrep, and within one irrep
    turned to the eigenvectors of a fixed operator, so that rounding noise decides nothing.
    """
    rising = np.argsort(keys, kind="stable")
    levels = np.empty(len(keys), dtype=int)
    levels[rising] = np.cumsum(np.diff(keys[rising], prepend=keys.min()) > tolerance)
    order = np.lexsort((irreps, levels))
    coefficients, levels, irreps = np.array(coefficients[:, order]), levels[order], irreps[order]

    weights = np.sqrt(np.arange(2, len(coefficients) + 2))  # no symmetry maps these onto themselves
    for level, irrep in set(zip(levels, irreps, strict=True)):
        members = (levels == level) & (irreps == irrep)
        block = coefficients[:, members]
        coefficients[:, members] = block @ np.linalg.eigh(block.T * weights @ block)[1]

    return fix_signs(coefficients), order


def fix_signs(coefficients: np.ndarray) -> np.ndarray:
    """Make the first large element of each column positive."""
    sizes = np.abs(coefficients)
    leading = np.argmax(sizes > 0.61 * sizes.max(axis=0), axis=0)  # a ratio that symmetry does not produce
    return coefficients * np.sign(coefficients[leading, np.arange(len(leading))])


def find_natural_orbitals(
    coefficients: np.ndarray, density: np.ndarray, irreps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a density matrix irrep by irrep; return orbitals and irreps by falling occupation."""
    natural, occupations = np.empty_like(coefficients), np.empty(len(density))
    for irrep in np.unique(irreps):
        members = irreps == irrep
        occupations[members], rotation = np.linalg.eigh(density[np.ix_(members, members)])
        natural[:, members] = coefficients[:, members] @ rotation
    natural, order = standardize_orbitals(natural, -occupations, irreps, tolerance=1e-9)
    return natural, irreps[order]


def match_orbitals(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order and then the signs that make new orbitals (columns) most like old ones (rows)."""
    from scipy.optimize import linear_sum_assignment

    rows, order = linear_sum_assignment(overlap**2, maximize=True)
    return order, np.where(overlap[rows, order] < 0, -1.0, 1.0)
