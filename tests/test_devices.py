"""With the prior on a GPU, no call mixes devices. The GPU is a pretended one."""

import lightning
import numpy as np
import pytest
import torch
from pretend_gpu import CUDA, pretending
from support import randn

import coupledrom as cr
from coupledrom.learning import log
from coupledrom.training import trainings

pytestmark = pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
BRIEFLY = {"steps": 2, "progress": False}


@pytest.fixture(autouse=True)
def trainer_on_the_gpu(monkeypatch):
    class Accelerator(lightning.pytorch.accelerators.CPUAccelerator):
        def setup_device(self, device):
            assert device == CUDA

    def trainer(**options):
        assert options["accelerator"] in ("cuda", "gpu")
        strategy = lightning.pytorch.strategies.SingleDeviceStrategy(CUDA)
        return lightning.Trainer(**options | {"accelerator": Accelerator(), "devices": 1, "strategy": strategy})

    monkeypatch.setattr(trainings, "Trainer", trainer)
    monkeypatch.setattr(log, "Trainer", trainer)


def ridges(prior=None):
    matrix = (0.4 * randn(4, 3)).to(CUDA)
    return cr.Problem(
        lambda x: (x @ matrix).tanh(), prior or cr.Gaussian(torch.zeros(4, device=CUDA), 1.0, list("abcd"))
    )


def reductions(folder):
    samples = cr.sample(ridges(), 20, store=folder)
    for strategy in ("probes", "dense", "core", "streaming"):
        cr.reduce(cr.sample(ridges(), 20), 2, 2, strategy=strategy)
    cr.reduce(samples, s=2, input_goal={"a": 1.0, "b": 2.0})
    cr.reduce(cr.sample(ridges(), 22, store=folder), tol=0.3, output_norm="standardize")
    cr.reduce(cr.sample(ridges(cr.Uniform(torch.zeros(4, device=CUDA), [1, 0, 1, 1], True)), 12), 2, 2)
    y, jacobians = samples.y.clone(), samples.problem.linearize(samples.x).jacobian()
    y[3] = torch.nan
    cr.reduce(cr.Samples(samples.x, y, jacobians, samples.prior, skip_failed=True), 2, 2)


def models(folder):
    prior = cr.Gaussian(torch.zeros(2, device=CUDA), 1.0)
    for model in (
        cr.ODEModel(lambda t, u: -u, 0.1, solver=cr.ODESolver("bosh3", rtol=1e-3)),
        cr.SolverModel(np.sin, adjoint=lambda x, v: np.cos(x) * v),
        cr.SolverModel(np.sin, difference_step=1e-4),
        cr.JaxModel(abs),
        cr.CommandModel(["echo", "{{ x0 }}", "{{ x1 }}"]),
    ):
        problem = cr.Problem(model, prior, drop_outputs=[0])
        assert problem.linearize(cr.sample(problem, 3).x).jacobian().device == CUDA


def surrogates(folder):
    samples = cr.sample(problem := ridges(), 30)
    surrogate = cr.fit(samples, cr.reduce(samples, 2, 2), network="gated", derivative_weight=0.3, **BRIEFLY)
    cr.audit(surrogate, problem, 10)
    surrogate.save(folder / "s")
    assert surrogate(dict.fromkeys("abcd", 0.0)).device == surrogate.jacobian(samples.x).dense().device == CUDA


def operators(folder):
    mesh = cr.Mesh.grid(torch.linspace(0, 1, 12))
    prior = cr.Gaussian(torch.zeros(12, device=CUDA), 1.0)
    samples = cr.sample(cr.Problem(torch.tanh, prior, input_mesh=mesh, output_mesh=mesh), 30)
    reduction = cr.reduce(samples, 2, 2, output_norm="mass")
    for network in ("operator", "recurrent", "coordinate"):
        surrogate = cr.fit(samples, reduction, network=network, derivative_weight=0.3, **BRIEFLY)
        assert surrogate.on(None, cr.Mesh([0.1, 0.5]))(samples.x).device == CUDA
        assert surrogate.at(samples.x, [0.1, 0.5]).device == CUDA


def studies(folder):
    cr.learn(ridges(), budget=40, network="gated", store=folder, **BRIEFLY)


def studies_on_the_cpu_that_train_on_the_gpu(folder):
    problem, options = cr.Problem(torch.tanh, cr.Gaussian(torch.zeros(24), 1.0)), {"accelerator": "gpu"}
    for network in ("gated", "operator"):
        study = cr.learn(problem, budget=100, product_cost=0.2, network=network, trainer_options=options, **BRIEFLY)
        assert study.surrogate(study.samples.x).device == study.samples.x.device != CUDA


def analyses(folder):
    samples = cr.sample(problem := ridges(), 20)
    cr.place_sensors(samples, 2, 0.1, ["a", "b"])
    cr.sobol_bounds(samples, groups={"first": ["a", "b"]})
    cr.sobol_indices(problem, 8)
    cr.information_gain(problem, [0, 1], 0.3, [0], n=8, method="nested")
    cr.place_sensors(samples, 2, 0.1, lambda x: x.amax(1))
    cr.information_gain(problem, [0, 1], 0.3, lambda x: x.amax(1), n=8, method="nested")


def posteriors(folder):
    samples = cr.sample(problem := ridges(), 30)
    surrogate = cr.fit(samples, cr.reduce(samples, 2, 2), network="gated", **BRIEFLY)
    y = samples.y[:2] + 1
    assert cr.infer(surrogate, problem.prior, y, 0.2, model=problem.model, n=16, budget=400).samples.device == CUDA
    noise = torch.distributions.LogNormal(-1.0, 1.0)
    assert cr.infer(surrogate, problem.prior, y, noise, model=problem.model, n=16, budget=400).noise_std.device == CUDA


def estimates(folder):
    samples = cr.sample(problem := ridges(), 30)
    surrogate = cr.fit(samples, cr.reduce(samples, 2, 2), network="gated", **BRIEFLY)
    assert cr.propagate(problem, 20, surrogate, [0], store=folder).mean.device == CUDA
    assert (
        cr.failure_probability(problem, lambda y: 0.8 - y[:, 0], 24, surrogate, store=folder).modes[0].x.device == CUDA
    )


@pytest.mark.parametrize(
    "job",
    [
        reductions,
        models,
        surrogates,
        operators,
        studies,
        studies_on_the_cpu_that_train_on_the_gpu,
        analyses,
        posteriors,
        estimates,
    ],
)
@pytest.mark.slow_for("studies", "posteriors", "estimates")
def test_no_call_mixes_devices(job, tmp_path):
    with pretending() as refused:
        job(tmp_path)
    assert refused == set()


def test_the_pretence_refuses_what_cuda_does_and_no_more():
    with pretending() as refused:
        there, indices = torch.ones(3, device=CUDA), torch.tensor([0, 1])
        assert (there[indices] * torch.tensor(2.0)).device == CUDA
        assert there.cpu().numpy().sum() == 3
        assert not refused
        there + torch.ones(3), there.numpy(), torch.ones(3)[indices.cuda()], there.index_select(0, indices)
    assert refused == {"add", "numpy", "index", "index_select"}
