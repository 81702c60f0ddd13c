"""Seeded qubit Hamiltonians that conserve more than they declare, with their lowest energy by OpenFermion."""

from itertools import combinations

import numpy as np
import openfermion as of
from scipy.sparse.linalg import eigsh

import anqs_dist as anqs

ENCODINGS = ("jordan-wigner", "bravyi-kitaev", "parity")


def make_ring(sites, field):
    bonds = [f"{axis}{site} {axis}{(site + 1) % sites}" for site in range(sites) for axis in "XYZ"]
    terms = [*map(of.QubitOperator, bonds), *(of.QubitOperator(f"Z{site}", field) for site in range(sites))]
    return sum(terms, of.QubitOperator())


def draw_spin_model(rng):
    """XXZ or XYZ bonds on a random graph, which may fall apart, in fields and with a chiral term or not."""
    sites, operator = int(rng.integers(3, 11)), of.QubitOperator()
    anisotropy, chirality, across = rng.normal(size=3) * (rng.random(3) < 0.25)
    for p, q in combinations(range(sites), 2):
        if rng.random() < (0.9 if q == p + 1 else 0.15):
            hop, along = rng.normal(size=2)
            weights = {
                "XX": hop,
                "YY": hop * (1 + anisotropy),
                "ZZ": along,
                "XY": chirality,
                "YX": -chirality,
            }
            for (first, second), weight in weights.items():
                operator += of.QubitOperator(f"{first}{p} {second}{q}", weight)
    field, disorder = 2 * rng.normal(), rng.choice([0, 1])
    for site in range(sites):
        operator += of.QubitOperator(f"Z{site}", field + disorder * rng.normal())
        operator += of.QubitOperator(f"X{site}", across)
    return operator


def encode_molecule(hamiltonian, encoding):
    integrals = hamiltonian.integrals
    one, two = of.chem.molecular_data.spinorb_from_spatial(integrals.h1, integrals.eri.transpose(0, 2, 3, 1))
    fermions = of.get_fermion_operator(of.InteractionOperator(integrals.core_energy, one, two / 2))
    if encoding == "parity":
        return of.binary_code_transform(fermions, of.parity_code(hamiltonian.n_qubits))
    return {"jordan-wigner": of.jordan_wigner, "bravyi-kitaev": of.bravyi_kitaev}[encoding](fermions)


def taper(operator, sector):
    """Remove a qubit for each parity of a sector that was found for this operator."""
    stabilizers = [
        of.QubitOperator([(q, "Z") for q in range(sector.n_qubits) if mask >> q & 1], (-1) ** parity)
        for mask, parity in zip(sector.parity_masks, sector.parities, strict=True)
    ]
    return of.taper_off_qubits(operator, stabilizers)


def draw_molecule(rng):
    """Return an operator, its options and its exact energy: a few hydrogens, perhaps with helium."""
    n_atoms = int(rng.integers(2, 5))
    positions = np.cumsum(rng.uniform(0.6, 2.6, (n_atoms, 3)) * [1, rng.choice([0, 0.6]), 0], axis=0)
    symbols = [rng.choice(["H", "H", "He"]), *["H"] * (n_atoms - 1)]
    atoms = "; ".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(symbols, positions, strict=True))
    molecule = anqs.load_hamiltonian(atoms, unit="angstrom", orbitals="canonical", references="none")
    encoding, route = rng.choice(ENCODINGS), rng.choice(["declared", "bare", "tapered"])
    operator = encode_molecule(molecule, encoding)
    if route == "declared":
        electrons = int(rng.integers(1, 2 * n_atoms))
        matrix = of.get_sparse_operator(encode_molecule(molecule, "jordan-wigner"), 2 * n_atoms)
        exact = np.linalg.eigvalsh(of.jw_number_restrict_operator(matrix, electrons).toarray())[0]
        return operator, {"nelec": electrons, "encoding": str(encoding)}, exact
    if route == "tapered" or encoding == "jordan-wigner":  # Bare, that one is refused for want of a count.
        operator = taper(operator, find_sector(operator))
    if not of.count_qubits(operator):  # Tapering has left a mere number.
        return draw_molecule(rng)
    return operator, {}, find_lowest(operator)


def find_sector(operator):
    from anqs_dist.hamiltonian.pauli import tabulate_terms
    from anqs_dist.hamiltonian.qubits.sector import find_qubit_sector

    return find_qubit_sector(tabulate_terms(operator.terms, of.count_qubits(operator)), {})


def find_lowest(operator):
    matrix = of.get_sparse_operator(operator)
    if matrix.shape[0] <= 256:
        return np.linalg.eigvalsh(matrix.toarray())[0]
    return eigsh(matrix, k=1, which="SA", v0=np.random.default_rng(0).normal(size=matrix.shape[0]))[0][0]


def solve_case(seed):
    """Return a drawn case's result, its exact energy, and whether its batch could hold the whole space."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        operator, options, exact = draw_molecule(rng)
    else:
        operator, options = draw_spin_model(rng), {}
        exact = find_lowest(operator)
    hamiltonian = anqs.Hamiltonian.from_openfermion(operator, **options)
    is_whole = seed % 4 < 2
    samples = 10_000 if is_whole else max(2, hamiltonian.sector.bound_size() // int(rng.integers(6, 20)))
    return anqs.solve(hamiltonian, samples=samples, iterations=40, threads=1, device="cpu"), exact, is_whole
