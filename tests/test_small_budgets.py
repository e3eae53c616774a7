from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import coupledrom as cr
from coupledrom.kernels.choice import greedy_rows
from coupledrom.kernels.likelihood import first_kernel
from coupledrom.kernels.regression import Regression
from coupledrom.learning.planning import Goals, Waves
from coupledrom.surrogate.families.kernel import ValueKernel

PRIOR = cr.Uniform([0.0] * 4, 1.0)
QUICK = {"network": "kernel", "progress": False}


def bump(x):
    return (2 * x[:, 0] * x[:, 1]).exp() + (4 * x[:, 2]).sin() + 0.1 * x[:, 3]


def true_error(surrogate, model=bump, prior=PRIOR):
    y = model(x := prior.sample(2000, 99)).view(2000, -1)
    return float((surrogate(x) - y).norm() / (y - y.mean(0)).norm())


def counted(sizes):
    def model(x):
        sizes.append(len(x))
        return bump(x)

    return cr.Problem(model, PRIOR)


@pytest.fixture(scope="module")
def studies():
    return [cr.learn(cr.Problem(bump, PRIOR), budget=20, seed=seed, batch=10, **QUICK) for seed in range(8)]


def test_the_limit_covers_the_true_error_and_is_not_idle(studies):
    margins = np.array([one.surrogate.report.error_upper / true_error(one.surrogate) for one in studies])
    assert (margins >= 1).sum() >= 7
    assert np.median(margins) < 3
    assert "No run was spared for an audit" in studies[0].surrogate.report.advice


def test_the_radius_holds_about_its_share_of_the_errors(studies):
    x = PRIOR.sample(1000, 99)
    shares = [
        ((one.surrogate(x)[:, 0] - bump(x)).abs() <= one.surrogate.radius(0.8)).double().mean() for one in studies
    ]
    assert 0.7 < np.mean(shares) < 0.97
    with pytest.raises(ValueError, match="has 20"):
        studies[0].surrogate.radius(0.99)


@pytest.mark.filterwarnings("ignore:The surrogate is no better")
def test_picked_runs_beat_a_sobol_design_and_are_spread_out(studies):
    designs = (PRIOR.sample(20, seed, "sobol") for seed in range(len(studies)))
    plain = [cr.learn(cr.Samples(x, bump(x), prior=PRIOR), **QUICK) for x in designs]
    ours, theirs = (np.mean([np.log(true_error(one.surrogate)) for one in group]) for group in (studies, plain))
    assert ours < theirs
    assert min(float(torch.pdist(one.samples.x[one.samples.aimed]).min()) for one in studies) > 0.25


def test_a_budget_of_ten_trains_on_every_run_and_shows_only_unseen_predictions():
    study = cr.learn(counted(sizes := []), budget=10, **QUICK)
    assert sum(sizes) == study.cost == study.surrogate.runs_seen == len(study.samples.x.unique(dim=0)) == 10
    runs, predicted = study.held_out
    assert len(runs) == 10
    assert (predicted - runs.y).norm() > 3 * (study.surrogate(runs.x) - runs.y).norm()


def test_a_tolerance_ends_it_early_and_a_higher_budget_goes_on(tmp_path):
    first = cr.learn(cr.Problem(bump, PRIOR), budget=12, store=tmp_path, **QUICK)
    later = cr.learn(cr.Problem(bump, PRIOR), tol=0.15, budget=90, store=tmp_path, **QUICK)
    assert torch.equal(later.samples.x[:12], first.samples.x)
    assert later.met and later.cost < 90 and true_error(later.surrogate) < 0.15


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x.cumsum(0).sin(),
        lambda x: (x**2).sum(),
        lambda x: x[0] * x[1],
        lambda x: x.float().sin() @ torch.ones(4, 2),
    ],
    ids=["along the first axis", "a sum", "by entries", "float32"],
)
def test_a_function_of_one_input_is_told_from_one_of_a_batch(model):
    samples = cr.learn(cr.Problem(model, PRIOR), budget=12, **QUICK).samples
    assert len(samples) >= 9
    assert torch.allclose(samples.y, torch.stack([model(x).double().view(-1) for x in samples.x]), atol=1e-6)


@pytest.mark.parametrize(("budget", "batch"), [(24, 8), (120, 24)])
def test_a_batched_model_sees_full_waves_and_no_others(budget, batch):
    study = cr.learn(counted(sizes := []), budget=budget, batch=batch, **QUICK)
    assert sizes == [batch] * (budget // batch)
    assert study.cost == budget
    assert true_error(study.surrogate) < study.surrogate.report.error_upper


def test_a_budget_that_waves_do_not_fill_is_said_or_refused():
    with pytest.warns(cr.ReliabilityWarning, match="only 12 of the budget of 17"):
        assert cr.learn(counted(sizes := []), budget=17, batch=6, **QUICK).cost == sum(sizes) == 12
    with pytest.raises(ValueError, match="full waves of batch=20 take 0"):
        cr.learn(counted(sizes := []), budget=15, batch=20)
    assert not sizes


def test_the_workers_of_an_executor_size_the_waves_and_the_budget_is_spent():
    problem = cr.Problem(cr.SolverModel(lambda x: float(bump(torch.tensor(x)[None]))), PRIOR)
    with ThreadPoolExecutor(7) as pool:
        study = cr.learn(problem, budget=26, executor=pool, **QUICK)
    assert [one.cost for one in study.rounds] == [7, 14, 21, 26]


def test_an_output_that_no_run_moves_has_no_error():
    def model(x):
        return bump(x)[:, None] * torch.cat([0 * x[:, :1], x[:, :3], 0 * x[:, :1], x], 1)

    report = cr.learn(cr.Problem(model, PRIOR), budget=20, **QUICK).surrogate.report
    assert (report.output_errors == 0).nonzero().flatten().tolist() == [0, 4]


@pytest.mark.parametrize(("budget", "batch"), [(30, None), (31, None), (40, 10), (50, 10)])
def test_a_study_ends_when_the_rest_of_its_budget_cannot_pay_for_probes(budget, batch):
    problem = cr.Problem(cr.TorchModel(lambda x: bump(x)[:, None] * x[:, :3].repeat(1, 2), batched=True), PRIOR)
    # The time limit only keeps a study that repeats its last round from hanging the tests.
    study = cr.learn(problem, budget=budget, batch=batch, product_cost=0.25, max_time=300, **QUICK)
    assert study.stopped == "budget" and study.counts.vjps
    assert (np.diff([one.n for one in study.rounds]) > 0).all()
    assert 0 <= budget - study.cost < (batch or 2)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(1, 60), st.integers(2, 30), st.integers(0, 3))
def test_plans_are_whole_waves_within_the_budget(size, count, k):
    goals = Goals(None, max(count, -(-10 // size)) * size, Waves(size, is_strict=True))
    cost = 0 if goals.is_sequential else goals.waves.whole(7)
    if goals.is_sequential:
        plan = goals.sequential_plan(None, cost, 0, 0, 0, 1.0, False)
    else:
        plan = goals.plan([], None, cost, goals.next_cost([], cost), k, (1 + 0.05 * k, np.inf))
    runs = plan.plain + plan.aimed + plan.validation + plan.audit
    assert runs % size == 0
    assert cost + runs <= goals.budget


def test_each_pick_removes_the_most_variance_by_brute_force():
    pool, weights = PRIOR.sample(30, 1) * 3, torch.linspace(0.2, 1, 30, dtype=torch.float64)
    kernel, known = first_kernel(pool, torch.eye(4, dtype=torch.float64)), [0, 1]

    def left(rows):
        return float(weights @ Regression(kernel, pool[rows], pool[rows]).variances(pool))

    covariance = Regression(kernel, pool[known], pool[known]).covariance(pool)
    for row in greedy_rows([(covariance, kernel.weights[-1])], weights, 5).tolist():
        assert left([*known, row]) == pytest.approx(min(left([*known, one]) for one in range(30)), rel=1e-3)
        known.append(row)


def test_a_last_fit_that_goes_wrong_shows_in_the_stated_error(monkeypatch):
    build = ValueKernel.build

    def spoilt(family, data, *arguments):
        surrogate = build(family, data, *arguments)
        surrogate.network.slopes += 0 if data.holds_out else 30
        return surrogate

    monkeypatch.setattr(ValueKernel, "build", spoilt)
    with pytest.warns(cr.ReliabilityWarning, match="no better than predicting the mean"):
        surrogate = cr.learn(cr.Problem(bump, PRIOR), budget=20, batch=20, **QUICK).surrogate
    assert surrogate.report.error_upper > true_error(surrogate) > 5
