import copy
import math

import onnxruntime
import pytest
import torch
from lightning import Trainer
from neuralop.models import FNO
from support import QUIET, mean_coverage, randn, zeros
from torch import nn

import coupledrom as cr
from coupledrom.surrogate.families.operator import Operator
from coupledrom.surrogate.grid_operator import GridOperator
from coupledrom.training.field_batches import Fields
from coupledrom.training.objectives.choice import objective_of


def front(x):
    return torch.tanh(4 * x.roll(3, -1))


def line_problem(model=front, n=32):
    return cr.Problem(model, cr.Gaussian.matern_field(zeros(n), 0.08))


def small_fno(*modes, inputs=1, outputs=1):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return FNO(modes, inputs, outputs, 8, n_layers=2)


def with_random_weights(module, size=0.1):
    with torch.no_grad():
        for seed, parameter in enumerate(module.parameters()):
            parameter.add_(size * randn(*parameter.shape, seed=seed).to(parameter))
    return module


def untrained(problem, network="operator", dtype=torch.float32, **options):
    samples = cr.sample(problem, 20)
    data = cr.SurrogateData(samples, cr.reduce(samples, 3, 3, **options))
    return cr.build_surrogate(data, network, dtype=dtype), data


@pytest.fixture(scope="module")
def fronts():
    """A problem that no low rank suits, and what `fit` makes of it unasked."""
    samples = cr.sample(line_problem(), 40)
    reduction = cr.reduce(samples, 6, 6)
    return samples, reduction, cr.fit(samples, reduction, steps=200, derivative_weight=0, progress=False)


def test_auto_takes_the_operator_below_the_lower_bound_and_says_so(fronts):
    samples, reduction, surrogate = fronts
    assert surrogate.relative_error(cr.sample(samples.problem, 300, 1)) < reduction.bounds.relative("lower") / 2
    report = surrogate.report
    assert report.has_operator
    assert "lower bound does not apply" in report.advice
    assert surrogate.bounds.lower == 0
    assert "bound/lower" not in report.history
    assert report.history["bound/lower_without_operator"][0] == reduction.bounds.relative("lower")
    assert surrogate.network_scale == 0


def test_it_is_audited_and_guarded(fronts):
    samples, surrogate = fronts[0], copy.deepcopy(fronts[2])
    fresh = cr.sample(samples.problem, 2000, 1, derivatives=0)
    assert cr.audit(surrogate, samples.problem).error == pytest.approx(surrogate.relative_error(fresh), rel=0.2)
    assert mean_coverage(surrogate, samples.problem, fresh) == pytest.approx(0.9, abs=0.05)
    assert surrogate(1e4 * fresh.x).abs().max() < 3
    mixed = surrogate(torch.stack([fresh.x[0], fresh.x[0] * math.nan]))
    assert mixed[1].isnan().all()
    torch.testing.assert_close(mixed[0], surrogate(fresh.x[0]), atol=1e-5, rtol=0)
    assert surrogate(fresh.x[:0]).shape == (0, 32)


def test_a_posterior_goes_through_the_operator():
    problem = line_problem(lambda x: x, 8)
    surrogate, _ = untrained(problem)
    # These weights make the operator the identity, for which the posterior has a closed form.
    path = surrogate.operator
    path.offset.copy_(-surrogate.mean.high)
    path.limits.fill_(100)
    path.network.skip.data[0] = 1 / (path.input_scale * path.output_scale).item()
    with pytest.warns(cr.ReliabilityWarning, match="no error covariance"):
        posterior = cr.infer(surrogate, problem.prior, [1.0], 1.0, [2], n=1000, chains=100)
    assert posterior.samples[:, 2].mean() == pytest.approx(0.5, abs=0.08)
    assert posterior.samples[:, 2].var() == pytest.approx(0.5, abs=0.08)


@pytest.mark.slow
def test_the_bases_take_over_a_global_part():
    bump, weights = torch.exp(-(((torch.arange(64) - 20) / 2) ** 2)), torch.sin(torch.arange(64) * math.pi / 4) / 8
    prior = cr.Gaussian(zeros(64), 1.0)
    problem = cr.Problem(lambda x: 0.2 * x + 3 * bump * torch.sin(x @ weights.double())[:, None], prior)
    samples = cr.sample(problem, 100)
    reduction, fresh = cr.reduce(samples, 1, 1), cr.sample(problem, 300, 1)
    data = cr.SurrogateData(samples, reduction)
    module = cr.SurrogateModule(cr.build_surrogate(data, "operator"), 0, vector_rate=0.005, weight_decay=0.05)
    Trainer(max_steps=250, **QUIET).fit(module, datamodule=data)
    assert module.surrogate.network_scale > 0
    # The bases alone would leave 0.5, and the usual operator alone 0.8.
    assert module.surrogate.relative_error(fresh) < 0.3
    chosen = cr.fit(samples, reduction, network="operator", steps=250, derivative_weight=0, progress=False)
    assert chosen.relative_error(fresh) < 0.3


@pytest.mark.parametrize("grid", [(20,), (9, 12), (6, 7, 8)])
@pytest.mark.parametrize("free_filters", [False, True])
def test_on_a_torus_it_commutes_with_shifts_and_has_true_second_derivatives(grid, free_filters):
    network = with_random_weights(GridOperator(2, 3, grid, [True] * len(grid), 8, 2, free_filters)).double()
    x, axes = randn(2, 2, *grid), tuple(range(2, 2 + len(grid)))
    shifts = (5, -2, 1)[: len(grid)]
    torch.testing.assert_close(network(x.roll(shifts, axes)), network(x).roll(shifts, axes), atol=1e-5, rtol=0)
    assert torch.autograd.gradgradcheck(network, x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("shape", "model", "grid", "periodic", "suffix"),
    [
        ((2, 8, 12), lambda x: (x[:, :1] * x[:, 1:]).cumsum(3).movedim(1, 3), (8, 12), (True, False), ".onnx"),
        ((6, 7, 8), lambda x: torch.stack([x.sin(), x.cumsum(1)], 1), (6, 7, 8), (False, True, True), ".pt2"),
        ((6, 8), lambda x: nn.functional.interpolate(x[:, None], (9, 7), mode="bilinear"), (9, 7), None, ".pt2"),
    ],
)
@pytest.mark.slow_for("shape0", "shape1")
def test_channels_and_edges_are_found_and_the_files_agree(tmp_path, shape, model, grid, periodic, suffix):
    surrogate, data = untrained(cr.Problem(model, cr.Gaussian(zeros(*shape) + 1, 0.1)), method="pca")
    assert surrogate.operator.network.grid == grid
    assert periodic in (None, surrogate.operator.network.periodic)
    surrogate.network_scale.fill_(0.1)
    with_random_weights(surrogate).eval().requires_grad_(False).save(tmp_path / "s")
    x, path = data.samples.x.float(), tmp_path / f"s{suffix}"
    assert torch.equal(cr.load(tmp_path / "s")(x), surrogate(x))
    surrogate.export(path)
    if suffix == ".onnx":
        found = torch.from_numpy(onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0])
    else:
        found = torch.export.load(path).module()(x)
    torch.testing.assert_close(found, surrogate(x), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_large_operator_is_exported(tmp_path):
    data = untrained(line_problem(), method="pca")[1]
    surrogate, x = Operator(large=True).build(data, torch.float32, 0), data.samples.x.float()
    with_random_weights(surrogate, 0.02).eval().requires_grad_(False).export(tmp_path / "s.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "s.onnx").run(None, {"x": x.numpy()})[0]
    torch.testing.assert_close(torch.from_numpy(found), surrogate(x), atol=1e-4, rtol=1e-4)


def test_its_jacobian_is_that_of_finite_differences(fronts):
    surrogate, x, step = fronts[2], fronts[0].x[:2], 1e-7 * randn(32)
    jacobian = surrogate.jacobian(x)
    change = (surrogate(x + step) - surrogate(x - step)) / 2
    torch.testing.assert_close(jacobian.left @ jacobian.core @ jacobian.right.T @ step, change, atol=1e-12, rtol=1e-5)
    torch.testing.assert_close(jacobian.vjp(randn(3, 32)), randn(3, 32) @ jacobian.dense(), atol=2e-5, rtol=0)
    torch.testing.assert_close(torch.vmap(surrogate)(x), surrogate(x))


class Exact(nn.Module):
    """Stands in for an operator, with the simulator itself."""

    nodes = 24

    def __init__(self, surrogate, problem):
        super().__init__()
        self.mean, self.problem = surrogate.mean.add_to(0), problem

    def forward(self, entries):
        prior = self.problem.prior
        x = prior.mean + entries if prior.affine else 1 + torch.special.ndtr(entries)
        return self.problem.model(x).log() - self.mean


# Only the study's probes are used. After four steps, its surrogate's error is about 1.
@pytest.mark.filterwarnings("ignore:The surrogate is no better")
@pytest.mark.parametrize("source", ["probes", "dense", "stored", "learn", "gaussianized"])
def test_the_true_map_has_no_loss_on_any_kind_of_probe(source):
    prior = cr.Uniform(zeros(24) + 1, 2.0, True) if source == "gaussianized" else line_problem(n=24).prior
    problem = cr.Problem(lambda x: 2 + front(x / 4), prior, output_mesh=cr.Mesh(torch.arange(24.0) ** 1.2))
    settings = {"output_norm": "mass", "output_transform": "log"}
    if source == "learn":
        study = cr.learn(problem, budget=100, product_cost=0.2, network="gated", steps=4, progress=False, **settings)
        samples, reduction = study.samples[: len(study.reduction.signature)], study.reduction
    else:
        samples = cr.sample(problem, 30)
        if source == "stored":
            jacobians = problem.linearize(samples.x).jacobian()
            samples = cr.Samples(samples.x, samples.y, jacobians, prior, output_mesh=problem.output_mesh)
        reduction = cr.reduce(samples, 4, 4, "coupled", strategy="dense" if source == "dense" else "probes", **settings)
    before, data = samples.counts, cr.SurrogateData(samples, reduction)
    surrogate = cr.build_surrogate(data, "operator", dtype=torch.float64)
    probes = data.field_probes
    assert samples.counts == before
    assert (probes.within is None) == (source != "dense")
    batch = Fields(samples, reduction, probes.rows).at(probes.rows)
    batch |= {"directions": probes.directions, "gradients": probes.gradients}
    loss = objective_of(surrogate, data).loss
    at_first = loss(batch, 1.0) - loss(batch, 0.0)
    assert at_first.item() == pytest.approx(probes.gradients.square().sum(1).mean().item())
    surrogate.operator, surrogate.input_limits = Exact(surrogate, problem), None
    assert loss(batch, 1.0) < 1e-8 * at_first


def test_a_reduction_keeps_its_whole_probes_in_its_file(tmp_path):
    reduction = cr.reduce(cr.sample(line_problem(), 30), 4, 4, strategy="probes")
    reduction.save(tmp_path / "r")
    assert torch.equal(cr.Reduction.load(tmp_path / "r").field_probes.gradients, reduction.field_probes.gradients)


@pytest.mark.slow
def test_learn_takes_the_operator_and_no_dear_probe():
    problem = line_problem(n=160)
    study = cr.learn(problem, budget=60, steps=200, progress=False)
    assert study.rounds[-1].network == "operator"
    assert study.counts.vjps == 0
    assert study.surrogate.relative_error(cr.sample(problem, 100, 1)) < study.surrogate.report.error_upper < 0.2


@pytest.mark.slow
def test_a_large_operator_takes_over_where_the_usual_one_falls_short():
    def lorenz_96(u):
        for _ in range(25):
            u = u + 0.02 * ((u.roll(-1, 1) - u.roll(2, 1)) * u.roll(1, 1) - u + 8)
        return u

    problem = cr.Problem(lorenz_96, cr.Gaussian(zeros(32) + 2, 1.0))
    samples, fresh = (cr.sample(problem, 200, seed, derivatives=0) for seed in (0, 1))
    reduction = cr.reduce(samples, 8, 8, "pca")
    chosen = cr.fit(samples, reduction, steps=600, derivative_weight=0, progress=False)
    data = cr.SurrogateData(samples, reduction)
    module = cr.SurrogateModule(cr.build_surrogate(data, "operator"), 0, vector_rate=0.005, weight_decay=0.05)
    Trainer(max_steps=600, **QUIET).fit(module, datamodule=data)
    assert chosen.relative_error(fresh) < module.surrogate.relative_error(fresh) / 2


def test_shapes_that_share_no_grid_are_named():
    with pytest.raises(ValueError, match=r"shapes are \(32,\) and \(20,\)"):
        untrained(line_problem(lambda x: x[:, :20]))
    scattered = cr.Problem(front, line_problem().prior, output_mesh=cr.Mesh(randn(32, 2)))
    with pytest.raises(ValueError, match="not a grid"):
        untrained(scattered)
    with pytest.raises(ValueError, match=r"On \(2, 1, 32\) it gave \(2, 3, 32\)"):
        untrained(line_problem(), cr.FieldNetwork(nn.Conv1d(1, 3, 1)))


def test_an_fno_trains_on_probes_resumes_and_is_saved(tmp_path):
    problem = cr.Problem(lambda x: torch.stack([x.roll(1, 1), x.sin()], 1), cr.Gaussian.matern_field(zeros(8, 10), 0.4))
    samples, fno = cr.sample(problem, 30), small_fno(6, 6, outputs=2)
    reduction, before = cr.reduce(samples, 3, 3), copy.deepcopy(fno)
    options = {"network": cr.FieldNetwork(fno), "derivative_weight": 0.3, "progress": False}
    surrogate = cr.fit(samples, reduction, steps=100, log_dir=tmp_path, **options)
    assert surrogate.relative_error(cr.sample(problem, 100, 1)) < 0.25 < reduction.bounds.relative("lower")
    assert all(map(torch.equal, fno.parameters(), before.parameters()))
    assert fno.positional_embedding._grid is None
    spectral = [[one for one in module.parameters() if one.is_complex()] for module in (surrogate, fno)]
    assert not torch.allclose(spectral[0][0].imag, spectral[1][0].imag)

    surrogate.save(tmp_path / "s")
    with pytest.raises(ValueError, match="your own class, FNO"):
        cr.load(tmp_path / "s")
    for given in (fno, cr.FieldNetwork(fno)):
        assert torch.equal(cr.load(tmp_path / "s", given)(samples.x), surrogate(samples.x))
    module = cr.SurrogateModule.load_from_checkpoint(tmp_path / "best.ckpt", network=fno)
    trainer, data = Trainer(max_steps=102, **QUIET), cr.SurrogateData(samples, reduction)
    trainer.fit(module, datamodule=data, ckpt_path=tmp_path / "best.ckpt", weights_only=True)
    assert trainer.test(module, datamodule=data, verbose=False)[0]["test/error"] == pytest.approx(
        module.surrogate.report.error, rel=1e-4
    )
    assert module.surrogate.report.error < 1.01 * surrogate.report.error


def test_an_fno_serves_as_a_simulator_and_stays_whole():
    fno, x = small_fno(4, 4), randn(2, 1, 8, 8).float()
    expected = copy.deepcopy(fno)(x)
    samples = cr.sample(cr.Problem(fno, cr.Gaussian(zeros(1, 8, 8), 1.0)), 20)
    assert cr.reduce(samples, 2, 2).bounds.available
    assert torch.equal(fno(x), expected)
    assert fno.training
    assert all(parameter.grad is None for parameter in fno.parameters())
    torch.testing.assert_close(fno(samples.x.float()).double(), samples.y)
