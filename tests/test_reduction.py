import math
import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import affine, covariance, curved, exact_upper, gaussian, randn, smoothing, whitened_jacobians, zeros
from torch.testing import assert_close
from workloads import cumulative

import coupledrom as cr
from coupledrom.sampling.draw import run_at

METHODS = ("auto", "coupled", "sharp", "joint", "pca", "cca")


@given(d=st.integers(2, 12), m=st.integers(2, 12), r=st.integers(1, 12), s=st.integers(1, 12), seed=st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:.*swamps")
def test_affine_bounds_are_the_discarded_singular_values(d, m, r, s, seed):
    problem, matrix, cov = affine(d, m, seed)
    r, s = min(r, d), min(s, m)
    bounds = cr.reduce(cr.sample(problem, 30, seed), r, s, "coupled").bounds
    discarded = float(torch.linalg.svdvals(matrix @ torch.linalg.cholesky(cov))[min(r, s) :].square().sum())
    assert [bounds.lower, bounds.sharp, bounds.upper] == pytest.approx([discarded] * 3, rel=1e-8, abs=1e-20)


def test_a_tiny_bound_is_not_lost_to_cancellation():
    scales = torch.tensor([1.0, 1.0, 1e-9]).double()
    bounds = cr.reduce(
        cr.sample(cr.Problem(lambda x: x * scales, cr.Gaussian(zeros(3), 1)), 20), 2, 2, "coupled"
    ).bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((1e-18, 1e-18), rel=1e-6, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_match_brute_force_and_hold(method):
    problem = cr.Problem(curved, gaussian(6))
    samples = cr.sample(problem, 3000)
    red = cr.reduce(samples, 2, 3, method)
    U, V, bounds, held = red.U, red.V, red.bounds, samples[red.holdout]
    J = whitened_jacobians(problem, held.x)
    assert_close(U.T @ U, torch.eye(2).double())
    assert_close(V.T @ V, torch.eye(3).double())
    assert bounds.upper == pytest.approx(exact_upper(J, red))
    beyond = float(held.y.var(0).sum() - (held.y @ V).var(0).sum())
    assert bounds.output_part == pytest.approx(beyond)
    assert bounds.input_part == pytest.approx(float((V.T @ J - V.T @ J @ U @ U.T).square().sum() / len(J)))
    assert bounds.raw_sharp == pytest.approx(bounds.input_part + bounds.output_part)
    assert bounds.sharp == pytest.approx(bounds.raw_sharp, abs=3 * bounds.sharp_stderr)
    lost = (J - V @ V.T @ J @ U @ U.T).flatten(1)
    assert bounds.raw_lower == pytest.approx(float((lost @ lost.T).fill_diagonal_(0).sum()) / (len(J) * (len(J) - 1)))
    assert bounds.lower == pytest.approx(exact_upper(J.mean(0)[None], red), rel=0.02)
    for r, s in ((1, 1), (1, 3), (2, 2)):
        inside = V[:, :s].T @ J
        part = float((inside - inside @ U[:, :r] @ U[:, :r].T).square().sum() / len(J))
        assert red.rank_bounds[r - 1, s - 1] == pytest.approx(
            part + held.y.var(0).sum() - (held.y @ V[:, :s]).var(0).sum()
        )
    error = cr.optimal_error(problem, red, 4000)
    assert bounds.lower - 3 * bounds.lower_stderr <= error.value + 3 * error.stderr
    assert error.value - 3 * error.stderr <= bounds.sharp + 3 * bounds.sharp_stderr
    assert_close(red.reduced_jacobians(samples, red.holdout), V.T @ J @ U)

    J = whitened_jacobians(problem, samples.x[~torch.isin(torch.arange(3000), red.holdout)])
    assert_close(red.input_spectrum, torch.linalg.eigvalsh((J.mT @ V @ V.T @ J).mean(0)).flip(0))
    assert_close(red.output_spectrum, torch.linalg.eigvalsh((J @ U @ U.T @ J.mT).mean(0)).flip(0))


@pytest.mark.parametrize("method", ["coupled", "sharp"])
def test_the_history_falls_to_the_bound(method):
    red = cr.reduce(cr.sample(cr.Problem(curved, gaussian(6)), 300), 1, 2, method, holdout=0, sweep_tol=1e-12)
    assert red.converged
    assert len(red.history) > 1
    assert (red.history.diff() <= 1e-12).all()
    bounds = red.bounds
    assert float(red.history[-1]) == pytest.approx(
        bounds.upper if method == "coupled" else bounds.input_part + bounds.output_part
    )


def test_standard_errors_match_the_spread_over_seeds():
    problem = cr.Problem(curved, gaussian(6))
    goals = {"input_goal": [0, 1], "output_goal": [0, 1, 2], "holdout": 0}
    runs = [cr.reduce(cr.sample(problem, 300, seed), **goals).bounds for seed in range(40)]
    for name in ("lower", "upper", "variance"):
        stated = np.mean([getattr(bounds, f"{name}_stderr") for bounds in runs])
        assert 0.6 < np.std([getattr(bounds, name) for bounds in runs]) / stated < 1.5


@pytest.mark.filterwarnings("ignore:The gradients are heavy")
@pytest.mark.parametrize(
    ("beta", "expected", "rel"), [(1, (52.2, 1.015, 1.013, 1.014), 0.001), (10, (74, 3.8, 1.6, 1.8), 0.06)]
)
def test_diffusion_references(beta, expected, rel):
    problem = cr.problems.diffusion(beta)
    red = cr.reduce(cr.sample(problem, 10_000), 10, 10, "coupled", holdout=0, strategy="core")
    bounds, error = red.bounds, cr.optimal_error(problem, red, 10_000)
    assert red.counts.vjps + red.counts.jvps < 40 * 10_000
    assert bounds.variance == pytest.approx(expected[0], rel=0.02)
    assert (bounds.upper, bounds.lower) == pytest.approx(expected[1:3], rel=rel)
    assert error.value == pytest.approx(expected[3], rel=max(rel, 0.01))
    assert bounds.lower - 3 * error.stderr <= error.value <= bounds.upper + 3 * error.stderr


def test_goals_respect_causality():
    samples = cr.sample(cr.problems.diffusion(), 100)
    assert cr.reduce(samples, s=10, input_goal=range(20, 30)).V[:20].abs().max() < 1e-8
    assert cr.reduce(samples, r=10, output_goal=range(70, 80)).U[80:].abs().max() < 1e-8


def test_an_input_goal_is_a_quantity_of_the_physical_input():
    problem, matrix, cov = affine()
    samples, goal = cr.sample(problem, 200), randn(12, 2)
    red = cr.reduce(samples, s=9, input_goal=goal)
    centred = (samples.x - problem.prior.mean) @ goal
    assert_close(red.encode(samples.x) @ torch.linalg.lstsq(red.encode(samples.x), centred).solution, centred)
    assert_close(cr.reduce(samples, s=1, input_goal=goal[:, 0]).U, red.U[:, :1])
    given_goal = cov - cov @ goal @ torch.linalg.solve(goal.T @ cov @ goal, goal.T @ cov)
    assert red.bounds.upper == pytest.approx(float((matrix @ given_goal @ matrix.T).trace()))


def test_burgers_is_heavy_tailed_and_the_default_still_finds_good_bases():
    problem = cr.problems.burgers()
    samples = cr.sample(problem, 512)
    with pytest.warns(cr.ReliabilityWarning, match="heavy-tailed"):
        red = cr.reduce(samples, 10, 10)
    assert red.bounds.variance == pytest.approx(94, rel=0.08)
    assert math.sqrt(cr.optimal_error(problem, red).value / red.bounds.variance) <= 0.30


@pytest.mark.parametrize("tol", [0.5, 0.2, 0.05])
@pytest.mark.filterwarnings("ignore:.*swamps")
def test_tol_gives_the_smallest_ranks(tol):
    problem, matrix, cov = affine(30, 25)
    red = cr.reduce(cr.sample(problem, 2000), tol=tol, method="coupled")
    squares = torch.linalg.svdvals(matrix @ torch.linalg.cholesky(cov)).square()
    needed = int((squares.flip(0).cumsum(0) > tol**2 * red.bounds.variance).sum())
    assert (red.r, red.s) == (needed, needed)
    assert red.bounds.relative("sharp") <= tol


def test_tol_with_a_fixed_rank_or_a_goal():
    samples = cr.sample(affine()[0], 300)
    with pytest.warns(cr.ReliabilityWarning, match="was not reached"):
        assert cr.reduce(samples, r=1, tol=0.01).r == 1
    assert cr.reduce(samples, output_goal=[0, 1], tol=1e-6).r == 2
    assert cr.reduce(samples, input_goal=[0, 1, 2], tol=1e-6).s == 3


@pytest.mark.parametrize("form", ["weights", "dense", "scipy", "torch"])
def test_output_norm(form):
    problem, matrix, cov = affine()
    mass = torch.diag(torch.arange(1.0, 10).double()) if form == "weights" else covariance(9, 4)
    setting = {
        "weights": mass.diagonal(),
        "dense": mass,
        "scipy": sp.csr_array(mass.numpy()),
        "torch": mass.to_sparse(),
    }[form]
    red = cr.reduce(cr.sample(problem, 50), 3, 3, "coupled", output_norm=setting)
    singular = torch.linalg.svdvals(torch.linalg.cholesky(mass).T @ matrix @ torch.linalg.cholesky(cov))
    assert red.bounds.upper == pytest.approx(float(singular[3:].square().sum()))
    assert_close(red.V.T @ mass @ red.V, torch.eye(3).double())
    error = cr.optimal_error(problem, red, 4000)
    assert error.value == pytest.approx(red.bounds.upper, abs=4 * error.stderr)


def test_darcy_bounds_settle_under_the_mass_matrix():
    coefficients, relative = randn(24, 32, 32).numpy(), []
    for n in (8, 16, 32):  # The same fields, on finer grids.
        problem, z = cr.problems.darcy(n), scipy.fft.idctn(coefficients[:, :n, :n], axes=(1, 2), norm="ortho")
        samples = run_at(problem, problem.prior.unwhiten(torch.from_numpy(z).flatten(1)))
        bounds = cr.reduce(samples, 5, 5, "coupled", 0, output_norm=cr.problems.darcy_mass_matrix(n)).bounds
        relative.append(bounds.relative("upper"))
    first, second = np.abs(np.diff(relative))
    assert second < min(0.7 * first, 0.07 * relative[-1])


def test_a_swamping_column_is_named_and_can_be_standardised():
    scales = torch.tensor([1.0, 1e4, 1.0]).double()
    samples = cr.sample(cr.Problem(lambda x: x * scales, cr.Gaussian(zeros(3), 1), ["a", "p", "c"]), 200)
    with pytest.warns(cr.ReliabilityWarning, match="'p' has 100.0% of the variance"):
        cr.reduce(samples, 2, 2)
    assert cr.reduce(samples, 2, 2, output_norm="standardize").bounds.variance == pytest.approx(3)


def test_the_raw_form_uses_the_extreme_eigenvalues():
    problem, matrix, cov = affine()
    red = cr.reduce(cr.sample(problem, 400), 3, 3, "coupled", whiten=False)
    discarded, extremes = float(torch.linalg.svdvals(matrix)[3:].square().sum()), torch.linalg.eigvalsh(cov).tolist()
    assert (red.bounds.lower, red.bounds.upper) == pytest.approx((extremes[0] * discarded, extremes[-1] * discarded))
    rest = cov - cov @ red.U @ torch.linalg.solve(red.U.T @ cov @ red.U, red.U.T @ cov)
    kept = red.V.T @ matrix
    expected = float((matrix @ cov @ matrix.T).trace() - (kept @ (cov - rest) @ kept.T).trace())
    error = cr.optimal_error(problem, red, 4000)
    assert error.value == pytest.approx(expected, abs=4 * error.stderr)


@pytest.mark.parametrize("gaussianize", [False, True])
def test_uniform_priors(gaussianize):
    problem = cr.Problem(curved, cr.Uniform(zeros(6) - 2, 2.0, gaussianize))
    red = cr.reduce(cr.sample(problem, 1000), 2, 3)
    assert (red.bounds.certified, red.bounds.lower > 0) == (gaussianize, gaussianize)
    assert red.bounds.lower < cr.optimal_error(problem, red, 1000).value < red.bounds.upper


def test_fields_and_a_singular_prior():
    factor = randn(12, 3)
    problem = cr.Problem(lambda x: torch.stack([x, 2 * x], 1), cr.Gaussian(zeros(3, 4), factor @ factor.T))
    samples = cr.sample(problem, 40)
    red = cr.reduce(samples, 5, 5)
    assert (samples.x.shape, samples.y.shape) == ((40, 3, 4), (40, 2, 3, 4))
    assert red.bounds.relative("upper") < 1e-7
    assert red.encode(samples.x.numpy()).shape == (40, 5)
    assert abs(cr.optimal_error(problem, red, 100).value) < 1e-12


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_same_seed_same_result_in_any_mode_and_global_state_is_kept(mode):
    def run():
        problem = cr.Problem(smoothing, cr.Gaussian(zeros(60), 1))
        red = cr.reduce(cr.sample(problem, 40, 3), 3, 3, seed=2, strategy="core")
        return red, cr.optimal_error(problem, red, 50)

    expected, expected_error = run()
    state, filters = torch.get_rng_state(), list(warnings.filters)
    with mode():
        found, error = run()
    assert torch.equal(found.U, expected.U)
    assert (found.bounds, error) == (expected.bounds, expected_error)
    assert torch.equal(torch.get_rng_state(), state)
    assert warnings.filters == filters


def test_save_and_load(tmp_path):
    samples = cr.sample(cr.Problem(curved, cr.Uniform(zeros(6), 1.0, gaussianize=True)), 50)
    red = cr.reduce(samples, 2, 3, output_norm=sp.csr_array(covariance(8).numpy()))
    red.save(tmp_path / "r.safetensors")
    again = cr.Reduction.load(tmp_path / "r.safetensors")
    assert (again.bounds, again.counts, again.method) == (red.bounds, red.counts, red.method)
    assert torch.equal(again.encode(samples.x), red.encode(samples.x))
    assert torch.equal(again.project(samples.y), red.project(samples.y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give the input rank"),
        ({"r": 13, "s": 2}, "between 1 and 12"),
        ({"r": 2, "s": 0}, "between 1 and 9"),
        ({"r": 2, "s": 2, "tol": 0.1}, "both are fixed"),
        ({"tol": -1}, "above zero"),
        ({"r": 2, "s": 2, "method": "svd"}, "'coupled'"),
        ({"r": 2, "s": 2, "holdout": 1}, "holdout is a share"),
        ({"r": 2, "s": 2, "holdout": 0.99}, "too few"),
        ({"s": 2, "input_goal": [12]}, "indices run from 0 to 11"),
        ({"s": 2, "input_goal": []}, "empty"),
        ({"s": 2, "r": 3, "input_goal": [0]}, "fixes r=1"),
        ({"r": 2, "output_goal": randn(3, 9)}, "9 rows"),
        ({"r": 2, "s": 2, "output_norm": -torch.ones(9)}, "positive definite"),
        ({"r": 2, "s": 2, "max_memory": "lots"}, "2GB"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cr.reduce(cr.sample(affine()[0], 20), **arguments)


@pytest.mark.parametrize("method", METHODS)
def test_the_held_out_rows_choose_nothing(method):
    prior = gaussian(6)
    x = prior.sample(200)
    y, J = curved(x), whitened_jacobians(cr.Problem(curved, cr.Gaussian(zeros(6), 1)), x)
    first = cr.reduce(cr.Samples(x, y, J, prior), 2, 3, method)
    x[first.holdout] = prior.sample(40, 1)
    y, J = curved(x), whitened_jacobians(cr.Problem(curved, cr.Gaussian(zeros(6), 1)), x)
    second = cr.reduce(cr.Samples(x, y, J, prior), 2, 3, method)
    assert second.method == first.method
    assert_close(second.V, first.V)


def test_auto_takes_coupled_bases_where_few_values_mislead():
    problem = cr.Problem(smoothing, cr.Gaussian(zeros(60), 1))
    assert [cr.reduce(cr.sample(problem, 25, seed), 12, 12).method for seed in range(4)] == ["coupled"] * 4


@pytest.mark.parametrize(("asked", "strategy"), [("auto", "probes"), ("core", "core")])
def test_no_result_depends_on_earlier_calls(asked, strategy):
    def results(samples):
        red = cr.reduce(samples, 3, 3, strategy=asked)
        return red, cr.sobol_bounds(samples).total_upper, cr.place_sensors(samples, 2, 0.1, method="diagonal").indices

    problem = cumulative(300)
    fresh, used = cr.sample(problem, 12), cr.sample(problem, 12)
    cr.place_sensors(used, 2, 0.1)
    cr.reduce(used, 5, 2, strategy="dense")
    (first, *expected), (second, *found) = results(fresh), results(used)
    assert (first.strategy, second.strategy) == (strategy, strategy)
    assert (second.bounds.lower, second.bounds.upper) == pytest.approx((first.bounds.lower, first.bounds.upper))
    assert_close(found, expected)
