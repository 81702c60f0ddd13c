"""What a file of integrals holds, before any option is applied."""

from dataclasses import dataclass, field

import numpy as np

# Integrals that are equal by symmetry may differ by so many hartree: files often hold only eight digits.
SYMMETRY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class IntegralFile:
    """The Hamiltonian in a file, and what the file says of the wanted state. None means that it is silent.

        H = core_energy + sum_pq h_pq E_pq + 1/2 sum_pqrs (pq|rs) (E_pq E_rs - delta_qr E_ps)

    E_pq moves an electron of either spin from spatial orbital q to p. Energies and integrals are in hartree.

    Attributes:
        h1: The one-electron integrals h_pq, shape ``(norb, norb)``.
        eri: The two-electron integrals (pq|rs) in chemists' notation, shape ``(norb,) * 4``.
        core_energy: The nuclear repulsion, plus the energy of any frozen core.
        n_electrons: The number of electrons.
        unpaired: Spin-up minus spin-down electrons, 2 S_z: an FCIDUMP's MS2.
        orbsym: Each orbital's irrep, in the numbering of the program that wrote the file.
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
