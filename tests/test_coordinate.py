"""The network that decodes the output point by point."""

import numpy as np
import onnxruntime
import pytest
import torch

import coupledrom as cr

COORDINATE = {"network": "coordinate", "progress": False}
PRIOR = cr.Uniform([0.25, -0.3], [0.75, 0.3])
POINTS = torch.tensor(np.random.default_rng(0).random((200, 2)))
FRESH = PRIOR.sample(100, seed=8)
# The two quantities count alike.
WEIGHTS = torch.tensor([1.0, 400.0]).double().repeat(200)


def front(x, points=POINTS):
    """Two quantities, (n, points, 2), around a straight front that the inputs move and tilt."""
    step = torch.tanh((points[..., 0] - x[:, :1] - x[:, 1:] * (points[..., 1] - 0.5)) / 0.03)
    return torch.stack([step, 500 + 0.1 * step * x[:, :1]], 2)


def relative(found, true):
    return float((found - true).norm() / (true - true.mean(0)).norm())


@pytest.fixture(scope="module")
def study():
    problem = cr.Problem(lambda x: front(x), PRIOR, output_mesh=cr.Mesh(POINTS))
    return cr.learn(problem, budget=50, steps=500, output_norm=WEIGHTS, progress=False)


def test_learn_finds_it_unasked_and_it_passes_the_bases(study):
    error, report = study.surrogate.relative_error(cr.Samples(FRESH, front(FRESH))), study.surrogate.report
    assert study.rounds[-1].network == "coordinate"
    assert error < 0.06 and report.error / 2 < error < 1.3 * report.error_upper
    assert "bound/input" in report.history and not any("no second member" in caveat for caveat in report.caveats)


def test_it_is_evaluated_where_it_is_asked_and_not_interpolated(study):
    surrogate, fine = study.surrogate, torch.tensor(np.random.default_rng(1).random((3000, 2)))
    found, true = surrogate.at(FRESH, fine), front(FRESH, fine)
    # The nodes are twice as far apart as the front is wide.
    assert all(relative(found[..., one], true[..., one]) < 0.08 for one in (0, 1))
    assert torch.allclose(surrogate.on(output_mesh=cr.Mesh(fine))(FRESH[:5]), found[:5], atol=1e-9)
    assert torch.allclose(surrogate.at(FRESH[:5], POINTS), surrogate(FRESH[:5]), atol=1e-5)
    own = fine.view(100, 30, 2)
    assert torch.allclose(surrogate.at(FRESH, own)[3], surrogate.at(FRESH[3], own[3]), atol=1e-9)
    for ask in (lambda far: surrogate.at(FRESH, far), lambda far: surrogate.on(output_mesh=cr.Mesh(far))):
        with pytest.raises(ValueError, match=r"\[1.5, 0.5\] lies outside"):
            ask([[0.5, 0.5], [1.5, 0.5]])


def test_the_file_and_the_exports_predict_the_same(study, tmp_path):
    for surrogate in (study.surrogate, study.surrogate.on(output_mesh=cr.Mesh(POINTS[:9] / 2))):
        surrogate.save(tmp_path / "s.safetensors")
        assert torch.equal(cr.load(tmp_path / "s.safetensors")(FRESH), surrogate(FRESH))
        surrogate.export(tmp_path / "s.onnx", torch.float64)
        (found,) = onnxruntime.InferenceSession(str(tmp_path / "s.onnx")).run(None, {"x": FRESH.numpy()})
        assert np.allclose(found, surrogate(FRESH), rtol=0, atol=1e-4)


def test_the_analyses_work_through_it(study):
    x, sensors = torch.tensor([0.45, 0.1]).double(), (2 * (POINTS[:, 0] - 0.45).abs().argsort()[:12]).tolist()
    posterior = cr.infer(study.surrogate, PRIOR, front(x[None]).flatten()[sensors], 0.05, sensors=sensors, n=640)
    assert torch.allclose(posterior.samples.mean(0), x, atol=0.04)
    indices = torch.tensor([399, 0, 7, 8])
    some, every = study.surrogate.some_outputs(FRESH, indices), study.surrogate(FRESH).flatten(1)
    # The first is computed in float32, whose rounding is absolute where the front passes 0.
    assert torch.allclose(some, every[:, indices], rtol=0, atol=2e-5)
    found, true = (cr.sobol_indices(cr.Problem(one, PRIOR), n=256) for one in (study.surrogate, lambda x: front(x)))
    assert torch.allclose(found.total, true.total, atol=0.03)
    assert len(cr.place_sensors(cr.sample(cr.Problem(study.surrogate, PRIOR), 8), 2, noise_std=0.1).indices) == 2


def test_a_start_keeps_what_it_knows_on_other_bases(study):
    x = PRIOR.sample(20, seed=4)
    samples, fresh = cr.Samples(x, front(x), prior=PRIOR, output_mesh=cr.Mesh(POINTS)), cr.Samples(FRESH, front(FRESH))
    further = cr.learn(samples, start=study.surrogate, steps=4, output_norm=WEIGHTS, **COORDINATE).surrogate
    assert further.relative_error(fresh) < 1.5 * study.surrogate.relative_error(fresh)


def remeshed(x):
    """A front on points that are drawn anew for each run, in a domain whose length follows it."""
    points = torch.tensor(np.random.default_rng(int(1e6 * x[0])).random((150, 2))) * torch.tensor([x[0] + 0.5, 1])
    points[:2] = torch.tensor([[0, 0], [x[0] + 0.5, 1]])
    return {"u": cr.Field(points, front(torch.tensor(x[None]), points)[0, :, 0]), "tilt": x[1] ** 2}


def test_it_trains_on_each_runs_own_points_and_states_its_error_there():
    problem = cr.Problem(cr.SolverModel(remeshed), PRIOR)
    surrogate = cr.learn(problem, budget=50, steps=500, **COORDINATE).surrogate
    fields = [remeshed(x.numpy())["u"] for x in FRESH]
    points, true = (torch.stack([getattr(one, name) for one in fields]) for name in ("points", "values"))
    error = relative(surrogate.at(FRESH, {"u": points})["u"], true)
    assert error < 0.06 and error / 2 < surrogate.report.part_errors["u"] < 0.15
    found = surrogate(FRESH)
    assert relative(found["tilt"], FRESH[:, 1] ** 2) < 0.15
    assert torch.allclose(found["u"][0].values, surrogate.at(FRESH[0], {"u": found["u"][0].points})["u"], atol=1e-5)


def test_it_sees_an_input_field_near_the_point():
    mesh, near = cr.Mesh(POINTS), (-torch.cdist(POINTS, POINTS).square() / 0.01).softmax(0)
    prior = cr.Gaussian(0 * POINTS[:, 0], (-torch.cdist(POINTS, POINTS).square() / 0.04).exp() + 1e-6 * torch.eye(200))
    problem = cr.Problem(lambda x: torch.tanh(3 * x @ near), prior, input_mesh=mesh, output_mesh=mesh)
    samples, fresh = cr.sample(problem, 30, derivatives=0), prior.sample(100, seed=1)
    reduction = cr.reduce(samples, r=4, s=4)
    surrogate, true = cr.fit(samples, reduction, steps=250, **COORDINATE), problem.evaluate(fresh)
    # No function of the reduced inputs does better than the mean over the rest, of which this is a thousand draws.
    U, draws = reduction.U, torch.tensor(np.random.default_rng(0).standard_normal((1000, 200)))
    rest, seen = draws - draws @ U @ U.T, prior.whiten(fresh) @ U @ U.T
    best = torch.stack([problem.evaluate(prior.unwhiten(one + rest)).mean(0) for one in seen])
    assert relative(surrogate(fresh), true) < 0.5 * relative(best, true)


def test_products_teach_it_what_a_few_values_cannot():
    times, prior = torch.linspace(0, 1, 30).double(), cr.Uniform([-1.0] * 4, [1.0] * 4)

    def model(x):
        return torch.tanh(4 * (times - 0.5) + x[:, :1] * x[:, 1:2] + x[:, 2:3] ** 2 - x[:, 3:] ** 2)

    problem = cr.Problem(model, prior, output_mesh=cr.Mesh(times))
    samples, fresh = cr.sample(problem, 16), cr.sample(problem, 200, seed=1, derivatives=0)
    reduction = cr.reduce(samples, r=4, s=4)
    fits = (cr.fit(samples, reduction, steps=200, derivative_weight=weight, **COORDINATE) for weight in (0, 0.3))
    errors = [one.relative_error(fresh) for one in fits]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("transform", [None, "log"])
def test_outputs_that_span_decades(transform):
    times, x = torch.linspace(0, 1, 40).double(), PRIOR.sample(40, seed=0)

    def model(x, times=times):
        return (8 * x[:, :1] * (1 + times) + x[:, 1:]).exp()

    samples = cr.Samples(x, model(x), prior=PRIOR, output_mesh=cr.Mesh(times))
    surrogate = cr.learn(samples, steps=250, output_transform=transform, **COORDINATE).surrogate
    scale = torch.log if transform else torch.clone
    assert surrogate.log_outputs.all() and surrogate.report.scale == (transform or "linear")
    assert relative(scale(surrogate(FRESH)), scale(model(FRESH))) < 0.15
    assert relative(scale(surrogate.at(FRESH, times[1:] - 0.01)), scale(model(FRESH, times[1:] - 0.01))) < 0.15
    assert min(surrogate.report.history["val/error"]) == pytest.approx(surrogate.report.error, rel=0.16)


def test_an_output_without_points_is_refused_after_a_few_runs():
    runs = []
    problem = cr.Problem(cr.SolverModel(lambda x: runs.append(x) or x), PRIOR)
    with pytest.raises(ValueError, match="Give output_mesh, or return a Field"):
        cr.learn(problem, budget=200, **COORDINATE)
    assert len(runs) < 15
