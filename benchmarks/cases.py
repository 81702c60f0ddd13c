"""Seeded Hamiltonians whose lowest states are easy to miss, with answers from PySCF and SciPy.

``python benchmarks/cases.py`` computes them all, in about an hour, and keeps them in ``build/cases`` or in
the directory that ``ANQS_CASES`` names. ``lowest.py`` and ``calibration.py`` read them from there.
"""

import json
import logging
import os
import shutil
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openfermion
from pyscf import ao2mo, fci, gto, lib, scf
from scipy.sparse import csgraph
from scipy.sparse.linalg import lobpcg

import anqs_dist as anqs
from anqs_dist.storage.hamiltonian import read_hamiltonian, write_hamiltonian

CACHE = Path(os.environ.get("ANQS_CASES", Path(__file__).parents[1] / "build" / "cases"))
# In hartree, on S^2. It lifts the next spin by at least twice this.
_PENALTY = 0.25


class Case(NamedTuple):
    """A Hamiltonian, and the exact energies of as many of its lowest states as are to be found."""

    hamiltonian: anqs.Hamiltonian
    energies: list[float]


def solve_by_fci(h1, eri, nelec, core, roots=1, *, any_spin=False):
    """Return the lowest energies by PySCF's FCI products, from starts that overlap every symmetry."""
    norb, spin = len(h1), (nelec[0] - nelec[1]) / 2
    links = fci.direct_spin1._unpack(norb, nelec, None)
    absorbed = fci.direct_spin1.absorb_h1e(h1, eri, norb, nelec, 0.5)
    diagonal = fci.direct_spin1.make_hdiag(h1, eri, norb, nelec).ravel()

    def multiply(vector):
        out = fci.direct_spin1.contract_2e(absorbed, vector, norb, nelec, links).ravel()
        if not any_spin:
            out += _PENALTY * (
                fci.spin_op.contract_ss(vector, norb, nelec).ravel() - spin * (spin + 1) * vector
            )
        return out

    # Lanczos steps from a random vector favour no symmetry, as a preconditioner would.
    rng = np.random.default_rng(0)
    envelope = 1 / (0.3 + diagonal - diagonal.min()) ** 2
    basis = np.zeros((50, len(diagonal)))
    images, vector = basis.copy(), envelope * rng.normal(size=len(diagonal))
    for step in range(len(basis)):
        for _ in range(2):
            vector = vector - basis[:step] @ vector @ basis[:step]
        basis[step] = vector / np.linalg.norm(vector)
        vector = images[step] = multiply(basis[step])
    count = roots + 2
    starts = np.linalg.eigh(basis @ images.T)[1][:, :count].T @ basis
    noise = envelope**2 * rng.normal(size=starts.shape)
    starts += 0.1 * noise / np.linalg.norm(noise, axis=1, keepdims=True)
    values = lib.davidson1(
        lambda vectors: [multiply(each) for each in vectors],
        list(starts),
        lambda residual, value, _: residual / (np.abs(diagonal - value) + 0.05),
        tol=1e-8,
        tol_residual=3e-4,
        nroots=count,
        max_cycle=200,
        max_space=40,
        verbose=0,
    )[1]
    return [float(each + core) for each in values[:roots]]


def solve_molecule(geometry, roots=1, **options):
    hamiltonian = anqs.load_hamiltonian(geometry, unit="angstrom", references="none", **options)
    integrals = hamiltonian.integrals
    if integrals.irrep is None:
        problem = (integrals.h1, integrals.eri, integrals.nelec, integrals.core_energy)
        return Case(hamiltonian, solve_by_fci(*problem, roots))
    # Among singlets of one irrep, three roots cover both states of a crossing and a Delta state.
    solver = fci.direct_spin0_symm.FCI().set(
        orbsym=np.array(integrals.orbital_irreps), wfnsym=integrals.irrep
    )
    problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
    for count in (4, 10):  # States of higher even spins may come first.
        energies, vectors = solver.kernel(
            *problem, nroots=count, tol=1e-8, max_cycle=400, max_space=30, ecore=integrals.core_energy
        )
        spins = (fci.spin_op.spin_square0(each, integrals.norb, integrals.nelec)[0] for each in vectors)
        if singlets := [float(each) for each, s in zip(energies, spins, strict=True) if s < 0.1]:
            return Case(hamiltonian, singlets[:roots])
    raise RuntimeError("PySCF has found no singlet")


def solve_spins(terms, roots):
    """Diagonalise each connected block of OpenFermion's sparse matrix."""
    operator = sum((openfermion.QubitOperator(*each) for each in terms), openfermion.QubitOperator())
    matrix = openfermion.get_sparse_operator(operator).real.tocsr()
    matrix.eliminate_zeros()
    count, labels = csgraph.connected_components(matrix)
    energies = []
    for rows in (np.flatnonzero(labels == label) for label in range(count)):
        block = matrix[rows][:, rows]
        if len(rows) < 600:
            energies += np.linalg.eigvalsh(block.toarray()).tolist()
        else:
            starts = np.random.default_rng(0).normal(size=(len(rows), min(roots, 4) + 2))
            energies += lobpcg(block, starts, largest=False, tol=1e-4, maxiter=600)[0].tolist()
    return Case(anqs.Hamiltonian.from_openfermion(operator), sorted(energies)[:roots])


def place_pair(first, second, distance, twist=0.0):
    """Join two groups such as ``CHH`` along z, each with its hydrogens in one plane, and twist those."""
    atoms = []
    for group, height, sign, angle in ((first, 0.0, -1, 0.0), (second, distance, 1, np.radians(twist))):
        hydrogens = len(group) - len(heavy := group.rstrip("H"))
        atoms.append(f"{heavy} 0 0 {height:.4f}")
        for side in (1, -1)[:hydrogens]:
            x, y = 0.92 * side * np.cos(angle), 0.92 * side * np.sin(angle)
            atoms.append(f"H {x:.6f} {y:.6f} {height + 0.56 * sign:.4f}")
    return "; ".join(atoms)


def draw_fragments(rng, number):
    """A molecule pulled apart into open-shell fragments."""
    choices = [
        *(("N", "N"), ("C", "O"), ("C", "C"), ("B", "N"), ("C", "N"), ("Be", "O"), ("B", "O"), ("B", "F")),
        *(
            ("CH", "N"),
            ("NH", "O"),
            ("CH", "O"),
            ("NH", "N"),
            ("CHH", "O"),
            ("NH", "NH"),
            ("CH", "C"),
            ("B", "C"),
        ),
    ]
    first, second = choices[number % len(choices)]
    geometry = place_pair(first, second, rng.uniform(1.5, 4.5), rng.choice([0, 90, 180]))
    return solve_molecule(geometry, frozen_core="H" in first)


def draw_twisted(rng, number):
    """A stretched double bond, twisted by a right angle or nearly."""
    first, second = [("CHH", "CHH"), ("CHH", "NH"), ("NH", "NH"), ("CHH", "CHH"), ("BHH", "NHH")][number % 5]
    twist = 90 if rng.random() < 0.6 else rng.uniform(50, 90)
    space = (12, 10) if first == "NH" else [(10, 9), (8, 9), (10, 10)][number % 3]
    return solve_molecule(place_pair(first, second, rng.uniform(1.4, 4.0), twist), active_space=space)


def draw_lz(rng, number):
    """A diatomic molecule in orbitals that are eigenfunctions of Lz, which is then conserved."""
    choices = [
        ("C", "C"),
        ("N", "N"),
        ("B", "N"),
        ("C", "O"),
        ("Be", "O"),
        ("C", "N"),
        ("B", "C"),
        ("Be", "C"),
    ]
    geometry = place_pair(*choices[number % len(choices)], rng.uniform(1.15, 2.6))
    mole = gto.M(atom=geometry, spin=None, symmetry=True, verbose=0)
    # The orbitals of a closed-shell ion with empty pi shells keep the two of each pair alike.
    ion = mole.copy().set(charge=mole.nelectron - 4, spin=0).build()
    mean_field = scf.RHF(ion).run()
    density = scf.hf.init_guess_by_minao(mole)
    fock = mean_field.get_hcore() + mean_field.get_veff(mole, density)
    orbitals = mean_field.eig(fock, mean_field.get_ovlp())[1]
    irreps = np.asarray(scf.hf_symm.get_orbsym(mole, orbitals))
    h1 = orbitals.T @ mean_field.get_hcore() @ orbitals
    eri = ao2mo.restore(1, ao2mo.full(mole, orbitals), len(h1))
    # In each pair, the eigenvectors of Lz are (x + iy) and (x - iy).
    moment = orbitals.T @ mole.intor("int1e_cg_irxp")[2] @ orbitals
    turn = np.eye(len(h1), dtype=complex)
    for x in np.flatnonzero(np.isin(irreps, (2, 7))):
        y = np.abs(moment[x]).argmax()
        sign = np.sign(moment[x, y])
        turn[np.ix_([x, y], [x, y])] = np.array([[1, 1], [1j * sign, -1j * sign]]) / 2**0.5
    turned = np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, turn.conj(), turn, turn.conj(), turn, optimize=True)
    hamiltonian = anqs.Hamiltonian.from_integrals(
        turn.conj().T @ h1 @ turn, turned, mole.nelec, mole.energy_nuc(), multiplicity=mole.spin + 1
    )
    return Case(hamiltonian, solve_by_fci(h1, eri, mole.nelec, mole.energy_nuc()))


def draw_momentum(rng, number):
    """A periodic Hubbard model in plane waves, whose total momentum is conserved."""
    shape = np.array([(3, 3), (9, 1), (3, 3), (5, 2), (10, 1)][number % 5])
    sites = np.array(list(product(*map(range, shape))))
    size, repulsion, diagonal_hop = len(sites), rng.uniform(2, 8), rng.choice([0, 0.3])
    electrons = int(rng.integers(6, 10) if size == 9 else rng.integers(5, 8))
    nelec, any_spin = ((electrons + 1) // 2, electrons // 2), bool(number % 2)
    hopping = np.zeros((size, size))
    for step, weight in (((1, 0), 1), ((0, 1), 1), ((1, 1), diagonal_hop)):
        hopping -= weight * ((sites[:, None] + step - sites) % shape == 0).all(axis=2)
    hopping = (hopping + hopping.T) * (1 - np.eye(size))
    eri = np.zeros((size,) * 4)
    eri[(np.arange(size),) * 4] = repulsion
    waves = np.exp(2j * np.pi * sites @ (sites / shape).T) / size**0.5
    turned = repulsion * np.einsum("pi,pj,pk,pl->ijkl", waves.conj(), waves, waves.conj(), waves)
    hamiltonian = anqs.Hamiltonian.from_integrals(
        (waves.conj().T @ hopping @ waves).real.round(14),
        turned.real.round(14),
        nelec,
        multiplicity=None if any_spin else 1 + electrons % 2,
    )
    return Case(hamiltonian, solve_by_fci(hopping, eri, nelec, 0.0, any_spin=any_spin))


def draw_ferromagnet(rng, number):
    """An XXZ chain, ring or zigzag ladder near the isotropic ferromagnet, perhaps in a weak field."""
    sites, along, field = 15, rng.uniform(0.85, 1.05), rng.choice([0, rng.uniform(0, 0.08)])
    bonds = [(site, (site + 1) % sites, 1.0) for site in range(sites - (number % 3 == 0))]
    if number % 3 == 2:
        second = rng.uniform(-0.4, 0.5)
        bonds += [(site, (site + 2) % sites, second) for site in range(sites)]
    terms = [
        (f"{axis}{p} {axis}{q}", -weight * (along if axis == "Z" else 1))
        for p, q, weight in bonds
        for axis in "XYZ"
    ]
    return solve_spins(terms + [(f"Z{site}", field) for site in range(sites)], roots=1 + number % 4 // 3)


def draw_degenerate(rng, number):
    """Several roots of an atom, a diatomic molecule or an Ising magnet, with degenerate levels among them."""
    if number % 3 == 0:
        sites, across = int(rng.integers(15, 17)), rng.uniform(0.1, 0.6)
        signs = rng.choice([-1.0, 1.0], sites) if number % 2 else -np.ones(sites)
        bonds = [(f"Z{site} Z{site + 1}", signs[site]) for site in range(sites - 1)]
        return solve_spins(bonds + [(f"X{site}", -across) for site in range(sites)], roots=2)
    if number % 3 == 1:
        atom, multiplicity, charge = [
            ("O", 3, 0),
            ("O", 1, 0),
            ("C", 1, 0),
            ("N", 2, 0),
            ("F", 2, 0),
            ("F", 3, 1),
            ("O", 2, 1),
            ("N", 1, 1),
        ][number // 3 % 8]
        options = {"basis": "6-31g", "multiplicity": multiplicity, "charge": charge}
        return solve_molecule(f"{atom} 0 0 0", 2 + number // 24 + int(rng.integers(2)), **options)
    pair = [("N", "N"), ("C", "O"), ("C", "N"), ("B", "F")][number // 3 % 4]
    return solve_molecule(place_pair(*pair, rng.uniform(1.1, 2.4)), int(rng.integers(2, 5)))


def _draw(function, number):
    return function(np.random.default_rng([number, *function.__name__.encode()]), number)


LOWEST: dict[str, Callable[[], Case]] = {
    f"{function.__name__.removeprefix('draw_')}-{number}": partial(_draw, function, number)
    for function, count in (
        *((draw_fragments, 80), (draw_twisted, 45), (draw_lz, 48)),
        *((draw_momentum, 50), (draw_ferromagnet, 45), (draw_degenerate, 48)),
    )
    for number in range(count)
}
"""Cases for the lowest states, by name."""


def _bend(centre, length, angle):
    y, z = length * np.sin(np.radians(angle / 2)), length * np.cos(np.radians(angle / 2))
    return f"{centre} 0 0 0; H 0 {y:.6f} {z:.6f}; H 0 {-y:.6f} {z:.6f}"


def _insert_beryllium(x):
    """The path of Purvis and Bartlett, on which two configurations cross near x = 1.45 angstrom."""
    y = 1.344 - 0.46 * x
    return f"Be 0 0 0; H 0 {y:.6f} {x:.6f}; H 0 {-y:.6f} {x:.6f}"


_SPLIT = {"basis": "6-31g", "frozen_core": True}
# The geometry at x, the values of x, and the options. The first six pass through avoided crossings.
_CURVES = {
    "C2": (
        partial(place_pair, "C", "C"),
        np.linspace(1.1, 2.3, 13),
        _SPLIT | {"irrep": "Ag", "active_space": (8, 14)},
    ),
    "BN": (
        partial(place_pair, "B", "N"),
        np.linspace(1.2, 2.2, 11),
        _SPLIT | {"irrep": "A1", "active_space": (8, 12)},
    ),
    "LiF": (
        partial(place_pair, "Li", "F"),
        np.linspace(1.5, 6.0, 10),
        _SPLIT | {"irrep": "A1", "active_space": (8, 12)},
    ),
    "BeO": (
        partial(place_pair, "Be", "O"),
        np.linspace(1.2, 2.8, 9),
        _SPLIT | {"irrep": "A1", "active_space": (8, 12)},
    ),
    "BeH2": (
        _insert_beryllium,
        np.linspace(0.9, 1.9, 11),
        {"basis": "cc-pvdz", "irrep": "A1", "active_space": (4, 23)},
    ),
    "CH2": (partial(_bend, "C", 1.1), np.linspace(90, 175, 8), {"basis": "6-31g", "irrep": "A1"}),
    "H2O": (lambda x: _bend("O", x, 104.5), np.linspace(0.9, 2.5, 11), _SPLIT | {"irrep": "A1"}),
    "N2": (
        partial(place_pair, "N", "N"),
        np.linspace(1.0, 2.4, 11),
        _SPLIT | {"irrep": "Ag", "active_space": (10, 13)},
    ),
    "HF": (lambda x: f"F 0 0 0; H 0 0 {x}", np.linspace(0.9, 3.0, 8), {"basis": "6-31g", "irrep": "A1"}),
    "BH": (
        lambda x: f"B 0 0 0; H 0 0 {x}",
        np.linspace(1.2, 4.0, 8),
        {"basis": "cc-pvdz", "irrep": "A1", "active_space": (4, 18)},
    ),
    "H10": (
        lambda x: "; ".join(f"H 0 0 {x * atom:.4f}" for atom in range(10)),
        np.linspace(0.8, 2.0, 9),
        {"irrep": "Ag"},
    ),
    "CO": (
        partial(place_pair, "C", "O"),
        np.linspace(1.1, 2.1, 9),
        _SPLIT | {"irrep": "A1", "active_space": (10, 12)},
    ),
}
CURVES: dict[str, Callable[[], Case]] = {
    f"{name}-{x:.2f}": partial(solve_molecule, place(x), **options)
    for name, (place, values, options) in _CURVES.items()
    for x in values
}
"""The points of whole curves, for the error estimates, by name."""


def load(name: str) -> Case:
    """Return a case, which is computed only if it is not in the cache."""
    store, answer = CACHE / f"{name}.zarr", CACHE / f"{name}.json"
    if not answer.exists():
        with warnings.catch_warnings(action="ignore"):
            case = (LOWEST | CURVES)[name]()
        shutil.rmtree(store, ignore_errors=True)
        write_hamiltonian(store, case.hamiltonian)
        answer.write_text(json.dumps(case.energies))
    return Case(read_hamiltonian(store), json.loads(answer.read_text()))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or LOWEST | CURVES:
        print(name, load(name).energies, flush=True)
