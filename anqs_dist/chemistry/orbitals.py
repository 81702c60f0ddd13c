"""Put orbitals in a reproducible form: their order, their signs, and the mixing of degenerate ones."""

import numpy as np


def standardize_orbitals(
    coefficients: np.ndarray, keys: np.ndarray, irreps: np.ndarray, *, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sort orbitals by rising key, and fix their signs and the mixing of degenerate ones.

    Degenerate orbitals are sorted by irrep. Within one irrep any rotation of them is as valid, so they are
    rotated to the eigenvectors of C^T W C, for a fixed diagonal W. The result depends only on the space that
    they span, and not on rounding noise.

    Args:
        coefficients: The orbitals C as columns, shape ``(nao, norb)``.
        keys: What to sort by, such as orbital energies, shape ``(norb,)``.
        irreps: The irrep of each orbital, shape ``(norb,)``.
        tolerance: The difference up to which neighbouring keys count as degenerate.

    Returns:
        The new orbitals, and for each the index that it had before.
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
    """Fix each orbital's arbitrary sign, by making the first large coefficient of its column positive.

    The largest would not do: symmetry often makes several equally large, and rounding would then choose.
    """
    sizes = np.abs(coefficients)
    leading = np.argmax(sizes > 0.61 * sizes.max(axis=0), axis=0)  # a ratio that symmetry does not produce
    return coefficients * np.sign(coefficients[leading, np.arange(len(leading))])


def find_natural_orbitals(
    coefficients: np.ndarray, density: np.ndarray, irreps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the natural orbitals C U, where D U = U diag(n) for the one-particle density matrix D.

    D is diagonalised irrep by irrep, so that orbitals of equal occupation n keep their symmetry.

    Args:
        coefficients: Orthonormal orbitals C as columns, shape ``(nao, norb)``.
        density: The spin-summed D in those orbitals, shape ``(norb, norb)``.
        irreps: The irrep of each of those orbitals, shape ``(norb,)``.

    Returns:
        The natural orbitals, shape ``(nao, norb)``, and their irreps, by falling occupation.
    """
    natural, occupations = np.empty_like(coefficients), np.empty(len(density))
    for irrep in np.unique(irreps):
        members = irreps == irrep
        occupations[members], rotation = np.linalg.eigh(density[np.ix_(members, members)])
        natural[:, members] = coefficients[:, members] @ rotation
    natural, order = standardize_orbitals(natural, -occupations, irreps, tolerance=1e-9)
    return natural, irreps[order]


def match_orbitals(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order and the signs with which ``new[:, order] * signs`` is most like the old orbitals.

    For ``overlap[p, q]`` = <old p|new q>, the order maximises sum_p overlap[p, order[p]]^2, which is a linear
    assignment problem. The signs make those overlaps positive.
    """
    from scipy.optimize import linear_sum_assignment

    rows, order = linear_sum_assignment(overlap**2, maximize=True)
    return order, np.where(overlap[rows, order] < 0, -1.0, 1.0)
