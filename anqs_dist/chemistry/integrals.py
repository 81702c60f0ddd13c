"""Molecular integrals in an orthonormal basis of spatial orbitals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Integrals:
    r"""A spin-free electronic Hamiltonian and the state wanted of it.

    .. math::

        H = E_0 + \sum_{pq\sigma} h_{pq} a^\dagger_{p\sigma} a_{q\sigma}
            + \frac12 \sum_{pqrs\sigma\tau} (pq|rs)
              a^\dagger_{p\sigma} a^\dagger_{r\tau} a_{s\tau} a_{q\sigma}

    Attributes:
        h1: :math:`h_{pq}`, float64, symmetric, shape ``(norb, norb)``.
        eri: :math:`(pq|rs)`, float64, C-contiguous, shape ``(norb,) * 4``. Only the 4-fold symmetry
            :math:`(pq|rs) = (rs|pq) = (qp|sr)` is assumed.
        nelec: Electrons of spin up and of spin down.
        core_energy: :math:`E_0`.
        multiplicity: :math:`2S + 1` of the wanted state, which is ``|nelec[0] - nelec[1]| + 1``;
            None for the lowest state of any spin with these electron counts.
        orbital_irreps: For each orbital, an irrep number. A product of irreps is the XOR of their numbers.
        irrep_names: The name of each irrep number.
        irrep: The irrep number of the wanted state; None for the lowest of all.
        dipole: The electrons' dipole operator in atomic units, charge included, shape ``(3, norb, norb)``.
        core_dipole: The dipole moment of the nuclei and the frozen electrons, shape ``(3,)``.
        reference_energies: Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t``, ``fci`` are known for
            this same space. They are shown beside results and never steer a run.
        source: Where the integrals came from, as plain JSON values.
    """

    h1: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    core_energy: float = 0.0
    multiplicity: int | None = None
    orbital_irreps: tuple[int, ...] | None = None
    irrep_names: tuple[str, ...] = ()
    irrep: int | None = None
    dipole: np.ndarray | None = None
    core_dipole: np.ndarray | None = None
    reference_energies: dict[str, float] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)

    @property
    def norb(self) -> int:
        """The number of spatial orbitals."""
        return len(self.h1)
