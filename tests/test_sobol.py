import math

import pytest
import torch
from sines import Sines
from support import affine, randn, zeros
from torch import distributions as D
from torch.testing import assert_close

import coupledrom as cr


def ishigami(x):
    return torch.sin(x[:, 0]) + 7 * torch.sin(x[:, 1]) ** 2 + 0.1 * x[:, 2] ** 4 * torch.sin(x[:, 0])


ISHIGAMI = cr.Problem(ishigami, cr.Uniform(zeros(3) - math.pi, math.pi))


def assert_brackets(bounds, total, closed, slack, closed_slack=None):
    closed_slack = slack if closed_slack is None else closed_slack
    total, closed = torch.as_tensor(total), torch.as_tensor(closed)
    assert (bounds.total_lower - slack <= total).all()
    assert (total <= bounds.total_upper + slack).all()
    assert (bounds.closed_lower - closed_slack <= closed).all()
    assert (closed <= bounds.closed_upper + closed_slack).all()


def test_ishigami():
    total, closed = [0.558, 0.442, 0.244], [0.314, 0.442, 0.0]
    bounds, indices = cr.sobol_bounds(cr.sample(ISHIGAMI, 8192, method="sobol")), cr.sobol_indices(ISHIGAMI)
    assert bounds.total_upper.tolist() == pytest.approx([2.23, 7.08, 3.17], rel=0.01)
    assert indices.total.tolist() + indices.closed.tolist() == pytest.approx(total + closed, abs=0.015)
    assert_brackets(bounds, total, closed, 0.002)
    assert bounds.total_lower[0] > 0.1
    pair = cr.sobol_indices(ISHIGAMI, groups={"both": [0, 2]})
    assert (float(pair.closed), pair.names) == (pytest.approx(0.558, abs=0.015), ("both",))


def test_the_g_function():
    a = torch.tensor([0, 1, 4.5, 9, 99]).double()
    problem = cr.Problem(lambda x: (((4 * x - 2).abs() + a) / (1 + a)).prod(1), cr.Uniform(zeros(5), 1.0))
    parts = 1 / (3 * (1 + a) ** 2)
    variance = (1 + parts).prod() - 1
    total = parts * (1 + parts).prod() / (1 + parts) / variance
    bounds = cr.sobol_bounds(cr.sample(problem, 4096, method="sobol"))
    assert_brackets(bounds, total, parts / variance, 1e-3)
    assert_close(bounds.total_upper, total * 48 / math.pi**2, rtol=0.02, atol=0)
    assert (bounds.keep(2).tolist(), bounds.fix(2).tolist()) == ([0, 1], [4, 3])


def test_diffusion_with_a_goal():
    problem = cr.problems.diffusion()
    bounds, indices = (
        cr.sobol_bounds(cr.sample(problem, 2000), range(70, 80)),
        cr.sobol_indices(problem, 2048, range(70, 80)),
    )
    assert_brackets(bounds, indices.total, indices.closed, 3 * indices.total_stderr, 3 * indices.closed_stderr)
    assert (bounds.total_upper[80:] == 0).all()
    assert (bounds.total_upper[:80] < 1.15 * bounds.total_lower[:80]).all()


def test_a_linear_model_has_equal_bounds_from_few_samples():
    matrix, variances = randn(4, 5), torch.arange(1.0, 6).double()
    bounds = cr.sobol_bounds(
        cr.sample(cr.Problem(lambda x: x @ matrix.T, cr.Gaussian(zeros(5), variances)), 6), [0, 2], [[0, 1], [4]]
    )
    shares = matrix[[0, 2]].square().sum(0) * variances
    for bound in (bounds.total_lower, bounds.total_upper, bounds.closed_lower, bounds.closed_upper):
        assert_close(bound, torch.stack([shares[:2].sum(), shares[4]]) / shares.sum())


def test_a_goal_that_is_a_function_equals_the_composed_model():
    prior = cr.Independent([D.Normal(0.0, 1.0), D.LogNormal(0.0, 0.3), D.Beta(2.0, 3.0)])

    def goal(y):
        return y[:, 0] * y[:, 1] + y[:, 2] ** 2

    inner, composed = cr.Problem(lambda x: x.cumsum(1), prior), cr.Problem(lambda x: goal(x.cumsum(1)), prior)
    bounds, indices = cr.sobol_bounds(cr.sample(inner, 4096, method="sobol"), goal), cr.sobol_indices(inner, goal=goal)
    assert_close(bounds.total_upper, cr.sobol_bounds(cr.sample(composed, 4096, method="sobol")).total_upper)
    assert_brackets(bounds, indices.total, indices.closed, 0.01)


def test_bootstrap_intervals_cover():
    covered = 0
    for seed in range(40):
        low, high = cr.sobol_bounds(cr.sample(ISHIGAMI, 400, seed)).intervals["total_upper"][:, 1]
        covered += bool(low <= 7.08 <= high)
        assert high - low < 5
    assert covered >= 34


def test_probes_stand_in_for_a_large_output():
    scales = torch.linspace(1, 2, 300).double()
    bounds = cr.sobol_bounds(cr.sample(cr.Problem(lambda x: x * scales, cr.Gaussian(zeros(300), 1)), 200))
    assert bounds.counts.vjps == 200 * 32
    assert_close(bounds.total_upper, scales.square() / scales.square().sum(), rtol=0.15, atol=0)


def test_correlated_inputs_are_refused():
    problem = affine()[0]
    for call in (lambda: cr.sobol_bounds(cr.sample(problem, 5)), lambda: cr.sobol_indices(problem)):
        with pytest.raises(ValueError, match="need independent inputs"):
            call()


def test_bounds_and_indices_match_their_closed_forms():
    sines = Sines(d=5, m=7, ridges=6)
    exact, indices = sines.sobol(), cr.sobol_indices(sines.problem, 8192)
    bounds = cr.sobol_bounds(cr.sample(sines.problem, 8192, method="sobol"))
    lower, upper = exact["total_lower"], exact["total_upper"]
    expected = {
        "total_lower": lower,
        "total_upper": upper,
        "closed_lower": lower.maximum(1 - upper.sum() + upper),
        "closed_upper": upper.minimum(1 - lower.sum() + lower),
    }
    assert_close({name: getattr(bounds, name) for name in expected}, expected, atol=0.004, rtol=0)
    assert_close((indices.total, indices.closed), (exact["total"], exact["closed"]), atol=0.004, rtol=0)
    assert (bounds.variance, bounds.certified) == (pytest.approx(sines.variance, rel=0.005), True)
    # For a large set, the other inputs' upper bounds give the tighter lower one.
    weakest = int(upper.argmin())
    most = cr.sobol_bounds(cr.sample(sines.problem, 8192, method="sobol"), groups=[set(range(5)) - {weakest}])
    assert float(most.closed_lower) == pytest.approx(float(1 - upper[weakest]), abs=0.004)


def test_the_lower_bound_is_unbiased_on_few_samples():
    sines = Sines(d=5, m=7, ridges=6)
    runs = [cr.sobol_bounds(cr.sample(sines.problem, 2000, seed, derivatives=6)) for seed in range(150)]
    found = torch.stack([bounds.total_lower.sum() for bounds in runs])
    expected = float(sines.sobol()["total_lower"].sum())
    assert float(found.mean()) == pytest.approx(expected, abs=3 * float(found.std()) / 150**0.5)


def test_upper_bounds_that_sum_to_less_than_one_are_reported():
    problem = cr.Problem(lambda x: x[:, 0] + x[:, 1] + 2 * x[:, 1].sign(), cr.Gaussian(zeros(2), 1.0))
    with pytest.warns(cr.ReliabilityWarning, match="sum to 0.2.*below 1"):
        bounds = cr.sobol_bounds(cr.sample(problem, 500))
    assert not bounds.certified
    assert (bounds.closed_lower > bounds.closed_upper + 0.5).all()


def test_lower_bounds_that_sum_to_more_than_one_are_reported():
    problem = cr.Problem(lambda x: x[:, 0] + x[:, 1] - 0.8 * x[:, 1].sign(), cr.Gaussian(zeros(2), 1.0))
    with pytest.warns(cr.ReliabilityWarning, match="above 1"):
        assert not cr.sobol_bounds(cr.sample(problem, 2000)).certified


def test_an_input_that_only_the_values_see_is_named_whatever_the_units():
    prior = cr.Gaussian([0.0, 0.0, 0.0, 0.0], [1e20, 1e-6, 1.0, 1.0], names=["modulus", "gap", "switch", "idle"])
    problem = cr.Problem(lambda x: torch.sin(2e-10 * x[:, 0]) + 1e3 * x[:, 1] + 0.3 * x[:, 2].sign(), prior)
    with pytest.warns(cr.ReliabilityWarning, match="depend on input 'switch', but"):
        assert cr.sobol_bounds(cr.sample(problem, 1000)).doubts == ("the gradients miss input 'switch'",)


def test_a_conserved_sum_has_no_indices():
    problem = cr.Problem(lambda x: x - x.mean(1, keepdim=True), cr.Gaussian(zeros(5), 1.0))
    total = torch.ones(5, dtype=torch.float64)
    for call in (lambda: cr.sobol_bounds(cr.sample(problem, 50), total), lambda: cr.sobol_indices(problem, 64, total)):
        with pytest.raises(ValueError, match="more than rounding"):
            call()
