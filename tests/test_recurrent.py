"""The network that steps through time."""

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import coupledrom as cr
from coupledrom.meshes.timeline import Timeline
from coupledrom.surrogate import recurrent_network

RECURRENT = {"network": "recurrent", "progress": False}
TIMES = torch.arange(24).double() / 4


def lag(u, rate=0.3):
    """A saturating lag of the drive `u`, (n, steps, ...)."""
    path = [0 * u[:, 0]]
    for now in u.unbind(1):
        path.append(path[-1] + rate * (torch.tanh(now) - path[-1]))
    return torch.stack(path[1:], 1)


def problem_over(times):
    mesh = cr.Mesh(times)
    return cr.Problem(lag, cr.Gaussian(0 * times, 1.0), input_mesh=mesh, output_mesh=mesh)


def relative(found, true):
    return float((found - true).norm() / (true - true.mean(0)).norm())


def trained(samples, steps=300, **options):
    reduction = cr.reduce(samples, r=4, s=4)
    return cr.fit(samples, reduction, steps=steps, **RECURRENT | {"derivative_weight": 0} | options)


def timeline_of(x, y, **meshes):
    samples = cr.Samples(x, y, **meshes)
    return Timeline.of(*samples.fields, samples.x.flatten(1), samples.y.flatten(1))


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.fixture(scope="module")
def study():
    return cr.learn(problem_over(TIMES), budget=60, steps=400, progress=False)


def test_learn_finds_it_unasked_and_states_its_error(study):
    x = noise(2000, 24, seed=1)
    error, report = relative(study.surrogate(x), lag(x)), study.surrogate.report
    assert study.rounds[-1].network == "recurrent" and "The recurrent network was chosen" in report.comparison
    assert error < 0.03 and report.error / 2 < error < 1.3 * report.error_upper
    assert ((study.surrogate(x) - lag(x)).norm(dim=1) <= study.surrogate.error_bar(x)).double().mean() > 0.7
    assert not any("no second member" in caveat for caveat in report.caveats)


def test_no_output_depends_on_a_later_input(study):
    jacobians = study.surrogate.jacobian(noise(3, 24)).dense()
    assert not jacobians.triu(1).any() and jacobians.diagonal(0, 1, 2).all()


def test_it_goes_on_for_longer_than_its_runs(study, tmp_path):
    longer, x = problem_over(torch.arange(240).double() / 4), noise(100, 240)
    study.surrogate.on(longer.input_mesh, longer.output_mesh).save(tmp_path / "longer.safetensors")
    moved = cr.load(tmp_path / "longer.safetensors")
    assert torch.allclose(moved(x)[:, :24], study.surrogate(x[:, :24]), atol=1e-6)
    assert (error := relative(moved(x), lag(x))) < 0.05
    assert cr.audit(moved, longer, n=40).error == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize("value", [50.0, -50.0, torch.nan])
@pytest.mark.parametrize("times", [torch.arange(60) / 4, torch.arange(47) / 8], ids=["longer", "finer"])
def test_a_drive_outside_the_prior_is_flagged_at_any_time(study, times, value):
    moved, x = study.surrogate.on(mesh := cr.Mesh(times), mesh), noise(len(times), len(times))
    assert not moved.outside_prior(x).any() and moved.outside_prior(x.fill_diagonal_(value)).all()


def test_no_weights_and_no_drive_make_it_blow_up(study):
    mesh, surrogate = cr.Mesh(torch.arange(3000).double() / 4), study.surrogate.for_evaluation(torch.device("cpu"))
    for parameter in surrogate.operator.parameters():
        parameter.mul_(30)
    found = surrogate.on(mesh, mesh)(1e6 * noise(2, 3000))
    assert found.abs().max() < 4 * study.samples.y.abs().max()


@pytest.mark.parametrize(("times", "message"), [(2 * TIMES, "the drive ends at 5.75"), (TIMES - 1, "began at 0")])
def test_times_without_a_drive_are_refused(study, times, message):
    with pytest.raises(ValueError, match=message):
        study.surrogate.on(output_mesh=cr.Mesh(times))


def test_the_file_and_the_exports_predict_the_same(study, tmp_path):
    x, surrogate = noise(7, 24).float(), study.surrogate
    surrogate.save(tmp_path / "s.safetensors")
    assert torch.equal(cr.load(tmp_path / "s.safetensors")(x), surrogate(x))
    surrogate.export(tmp_path / "s.onnx")
    (found,) = onnxruntime.InferenceSession(str(tmp_path / "s.onnx")).run(None, {"x": x.numpy()})
    assert np.allclose(found, surrogate(x), atol=1e-5)


def test_the_analyses_work_through_it(study):
    prior, x = study.samples.prior, noise(24, seed=3)
    posterior = cr.infer(study.surrogate, prior, lag(x[None])[0, :6], noise_std=0.02, sensors=range(6))
    assert (lag(posterior.samples)[:, :6].mean(0) - lag(x[None])[0, :6]).abs().max() < 0.05
    through = cr.Problem(study.surrogate, prior)
    indices = cr.sobol_indices(through, n=512, goal=[10], groups={"past": range(11), "future": range(11, 24)})
    assert indices.total.tolist() == pytest.approx([1, 0], abs=0.1)
    assert len(cr.place_sensors(cr.sample(through, 8), 2, noise_std=0.1).indices) == 2


def test_channels_constants_and_uneven_steps():
    knots, fine = torch.linspace(0, 6, 13).double(), np.linspace(0, 6, 121)
    kept = np.sort(np.random.default_rng(0).choice(np.arange(1, 121), 30, replace=False))
    spread = torch.tensor(np.array([np.interp(fine, knots, one) for one in np.eye(13)]))

    def model(x):
        path = [x["start"][:, None].expand(-1, 2)]
        for now in torch.einsum("nkc,kt->tnc", x["load"] - 300, spread)[1:]:
            path.append(path[-1] + 0.05 * (1 + x["gear"][:, None]) * (now - path[-1]))
        y = torch.stack(path, 1)[:, kept]
        return {"y": 1e3 + y, "twice": 2 * x["start"]}

    load = cr.Gaussian(torch.full((13, 2), 300.0).double(), 1.0)
    prior = cr.Joint({"start": stats.norm(), "load": load, "gear": cr.Choice(["low", "high"])})
    meshes = {"input_mesh": {"load": cr.Mesh(knots)}, "output_mesh": {"y": cr.Mesh(fine[kept])}}
    problem = cr.Problem(cr.TorchModel(model, batched=True), prior, **meshes)
    surrogate, fresh = trained(cr.sample(problem, 60, derivatives=0), 400), prior.sample(200, seed=9)
    found, true = surrogate(fresh), problem.evaluate(fresh)
    assert relative(found["y"], true["y"]) < 0.08 and relative(found["twice"], true["twice"]) < 0.3
    later = surrogate(fresh | {"load": fresh["load"] + (knots > 3)[:, None]})["y"]
    assert torch.equal(later[:, fine[kept] <= 3], found["y"][:, fine[kept] <= 3])
    longer = {"load": cr.Mesh(torch.linspace(0, 12, 25).double())}, {"y": cr.Mesh(np.linspace(1, 12, 50))}
    with pytest.warns(cr.ReliabilityWarning, match="'twice' is not stepped"):
        moved = surrogate.on(*longer)
    assert torch.allclose(moved(fresh | {"load": fresh["load"][:, [*range(13), *range(12)]]})["twice"], found["twice"])


def test_fields_at_each_time_step_in_small_bases_whose_bounds_are_logged():
    reads, writes, weak = noise(40, 2, seed=1) / 6, noise(2, 30, seed=2), 0.01 * noise(30, 30, seed=3)

    def model(x):
        state = lag(x @ reads)
        return state @ writes + (state[..., :1] * torch.linspace(1, 9, 30)).sin() @ weak

    mesh = cr.Mesh(TIMES)
    problem = cr.Problem(model, cr.Gaussian(torch.zeros(24, 40).double(), 1.0), input_mesh=mesh, output_mesh=mesh)
    samples = cr.sample(problem, 40)
    surrogate = trained(samples)
    history, error = surrogate.report.history, surrogate.relative_error(cr.sample(problem, 200, seed=5, derivatives=0))
    assert surrogate.operator.network.drive_basis0.shape[1] <= 16
    assert history["bound/step_lower"][-1] <= history["bound/step_sharp"][-1] < 0.05
    assert history["bound/step_lower"][-1] <= error < 0.15


def test_products_teach_it_what_a_few_values_cannot():
    samples, fresh = cr.sample(problem_over(TIMES[:10]), 8), cr.sample(problem_over(TIMES[:10]), 300, seed=1)
    reduction = cr.reduce(samples, r=10, s=10)
    fits = (cr.fit(samples, reduction, steps=250, derivative_weight=weight, **RECURRENT) for weight in (0, 0.3))
    errors = [one.relative_error(fresh) for one in fits]
    assert errors[1] < 0.7 * errors[0]


def test_the_written_adjoint_has_the_first_and_second_derivatives_of_the_rollout():
    # The large forcing holds some states at the edge of their box.
    shapes, sizes = [(2, 2, 3), (2, 8, 4, 3), (2, 8, 2), (2, 2, 3)], (1, 5, 0.5, 0.5)
    given = [
        (size * noise(*shape, seed=i)).requires_grad_()
        for i, (shape, size) in enumerate(zip(shapes, sizes, strict=True))
    ]
    assert (recurrent_network._rollout(*given).abs() == recurrent_network.STATE_LIMIT).any()
    assert torch.autograd.gradcheck(recurrent_network._Rollout.apply, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(recurrent_network._Rollout.apply, given, fast_mode=True)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(30, 80), st.floats(0.1, 0.4), st.floats(0, 0.7))
def test_without_meshes_only_a_causal_map_is_taken_for_one(seed, steps, rate, memory):
    x = lag(noise(40, steps, seed=seed), 1 - memory)
    forward, backward = lag(x, rate), lag(x.flip(1), rate).flip(1)
    assert timeline_of(x, forward).is_likely
    for other in (backward, forward + backward, x @ noise(steps, steps), noise(40, steps, seed=100)):
        assert not timeline_of(x, other).is_likely


@pytest.mark.parametrize("first", [0, 3])
def test_a_drive_is_found_among_the_constants_of_a_flat_input(first):
    u, constants = noise(60, 40), 5 + 0.1 * noise(60, 3, seed=1)
    (drive,) = timeline_of(torch.cat([constants, u] if first else [u, constants], 1), lag(u) * constants[:, :1]).drives
    assert drive.place == slice(first, first + 40)


def test_an_initial_field_on_a_like_mesh_is_no_drive():
    u, start, mesh = noise(60, 24), lag(noise(60, 24, seed=1)), cr.Mesh(TIMES)
    y = lag(u) + 2 * start.mean(1, True) * 0.95 ** torch.arange(24)
    found = timeline_of({"start": start, "load": u}, y, input_mesh={"start": mesh, "load": mesh}, output_mesh=mesh)
    assert [one.name for one in found.drives] == ["load"]


def test_time_is_told_from_space_where_an_initial_field_explains_more_than_the_drive():
    space, u = cr.Mesh(np.linspace(0, 1, 40)), noise(60, 24)
    start = space.matern_prior(0.0, 0.5).sample(60)
    y = start[:, None] * 0.98 ** torch.arange(24)[:, None] + lag(u)[..., None] * torch.linspace(3, 0, 40)
    meshes = {"start": space, "load": cr.Mesh(TIMES)}, cr.Mesh.grid(TIMES, np.linspace(0, 1, 40))
    found = timeline_of({"start": start, "load": u}, y, input_mesh=meshes[0], output_mesh=meshes[1])
    assert [one.name for one in found.drives] == ["load"] and found.outputs[0].axis == 0


def test_an_output_that_is_not_over_time_is_refused_after_a_few_runs():
    runs = []
    problem = cr.Problem(cr.SolverModel(lambda x: runs.append(x) or x[:3]), cr.Gaussian(0 * TIMES, 1.0))
    with pytest.raises(ValueError, match=r"at least 10 times .* shape \(3,\)"):
        cr.learn(problem, budget=200, **RECURRENT)
    assert len(runs) < 15
