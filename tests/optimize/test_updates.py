import numpy as np
import pytest
import torch

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.methods.anqs.iteration import weigh_local_energies, weigh_teacher
from anqs_dist.optimize.optimizers import Adam, NaturalSoap, Soap
from anqs_dist.optimize.reconfiguration import DAMPING, reconfigure_gradient
from anqs_dist.optimize.schedule import Schedule
from anqs_dist.parallel.group import Group
from anqs_dist.threads import Team
from tests.ansatz.networks import compute_log_amplitudes, list_sector, make_network

CPU = CpuDevice()


@pytest.mark.parametrize("skip_forced", [False, True])
def test_stochastic_reconfiguration_equals_the_dense_formula(skip_forced):
    ansatz, network, parameters = make_network(8, 3, skip_forced=skip_forced)
    determinants = list_sector(ansatz.sector)[::2]
    moduli, _ = compute_log_amplitudes(ansatz, parameters, determinants)
    by_modulus, by_phase = torch.autograd.functional.jacobian(
        lambda leaf: compute_log_amplitudes(ansatz, leaf, determinants), torch.tensor(parameters)
    )
    weights = (2 * moduli).softmax(dim=0).numpy()
    derivatives = (by_modulus + 1j * by_phase).numpy()
    derivatives -= weights @ derivatives
    tensor = derivatives.conj().T @ (weights[:, None] * derivatives)
    gradient = np.random.default_rng(0).normal(size=len(parameters))
    expected = np.linalg.solve(tensor + DAMPING * np.eye(len(gradient)), gradient).real
    np.testing.assert_allclose(
        reconfigure_gradient(network.network, determinants, torch.tensor(gradient)), expected, atol=1e-6
    )


def test_local_energies_give_the_gradient_of_the_energy():
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(7, 7, dtype=torch.complex128, generator=generator)
    matrix = matrix + matrix.mH
    logs = torch.randn(2, 7, dtype=torch.float64, generator=generator, requires_grad=True)
    psi = torch.complex(*logs).exp()
    psi = psi / psi.norm()
    torch.vdot(psi, matrix @ psi).real.backward()
    coefficients = weigh_local_energies(Group(CPU), psi.detach().numpy(), (matrix @ psi).detach().numpy())
    np.testing.assert_allclose([coefficients.real, coefficients.imag], logs.grad, atol=1e-12)


def test_following_the_teacher_leads_to_it_whatever_the_signs():
    rng = np.random.default_rng(0)
    teacher = rng.normal(size=8) + np.sign(rng.normal(size=8))
    teacher /= np.linalg.norm(teacher)
    psi = np.exp(0.1j * rng.normal(size=8)) / np.sqrt(8)
    for _ in range(1500):
        psi *= np.exp(-weigh_teacher(Group(CPU), psi, teacher))
        psi /= np.linalg.norm(psi)
    assert abs(np.vdot(teacher, psi)) == pytest.approx(1, abs=1e-6)


def test_adam_equals_torchs():
    architecture, rng = Architecture((0, 1, 2), 2, 3), np.random.default_rng(0)
    ours, parameters = Adam(architecture.shapes, "float64", CPU), np.zeros(architecture.n_parameters)
    leaf = torch.zeros(len(parameters), dtype=torch.float64, requires_grad=True)
    theirs = torch.optim.Adam([leaf], lr=1.0)
    for iteration in range(1, 6):
        gradient = rng.normal(size=len(parameters))
        parameters -= ours.compute_step(gradient, iteration, Team(2))
        leaf.grad = torch.tensor(gradient)
        theirs.step()
    np.testing.assert_allclose(parameters, leaf.detach(), atol=1e-12)


def test_soap_beats_adam_where_the_curvature_is_skewed():
    architecture, rng = Architecture(tuple(range(7)), 3, 8), np.random.default_rng(0)
    curvatures = []
    for _, rows, _ in architecture.shapes:
        axes = np.linalg.qr(rng.normal(size=(rows, rows)))[0]
        curvatures.append(axes * np.logspace(-3, 0, rows) @ axes.T)
    start, losses = rng.normal(size=architecture.n_parameters), []
    for optimizer in (each(architecture.shapes, "float64", CPU) for each in (Soap, Adam)):
        error = start.copy()
        for iteration in range(1, 201):
            layers = zip(curvatures, architecture.split_layers(error), strict=True)
            gradient = np.concatenate([(curvature @ layer).ravel() for curvature, layer in layers])
            error -= 0.05 * optimizer.compute_step(gradient, iteration, Team(2))
        losses.append(error @ error)
    assert losses[0] < 0.1 * losses[1]


def step_soap_plainly(gradients, rule):
    """SOAP for one matrix, as in arXiv:2409.11321, with this program's ridge, order, limit and damping."""
    (beta1, beta2), mean, square = rule.betas, 0.0, 0.0
    bases = [np.eye(side) for side in gradients[0].shape]
    covariances = [0 * basis for basis in bases]
    for iteration, gradient in enumerate(gradients, 1):
        left, right = bases
        covariances = [
            beta2 * old + g @ g.T for old, g in zip(covariances, (gradient, gradient.T), strict=True)
        ]
        mean = beta1 * mean + (1 - beta1) * gradient
        square = beta2 * square + (1 - beta2) * (left.T @ gradient @ right) ** 2
        first, second = left.T @ mean @ right / (1 - beta1**iteration), square / (1 - beta2**iteration)
        rotated = first / (second + rule.damping if rule.damping else np.sqrt(second) + 1e-8)
        yield left @ rotated.clip(-rule.limit, rule.limit) @ right.T
        if iteration in (1, 2, 4) or iteration % rule.period == 0:
            for side, (basis, covariance) in enumerate(zip(bases, covariances, strict=True)):
                images = covariance @ basis / np.trace(covariance) + 1e-3 * basis
                bases[side] = np.linalg.qr(images[:, np.argsort(-np.diag(basis.T @ images))])[0]
            square = (bases[0].T @ left) ** 2 @ square @ (right.T @ bases[1]) ** 2


@pytest.mark.parametrize("kind", [Soap, NaturalSoap])
def test_soap_equals_its_plain_statement(kind):
    gradients = np.random.default_rng(0).normal(size=(23, 5, 7)) * np.arange(1, 8)
    optimizer = kind([(1, 5, 7)], "float64", CPU)
    for iteration, expected in enumerate(step_soap_plainly(gradients, kind.rule), 1):
        step = optimizer.compute_step(gradients[iteration - 1].ravel(), iteration, Team(1))
        np.testing.assert_allclose(step, expected.ravel(), atol=1e-8)


@pytest.mark.parametrize(("kind", "largest"), [(Adam, 0), (Soap, 256), (Soap, 8), (NaturalSoap, 256)])
def test_a_gpu_takes_the_cpus_steps(cuda_device, monkeypatch, kind, largest):
    monkeypatch.setattr("anqs_dist.optimize.cuda_steps.LARGEST_SIDE", largest)
    architecture, rng = Architecture(tuple(range(7)), 3, 7), np.random.default_rng(0)
    shapes = [*architecture.shapes, (1, 9, 3)]
    on_gpu, on_cpu = (kind(shapes, "float64", device) for device in (cuda_device, CPU))
    for iteration in range(1, 23):
        gradient = rng.normal(size=architecture.n_parameters + 27)
        architecture.split_layers(gradient[:-27])[4][:] *= iteration % 3  # No sample may reach a layer.
        step = cuda_device.to_host(on_gpu.compute_step(cuda_device.xp.asarray(gradient), iteration, Team(1)))
        np.testing.assert_allclose(step, on_cpu.compute_step(gradient, iteration, Team(1)), atol=1e-7)


def test_the_schedule_waits_while_the_energy_falls_and_ends_in_noise():
    schedule, rng = Schedule(), np.random.default_rng(0)
    for step in range(100):
        schedule.record(-1e-3 * step, tolerance=1e-4, length=10)
    assert (schedule.cuts, schedule.converged) == (0, False)
    decay = schedule.compute_decay(100)
    for _ in range(100):
        schedule.record(-0.1 + 1e-4 * rng.normal(), tolerance=1e-4, length=10)
    assert schedule.converged
    assert schedule.compute_decay(100) < decay / 4
