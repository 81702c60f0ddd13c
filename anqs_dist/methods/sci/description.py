"""The states of a selected CI as the fields of a ``Result``, with any warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.accuracy import ROUNDING, ErrorEstimate
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.sci.error_estimates import Bound, advise_on_accuracy
from anqs_dist.methods.sci.settings import SelectionSettings
from anqs_dist.methods.sci.space import Root
from anqs_dist.methods.sci.spectrum import Spectrum
from anqs_dist.properties.observables import compute_oscillator_strength

MISSING_PT2 = "The run stopped before the PT2 correction was summed; `anqs resume` adds it."

# Below this weight of the leading determinant, whole families of determinants may be out of PT2's sight.
_LEAST_WEIGHT = 0.25


def describe_spectrum(
    hamiltonian: Hamiltonian, spectrum: Spectrum, settings: SelectionSettings
) -> dict[str, Any]:
    """Return the fields of the lowest root, which holds the others' and has the notes of all."""
    levels = spectrum.list_roots()
    roots: list[dict[str, Any]] = []
    bound = spectrum.bound if spectrum.n_roots == 1 else None
    for (space, root), estimate in zip(levels, spectrum.estimate_errors(), strict=True):
        state, own = space.unfold(root), replace(hamiltonian, sector=replace(space.sector, charges=()))
        found = describe_state(own, state, root, space.spin, estimate, bound)
        notes = found["notes"] + warn_of_spin(state, space.spin, "--determinants")
        if settings.pt2 and not root.pt2:
            notes.append(MISSING_PT2)
        advice = advise_on_accuracy(settings.accuracy, estimate, root.estimates)
        roots.append(
            found | estimate.describe(settings.accuracy, notes, advice) | {"refined_energy": root.energy}
        )
    lowest, *others = roots
    if not others:
        return lowest
    for other, dipole in zip(others, spectrum.transition_dipoles or (), strict=False):
        strength = compute_oscillator_strength(other["energy"] - lowest["energy"], dipole)
        other |= {"transition_dipole": dipole, "oscillator_strength": strength}
    notes = [f"Root {number}: {note}" for number, each in enumerate(roots) for note in each["notes"]]
    return lowest | {
        "notes": notes + warn_of_next_root(hamiltonian, spectrum),
        "accuracy_reached": lowest["accuracy_reached"] and all(each["accuracy_reached"] for each in others),
        "excited": others,
    }


def describe_state(
    hamiltonian: Hamiltonian,
    state: CIExpansion,
    root: Root,
    spin: SpinControl,
    estimate: ErrorEstimate,
    bound: Bound | None,
) -> dict[str, Any]:
    """Return the fields for a list of determinants, and a note if its extrapolation gets no error bar.

    Args:
        hamiltonian: In the state's own sector.
        state: Unfolded.
        root: Gives its correction and extrapolation, if any.
        spin: Gives the wanted spin.
        estimate: That of its error.
        bound: What the screening says of its exact energy.
    """
    pt2, extrapolation = root.pt2, root.extrapolation
    note = _warn_of_extrapolation(state, root, spin, estimate, bound)
    return {
        "energy": state.energy,
        "pt2_correction": pt2.value if pt2 else None,
        "pt2_error": pt2.error if pt2 else None,
        "extrapolated_energy": extrapolation.value if extrapolation else None,
        "extrapolation_error": extrapolation.error if extrapolation and not note else None,
        "s_squared": state.s_squared,
        "ipr": state.ipr,
        "irrep": hamiltonian.irrep,
        "parities": list(hamiltonian.sector.parities),
        "n_determinants": len(state.determinants),
        "hamiltonian": hamiltonian,
        "determinants": state.determinants,
        "coefficients": state.coefficients,
        "notes": [note] if note else [],
    }


def is_multireference(state: CIExpansion) -> bool:
    """Tell whether no determinant has a quarter of the weight."""
    return bool(np.abs(state.coefficients).max() ** 2 < _LEAST_WEIGHT)


def warn_of_spin(state: CIExpansion, spin: SpinControl, options: str) -> list[str]:
    """Return a note if the state is mixed in spin, with the options that may help."""
    if spin.is_pure(state):
        return []
    return [
        f"The state is mixed in spin: S^2 is {state.s_squared:.3f} in place of {spin.target:g}. "
        f"Raise {options} or --spin-penalty."
    ]


def warn_of_next_root(hamiltonian: Hamiltonian, spectrum: Spectrum) -> list[str]:
    """Return a note if a state that is left out may be as low as the last root, as in a degenerate level."""
    last, *others = spectrum.list_levels()[spectrum.n_roots - 1 :]
    if not others or not last.space.is_converged:
        return []
    irrep = replace(hamiltonian, sector=others[0].space.sector).irrep
    name = f"The next state, of {irrep}," if irrep else "The next state"
    return [
        f"{name} lies only {1e3 * abs(others[0].root.energy - last.root.energy):.3f} mHa above the last "
        f"root, and may be degenerate with it or lower. --roots {spectrum.n_roots + len(others)} includes "
        "all that are so near."
    ]


def _warn_of_extrapolation(
    state: CIExpansion, root: Root, spin: SpinControl, estimate: ErrorEstimate, bound: Bound | None
) -> str | None:
    if (extrapolation := root.extrapolation) is None:
        return None
    miss = extrapolation.value - bound.energy if bound else 0.0
    if bound and (abs(miss) if bound.is_exact else miss) > extrapolation.error + ROUNDING:
        known = "the exact energy" if bound.is_exact else "a variational energy that the screening found"
        return f"The extrapolation misses {known} by {1e3 * abs(miss):.3g} mHa, so it gets no error bar."
    if estimate.best_estimate is None and (is_multireference(state) or not spin.is_pure(state)):
        return (
            "PT2 can be blind to much of what a state lacks if, like this one, it is mixed in spin or "
            "strongly multireference. So the extrapolation gets no error bar; compare sizes of "
            "--determinants."
        )
    if estimate.may_be_excited:
        return "The extrapolation gets no error bar, since another state may lie lower."
    return None
