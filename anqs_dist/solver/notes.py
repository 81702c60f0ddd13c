"""What the evidence at hand says against a run's final state. None of it steers the run."""

from dataclasses import replace

import numpy as np

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.mean_field import estimate_restricted_energy
from anqs_dist.solver.settings import CHEMICAL_ACCURACY

_ROUNDING = 1e-6  # hartree
# Up to so many orbitals, a short SCF stands in for a Hartree-Fock energy that the input lacks.
_MOST_MEAN_FIELD_ORBITALS = 40
# Monte Carlo gets a note beyond this excess of S^2, and below so many accepted moves for each chain.
_SAMPLED_SPIN = 0.05
_LEAST_ACCEPTANCES = 3
# Below this weight of the leading determinant, whole families of determinants may be out of PT2's sight.
_LEAST_WEIGHT = 0.25
# The median weight over the mean: about 2e-4 where a batch holds a molecule's state to 0.1 mHa.
_TAIL = 1e-3
_ADVICE = "Raise --samples, or refine with --determinants"


def is_spread(state: State) -> bool:
    """Tell whether no determinant leads, so that second order may see little of what is missing."""
    return bool(np.abs(state.coefficients).max() ** 2 < _LEAST_WEIGHT)


def doubt_state(
    hamiltonian: Hamiltonian,
    state: State,
    spin: SpinControl,
    bound: Bound | None,
    shortfall: Shortfall | None,
) -> list[str]:
    """Return a note on the state's spin, and one on the strongest evidence that its energy is too high.

    Args:
        hamiltonian: Gives the mean field's energy.
        state: The final one.
        spin: Gives the wanted spin.
        bound: What the screening says of the exact energy.
        shortfall: The latest quick PT2 estimate. It counts only if it is this state's.
    """
    notes = []
    excess = state.energy - bound.energy if bound else 0.0
    shortfall = shortfall if shortfall and shortfall.energy == state.energy else None
    gain = shortfall.gain if shortfall else 0.0
    if (bound and bound.is_exact) or (shortfall and shortfall.is_exact):
        if (excess := max(excess, gain)) > _ROUNDING:
            notes.append(
                f"The energy is {1e3 * excess:.3g} mHa too high: the whole space was small enough to "
                f"diagonalise, and gives {state.energy - excess:.8f}. {_ADVICE}."
            )
    elif (above := state.energy - _find_mean_field(hamiltonian)) > _ROUNDING:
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
        shortfall
        and is_spread(state)
        and np.median(np.abs(state.coefficients)) ** 2 > _TAIL / len(state.determinants)
    ):
        notes.append(
            "No determinant leads, and even the lesser half of them matter. Such a state can be far too high "
            f"with no sign of it. {_ADVICE}, and compare."
        )
    return notes + doubt_spin(state, spin, "--samples, --iterations")


def doubt_spin(state: State, spin: SpinControl, options: str) -> list[str]:
    """Return a note if the state is mixed in spin, with the options that may help."""
    if spin.is_pure(state):
        return []
    return [
        f"The state is mixed in spin: S^2 is {state.s_squared:.3f} in place of {spin.target:g}. "
        f"Raise {options} or --spin-penalty."
    ]


def doubt_extrapolation(
    state: State, spin: SpinControl, extrapolation: Estimate, bound: Bound | None, *, is_trusted: bool
) -> str | None:
    """Return why the extrapolated energy gets no error bar, if so. ``is_trusted``: PT2 is known to hold."""
    miss = extrapolation.value - bound.energy if bound else 0.0
    if bound and (abs(miss) if bound.is_exact else miss) > extrapolation.error + _ROUNDING:
        known = "the exact energy" if bound.is_exact else "a variational energy that the screening found"
        return f"The extrapolation misses {known} by {1e3 * abs(miss):.3g} mHa, so it gets no error bar."
    if is_trusted or (bound and bound.is_exact):
        return None
    if is_spread(state) or not spin.is_pure(state):
        return (
            "PT2 can be blind to much of what a state lacks if, like this one, it is mixed in spin or has no "
            "leading determinant. So the extrapolation gets no error bar; compare sizes of --determinants."
        )
    return None


def doubt_last_root(hamiltonian: Hamiltonian, spectrum: Spectrum) -> list[str]:
    """Return a note if a state that is left out may be as low as the last root, as in a degenerate level."""
    last, *rivals = spectrum.rank_roots()[spectrum.n_roots - 1 :]
    if not rivals or not spectrum.is_settled:
        return []
    gap = rivals[0].root.state.energy - last.root.state.energy
    irrep = replace(hamiltonian, sector=rivals[0].block.sector).irrep
    name = f"The next state, of {irrep}," if irrep else "The next state"
    return [
        f"{name} lies only {1e3 * gap:.3f} mHa above the last root, and may be degenerate with it or lower. "
        f"--roots {spectrum.n_roots + len(rivals)} includes all that are so near."
    ]


def doubt_estimate(integrals: Integrals, estimate: VmcEstimate, control: Control) -> list[str]:
    """Return notes on a Monte Carlo state's spin, on its chains and on its training."""
    notes, spin = [], abs(integrals.nelec[0] - integrals.nelec[1]) / 2
    if estimate.s_squared - 3 * estimate.s_squared_error > (target := spin * (spin + 1)) + _SAMPLED_SPIN:
        notes.append(
            f"The state is mixed in spin: S^2 is {estimate.s_squared:.2f} in place of {target:g}. "
            "Train for longer, and compare with a higher --multiplicity."
        )
    if estimate.n_stuck or estimate.acceptances < _LEAST_ACCEPTANCES:
        cause = f"{estimate.n_stuck} chains were stuck" if estimate.n_stuck else "The chains hardly moved"
        notes.append(
            f"{cause} in the final estimate, so its error bar may be too small. Train for longer; or, if a "
            "few determinants hold the state, use --method anqs."
        )
    if (
        estimate.energy - 3 * estimate.energy_error
        > integrals.reference_energies.get("hf", np.inf) + _ROUNDING
    ):
        notes.append("The energy is above even the mean field's. Train for longer.")
    if control.setbacks > 1:
        notes.append(
            f"Training diverged {control.setbacks} times, and went back. More --samples may do better."
        )
    return notes


def _find_mean_field(hamiltonian: Hamiltonian) -> float:
    """Infinity stands for none that is known to bound the wanted state."""
    integrals = hamiltonian.integrals
    if integrals is None or "hf" in integrals.reference_energies:
        return hamiltonian.reference_energies.get("hf", np.inf)
    is_at_hand = integrals.irrep is None and integrals.norb <= _MOST_MEAN_FIELD_ORBITALS
    return estimate_restricted_energy(integrals) if is_at_hand else np.inf
