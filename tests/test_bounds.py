"""The bounds against closed forms, and against models that break their assumptions."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sines import Sines, coverage
from support import affine, covariance, randn, zeros

import coupledrom as cr
from coupledrom.reduction import mean_square

EXACT = ("dense", "core", "streaming")
STRATEGIES = ("probes", *EXACT)


def standard(model, d, names=None):
    return cr.Problem(model, cr.Gaussian(zeros(d), 1.0, names))


def reduced_with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reduction = cr.reduce(*arguments, **options)
    return reduction, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_bound_matches_its_closed_form(strategy):
    sines = Sines(20, 120, 30, 0.85)
    reduction = cr.reduce(cr.sample(sines.problem, 4000), 3, 4, "coupled", 0.8, strategy=strategy)
    exact, bounds, error = (
        sines.bounds(reduction.U, reduction.V),
        reduction.bounds,
        cr.optimal_error(sines.problem, reduction),
    )
    for name in ("lower", "sharp", "upper", "variance"):
        stderr = getattr(bounds, f"{name}_stderr")
        assert getattr(bounds, name) == pytest.approx(exact[name], abs=3 * stderr)
        assert stderr < 0.03 * exact[name]
    assert error.value == pytest.approx(exact["error"], abs=3 * error.stderr)
    assert bounds.certified


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.slow_for("streaming", "core")
def test_intervals_cover_the_closed_forms(strategy):
    results = coverage(Sines(10, 90, 24, 0.85), range(60), n=150, r=3, s=3, strategy=strategy)
    for name, (covered, ratio, stderr) in results.items():
        assert covered >= 0.88, name
        assert ratio == pytest.approx(1, abs=3 * stderr / 60**0.5), name


def test_standard_errors_count_the_noise_of_the_probes():
    matrix = randn(300, 40) / (1 + torch.arange(40)) ** 0.8
    problem, scores = standard(lambda x: x @ matrix.T, 40), []
    for seed in range(40):
        red = cr.reduce(cr.sample(problem, 40, seed), 5, 5, "coupled", seed=seed, strategy="core")
        exact, bounds = float(matrix.square().sum() - (red.V.T @ matrix @ red.U).square().sum()), red.bounds
        scores.append(
            [(bounds.raw_lower - exact) / bounds.lower_stderr, (bounds.raw_upper - exact) / bounds.upper_stderr]
        )
    assert (np.std(scores, 0) > 0.4).all()
    assert (np.std(scores, 0) < 1.25).all()


@given(n=st.integers(8, 40), folds=st.integers(4, 8), groups=st.integers(1, 2), seed=st.integers(0, 99))
def test_the_mean_square_leaves_out_each_samples_own_square(n, folds, groups, seed):
    a, cells = randn(n, 5, seed=seed), mean_square.Cells(n, folds, groups)

    def brute_force(kept):
        parts = [a[kept & (cells.group == group)] for group in range(groups)]
        return sum((part @ part.T).fill_diagonal_(0).sum() / (len(part) * (len(part) - 1)) for part in parts)

    expected = [brute_force(torch.arange(n) % folds != fold) for fold in range(-1, folds)]
    torch.testing.assert_close(mean_square.replicates(cells, cells.sums(a), a.square().sum(1)), torch.stack(expected))


def test_a_crossing_within_noise_is_ordered_and_the_measured_value_kept():
    problem, matrix, cov = affine()
    samples = cr.sample(problem, 100)
    red = cr.reduce(samples, 3, 3, "coupled")
    held = samples.y[red.holdout]
    exact = float(torch.linalg.svdvals(matrix @ torch.linalg.cholesky(cov))[3:].square().sum())
    assert red.bounds.raw_sharp == pytest.approx(float(held.var(0).sum() - (held @ red.V).var(0).sum()))
    assert red.bounds.raw_sharp != pytest.approx(exact, rel=0.01)
    assert (red.bounds.sharp, red.bounds.certified) == (pytest.approx(exact), True)


@pytest.mark.parametrize("holdout", [0.2, 0])
@pytest.mark.parametrize(("scale", "finding"), [(0.75, "vary more"), (1.3, "vary less")])
def test_a_significant_crossing_stays_as_measured(scale, finding, holdout):
    x, matrix = randn(3000, 6), torch.diag(0.6 ** torch.arange(6.0)).double()
    samples = cr.Samples(x, x @ matrix, (scale * matrix).expand(3000, 6, 6), cr.Gaussian(zeros(6), 1.0))
    red, said = reduced_with_warnings(samples, 2, 2, "coupled", holdout)
    bounds, exact = red.bounds, float(matrix[2:].square().sum())
    assert finding in said
    assert not bounds.certified
    assert finding in str(bounds)
    assert bounds.sharp == pytest.approx(exact, abs=3 * bounds.sharp_stderr)
    assert (bounds.lower, bounds.upper) == pytest.approx((scale**2 * exact,) * 2)


@pytest.mark.parametrize("strategy", EXACT)
@pytest.mark.parametrize(
    ("jumping", "s", "finding"), [(0, 3, "allow: their variance"), (2, 3, "along column 2 of V"), (2, 2, "outside V")]
)
def test_a_jump_is_noticed_in_any_part_of_the_output(jumping, s, finding, strategy):
    # The middle output has gradient energy to spare, which hides a small jump in the total.
    scales = torch.tensor([3.0, 1.0, 0.2]).double()

    def model(x):
        y = torch.stack([x[:, 0], torch.sin(2 * x[:, 1]), x[:, 2]], 1)
        y[:, jumping] += x[:, jumping].sign()
        return y * scales

    red, said = reduced_with_warnings(cr.sample(standard(model, 3), 1000), 3, s, "coupled", strategy=strategy)
    assert finding in said
    assert not red.bounds.certified


@pytest.mark.parametrize(
    "effect", [lambda x: x[:, 2].sign(), lambda x: (x[:, 2].abs() > 0.7).double(), lambda x: x[:, 0] * x[:, 2].sign()]
)
@pytest.mark.parametrize("cov", [1.0, covariance(5)], ids=["independent", "correlated"])
@pytest.mark.parametrize("s", [1, 2])
def test_an_input_that_only_the_values_see_is_named(effect, cov, s):
    def model(x):
        return torch.stack([3 * torch.sin(x[:, 1]), x[:, 0] + 0.2 * effect(x)], 1)

    red, said = reduced_with_warnings(
        cr.sample(cr.Problem(model, cr.Gaussian(zeros(5), cov, list("abcde"))), 1500), 2, s
    )
    assert "depend on input 'c', but" in said
    assert not red.bounds.certified


@pytest.mark.parametrize("n", [10, 20, 60, 300])
@pytest.mark.filterwarnings("ignore:The gradients are heavy", "ignore:.*swamps")
@pytest.mark.slow_for("20", "300")
def test_sound_models_raise_no_alarm(n):
    priors = (
        cr.Gaussian(zeros(6), covariance(6)),
        cr.Uniform(zeros(6) - 2, 2.0),
        cr.Independent([stats.lognorm(0.5)] * 6, gaussianize=True),
    )
    models = (lambda x: x[:, :3] @ randn(3, 4), lambda x: torch.sin(x[:, :3]) * x[:, 3:4], lambda x: x[:, :2].abs())
    for seed, prior, model in ((seed, prior, model) for seed in range(8) for prior in priors for model in models):
        samples = cr.sample(cr.Problem(model, prior), n, seed)
        assert cr.reduce(samples, 2, 1, holdout=0.2 * (seed > 1)).bounds.doubts == ()
        assert not prior.independent or cr.sobol_bounds(samples).doubts == ()


def test_failed_runs_clear_certified(tmp_path):
    problem = standard(lambda x: torch.where(x[:, :1] < 2, x, torch.nan), 2)
    with pytest.warns(cr.ReliabilityWarning, match="The model failed"):
        live = cr.sample(problem, 200, store=tmp_path)
    assert not cr.reduce(live, 1, 1).bounds.certified
    with pytest.warns(cr.ReliabilityWarning, match="The model failed"):
        stored = cr.Samples.load(tmp_path, problem.prior)
    assert stored.failed == live.failed
    for samples in (live, stored):
        assert "runs failed" in str(cr.reduce(samples, 1, 1).bounds)
        assert not cr.sobol_bounds(samples).certified


def test_the_summary_is_plain():
    problem, matrix, cov = affine()
    bounds = cr.reduce(cr.sample(problem, 100), 3, 3, "coupled").bounds
    error = (
        float(torch.linalg.svdvals(matrix @ torch.linalg.cholesky(cov))[3:].square().sum()) / bounds.variance
    ) ** 0.5
    assert str(bounds).startswith(f"The best surrogate on these bases would have an error of about {error:.0%}")
