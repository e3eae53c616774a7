import functools
import math

import pytest
import torch
from scipy import stats
from support import beam_prior, beams, randn, surrogate_of
from test_propagate import PRIOR, Counted
from torch.testing import assert_close

import coupledrom as cr
from coupledrom._random import random_stream
from coupledrom.analysis.reliability.subsets import Subsets, weighted_mean

estimate = functools.partial(cr.failure_probability, progress=False)


@pytest.fixture(autouse=True)
def fewer_free_draws(monkeypatch):
    monkeypatch.setattr("coupledrom.estimation.failure.FINAL_DRAWS", (4000, 4000))
    monkeypatch.setattr("coupledrom.estimation.failure.ROUND_DRAWS", 1000)
    monkeypatch.setattr("coupledrom.estimation.failure.ROUNDS", 3)


def bent(x):
    """Its first output rises with (3 a + 4 b) / 5, which is standard normal, and faster than a line does."""
    along = 0.6 * x[:, :1] + 0.8 * x[:, 1:2]
    return torch.cat([along + 0.05 * along**3, x[:, 2:]], 1)


def level_at(distance):
    return distance + 0.05 * distance**3


@functools.cache
def linear_surrogate(flip=1):
    return surrogate_of(cr.Problem(lambda x: bent(flip * x), PRIOR), 3, 2)


def is_near(risk, truth, factor):
    return risk.interval[0] / 1.1 <= truth <= 1.1 * risk.interval[1] and 1 / factor < risk.value / truth < factor


def test_the_levels_of_free_draws_give_a_rare_probability_and_its_noise():
    def model(u):
        return torch.column_stack([4.5 - u.sum(1) / math.sqrt(30), torch.full_like(u[:, 0], 0.2)])

    gaps = []
    for seed in range(40):
        found = Subsets.of(model, 3000, 200, torch.zeros(30).double(), random_stream(seed, "test"))
        value, variance = weighted_mean((found.scores <= 0).double(), found.weights, found.ancestors)
        assert float(found.kept_weights.sum()) == pytest.approx(1) == float(found.weights.sum())
        gaps.append(math.log(value / stats.norm.sf(4.5)) * value / math.sqrt(variance))
    assert abs(torch.tensor(gaps).mean()) < 0.6
    assert 0.65 < torch.tensor(gaps).std() < 1.4


@pytest.mark.parametrize("flip", [1, -1], ids=["poor", "backwards"])
def test_a_wrong_surrogate_is_corrected_down_to_one_in_a_hundred_million(flip):
    model, surrogate = Counted(bent), linear_surrogate(flip)
    before = {name: one.clone() for name, one in surrogate.state_dict().items()}
    risk = estimate(model.problem(), lambda y: level_at(5.6) - y[:, 0], 120, surrogate)
    assert is_near(risk, stats.norm.sf(5.6), 1.8)
    assert risk.interval[1] < 4 * risk.interval[0]
    assert sum(model.calls) == risk.cost == 120
    assert_close(surrogate.state_dict(), before, rtol=0, atol=0, equal_nan=True)
    (mode,) = risk.modes
    assert_close(mode.x, 5.6 * torch.tensor([0.6, 0.8, 0]).double(), rtol=0, atol=0.15)
    assert_close(mode.importance, torch.tensor([0.36, 0.64, 0]).double(), rtol=0, atol=0.04)
    assert list(mode.drivers) == ["x1", "x0"]


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
def test_the_interval_covers_where_no_model_can_be_exact():
    """Half of the variance comes from a sum that looks like noise."""
    prior, covered = cr.Gaussian(torch.zeros(40, dtype=torch.float64), 1.0), []
    model = cr.SolverModel(lambda x: x[:1] + 0.5 * stats.norm.ppf(1e4 * x[1] % 1))
    problem, truth = cr.Problem(model, prior), stats.norm.sf(3.5 / math.sqrt(1.25))
    surrogate = surrogate_of(cr.Problem(lambda x: x[:, :1], prior), 1, 1)
    for seed in range(12):
        risk = estimate(problem, lambda y: 3.5 - y, 200, surrogate, seed)
        covered.append(risk.interval[0] <= truth <= risk.interval[1] < 0.1)
    assert sum(covered) >= 10


def test_each_mode_has_its_share_and_its_likeliest_input():
    def margins(y):
        return torch.stack([level_at(3.0) - y[0], y[1] + 3.2])

    risk, chances = estimate(cr.Problem(bent, PRIOR), margins, 150), stats.norm.sf([3.0, 3.2])
    assert is_near(risk, 1 - (1 - chances).prod(), 1.3)
    assert risk.study.cost == 45
    assert [mode.distance for mode in risk.modes] == pytest.approx([3.0, 3.2], abs=0.1)
    assert [mode.share for mode in risk.modes] == pytest.approx(chances / chances.sum(), abs=0.2)
    assert next(iter(risk.modes[1].drivers)) == "x2"


def test_the_models_gradients_find_the_direction_that_matters_among_a_thousand():
    prior, (ridge, guess) = cr.Gaussian(torch.zeros(1000, dtype=torch.float64), 1.0), randn(2, 1000)
    ridge, guess = (one / one.norm() for one in (ridge, ridge + 2 * guess))
    surrogate = surrogate_of(cr.Problem(lambda x: x @ guess[:, None], prior), 1, 1, n=50)
    problem = cr.Problem(lambda x: (0.5 * x @ ridge[:, None]).exp(), prior)
    risk = estimate(problem, lambda y: math.exp(2.0) - y, 300, surrogate)
    assert risk.counts.vjps > 0
    assert risk.cost <= 300
    assert is_near(risk, stats.norm.sf(4.0), 1.6)
    assert risk.modes[0].x @ ridge == pytest.approx(4.0, abs=0.2)


@pytest.mark.slow
def test_parts_and_labels_agree_with_plain_draws():
    problem = cr.Problem(beams, beam_prior())
    level = float(problem.evaluate(problem.prior.draws(100_000, 3))["sag"].amax(1).quantile(0.995))
    risk = estimate(problem, lambda y: level - y["sag"].amax(1), 200)
    assert is_near(risk, 0.005, 1.5)
    assert (risk.modes[0].x["material"], risk.modes[0].x["ribs"]) == ("oak", 0)
    # The mean load varies by about 16%, and the depth by 10%.
    assert list(risk.modes[0].drivers)[3:] == ["depth"]


@pytest.mark.parametrize("level", [0.0, -2.0])
def test_a_failure_that_is_not_rare(level):
    risk = estimate(cr.Problem(bent, PRIOR), lambda y: level - y[:, 1], 40, linear_surrogate())
    assert is_near(risk, stats.norm.sf(level), 1.1)
    assert risk.modes[0].distance < 0.2


@pytest.mark.parametrize(
    "limit_state",
    [lambda y: 2 + y[:, 0].sin(), lambda y: 1.0 - 2 * ((y[:, 1] - 1).abs() < 1e-4).double()],
    ids=["safe", "needle"],
)
def test_without_a_failure_there_is_an_upper_limit_that_assumes_nothing(limit_state):
    with pytest.warns(cr.ReliabilityWarning, match="No run has failed"):
        risk = estimate(cr.Problem(bent, PRIOR), limit_state, 200, linear_surrogate())
    assert risk.interval[0] == 0 < risk.value < risk.interval[1]
    assert 3 / 200 < risk.interval[1] < 0.12
    assert (risk.failures, risk.modes, risk.lost) == (0, (), True)


def test_a_lost_limit_state_is_named_and_the_interval_still_holds():
    """Failure has no trend that leads to it."""
    problem = cr.Problem(lambda x: bent(x) + 100 * ((1e3 * x[:, 2:]) % 1 < 0.03), PRIOR)
    with pytest.warns(cr.ReliabilityWarning, match="has been lost"):
        risk = estimate(problem, lambda y: level_at(4.5) - y[:, 0], 150, linear_surrogate())
    assert risk.lost
    assert risk.interval[0] <= 0.03 <= risk.interval[1]


def test_a_run_that_crashes_is_not_safe():
    problem = cr.Problem(lambda x: bent(x).where(x[:, 2:] < 1.5, torch.nan), PRIOR)
    with pytest.warns(cr.ReliabilityWarning, match="gave no result. They count as failures"):
        risk = estimate(problem, lambda y: level_at(3.0) - y[:, 0], 300, linear_surrogate())
    assert risk.crashes > 0
    assert risk.value == pytest.approx(stats.norm.sf(1.5), rel=0.4)
    assert stats.norm.sf(3.0) / 3 < risk.interval[0] < stats.norm.sf(3.0)


def test_a_store_resumes_within_the_budget_and_goes_on_with_a_higher_one(tmp_path):
    def run(model, budget):
        return estimate(model.problem(), margin, budget, store=tmp_path, batch=10)

    models = [Counted(bent, dies_after) for dies_after in (15, 25, 35, math.inf, math.inf, math.inf)]
    for model in models[:3]:
        with pytest.raises(KeyboardInterrupt):
            run(model, 130)
    risk = run(models[3], 130)
    assert sum(sum(model.calls) for model in models) <= risk.cost <= 130
    assert run(models[4], 130).value == risk.value
    assert models[4].calls == [1]
    further = run(models[5], 180)
    assert sum(models[5].calls) <= 51
    assert further.value != risk.value
    assert all(is_near(one, stats.norm.sf(3.5), 1.5) for one in (risk, further))


def margin(y):
    return level_at(3.5) - y[:, 0]


@pytest.mark.parametrize(
    ("limit_state", "message"),
    [
        (3.0, "must be a torch function"),
        (lambda y: y * torch.nan, "limit_state"),
        (lambda y: y[:, 0] > 3, "True or False"),
    ],
)
def test_a_limit_state_that_cannot_serve_is_refused_before_a_run(limit_state, message):
    model = Counted(bent)
    with pytest.raises(ValueError, match=message):
        estimate(model.problem(), limit_state, 100, linear_surrogate())
    assert not model.calls
