"""From what a method has found to the fields of a ``Result``."""

from collections.abc import Sequence
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.properties.observables import compute_oscillator_strength
from anqs_dist.solver.accuracy import Assessment, advise_on_accuracy
from anqs_dist.solver.notes import doubt_extrapolation, doubt_last_root, doubt_spin
from anqs_dist.solver.result import Result


def describe_state(
    hamiltonian: Hamiltonian,
    state: State,
    pt2: Estimate | None,
    extrapolation: Estimate | None,
    *,
    is_doubted: bool,
) -> dict[str, Any]:
    """Return the fields of ``Result`` for a list of determinants. A doubted extrapolation gets no error."""
    return {
        "energy": state.energy,
        "pt2_correction": pt2.value if pt2 else None,
        "pt2_error": pt2.error if pt2 else None,
        "extrapolated_energy": extrapolation.value if extrapolation else None,
        "extrapolation_error": extrapolation.error if extrapolation and not is_doubted else None,
        "s_squared": state.s_squared,
        "ipr": state.ipr,
        "irrep": hamiltonian.irrep,
        "parities": list(hamiltonian.sector.parities),
        "n_determinants": len(state.determinants),
        "hamiltonian": hamiltonian,
        "determinants": state.determinants,
        "coefficients": state.coefficients,
    }


def describe_selected_state(
    hamiltonian: Hamiltonian,
    state: State,
    spin: SpinControl,
    pt2: Estimate | None,
    extrapolation: Estimate | None,
    *,
    is_trusted: bool,
    bound: Bound | None = None,
) -> dict[str, Any]:
    """Return the fields of ``Result`` for a state of selected CI, with the notes on that state.

    Args:
        hamiltonian: In the state's own sector.
        state: Folded if ``spin`` says so.
        spin: Gives the wanted spin.
        pt2: The state's correction, if it was asked for.
        extrapolation: Its extrapolated energy, likewise.
        is_trusted: Whether PT2 is known to see what the state lacks, as when nothing is external.
        bound: What the screening says of its exact energy.
    """
    state = unfold_state(state, spin)
    doubt = extrapolation and doubt_extrapolation(state, spin, extrapolation, bound, is_trusted=is_trusted)
    return describe_state(hamiltonian, state, pt2, extrapolation, is_doubted=bool(doubt)) | {
        "refined_energy": state.energy,
        "notes": [*filter(None, [doubt]), *doubt_spin(state, spin, "--determinants")],
    }


def build_result(
    hamiltonian: Hamiltonian,
    found: dict[str, Any],
    accuracy: float | None,
    assessment: Assessment | None,
    shortfalls: Sequence[Shortfall],
) -> Result:
    """Return a result with the fields that were found and an error estimate. The rest are None, or empty.

    Args:
        hamiltonian: That of the run.
        found: Fields of ``Result``, with ``notes`` among them.
        accuracy: The one that was asked for, if any.
        assessment: The error estimate, if the run has come so far.
        shortfalls: The quick PT2 estimates of its rounds, which tell what more the accuracy would take.
    """
    blank: dict[str, Any] = dict.fromkeys(each.name for each in fields(Result) if each.default is MISSING)
    blank |= {
        "parities": [],
        "n_qubits": hamiltonian.n_qubits,
        "n_determinants": 0,
        "n_parameters": 0,
        "converged": False,
        "reference_energies": hamiltonian.reference_energies,
        "assumptions": hamiltonian.assumptions,
        "hamiltonian": hamiltonian,
        "determinants": np.zeros((0, count_words(hamiltonian.n_qubits)), np.uint64),
        "coefficients": np.zeros(0),
    }
    values = blank | found
    if assessment is not None:
        values |= {name: value for name, value in assessment._asdict().items() if name != "doubt"}
        values["notes"] = [*values["notes"], *filter(None, [assessment.doubt])]
    if accuracy:
        values["accuracy_reached"] = assessment is not None and assessment.meets(accuracy)
        if assessment is not None:
            values["notes"] += advise_on_accuracy(accuracy, assessment, shortfalls)
    return Result(**values)


def join_roots(roots: list[Result], spectrum: Spectrum, own: Result, notes: list[str]) -> Result:
    """Return the lowest root's result, which holds the others' and has the notes of all.

    Args:
        roots: The result of each, by rising energy.
        spectrum: Gives their transition dipoles.
        own: What the run's method found before them, from which any network's fields are taken.
        notes: Those on the run as a whole.
    """
    lowest, *others = roots
    places = spectrum.rank_roots()[1:]
    for number, dipole in enumerate(spectrum.transition_dipoles or ()):
        strength = compute_oscillator_strength(places[number].root.state.energy - spectrum.energy, dipole)
        others[number] = replace(others[number], transition_dipole=dipole, oscillator_strength=strength)
    by_root = [f"Root {number}: {note}" for number, root in enumerate(roots) for note in root.notes]
    return replace(
        lowest,
        network_energy=own.network_energy,
        subspace_energy=own.subspace_energy,
        n_parameters=own.n_parameters,
        network=own.network,
        converged=own.converged if own.network else lowest.converged,
        notes=[*notes, *by_root, *doubt_last_root(lowest.hamiltonian, spectrum)],
        accuracy_reached=lowest.accuracy_reached and all(each.accuracy_reached for each in others),
        excited=tuple(others),
    )
