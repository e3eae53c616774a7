"""How `learn` chooses between an operator and the others."""

from dataclasses import replace

import pytest
import torch
from support import zeros

import coupledrom as cr
from coupledrom.learning import contest, coordinates
from coupledrom.learning.entries import Entry, winner_of
from coupledrom.learning.planning import Goals
from coupledrom.training import fitting, trials
from coupledrom.training.session import Recipe, Session

pytestmark = pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
PRIOR = cr.Gaussian.matern_field(zeros(32), 0.3)
# Of 40 steps. The long training ends with a part that takes in the validation rows.
TRIAL, SECOND_TRIAL, LONG = 10, 30, (28, 12)


@pytest.fixture
def staged(monkeypatch):
    """Stages the trials: the dense networks have an error of 0.001, and the usual operator those given, in turn."""
    run, asked = Session.run, []

    def stage(errors, training_share):
        def one_step(session, recipe, steps, options=None, start=None):
            module, is_staged = run(session, recipe, 1, options, start), recipe.kind == "operator"
            asked.extend([steps] * is_staged)
            module._expected_error = errors[min(len(asked), len(errors)) - 1] if is_staged else 1e-3 + recipe.large
            report = module.surrogate.report
            module.surrogate.report = replace(report, training_error=training_share * report.error)
            return module

        monkeypatch.setattr(Session, "run", one_step)
        # The staged errors are below what the bases allow, which would rule the dense networks out.
        for module in (contest, fitting, trials):
            monkeypatch.setattr(module, "low_rank_floor", lambda *_: 0.0)
        return asked

    return stage


@pytest.mark.parametrize(
    ("errors", "training_share", "tol", "steps", "wins"),
    [
        ((0.0015, 0.0005), 0.9, None, [TRIAL, SECOND_TRIAL, *LONG], True),
        ((0.0009, 0.0005), 0.9, None, [TRIAL, SECOND_TRIAL, *LONG], True),
        ((0.0015, 0.0012), 0.9, None, [TRIAL, SECOND_TRIAL], False),
        ((0.0015, 0.0005), 0.2, None, [TRIAL], False),
        ((0.0030, 0.0005), 0.9, None, [TRIAL], False),
        ((0.0015, 0.0005), 0.9, 0.5, [TRIAL], False),
        ((0.0005,), 0.9, None, [TRIAL, *LONG], True),
    ],
    ids=["behind", "barely ahead", "still behind", "short of data", "far behind", "tol is met", "clearly ahead"],
)
def test_an_operator_that_underfits_gets_a_second_trial_in_a_close_contest(
    staged, errors, training_share, tol, steps, wins
):
    asked = staged(errors, training_share)
    study = cr.learn(cr.Problem(lambda x: x.tanh(), PRIOR), tol=tol, budget=60, steps=40, progress=False)
    assert len(study.rounds) == 1
    assert asked == steps
    assert (study.rounds[0].network == "operator") == wins


@pytest.mark.parametrize(
    ("training_share", "tol", "budget", "trained_long"),
    [(0.9, 5e-4, 1000, True), (0.2, 5e-4, 1000, False), (0.2, 5e-4, 150, True), (0.9, 0.01, 1000, False)],
    ids=["underfits", "short of data", "short of data at the budget's end", "well within tol"],
)
def test_towards_a_tolerance_an_operator_is_trained_long_only_if_that_may_matter(
    staged, training_share, tol, budget, trained_long, monkeypatch
):
    asked = staged((0.0005,), training_share)
    first_round_as_final(monkeypatch, tol=tol, budget=budget, steps=40)
    assert asked == [TRIAL, *(LONG if trained_long else LONG[1:])]


@pytest.mark.parametrize(("budget", "limited"), [(1000, True), (150, False)], ids=["more to come", "the budget's end"])
def test_an_operator_makes_more_than_160_passes_only_in_the_last_round(staged, budget, limited, monkeypatch):
    asked = staged((0.0005,), 0.9)
    first_round_as_final(monkeypatch, tol=5e-4, budget=budget)
    assert len(asked) == 3
    assert sum(asked[1:]) == 160 * 8 if limited else sum(asked[1:]) > 160 * 8


def first_round_as_final(monkeypatch, **options):
    """Play a study's first round as one that is expected to come near the tolerance, and stop before its audit."""
    plan, on_all_rows = Goals.plan, contest.Contest.on_all_rows

    def then_stop(*arguments):
        on_all_rows(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Goals, "plan", lambda *arguments: replace(plan(*arguments), final=True))
    monkeypatch.setattr(contest.Contest, "on_all_rows", then_stop)
    with pytest.raises(KeyboardInterrupt):
        cr.learn(cr.Problem(lambda x: x.tanh(), PRIOR), progress=False, **options)


@pytest.mark.parametrize(
    ("product_cost", "on_values", "steps", "wins"),
    [(0.1, 0.002, [TRIAL, TRIAL, *LONG], True), (0.1, 0.004, [TRIAL], False), (2, 0.002, [TRIAL], False)],
    ids=["close", "far behind", "no probes"],
)
def test_an_operator_that_trails_on_values_is_tried_on_many_probes_too(staged, product_cost, on_values, steps, wins):
    asked = staged((on_values, 0.0005), 0.2)
    problem = cr.Problem(lambda x: x.tanh(), PRIOR)
    study = cr.learn(problem, budget=100, product_cost=product_cost, steps=40, progress=False)
    assert asked == steps
    assert (study.rounds[-1].network == "operator") == wins


def test_fit_too_tries_an_operator_on_the_derivatives_that_the_dense_networks_have(staged):
    samples = cr.sample(cr.Problem(lambda x: x.tanh(), PRIOR), 40)
    reduction = cr.reduce(samples, 8, 8, strategy="dense")
    staged((0.002, 0.0005), 0.2)
    assert cr.fit(samples, reduction, progress=False).operator is not None


def heavy_tailed(recipe, error, row):
    """An entry whose error is all in one validation row, so that no difference reaches a standard error."""
    return Entry(None, recipe, error, 20 * error**2 * torch.eye(20, dtype=torch.float64)[row])


@pytest.mark.parametrize(
    ("kernels", "winner"),
    [
        ({}, "gated"),
        ({"kernel": 0.22}, "kernel"),
        ({"kernel": 0.3}, "gated"),
        ({"kernel": 0.3, "gradient kernel": 0.21}, "gated"),
        ({"kernel": 0.3, "gradient kernel": 0.19}, "gradient kernel"),
        ({"kernel": 0.22, "gradient kernel": 0.21}, "gradient kernel"),
    ],
)
def test_only_the_kernel_on_values_gets_the_benefit_of_the_doubt(kernels, winner):
    rivals = [heavy_tailed(name, error, 1) for name, error in kernels.items()]
    assert winner_of(heavy_tailed(Recipe("gated", 0.0, 0.2), 0.2, 0), rivals).name == winner


def test_a_small_lead_over_the_kernel_on_values_wins_if_every_row_shows_it():
    squares = torch.linspace(0.02, 0.06, 20, dtype=torch.float64)
    network = Entry(None, Recipe("gated", 0.0, 0.2), 0.2, squares)
    assert winner_of(network, [Entry(None, "kernel", 0.21, 1.05**2 * squares)]) is network


def test_what_a_second_trial_gains_is_not_put_down_to_the_probes(staged, monkeypatch):
    decide, gains = contest.Contest.decide, []

    def first_round_alone(*arguments):
        gains.append(decide(*arguments).probe_gain)
        raise KeyboardInterrupt

    # Without probes, with them, and with them for longer.
    asked = staged((0.00095, 0.00085, 0.0001), 0.9)
    monkeypatch.setattr(contest.Contest, "decide", first_round_alone)
    with pytest.raises(KeyboardInterrupt):
        cr.learn(cr.Problem(lambda x: x.tanh(), PRIOR), budget=300, product_cost=0.1, steps=40, progress=False)
    assert asked == [TRIAL, TRIAL, SECOND_TRIAL]
    assert gains == [pytest.approx(0.95 / 0.85)]


@pytest.mark.parametrize(
    ("network", "product_cost", "gain", "later"),
    [
        ("operator", 20, 1.3, ()),
        ("operator", 20, 2.0, ("log",)),
        ("operator", 0.1, 1.3, ("log",)),
        ("gated", 20, 1.3, ("log",)),
    ],
)
def test_once_an_operator_leads_on_values_logarithms_must_gain_much(network, product_cost, gain, later, monkeypatch):
    def left_out_errors(tried, *_):
        return torch.linspace(1, 2, 20).double() / (1 if tried.own.log_outputs is None else gain**2)

    monkeypatch.setattr(coordinates, "_left_out_errors", left_out_errors)
    options = {"network": network, "product_cost": product_cost, "steps": 4, "progress": False}
    study = cr.learn(cr.Problem(lambda x: x.exp(), PRIOR), budget=130, **options)
    assert [one.transforms for one in study.rounds] == [("log",), later]


@pytest.mark.parametrize(("plain", "transforms"), [(80, ("log",)), (4, ())])
def test_aimed_runs_have_no_say_in_the_transforms_while_there_are_enough_others(plain, transforms):
    prior = cr.Gaussian(zeros(3), torch.eye(3))
    x, aimed = prior.sample(plain + 80, seed=0), torch.arange(plain + 80) >= plain
    x[aimed, 0] += 8
    # The output is an exponential where the prior has its mass, and rough in the far tail.
    y = torch.where(aimed, 50 + 49 * (40 * x[:, 1]).sin(), x.sum(1).exp())[:, None]
    assert best_transforms(cr.Samples(x, y, prior=prior, aimed=aimed), 0) == transforms


def best_transforms(samples, seed):
    given = coordinates.Coordinates.given(samples, None, None)
    return coordinates.best_coordinates(given, samples, torch.arange(len(samples)), seed).transforms


def chosen_transforms(model, prior, n, seed):
    return best_transforms(cr.sample(cr.Problem(model, prior), n, seed, derivatives=0), seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_power_law_gets_both_transforms_though_a_few_runs_carry_its_error(seed):
    # With both it is linear.
    prior = cr.Independent([torch.distributions.LogNormal(0.0, 0.3)] * 6)
    powers = torch.tensor([3, -1, -1, -3, 1, 0.5]).double()
    assert chosen_transforms(lambda x: (x**powers).prod(1, True), prior, 100, seed) == ("gaussianize", "log")


@pytest.mark.parametrize("seed", range(6))
def test_a_polynomial_on_a_box_gets_no_transform(seed):
    def model(x):
        return 0.1 + (x[:, :3] * x[:, 3:]).sum(1, True)

    assert chosen_transforms(model, cr.Uniform(zeros(6), 1.0), 100, seed) == ()


@pytest.mark.parametrize(("worst", "transforms"), [(150.0, ("log",)), (1e6, ())])
def test_one_hard_run_does_not_veto_logarithms_unless_they_blow_up_there(worst, transforms, monkeypatch):
    def left_out_errors(tried, *_):
        usual, hard = (1.0, 100.0) if tried.own.log_outputs is None else (0.6, worst)
        return torch.tensor([*[usual] * 99, hard]).double()

    monkeypatch.setattr(coordinates, "_left_out_errors", left_out_errors)
    assert chosen_transforms(torch.exp, PRIOR, 100, 0) == transforms
