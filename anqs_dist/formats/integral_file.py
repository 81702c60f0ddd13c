"""What a file of integrals holds, before any option is applied."""

from dataclasses import dataclass, field

import numpy as np

# Integrals that ought to be equal may differ by this much: files often hold only eight digits.
SYMMETRY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class IntegralFile:
    """Integrals as they were read, and what the file says of its state. None means that it says nothing.

    Attributes:
        h1: The one-electron integrals, shape ``(norb, norb)``.
        eri: The two-electron integrals in chemists' order, shape ``(norb,) * 4``.
        core_energy: The constant term.
        n_electrons: The number of electrons.
        unpaired: How many more of them have spin up than down: an FCIDUMP's MS2.
        orbsym: Each orbital's irrep, in whatever numbering the writer uses.
        isym: The state's irrep.
        energies: The stored energies of that state, by method.
        protons: The atomic number of each atom.
    """

    h1: np.ndarray
    eri: np.ndarray
    core_energy: float
    n_electrons: int | None
    unpaired: int | None
    orbsym: tuple[int, ...] = ()
    isym: int | None = None
    energies: dict[str, float] = field(default_factory=dict)
    protons: tuple[int, ...] | None = None
