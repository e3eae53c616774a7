"""`learn`: what it reaches, what it says, and what it costs."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from sines import Sines
from support import curved, gaussian, randn, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.reduction.paired import paired_directions, with_paired_bounds
from coupledrom.sampling.probes import Probes

KERNEL = {"network": "kernel", "progress": False}
SHORT = {"steps": 100, "progress": False}


class Counted:
    """A solver that counts its own work, and whose products reuse its state."""

    def __init__(self, d=12, m=6):
        self.W, self.A, self.runs, self.products = randn(3, d).numpy() / d**0.5, randn(m, 3, seed=1).numpy(), 0, 0
        model = cr.SolverModel(lambda u: self.A @ np.sin(u), adjoint=self.adjoint, prepare=self.prepare)
        self.problem = cr.Problem(model, cr.Gaussian(zeros(d), 1.0))

    def prepare(self, x):
        self.runs += 1
        return self.W @ x

    def adjoint(self, u, v):
        self.products += 1
        return (v @ self.A * np.cos(u)) @ self.W


def truth(study, problem, n=3000):
    return study.surrogate.relative_error(cr.sample(problem, n, 99, derivatives=0))


@pytest.mark.parametrize(("product_cost", "budget"), [(None, 120), (0.2, 40), (2.0, 131.5)])
@pytest.mark.slow_for("None")
def test_the_cost_is_what_the_simulator_counts_and_never_passes_the_budget(product_cost, budget):
    solver = Counted()
    study = cr.learn(solver.problem, budget=budget, product_cost=product_cost, **SHORT)
    assert (study.counts.values, study.counts.vjps) == (solver.runs, solver.products)
    assert study.cost == pytest.approx(solver.runs + (product_cost or 0.05) * solver.products)
    assert 0.95 * budget < study.cost <= budget
    assert (study.stopped, study.met, study.rounds[-1].cost) == ("budget", False, study.cost)
    assert truth(study, solver.problem) < 1.5 * study.surrogate.report.error_upper


def test_the_limit_holds_at_the_least_budget_though_a_few_draws_carry_the_error():
    problem = Counted().problem
    studies = [cr.learn(problem, budget=40, seed=seed, product_cost=0.2, **KERNEL) for seed in range(20, 32)]
    assert sum(truth(study, problem, 1000) < study.surrogate.report.error_upper for study in studies) >= 10


def test_the_cost_of_autograd_is_counted_too():
    seen = {"runs": 0, "products": 0}

    class Ridge(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            seen["runs"] += len(x)
            ctx.save_for_backward(x)
            return torch.sin(x.sum(1, True) / 3) + x[:, :1] * x[:, 1:2]

        @staticmethod
        def backward(ctx, weights):
            (x,) = ctx.saved_tensors
            seen["products"] += len(x)
            return weights * (torch.cos(x.sum(1, True) / 3) / 3 + torch.cat([x[:, :2].flip(1), 0 * x[:, 2:]], 1))

    study = cr.learn(cr.Problem(Ridge.apply, cr.Gaussian(zeros(40), 1.0)), budget=400, **KERNEL)
    assert study.cost == seen["runs"] + 2 * seen["products"] <= 400
    assert study.rounds[-1].probes == 1  # One output of many inputs is where a VJP pays, even at 2 runs.
    assert study.surrogate.report.error < 0.01


def test_a_tolerance_that_is_met_holds_on_fresh_draws_and_a_tighter_one_costs_more():
    problem = cr.Problem(lambda x: x.cumsum(1).sin(), cr.Uniform(zeros(5), 1.0))
    loose, tight = (cr.learn(problem, tol, **KERNEL) for tol in (0.1, 0.001))
    for study, tol in ((loose, 0.1), (tight, 0.001)):
        assert (study.met, study.stopped, study.surrogate.report.method) == (True, "tol", "audit")
        assert truth(study, problem) < tol
        assert f"tol={tol} is met" in str(study)
    assert loose.cost < tight.cost < 1000


def test_a_tolerance_beyond_the_budget_gets_a_forecast():
    with pytest.warns(cr.ReliabilityWarning, match=r"budget of 100 runs is spent, and tol=0.0001 is not met.*roughly"):
        study = cr.learn(cr.Problem(curved, gaussian(6)), 1e-4, 100, **KERNEL)
    assert not study.met
    assert study.forecast(1e-4) > study.forecast(1e-3) > 100


def test_without_an_adjoint_it_takes_values_and_finds_the_ridges():
    solver, calls = Counted(20), []
    model = cr.SolverModel(lambda x: calls.append(x) or solver.A @ np.sin(solver.W @ x))
    study = cr.learn(cr.Problem(model, solver.problem.prior), budget=300, **SHORT)
    assert study.cost == len(calls) <= len(study.samples) + 2
    ridges = torch.from_numpy(solver.W)
    U = study.reduction.U[:, :3]
    assert (ridges - ridges @ U @ U.T).norm() < 0.1 * ridges.norm()
    assert study.reduction.bounds.estimated and not study.reduction.bounds.certified
    assert truth(study, solver.problem) < 0.1


def test_the_bounds_of_a_study_cover_their_closed_forms():
    sines = Sines()
    bases = cr.reduce(chosen := cr.sample(sines.problem, 200), 4, 4)
    exact, covered, rows = sines.bounds(bases.U, bases.V), [], torch.arange(200, 264)
    for seed in range(1, 101):
        x = torch.cat([chosen.x, sines.problem.prior.sample(64, seed)])
        samples, directions = (
            cr.Samples(x, sines.model(x), prior=sines.problem.prior),
            paired_directions(bases.V, 32, seed),
        )
        gradients = sines.problem.linearize(x[rows]).vjp(directions)
        samples.keep_probes([Probes(rows, directions, gradients)], torch.arange(264))
        found, names = vars(with_paired_bounds(bases, samples, rows).bounds), ("lower", "sharp", "upper")
        covered.append([abs(found[name] - exact[name]) < 1.96 * found[f"{name}_stderr"] for name in names])
    assert np.mean(covered, 0).min() >= 0.9


def test_it_tries_the_transforms_and_states_the_physical_error():
    prior = cr.Independent([stats.lognorm(1.0)] * 4)
    problem = cr.Problem(lambda x: (x.log() @ randn(4, 3) / 4).exp() * (2 + torch.tanh(x[:, :1].log())), prior)
    study = cr.learn(problem, budget=150, **KERNEL)
    assert study.rounds[-1].transforms == ("gaussianize", "log")
    fresh, report = cr.sample(problem, 20_000, 5), study.surrogate.report
    physical = math.sqrt((study.surrogate(fresh.x) - fresh.y).square().sum(1).mean() / fresh.y.var(0).sum())
    assert report.scale == "linear"
    assert physical == pytest.approx(study.surrogate.relative_error(fresh), rel=0.01)
    assert report.error / 3 < physical < min(3 * report.error, 0.02)


@pytest.mark.parametrize("with_jacobians", [False, True])
@pytest.mark.slow_for("True")
def test_stored_runs_cost_nothing_and_are_cross_validated(with_jacobians):
    problem = cr.Problem(curved, gaussian(6))
    x = problem.prior.sample(40)
    jacobians = problem.linearize(x).jacobian() if with_jacobians else None
    study = cr.learn(cr.Samples(x, curved(x), jacobians, problem.prior), **SHORT)
    report = study.surrogate.report
    assert (study.cost, study.stopped, report.method, report.n) == (0, "stored", "cross-validation", 40)
    assert study.reduction.bounds.estimated != with_jacobians
    assert truth(study, problem) < min(0.1, report.error_upper)


def test_a_tolerance_below_the_noise_is_named():
    stream = np.random.default_rng(0)
    noisy = cr.SolverModel(lambda x: np.sin(x[0]) + x[1] + 0.1 * stream.standard_normal())
    with pytest.warns(cr.ReliabilityWarning) as caught:
        study = cr.learn(cr.Problem(noisy, cr.Gaussian(zeros(3), 1.0)), 0.01, **KERNEL)
    assert (study.stopped, study.met) == ("noise", False)
    assert any("below the model's own noise" in str(one.message) for one in caught)
    assert study.cost < 1500
    x = randn(500, 3)
    assert (study.surrogate(x).flatten() - x[:, 0].sin() - x[:, 1]).std() < 0.07


def test_a_model_that_fails_on_most_draws():
    def failing(edge):
        return cr.Problem(lambda x: torch.where(x[:, :1] > edge, x.sin(), math.nan), cr.Gaussian(zeros(2), 1.0))

    with pytest.warns(cr.ReliabilityWarning) as caught:
        study = cr.learn(failing(0.5), budget=300, **KERNEL)
    assert any("most of them, so narrow the prior" in str(one.message) for one in caught)
    assert study.cost <= 300 and study.samples.x[:, 0].min() > 0.5
    assert_close(study.surrogate(torch.ones(2).double()), torch.ones(2).double().sin(), atol=0.02, rtol=0)
    with pytest.raises(ValueError, match=r"failed on \d+ of \d+ draws, which leaves too few") as stop:
        cr.learn(failing(2.0), budget=150, **KERNEL)
    assert_close(stop.value.samples.y, stop.value.samples.x.sin())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give tol"),
        ({"budget": 9}, "too small to learn from.*No run has been made"),
        ({"tol": -1}, "tol"),
        ({"budget": math.nan}, "budget"),
        ({"budget": 100, "product_cost": -1}, "product_cost"),
        ({"budget": 100, "network": "forest"}, "network"),
    ],
)
def test_bad_arguments_cost_no_run(arguments, message):
    solver = Counted()
    with pytest.raises(ValueError, match=message):
        cr.learn(solver.problem, **arguments)
    assert solver.runs == 0


def test_the_folder_is_that_of_the_command(tmp_path, capsys):
    problem = cr.Problem(curved, gaussian(6))
    study = cr.learn(problem, budget=120, network="kernel", out=tmp_path)
    assert capsys.readouterr().out.count("Cost ") == len(study.rounds)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert [one["cost"] for one in metrics["study"]["rounds"]] == [one.cost for one in study.rounds]
    assert metrics["fit"]["error"] == cr.load(tmp_path / "surrogate.safetensors").report.error
    assert "Error against cost" in (tmp_path / "report.html").read_text()
    assert_close(cr.Samples.load(tmp_path / "store", problem.prior).y.sort(0).values, study.samples.y.sort(0).values)
    (tmp_path / "store").rename(tmp_path / "moved")
    with pytest.raises(ValueError, match="already holds"):
        cr.learn(problem, budget=120, out=tmp_path)


@pytest.mark.filterwarnings("ignore:The surrogate is no better")
def test_the_same_seed_gives_the_same_study_and_global_state_is_left_alone():
    state, problem = torch.get_rng_state(), cr.Problem(curved, gaussian(6))
    first, second = (cr.learn(problem, budget=60, seed=3, network="gated", steps=20, progress=False) for _ in range(2))
    assert first.rounds == second.rounds
    assert torch.equal(first.surrogate(first.samples.x), second.surrogate(first.samples.x))
    assert torch.equal(torch.get_rng_state(), state)
