"""Outputs that come as a `Field`, on other points at each run."""

import sys

import numpy as np
import pytest
import torch
from scipy import stats
from support import decay, process_pool

import coupledrom as cr

PRIOR = cr.Uniform([0.5, 1.0], [1.5, 2.0])
KERNEL = {"network": "kernel", "progress": False}
SQUARE = np.random.default_rng(0).random((300, 2))


def problem_of(solve=decay):
    return cr.Problem(cr.SolverModel(solve), PRIOR)


def error_at_own_points(surrogate, solve, n=60):
    x = PRIOR.sample(n, seed=7)
    fields = [solve(row.numpy()) for row in x]
    misses = [(surrogate.at(row, one.points) - one.values).square().mean() for row, one in zip(x, fields, strict=True)]
    return float(torch.stack(misses).mean().sqrt())


@pytest.fixture(scope="module")
def study():
    return cr.learn(problem_of(), budget=80, **KERNEL)


def test_a_curve_that_ends_early_is_predicted_with_its_end(study, tmp_path):
    study.surrogate.save(tmp_path / "s.safetensors")
    surrogate, x = cr.load(tmp_path / "s.safetensors"), PRIOR.sample(20, seed=3)
    assert [float(one.points[-1]) for one in surrogate(x)] == pytest.approx((np.log(5) / x[:, 0]).tolist(), rel=0.01)
    times = torch.linspace(0, 1, 5).double()
    assert torch.allclose(surrogate.at(x, times), x[:, 1:] * (-x[:, :1] * times).exp(), atol=0.01)
    own = times * np.log(5) / x[:, :1]
    assert torch.allclose(surrogate.at(x, own), x[:, 1:] * (-x[:, :1] * own).exp(), atol=0.01)
    with pytest.warns(cr.ReliabilityWarning, match="outside the predicted field"):
        surrogate.at(x, [10.0])
    with pytest.raises(ValueError, match=r"at\(x, points\)"):
        surrogate.on(output_mesh=cr.Mesh(times))


def spiky(x):
    """Its steps crowd round a spike that is far too narrow for any common nodes."""
    times = np.unique(np.concatenate([np.linspace(0, 1, 20), x[0] / 2 + np.linspace(-1e-5, 1e-5, 21)]))
    return cr.Field(times, x[1] * times + 0.3 * np.exp(-(((times - x[0] / 2) / 3e-6) ** 2)))


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
def test_errors_are_measured_at_the_points_of_each_run():
    x = PRIOR.sample(200)
    fields = [spiky(row.numpy()) for row in x]
    stored = cr.learn(samples := cr.Samples(x, fields, prior=PRIOR), **KERNEL).surrogate
    spread = np.sqrt(np.mean([float((one.values - 1.5 * one.points).square().mean()) for one in fields]))
    true = error_at_own_points(stored, spiky) / spread
    assert true > 0.3
    stated = stored.report.error, stored.relative_error(samples), cr.audit(stored, problem_of(spiky), 60).error
    assert stated == pytest.approx([true] * 3, rel=0.25)


def moving(x):
    points = SQUARE * x + 0.2 * x[0] * SQUARE[:, ::-1] ** 2
    return {"u": cr.Field(points, x[0] * np.sin(points[:, 0]) * points[:, 1]), "area": x[0] * x[1]}


def remeshed(x):
    side = 14 + int(10 * x[0])
    points = (
        np.random.default_rng(side).permutation(np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T) * x
    )
    return {"u": cr.Field(points, x[0] * np.sin(points[:, 0]) * points[:, 1]), "area": x[0] * x[1]}


@pytest.mark.parametrize("solve", [moving, remeshed])
def test_a_mesh_that_moves_or_is_made_anew_is_read_at_physical_positions(solve, tmp_path):
    study = cr.learn(problem_of(solve), budget=60, **KERNEL)
    x, points = PRIOR.sample(10, seed=3), torch.tensor([[0.4, 0.5], [0.3, 0.8]], dtype=torch.float64)
    assert torch.allclose(study.surrogate.at(x, points)["u"], x[:, :1] * points[:, 0].sin() * points[:, 1], atol=0.005)
    assert study.surrogate.report.part_errors["u"] < 0.05
    assert "Worst: u" in study.write_report(tmp_path / "report.html").read_text()


def test_a_store_keeps_each_field_as_it_came(tmp_path):
    with process_pool() as pool:
        first = cr.sample(problem_of(), 12, store=tmp_path, executor=pool)
    for samples in (first, cr.sample(problem_of(), 14, store=tmp_path), cr.Samples.load(tmp_path)):
        assert torch.equal(samples.y[:12], first.y)
        for x, y in zip(samples.x, samples.y, strict=True):
            assert torch.equal(samples.packing.fields_of(y)["y"].values, decay(x.numpy()).values)
            assert y[-1] == pytest.approx(np.log(5) / x[0])


def test_a_study_resumes_and_another_goes_on_from_it(study, tmp_path):
    cr.learn(problem_of(), budget=40, store=tmp_path, **KERNEL)
    resumed = cr.learn(problem_of(), budget=70, store=tmp_path, **KERNEL)
    further = cr.learn(problem_of(), budget=40, start=study.surrogate, **KERNEL)
    assert max(error_at_own_points(one.surrogate, decay) for one in (resumed, further)) < 0.01


def test_a_torch_function_may_return_a_field():
    prior = cr.Joint({"rate": stats.uniform(0.5, 1), "size": stats.uniform(1, 1)})
    samples = cr.sample(cr.Problem(lambda x: decay(torch.stack([x["rate"], x["size"]]).detach().numpy()), prior), 5)
    assert torch.allclose(samples.y[:, 0], samples.x[:, 1])


def test_the_table_of_a_program_is_a_field():
    code = "print('t,u'); [print(f'{i / 4},{i * {{ x1 }}}') for i in range(3 + int(9 * {{ x0 }}))]"
    model = cr.CommandModel([sys.executable, "-c", code.replace("{{ x1 }}}", "{{ x1 }} }")], columns="u", points="t")
    short, long = cr.Problem(model, PRIOR).evaluate([[0.5, 1.0], [1.0, 2.0]])
    assert (float(short.points[-1]), float(long.points[-1])) == (1.5, 2.75)
    assert torch.allclose(long.values, 8 * long.points)


def test_an_array_that_changes_shape_is_pointed_to_field():
    with pytest.raises(ValueError, match=r"change shape.*coupledrom\.Field"):
        cr.sample(problem_of(lambda x: decay(x).values), 40)
    with pytest.raises(ValueError, match=r"coupledrom\.Field"):
        cr.Samples(PRIOR.sample(3), [[1.0], [1.0, 2.0], [3.0]])
    with pytest.raises(ValueError, match=r"Field.*\(3,\).*\(2,\)"):
        cr.Field([0, 1, 2], [0, 1])


@pytest.mark.parametrize("channels", [(), (1,), (2,)])
def test_an_output_on_a_fixed_mesh_keeps_its_channels_at_other_points(channels):
    times, x = torch.linspace(0, 1, 30).double(), PRIOR.sample(40, seed=0)

    def lines(x, times):
        values = x[:, :1] + x[:, 1:] * times
        return values.reshape(*values.shape, *[1] * len(channels)).expand(*values.shape, *channels)

    samples = cr.Samples(x, lines(x, times), prior=PRIOR, output_mesh=cr.Mesh(times))
    found = cr.learn(samples, **KERNEL).surrogate.at(x, [0.11, 0.52, 0.93])
    assert found.shape == (40, 3, *channels)
    assert torch.allclose(found, lines(x, torch.tensor([0.11, 0.52, 0.93])), atol=1e-3)
