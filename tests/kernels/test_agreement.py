"""The four searches, and the CUDA source, give one and the same matrix on real molecules."""

import numpy as np
import pytest

from anqs_dist.bits import unpack_integers
from anqs_dist.inputs import load_hamiltonian
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.select import Searches
from tests.kernels.matrices import gather_matrix

MOLECULES = {
    14: "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692",
    30: "Li 0 0 -1.52; O 0 0 0; Li 0 0 1.52",
    74: "Li 0 0 -2.25; Te 0 0 0; Li 0 0 2.25",
    118: "I 0 0 -2.13; Be 0 0 0; I 0 0 2.13",
}


def walk_from_reference(hamiltonian, count):
    """Apply random flips of the Hamiltonian, singles as often as doubles, within the sector's counts."""
    rng, xy, sector = np.random.default_rng(0), hamiltonian.paulis.xy, hamiltonian.sector
    n_flips = np.bitwise_count(xy).sum(axis=1)
    flips = [flip for size in (2, 4) for flip in unpack_integers(rng.choice(xy[n_flips == size], 2000))]
    found = [sector.reference]
    for flip in rng.choice(np.array(flips, dtype=object), 200_000):
        moved = found[rng.integers(min(len(found), 10))] ^ flip
        if tuple((moved & mask).bit_count() for mask in sector.count_masks) == sector.counts:
            found += [moved] * (moved not in found)
        if len(found) == count:
            break
    return found


@pytest.mark.parametrize("n_qubits", MOLECULES)
def test_all_searches_agree(n_qubits, cuda_device):
    hamiltonian = load_hamiltonian(MOLECULES[n_qubits], orbitals="canonical", references=())
    determinants, host = walk_from_reference(hamiltonian, 100), CpuDevice()
    assert (hamiltonian.n_qubits, len(determinants)) == (n_qubits, 100)

    def gather(name, device):
        return gather_matrix(device, Searches(hamiltonian, device).get(name), determinants, n_qubits)

    expected = gather("strings", host)
    assert expected[0, 0] == pytest.approx(hamiltonian.reference_energies["hf"], abs=1e-8)
    assert np.count_nonzero(np.abs(expected) > 1e-8) > 4 * len(determinants)
    for name, device in (("strings", cuda_device), ("terms", host), ("batch", host), ("trie", host)):
        np.testing.assert_allclose(gather(name, device), expected, rtol=0, atol=1e-10, err_msg=name)
