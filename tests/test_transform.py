"""Outputs on the log scale, through the derivatives, the bounds, the file, the export and the posterior."""

import pytest
import torch
from scipy import stats
from support import gaussian, quick, randn, zeros
from torch.testing import assert_close

import coupledrom as cr

MATRIX, PRIOR, NAMES = randn(4, 3), gaussian(3), ["a", "b", "t", "c"]
LOGGED, SOME = torch.tensor([True, True, False, True]), {"a": "log", 1: "log", "c": "log"}


def model(x):
    return torch.where(LOGGED, (x @ MATRIX.T).exp(), x @ MATRIX.T)


PROBLEM = cr.Problem(model, PRIOR, NAMES)


@pytest.fixture(scope="module")
def surrogate():
    samples = cr.sample(PROBLEM, 60)
    return quick(samples, cr.reduce(samples, 3, 3, output_transform=SOME), steps=1)


@pytest.mark.parametrize("strategy", ["dense", "core", "streaming"])
def test_the_bounds_are_those_of_the_logarithm(strategy):
    samples = cr.sample(PROBLEM, 100)
    red = cr.reduce(samples, 2, 2, "coupled", output_transform=["log", "log", None, "log"], strategy=strategy)
    root = PRIOR.unwhiten(torch.eye(3).double()) - PRIOR.mean
    assert red.bounds.upper == pytest.approx(float(torch.linalg.svdvals(MATRIX @ root.T)[2] ** 2))
    assert_close(red.project(samples.y), (samples.x - samples.x.mean(0)) @ MATRIX.T @ red.V)
    others = cr.sample(PROBLEM, 3, 1)
    assert_close(red.reduced_jacobians(others), (red.V.T @ MATRIX @ root.T @ red.U).expand(3, -1, -1))
    error = cr.optimal_error(PROBLEM, red)
    assert error.value == pytest.approx(red.bounds.upper, abs=4 * error.stderr)


def test_predictions_are_physical_and_errors_name_their_scale(surrogate, tmp_path):
    x = PRIOR.sample(50, 1)
    surrogate.save(tmp_path / "s.safetensors")
    again = cr.load(tmp_path / "s.safetensors")
    assert_close(again(x), model(x), rtol=1e-4, atol=1e-5)
    assert_close(again.jacobian(x).dense().double(), torch.vmap(torch.func.jacrev(model))(x), rtol=1e-3, atol=1e-4)
    assert again.relative_error(cr.sample(PROBLEM, 50, 2)) < 1e-5
    report = cr.audit(again, PROBLEM)
    assert (report.scale, report.error < 1e-5) == ("mixed", True)
    assert "on the log scale" in report.advice


@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_exports_are_physical(surrogate, suffix, tmp_path):
    import onnxruntime

    x, path = PRIOR.sample(7, 1).float(), tmp_path / f"s.{suffix}"
    surrogate.export(path)
    if suffix == "pt2":
        found = torch.export.load(path).module()(x)
    else:
        found = torch.from_numpy(onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0])
    assert_close(found.double(), model(x.double()), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.slow_for("True")
def test_the_posterior_has_additive_noise_on_the_physical_outputs(surrogate, correct):
    y, noise = model(PRIOR.sample(1, 4))[0], 0.5
    draws = PRIOR.sample(400_000, 5)
    weights = (-((model(draws) - y) / noise).square().sum(1) / 2).softmax(0)
    mean = weights @ draws
    deviation = (weights @ (draws - mean).square()).sqrt()
    posterior = cr.infer(surrogate, PRIOR, y, noise, model=model if correct else None, n=2560, chains=128)
    assert ((posterior.samples.mean(0) - mean).abs() < 0.15 * deviation).all()
    assert_close(posterior.samples.std(0), deviation, rtol=0.12, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_transform": "log"}, r"output 't' is -[\d.]+ in row \d+"),
        ({"output_transform": "sqrt"}, "'log'"),
        ({"output_transform": {"d": "log"}}, "no output has that name"),
        ({"output_transform": {7: "log"}}, "from 0 to 3"),
        ({"output_transform": ["log"]}, "4 entries"),
        (
            {"output_transform": SOME, "output_goal": torch.ones(4).double(), "s": None},
            "not linear in their logarithms",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cr.reduce(cr.sample(PROBLEM, 20), **{"r": 2, "s": 2} | options)


@pytest.mark.filterwarnings("ignore:The gradients are heavy", "ignore:The surrogate is no better")
def test_the_suggested_transforms_cure_a_power_law():
    def build(gaussianize, transform):
        problem = cr.Problem(lambda k: k[:, 0] ** 1.5 / k[:, 1], cr.Independent([stats.lognorm(1.0)] * 2, gaussianize))
        samples = cr.sample(problem, 100)
        return quick(samples, cr.reduce(samples, 2, 1, output_transform=transform), steps=20).report

    advice = build(False, None).advice
    assert "output_transform='log'" in advice
    assert "gaussianize=True" in advice
    cured = build(True, "log")
    assert (cured.error < 1e-4, cured.suggestions) == (True, ())
    samples = cr.sample(cr.Problem(torch.sin, cr.Uniform(zeros(2), 3.0)), 30)
    assert "gaussianize" not in quick(samples, cr.reduce(samples, 2, 2), steps=1).report.advice
