"""A backflow network as a ``State``, whose properties are Monte Carlo means."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.vmc.estimation import Estimation, VmcEstimate
from anqs_dist.properties.observables import name_densities
from anqs_dist.properties.state import Estimate, Hardware, Observable, State, open_workers


@dataclass(frozen=True, eq=False)
class SampledState(State):
    """A trained network, with what its final estimate has measured.

    Attributes:
        hamiltonian: Gives the orbitals, and the moves of the chains.
        estimation: Samples an observable, for as many sweeps as the estimate had.
    """

    hamiltonian: Hamiltonian
    estimation: Estimation
    estimate: VmcEstimate

    def expect(self, observable: Observable, **hardware: Unpack[Hardware]) -> Estimate:
        with open_workers(self.hamiltonian, **hardware) as coordinator:
            return self.estimation.measure(coordinator, observable, self.estimate.sweeps)

    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate.rdm1s[0].copy(), self.estimate.rdm1s[1].copy()

    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        raise InputError(
            "method=vmc lists no determinants, and has only one-particle properties and spin correlations"
        )

    def compute_spin_correlations(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        return self.estimate.spin_correlations.copy()

    def name_densities(self, **hardware: Unpack[Hardware]) -> dict[str, np.ndarray]:
        return name_densities(self.make_rdm1s()) | {"spin_correlations": self.compute_spin_correlations()}
