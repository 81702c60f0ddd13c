"""A note is made on evidence, and a poor energy does not go without one."""

import numpy as np
import pytest
from pyscf import fci

import anqs_dist as anqs
from tests.molecules import NITROGEN, WATER, load


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"threads": 1, "device": "cpu"} | settings)


def make_chain(atoms, spacing, references="none"):
    return load("; ".join(f"H 0 0 {spacing * atom}" for atom in range(atoms)), references=references)


def make_hubbard(width, height, electrons):
    sites = np.arange(width * height).reshape(width, height)
    hopping, repulsion = np.zeros((sites.size,) * 2), np.zeros((sites.size,) * 4)
    for axis in range(1 + (height > 1)):
        hopping[sites, np.roll(sites, 1, axis)] = hopping[np.roll(sites, 1, axis), sites] = -1
    repulsion[(sites,) * 4] = 8
    return anqs.Hamiltonian.from_integrals(hopping, repulsion, electrons, multiplicity=1)


def find_notes(result, words):
    return [note for note in result.notes if words in note]


@pytest.mark.parametrize(("atoms", "spacing"), [(8, 4.0), (10, 2.3)])
def test_a_stretched_chain_is_not_said_to_have_a_lower_high_spin(atoms, spacing):
    assert not find_notes(solve(make_chain(atoms, spacing), iterations=1, samples=100), "lies lower")


def test_a_lattice_in_its_sites_gets_no_false_spin_and_is_compared_with_the_mean_field():
    lattice = make_hubbard(4, 4, 14)
    result = solve(lattice, samples=3000, iterations=30)
    assert not find_notes(result, "lies lower")
    assert result.history["energy"][-1] < min(0, result.history["energy"][0])
    assert find_notes(solve(lattice, samples=1, iterations=1, screening=False), "mean field") == []
    dilute = solve(make_hubbard(4, 4, 10), samples=5, iterations=1, screening=False)
    assert find_notes(dilute, "above even the mean field")


def test_an_error_bar_covers_the_exact_energy_or_gives_way_to_a_note():
    chain = make_chain(6, 2.5, "fci")
    result = solve(chain, samples=100, iterations=100, pt2=True)
    miss = abs(result.extrapolated_energy - chain.reference_energies["fci"])
    if result.extrapolation_error is None:
        assert find_notes(result, "no error bar")
    else:
        assert miss <= result.extrapolation_error + 1e-6


def test_a_state_with_no_leading_determinant_gets_no_error_bar():
    result = solve(make_chain(10, 2.3), samples=300, iterations=20, pt2=True, screening=False)
    assert result.extrapolation_error is None and find_notes(result, "PT2 can be blind")


def test_a_spread_state_is_checked_against_a_sector_that_is_not_much_larger():
    chain = make_chain(9, 2.3)
    [note, *_] = solve(chain, samples=2500, iterations=60, screening=False).notes
    h1, eri, core = chain.integrals.h1, chain.integrals.eri, chain.integrals.core_energy
    exact = fci.direct_spin1.kernel(h1, eri, 9, (5, 4), ecore=core, max_cycle=400, max_space=40)[0]
    assert float(note.split("gives ")[1][:11]) == pytest.approx(exact, abs=1e-4)


def test_a_mixed_state_is_still_corrected():
    ring = make_hubbard(8, 1, 8)
    result = solve(ring, samples=500, iterations=100, pt2=True)
    exact = fci.direct_spin1.kernel(ring.integrals.h1, ring.integrals.eri, 8, (4, 4))[0]
    assert result.pt2_correction < 0 and not find_notes(result, "Refinement")
    assert find_notes(result, f"gives {exact:.5f}"[:-1])


def test_a_truncated_state_says_how_far_off_it_probably_is(tmp_path):
    hamiltonian = load(WATER, basis="6-31g", references="none")
    result = solve(hamiltonian, samples=300, iterations=100, out=tmp_path / "run")
    [note] = result.notes
    said = float(note.split()[4]) / 1e3
    assert 0.5 < said / (result.energy - -76.12087435) < 1.3  # PySCF's FCI
    assert anqs.load_result(tmp_path / "run").notes == [note]
    assert anqs.refine(tmp_path / "run", determinants=10_000, threads=1).notes == []


def test_a_good_energy_gets_no_note():
    assert solve(load(NITROGEN), samples=1000, iterations=100).notes == []
