"""Which model `fit` and `learn` end on, and what they say of it."""

from dataclasses import replace

import pytest
import torch
from support import curved, gaussian, randn, zeros

import coupledrom as cr
from coupledrom.surrogate.families import named
from coupledrom.training.selection import Effort, Selection, winner_of
from coupledrom.training.trainings import Fitted, Trainings


def entrant(network, squares):
    return Fitted(named(network)[0], None, squares)


def heavy_tailed(network, error, row):
    """A model whose error is all in one validation row, so that no difference reaches a standard error."""
    return entrant(network, 20 * error**2 * torch.eye(20, dtype=torch.float64)[row])


@pytest.mark.parametrize(("error", "winner"), [(0.15, "kernel"), (0.22, "kernel"), (0.3, "gated")])
def test_a_network_must_beat_a_solved_model_by_more_than_chance(error, winner):
    assert winner_of(heavy_tailed("gated", 0.2, 0), heavy_tailed("kernel", error, 1)).family.name == winner


def test_a_small_lead_wins_if_every_row_shows_it():
    squares = torch.linspace(0.02, 0.06, 20, dtype=torch.float64)
    assert winner_of(entrant("gated", squares), entrant("kernel", 1.05**2 * squares)).family.name == "gated"


def test_a_kernel_model_wins_on_few_smooth_runs_and_the_network_is_reported_beside_it():
    x = randn(60, 2)
    study = cr.learn(cr.Samples(x, x.sin().cumsum(1)), steps=100, progress=False)
    report = study.surrogate.report
    assert study.rounds[0].network == "kernel"
    assert report.reduced_error > 2 * report.error
    assert "The network between the bases reached" in report.comparison
    assert report.comparison in str(study) and report.comparison in report.advice


def test_a_network_that_has_the_jacobians_wins_where_values_are_too_few():
    problem = cr.Problem(lambda x: (x * x.roll(1, 1)).cumsum(1), cr.Gaussian(zeros(12), 1.0))
    samples = cr.sample(problem, 60)
    data = cr.SurrogateData(samples, cr.reduce(samples, 12, 12))
    families = [named(name)[0] for name in ("kernel", "gated", "polynomial")]
    winner = Selection(Trainings(torch.float32, 0), data, families).run(Effort(400))
    assert (winner.family.name, winner.report.comparison) == ("polynomial", "")
    assert winner.surrogate.relative_error(cr.sample(problem, 500, 1)) < 0.2


@pytest.mark.parametrize(("enough", "long"), [(0.5, False), (0.0, True)])
def test_no_network_is_trained_long_once_the_error_is_low_enough(enough, long):
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 100)
    data = cr.SurrogateData(samples, cr.reduce(samples, 3, 4))
    winner = Selection(Trainings(torch.float32, 0), data, named("gated")).run(Effort(200, enough=enough))
    assert (winner.steps >= 200) == long


def test_a_network_that_is_behind_after_its_trial_is_trained_if_it_can_catch_up():
    problem = cr.Problem(lambda x: (x * x.roll(1, 1)).cumsum(1).sin(), cr.Gaussian(zeros(4), 0.25))
    samples = cr.sample(problem, 100)
    data = cr.SurrogateData(samples, cr.reduce(samples, 4, 4))
    families = [named("kernel")[0], replace(named("polynomial")[0], derivative_weight=1.0)]

    def winner(effort):
        return Selection(Trainings(torch.float32, 0), data, families).run(effort).family.name

    assert (winner(Effort(factor=0)), winner(Effort())) == ("kernel", "polynomial")


def test_a_last_fit_that_strays_from_the_validated_one_is_not_returned(monkeypatch):
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 100)
    selection = Selection(
        Trainings(torch.float32, 0), cr.SurrogateData(samples, cr.reduce(samples, 3, 4)), named("gated")
    )
    winner, fresh = selection.run(Effort(100)), cr.sample(samples.problem, 500, 1)
    assert selection.on_all_rows(winner) is not winner.surrogate
    train = Trainings.train

    def blowing_up(*arguments):
        fitted = train(*arguments)
        fitted.surrogate.intercept += 100
        return fitted

    monkeypatch.setattr(Trainings, "train", blowing_up)
    assert selection.on_all_rows(winner).relative_error(fresh) < 2 * winner.report.error_upper


@pytest.mark.parametrize(("errors", "winner"), [([0.45, 0.5, 0.55, 0.6], "gated"), ([0.1, 0.1, 1.0, 1.1], "kernel")])
def test_on_a_few_rows_a_moderate_lead_must_be_steady(errors, winner):
    network, kernel = entrant("gated", torch.tensor(errors).square()), entrant("kernel", torch.ones(4))
    assert winner_of(network, kernel, clear_win=0.37).family.name == winner


def test_a_network_that_only_promises_much_does_not_keep_a_better_one_from_its_training(monkeypatch):
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 200)
    data, (line,) = cr.SurrogateData(samples, cr.reduce(samples, 3, 4)), named(torch.nn.Linear(3, 4))
    monkeypatch.setattr(type(line), "catch_up", 1000.0)
    winner = Selection(Trainings(torch.float32, 0), data, [line, *named("gated")]).run(Effort(400))
    assert (winner.family.name, winner.steps >= 400) == ("gated", True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_an_operator_that_starts_behind_the_kernel_model_still_wins_on_a_front(seed):
    nodes = torch.linspace(0, 1, 60, dtype=torch.float64)

    def invasion(log_rate):
        u, rate = (-((nodes / 0.05) ** 2)).exp().expand_as(log_rate), 0.1 * log_rate.exp()
        for _ in range(120):
            u = u + 0.25 * torch.cat([u[:, :1], u, u[:, -1:]], 1).diff(2)
            u = u / (u + (1 - u) * (-rate).exp())
        return u

    problem = cr.Problem(invasion, cr.Gaussian(zeros(60), 0.5 * cr.matern(nodes, length=0.1)))
    surrogate = cr.learn(problem, budget=500, seed=seed, progress=False).surrogate
    # The kernel model has 0.15.
    assert surrogate.relative_error(cr.sample(problem, 1000, 9, derivatives=0)) < 0.1


@pytest.mark.slow
def test_a_dense_network_that_starts_four_times_worse_than_a_kernel_model_still_wins():
    def reach(x):
        angles, lengths = x[:, :4].cumsum(1), x[:, 4:]
        return torch.hypot((lengths * angles.cos()).sum(1, True), (lengths * angles.sin()).sum(1, True))

    problem = cr.Problem(reach, cr.Uniform(zeros(8), [*[2 * torch.pi] * 4, *[1] * 4]))
    surrogate = cr.learn(problem, budget=2000, progress=False).surrogate
    # The kernel models have 0.13 at best.
    assert surrogate.relative_error(cr.sample(problem, 2000, 9, derivatives=0)) < 0.1
