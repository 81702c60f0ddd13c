"""A torch module of the user's own, trained by the package's sampler, optimiser and workers."""

import numpy as np
import pytest
import torch

import anqs_dist as anqs
from tests import dense
from tests.molecules import load

CHAIN = "; ".join(f"H 0 0 {1.2 * atom}" for atom in range(4))
SHORT = {"samples": 64, "threads": 1, "device": "cpu"}


def make_module(hamiltonian, seed=0):
    class SlaterJastrow(torch.nn.Module):
        """It is defined here so that it travels to workers by value, as a script's own class does."""

        def __init__(self, integrals):
            super().__init__()
            vectors = np.linalg.eigh(integrals.h1)[1]
            columns = [
                np.kron(vectors[:, :count], np.eye(2)[:, [spin]])
                for spin, count in enumerate(integrals.nelec)
            ]
            start = torch.tensor(np.hstack(columns))
            self.orbitals = torch.nn.Parameter(start + 0.05 * torch.randn_like(start))
            layers = torch.nn.Linear(8, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
            self.jastrow = torch.nn.Sequential(*layers).double()

        def forward(self, occupations):
            occupied = occupations.nonzero()[:, 1].reshape(len(occupations), self.orbitals.shape[1])
            sign, logarithm = torch.linalg.slogdet(self.orbitals[occupied])
            return sign, logarithm + self.jastrow(2 * occupations - 1)[:, 0]

    torch.manual_seed(seed)
    return SlaterJastrow(hamiltonian.integrals)


@pytest.mark.parametrize("charge", [0, -1])
def test_the_energy_is_that_of_the_trained_module(charge):
    hamiltonian = load(CHAIN, orbitals="local", charge=charge)
    module = make_module(hamiltonian)
    before = module.orbitals.detach().clone()
    result = anqs.solve(hamiltonian, ansatz=module, iterations=200, **SHORT)
    assert result.method == "vmc" and torch.equal(module.orbitals, before)
    arrays = result.network.ansatz.name_parameters(result.network.parameters)
    module.load_state_dict({name: torch.tensor(each) for name, each in arrays.items()})
    determinants = dense.list_determinants(4, hamiltonian.integrals.nelec)
    sign, logarithm = module(torch.tensor(np.array(determinants)[:, None] >> np.arange(8) & 1).double())
    vector = (sign * logarithm.exp()).detach().numpy()
    exact = (
        vector @ dense.build_dense_matrix(hamiltonian.integrals, determinants) @ vector / (vector @ vector)
    )
    assert abs(result.energy - exact) < 4 * result.energy_error
    assert exact < hamiltonian.reference_energies["fci"] + 0.03


def test_a_store_holds_no_code_and_workers_go_on_with_the_module(tmp_path):
    hamiltonian, path = load(CHAIN, orbitals="local"), tmp_path / "run.zarr"
    first = anqs.solve(hamiltonian, ansatz=make_module(hamiltonian), iterations=10, out=path, **SHORT)
    assert anqs.load_result(path).energy == first.energy
    with pytest.raises(anqs.InputError, match="holds no code"):
        anqs.resume(path, iterations=20)
    with pytest.raises(anqs.InputError, match="not the one that was trained"):
        anqs.resume(path, iterations=20, ansatz=torch.nn.Linear(8, 2))
    with anqs.open_cluster(workers=2, device="cpu", threads=1) as cluster:
        result = anqs.resume(path, iterations=60, ansatz=make_module(hamiltonian, seed=1), client=cluster)
    assert result.energy < first.energy and result.history["workers"][-1] == 2
    dm1, _ = anqs.load_result(path, ansatz=make_module(hamiltonian)).make_rdm12()
    assert np.trace(dm1) == pytest.approx(4)


@pytest.mark.parametrize(
    ("ansatz", "settings", "cause"),
    [
        (len, {}, "must be a torch.nn.Module"),
        (torch.nn.Tanh(), {}, "needs parameters"),
        (torch.nn.Linear(8, 2), {}, "must return two real tensors"),
        (torch.nn.Linear(8, 2), {"method": "sci"}, "needs method=vmc"),
    ],
)
def test_an_unfit_ansatz_is_refused(ansatz, settings, cause):
    with pytest.raises(anqs.InputError, match=cause):
        anqs.solve(load(CHAIN), ansatz=ansatz, **settings)
