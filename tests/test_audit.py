"""The stated error against fresh draws: the guard, the audit, the limit from fit, and the error bars."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file
from support import ROOT, curved, fixture_problem, gaussian, quick, randn, zeros
from torch import nn
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.reduction.split import deal
from coupledrom.sampling.repeats import first_occurrences
from coupledrom.surrogate import auditing, guard


def three_sines(x):
    return (torch.sin(2 * x[:, 0]) * x[:, 1] + torch.cos(2 * x[:, 2]) * x[:, 0])[:, None]


@pytest.fixture(scope="module")
def sines():
    """A surrogate whose error sits in a few far draws, and 40,000 fresh runs."""
    problem = cr.Problem(three_sines, cr.Gaussian(zeros(3), 1.0))
    samples = cr.sample(problem, 120)
    surrogate = quick(samples, cr.reduce(samples, 3, 1), network="polynomial", steps=250)
    return problem, surrogate, cr.sample(problem, 40_000, 9)


def test_no_draw_explodes_and_the_limit_from_fit_holds(sines):
    _, surrogate, fresh = sines
    assert surrogate(fresh.x).abs().max() < 2 * fresh.y.abs().max()
    assert surrogate(1e3 * fresh.x).abs().max() < 4 * fresh.y.abs().max()
    assert surrogate.relative_error(fresh) < surrogate.report.error_upper < 0.8


@pytest.mark.parametrize("gaussianize", [False, True])
@pytest.mark.slow_for("False")
def test_the_faces_and_corners_of_a_box(gaussianize):
    problem = cr.Problem(lambda x: x.sum(1) + x[:, 0] * x[:, 1], cr.Uniform(zeros(3), 1.0, gaussianize))
    samples = cr.sample(problem, 150)
    surrogate, x = quick(samples, cr.reduce(samples, 3, 1)), torch.tensor([*itertools.product((0, 0.5, 1), repeat=3)])
    # The outputs range from 0 to 4.
    assert (surrogate(x) - problem.evaluate(x)).abs().max() < 0.8


@given(seed=st.integers(0, 99), limit=st.floats(0.1, 10))
def test_the_guard_is_smooth_and_changes_nothing_inside(seed, limit):
    direction, limit = randn(1, 4, seed=seed), torch.tensor(limit, dtype=torch.float64)
    at_limit = direction / direction.norm() * limit
    assert_close(guard.limit_norm(0.99 * at_limit, limit), 0.99 * at_limit)
    assert guard.limit_norm(1e6 * at_limit, limit).norm() <= 1.2501 * limit
    for function in (lambda v: guard.limit_norm(v, limit), lambda v: guard.limit_entries(v, at_limit[0].abs())):
        assert_close(*(torch.func.jacrev(function)(at_limit * (1 + step)) for step in (-1e-9, 1e-9)), atol=1e-6, rtol=0)


def test_the_guard_tightens_only_where_the_members_disagree():
    truth, one = randn(1, 2000, 2) ** 3, torch.tensor(1.0, dtype=torch.float64)
    assert guard.choose_limit(truth + 0.01 * randn(2, 2000, 2, seed=1), 100 * one, 3 * one) == 100
    assert guard.choose_limit(truth * randn(2, 2000, 2, seed=1), 100 * one, 3 * one) == pytest.approx(3.9)


def test_a_network_of_ones_own_that_explodes_is_not_called_good(sines):
    class Explosive(nn.Linear):
        def forward(self, features):
            return super().forward(features) + 1e3 * (features.norm(dim=1, keepdim=True) - 3.2).relu()

    problem = sines[0]
    samples = cr.sample(cr.Problem(lambda x: x.sum(1) + 0.1 * three_sines(x)[:, 0], problem.prior), 30, 2)
    surrogate = quick(samples, cr.reduce(samples, 3, 1), network=Explosive(3, 1), steps=5)
    assert surrogate.report.error < 0.2
    assert surrogate.report.error_upper > 1
    assert "may be no better than predicting the mean" in surrogate.report.advice


def test_audits_are_unbiased_and_their_limits_cover(sines, monkeypatch):
    monkeypatch.setattr(auditing, "POOL", 3000)
    problem, surrogate, fresh = sines
    surrogate, truth = copy.deepcopy(surrogate), surrogate.relative_error(fresh)
    reports = [cr.audit(surrogate, problem, 100, seed) for seed in range(40)]
    ratios = np.array([report.error for report in reports]) / truth
    assert np.mean(ratios**2) == pytest.approx(1, abs=3 * np.std(ratios**2) / 40**0.5 + 0.03)
    assert np.mean((ratios > 1 / 1.5) & (ratios < 1.5)) >= 0.9
    uppers = np.array([report.error_upper for report in reports]) / truth
    assert np.mean(uppers >= 1) >= 0.9
    assert np.median(uppers) < 2
    assert 0.5 < np.std(ratios) * truth / np.mean([report.error_stderr for report in reports]) < 1.4


def test_rows_are_picked_as_often_as_their_chances_say():
    u, stream, picked = torch.cat([randn(38).square(), torch.tensor([1e9, 30.0])]), np.random.default_rng(0), zeros(40)
    for _ in range(2000):
        rows, chances = auditing.aimed_rows(auditing.EVEN_SHARE + u, 8, stream)
        assert len(rows.unique()) == 8
        picked[rows] += 1 / chances / 2000
    assert_close(picked, torch.ones_like(picked), atol=0.3, rtol=0)
    assert picked.mean() == pytest.approx(1, abs=0.02)


def test_an_audit_becomes_the_report_and_is_saved(trained, tmp_path):
    problem, samples, _, surrogate = trained
    surrogate, fresh = copy.deepcopy(surrogate), cr.sample(problem, 20_000, 3)
    report = cr.audit(surrogate, problem, 400, seed=0)
    assert report is surrogate.report
    assert (report.method, report.n, report.counts.values) == ("audit", 400, trained[3].report.counts.values + 400)
    assert "by an audit of 400 runs" in report.advice
    errors = surrogate(fresh.x) - fresh.y
    assert_close(report.output_errors, errors.square().mean(0).sqrt() / fresh.y.std(0), rtol=0.3, atol=0)
    assert float((errors.norm(dim=1) <= surrogate.radius(0.8)).double().mean()) == pytest.approx(0.8, abs=0.07)
    surrogate.save(tmp_path / "s.safetensors")
    again = cr.load(tmp_path / "s.safetensors")
    assert again.report == report
    assert_close(again.report.output_errors, report.output_errors)
    assert_close(again.error_bar(samples.x), surrogate.error_bar(samples.x))


def test_an_audit_uses_the_store_and_executors_and_counts_what_the_model_saw(trained, tmp_path):
    seen = []
    problem = cr.Problem(cr.SolverModel(lambda x: seen.append(x) or curved(torch.tensor(x)[None])[0]), trained[0].prior)
    before = trained[3].report.counts.values
    with ThreadPoolExecutor(2) as executor:
        first = cr.audit(copy.deepcopy(trained[3]), problem, 20, 0, store=tmp_path, executor=executor)
    assert first.counts.values - before == len(seen) == 20
    assert torch.cdist(torch.tensor(np.array(seen)), trained[1].x).min() > 0
    with pytest.warns(cr.ReliabilityWarning, match="code or constants"):  # The list of calls has grown.
        second = cr.audit(copy.deepcopy(trained[3]), problem, 20, 0, store=tmp_path)
    assert second.error == first.error
    assert second.counts.values - before <= 4


def test_an_audit_says_when_runs_fail_or_the_surrogate_is_useless(trained):
    surrogate, prior = copy.deepcopy(trained[3]), trained[0].prior
    with pytest.warns(cr.ReliabilityWarning, match="failed on"):
        report = cr.audit(surrogate, cr.Problem(lambda x: torch.where(x[:, :1] > 1, torch.nan, curved(x)), prior))
    assert 50 < report.n < 100
    assert report.error < 0.2
    with pytest.warns(cr.ReliabilityWarning, match="no better than predicting the mean"):
        assert cr.audit(surrogate, cr.Problem(lambda x: -curved(x), prior)).error == pytest.approx(2, rel=0.15)
    for problem, message in (
        (cr.Problem(torch.sin, prior), "6 outputs"),
        (cr.Problem(torch.sin, gaussian(3)), "3 inputs"),
        (curved, "takes a Problem"),
    ):
        with pytest.raises(ValueError, match=message):
            cr.audit(surrogate, problem)


@pytest.mark.filterwarnings("ignore:The surrogate is no better")
def test_a_surrogate_of_the_first_release_can_be_audited():
    surrogate, problem = cr.load(ROOT / "tests/fixtures/0.1.0/surrogate.safetensors"), fixture_problem()
    expected, fresh = load_file(ROOT / "tests/fixtures/0.1.0/expected.safetensors"), cr.sample(problem, 20_000, 3)
    with pytest.raises(ValueError, match="Audit it"):
        surrogate.error_bar(fresh.x)
    assert cr.audit(surrogate, problem, 400).error == pytest.approx(surrogate.relative_error(fresh), rel=0.15)
    assert_close(surrogate(expected["surrogate.x"]), expected["surrogate.y"], atol=1e-5, rtol=0)
    errors = surrogate.norm.squared(surrogate(fresh.x) - fresh.y).sqrt()
    assert float((errors <= surrogate.error_bar(fresh.x)).double().mean()) == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("source", ["audit", "calibrate"])
def test_error_bars_cover_even_where_they_are_widest(sines, source, monkeypatch):
    monkeypatch.setattr(auditing, "POOL", 3000)
    problem, surrogate, fresh = sines
    surrogate, x, overall, widest = copy.deepcopy(surrogate), fresh.x[:3000], [], []
    errors = (surrogate(x) - fresh.y[:3000]).norm(dim=1)
    for seed in range(20, 40):
        if source == "audit":
            cr.audit(surrogate, problem, 100, seed)
        else:
            surrogate.calibrate(cr.sample(problem, 100, seed))
        bars = surrogate.error_bar(x)
        overall.append(float((errors <= bars).double().mean()))
        widest.append(float((errors <= bars)[bars.topk(300).indices].double().mean()))
    assert 0.87 < np.mean(overall) < 0.93
    assert np.mean(widest) > 0.75
    assert errors[bars.topk(300).indices].mean() > 3 * errors.mean()
    assert surrogate.error_bar(x[0].tolist()).shape == ()
    with pytest.raises(ValueError, match="at least 499 held-out runs"):
        surrogate.error_bar(x, 0.999)


def test_few_rows_are_said_to_be_few_and_fit_runs_no_model():
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 30)
    reduction = cr.reduce(samples, 3, 4)
    report = quick(samples, reduction, steps=60).report
    assert "too few runs" in report.advice
    assert (report.method, report.n, samples.counts) == ("validation", 6, reduction.counts)


def test_few_stored_runs_are_cross_validated_and_repeats_do_not_leak():
    problem = cr.Problem(lambda x: torch.sin(0.4 * x @ randn(8, 4)), cr.Gaussian(zeros(8), 1.0))
    x = problem.prior.sample(60)
    x = torch.cat([x, x.float().double(), x[:20].round(decimals=6)])
    samples = cr.Samples(x, problem.evaluate(x), prior=problem.prior)
    reduction = cr.reduce(samples, 8, 4)
    assert set((reduction.holdout % 60).tolist()).isdisjoint(
        {row % 60 for row in range(140) if row not in reduction.holdout}
    )
    surrogate = quick(samples, reduction, steps=60)
    assert (surrogate.report.method, surrogate.report.n) == ("cross-validation", 60)
    assert surrogate.report.error == pytest.approx(surrogate.relative_error(cr.sample(problem, 2000, 5)), rel=0.2)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=40))
def test_repeats_share_a_fold(labels):
    x = randn(10, 3)[labels]
    first = first_occurrences(x)
    assert first.tolist() == [labels.index(label) for label in labels]
    assert torch.equal(deal(first, 4), deal(first, 4)[first])
    assert len(deal(first, 4).unique()) == min(4, len(set(labels)))


@pytest.mark.slow
def test_an_output_that_is_far_worse_than_the_rest_is_named_with_its_remedy():
    def model(x):
        return torch.cat([x[:, :2], 1e-3 * torch.sin(x[:, 2:])], 1)

    problem = cr.Problem(model, cr.Gaussian(zeros(3), 1.0), ["water", "salt", "radical"])
    samples = cr.sample(problem, 100)
    with pytest.warns(cr.ReliabilityWarning, match="for output 'radical'.*output_norm='standardize'"):
        report = quick(samples, cr.reduce(samples, 2, 2), steps=20).report
    assert report.error < 0.01
    assert report.output_errors.tolist() == pytest.approx([0, 0, 1], abs=0.25)
    assert "'radical'" in report.advice
    cured = quick(samples, cr.reduce(samples, 3, 3, output_norm="standardize"), steps=250).report
    assert cured.output_errors.max() < 0.2
