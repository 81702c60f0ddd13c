"""A wave function for Monte Carlo, with all that is needed to go on sampling it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.kernels.tables import has_holes
from anqs_dist.methods.vmc.own_ansatz import ModuleAnsatz
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.rotation import rotate_integrals


class SampledNetwork(NamedTuple):
    """A trained or initial wave function of ``vmc``.

    Attributes:
        ansatz: Its shape.
        parameters: As a flat vector.
        chains: Packed configurations of the particles, shape ``(n, words)``.
        fillings: Each orbital's mean-field occupation by particles, averaged over the two spins; from 0 to 1,
            shape ``(norb,)``.
        rotation: Its orbitals as columns over the Hamiltonian's; None if they are the same.
        group: The operations of ``projection.py`` on which it is projected; None if it has none yet.
    """

    ansatz: BackflowAnsatz | ModuleAnsatz
    parameters: np.ndarray
    chains: np.ndarray
    fillings: np.ndarray
    rotation: np.ndarray | None = None
    group: np.ndarray | None = None

    def rotate(self, integrals: Integrals) -> Integrals:
        """Return a Hamiltonian's integrals over this network's orbitals."""
        return rotate_freely(integrals, self.rotation)

    def strip(self) -> "SampledNetwork":
        """Return what a worker needs to build its sampler, which is all but the parameters and the chains."""
        return self._replace(parameters=self.parameters[:0], chains=self.chains[:0])


def rotate_freely(integrals: Integrals, rotation: np.ndarray | None) -> Integrals:
    """Return the integrals over other orbitals, if any are given. Those belong to no irrep."""
    if rotation is None:
        return integrals
    return replace(rotate_integrals(integrals, rotation), orbital_irreps=None, irrep=None, irrep_names=())


def count_particles(integrals: Integrals) -> tuple[int, int]:
    """Return the particles of each spin: the electrons, or the holes if those are fewer."""
    up, down = integrals.nelec
    return (integrals.norb - up, integrals.norb - down) if has_holes(integrals) else (up, down)


def list_irreps(integrals: Integrals) -> np.ndarray:
    """Return each orbital's irrep if the state's is prescribed, and else zeros."""
    is_bound = integrals.irrep is not None and integrals.orbital_irreps is not None
    return np.array(integrals.orbital_irreps if is_bound else [0] * integrals.norb)
