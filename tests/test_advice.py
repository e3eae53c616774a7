"""The advice is tested by following it."""

import pytest
import torch
from support import affine, curved, gaussian, quick, smoothing, zeros

import coupledrom as cr

CURVED, LINE = cr.Problem(curved, gaussian(6)), cr.Problem(smoothing, cr.Gaussian(zeros(20), 1.0))


def ripple(x):
    return (torch.sin(2 * x[:, 0]) * x[:, 1] + 0.003 * torch.sin(60 * x[:, 2:]).sum(1))[:, None]


def build(problem, n, steps, **options):
    samples = cr.sample(problem, n)
    return quick(samples, cr.reduce(samples, **options), steps=steps)


@pytest.mark.parametrize(
    ("problem", "arguments", "words"),
    [
        (CURVED, {"n": 200, "steps": 100, "r": 1, "s": 4}, "raise r"),
        (CURVED, {"n": 200, "steps": 100, "r": 3, "s": 1}, "raise s"),
        (CURVED, {"n": 10, "steps": 200, "r": 3, "s": 4}, "add data"),
        (CURVED, {"n": 200, "steps": 15, "r": 3, "s": 4}, "add training steps"),
        (cr.Problem(ripple, cr.Uniform(zeros(5) - 2, 2.0)), {"n": 20, "steps": 300, "r": 2, "s": 1}, "add data"),
        (LINE, {"n": 150, "steps": 150, "r": 1, "output_goal": [5, 10, 19]}, "raise r"),
    ],
    ids=["r", "s", "n", "steps", "ripple", "output goal"],
)
@pytest.mark.slow
def test_following_the_advice_lowers_the_error(problem, arguments, words):
    fresh, goal = cr.sample(problem, 2000, 9), arguments.get("output_goal", slice(None))
    first = build(problem, **arguments)
    report = first.report
    assert words in report.advice
    assert all(f"{name}={value}" in report.advice for name, value in report.remedy.items())
    before, after = (
        (one(fresh.x) - fresh.y)[:, goal].norm() for one in (first, build(problem, **arguments | report.remedy))
    )
    assert after < 0.85 * before
    if "output_goal" in arguments:
        assert report.goal_error == pytest.approx(float(before / (fresh.y - fresh.y.mean(0))[:, goal].norm()), rel=0.25)


def test_under_tol_both_ranks_are_named():
    samples = cr.sample(LINE, 100)
    with pytest.warns(cr.ReliabilityWarning, match="was not reached"):
        reduction = cr.reduce(samples, s=2, tol=0.05)
    report = quick(samples, reduction, steps=30).report
    assert "in place of tol" in report.advice
    assert report.remedy["r"] >= reduction.r
    assert report.remedy["s"] > reduction.s


def test_a_met_tolerance_is_done():
    samples = cr.sample(affine()[0], 500)
    assert "The error meets tol=0.3" in (advice := quick(samples, cr.reduce(samples, tol=0.3), steps=5).report.advice)
    assert "so you are done" in advice
    assert "raise" not in advice


def test_what_an_input_goal_leaves_out_is_no_reason_to_raise_a_rank():
    assert build(LINE, 200, 30, s=4, input_goal=[3, 4]).report.remedy == {}
    assert list(build(affine()[0], 200, 5, s=1, input_goal=range(10)).report.remedy) == ["s"]
