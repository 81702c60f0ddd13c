"""What the evidence at hand says against a network's final state. None of it steers the run."""

import numpy as np

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.accuracy import CHEMICAL_ACCURACY, ROUNDING
from anqs_dist.methods.ci_expansion import CIExpansion
from anqs_dist.methods.sci.description import is_multireference
from anqs_dist.methods.sci.error_estimates import Bound
from anqs_dist.methods.sci.perturbation import Pt2Estimate
from anqs_dist.orbitals.mean_field import estimate_restricted_field

# Up to so many orbitals, a short SCF stands in for a Hartree-Fock energy that the input lacks.
_MOST_MEAN_FIELD_ORBITALS = 40
# The median weight over the mean: about 2e-4 where a batch holds a molecule's state to 0.1 mHa.
_TAIL = 1e-3
_ADVICE = "Raise --samples, or refine with --determinants"


def warn_of_energy(
    hamiltonian: Hamiltonian, state: CIExpansion, bound: Bound | None, pt2: Pt2Estimate | None
) -> list[str]:
    """Return a note on the strongest evidence, if any, that a state's energy is too high.

    Args:
        hamiltonian: Gives the mean field's energy.
        state: The final one.
        bound: What the screening says of the exact energy.
        pt2: The latest PT2 estimate. It counts only if it is this state's.
    """
    notes = []
    excess = state.energy - bound.energy if bound else 0.0
    pt2 = pt2 if pt2 and pt2.energy == state.energy else None
    gain = pt2.gain if pt2 else 0.0
    if (bound and bound.is_exact) or (pt2 and pt2.is_exact):
        if (excess := max(excess, gain)) > ROUNDING:
            notes.append(
                f"The energy is {1e3 * excess:.3g} mHa too high: its whole sector was small enough to "
                f"diagonalise, and gives {state.energy - excess:.8f}. {_ADVICE}."
            )
    elif (above := state.energy - _find_mean_field(hamiltonian)) > ROUNDING:
        notes.append(
            f"The energy is {1e3 * above:.3g} mHa above even the mean field's, so these determinants do not "
            f"hold the state. {_ADVICE}; or give integrals over canonical or natural orbitals."
        )
    elif max(excess, gain) > CHEMICAL_ACCURACY:
        cause = (
            "by a rough second-order estimate" if gain > excess else "since the screening got so much lower"
        )
        notes.append(
            f"The energy is probably {1e3 * max(excess, gain):.2g} mHa or more too high, {cause}. {_ADVICE}."
        )
    elif (
        pt2
        and is_multireference(state)
        and np.median(np.abs(state.coefficients)) ** 2 > _TAIL / len(state.determinants)
    ):
        notes.append(
            "The state is strongly multireference (largest weight below 0.25), and can be far too high "
            f"with no sign of it. {_ADVICE}, and compare."
        )
    return notes


def _find_mean_field(hamiltonian: Hamiltonian) -> float:
    """Infinity stands for none that is known to bound the wanted state."""
    integrals = hamiltonian.integrals
    if integrals is None or "hf" in integrals.reference_energies:
        return hamiltonian.reference_energies.get("hf", np.inf)
    is_at_hand = integrals.irrep is None and integrals.norb <= _MOST_MEAN_FIELD_ORBITALS
    return estimate_restricted_field(integrals)[0] if is_at_hand else np.inf
