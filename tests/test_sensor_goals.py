"""Sensors and gains for a goal that is a function, and the search for modes that the nested gain misses."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import affine, gaussian, linear_gain, randn, smoothing, whitened_jacobians, zeros

import coupledrom as cr
from coupledrom.analysis.sensors.goals import FunctionGoal

PROBLEM, MATRIX, COV = affine(8, 12)
CURVED = cr.Problem(smoothing, gaussian(8))
SAMPLES, WEIGHTS = cr.sample(CURVED, 20), randn(8, seed=3)
# A reading of the first input, with noise 0.5, and one of the second.
PLAIN = cr.Problem(lambda x: 1 * x, cr.Gaussian(zeros(2), 1.0))


@pytest.mark.parametrize("method", ["greedy", "fedorov", "diagonal", "eim"])
@pytest.mark.parametrize(
    ("function", "linear"),
    [(lambda x: -(x @ WEIGHTS).exp() * 1e-200, WEIGHTS[:, None]), (lambda x: x[:, [1, 4]].sinh(), [1, 4])],
    ids=["scalar", "pair"],
)
def test_a_monotone_function_of_a_linear_goal_has_its_sensors(function, linear, method):
    own, expected = (cr.place_sensors(SAMPLES, 3, 0.1, goal, method) for goal in (function, linear))
    assert own.indices.tolist() == expected.indices.tolist()
    assert own.gains.tolist() == pytest.approx(expected.gains.tolist())


@pytest.mark.parametrize("method", ["nested", "laplace", "linear"])
def test_and_its_gain(method):
    gain = cr.information_gain(PROBLEM, [0, 4, 7], 0.3, lambda x: torch.tanh(x[:, 2]), method=method, n=1000)
    assert gain.value == pytest.approx(linear_gain(MATRIX, COV, [0, 4, 7], 0.3, [2]), abs=3.5 * gain.stderr + 1e-9)
    assert gain.value == pytest.approx(cr.information_gain(PROBLEM, [0, 4, 7], 0.3, [2], method=method, n=1000).value)


@pytest.mark.parametrize("call", ["model", "evaluate", "itself"])
def test_a_goal_may_run_a_second_simulator(call):
    runs = []

    def solve(x):
        runs.append(1)
        return np.sin(x).cumsum()

    second = cr.SolverModel(solve, adjoint=lambda x, v: np.cos(x) * v[::-1].cumsum()[::-1])
    goals = {
        "model": lambda x: second(x).amax(1),
        "evaluate": lambda x, problem=cr.Problem(second, CURVED.prior): problem.evaluate(x).amax(1),  # noqa: B008
        "itself": cr.Problem(second, CURVED.prior, drop_outputs=range(7)).simulator,
    }
    placement = cr.place_sensors(SAMPLES, 2, 0.1, goals[call])
    assert len(runs) < 20 * 8  # Differences would take twice this.
    last = torch.full((20,), 7) if call == "itself" else SAMPLES.x.sin().cumsum(1).argmax(1)
    gradients = CURVED.prior.pull(SAMPLES.x, (SAMPLES.x.cos() * (torch.arange(8) <= last[:, None]))[:, None])
    rows = whitened_jacobians(CURVED, SAMPLES.x)[:, placement.indices] / 0.1
    posterior = gradients @ torch.linalg.solve(torch.eye(8) + rows.mT @ rows, gradients.mT)
    assert float(placement.gains[-1]) == pytest.approx(float((gradients @ gradients.mT / posterior).log().mean()) / 2)


def entropy(density, step):
    return -(density * np.log(density + 1e-300)).sum(0) * step


def gain_about_the_square():
    """I(z^2; z + noise), by quadrature. Given the square, the reading is an even mixture of two Gaussians."""
    z, y = np.linspace(-5, 5, 401), np.linspace(-9, 9, 901)
    given = (stats.norm.pdf(y[:, None], z, 0.5) + stats.norm.pdf(y[:, None], -z, 0.5)) / 2
    return math.log(2 * math.pi * math.e * 1.25) / 2 - np.average(entropy(given, 0.02), weights=stats.norm.pdf(z))


def gain_about_the_sign():
    y = np.linspace(-9, 9, 901)
    chance = stats.norm.cdf(y / 1.25 / math.sqrt(0.2))
    return math.log(2) - np.average(entropy(np.stack([chance, 1 - chance]), 1), weights=stats.norm.pdf(y, 0, 1.25**0.5))


@pytest.mark.parametrize(
    ("goal", "expected", "loss"),
    [
        (lambda x: x[:, 0] ** 2, gain_about_the_square(), 0.03),
        (lambda x: (x[:, 0] > 0).double(), gain_about_the_sign(), 0.07),
    ],
    ids=["square", "sign"],
)
def test_the_gain_about_a_goal_that_is_not_one_to_one(goal, expected, loss):
    gain = cr.information_gain(PLAIN, [0], 0.5, goal)
    assert gain.method == "nested"
    assert expected - loss - 3 * gain.stderr < gain.value < expected + 3 * gain.stderr
    assert abs(cr.information_gain(PLAIN, [1], 0.5, goal, n=500).value) < 0.03


@pytest.mark.slow
def test_the_bound_for_several_entries_does_not_count_what_they_share():
    # The second entry is a function of the first, so it adds nothing.
    gain = cr.information_gain(PLAIN, [0], 0.5, lambda x: torch.stack([x[:, 0] ** 2, x[:, 0].cos()], 1), n=8000)
    assert gain.method == "variational"
    assert 0.7 * gain_about_the_square() < gain.value < gain_about_the_square() + 3 * gain.stderr


@pytest.mark.parametrize("goal", [None, [0, 1, 2]])
def test_narrow_modes_that_the_nested_gain_misses_are_reported(goal):
    # The signs of three inputs are never seen, so the gain is 3 log 2 less than the linearisation says.
    problem = cr.Problem(lambda x: x[:, :3].abs(), cr.Gaussian(zeros(4), 1.0))
    with pytest.warns(cr.ReliabilityWarning, match=r"may have missed modes.* by -[01]\."):
        cr.information_gain(problem, range(3), 1e-3, goal, n=50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cr.place_sensors(SAMPLES, 2, 0.1, lambda x: x[:, 0].round()), "no gradient"),
        (lambda: cr.place_sensors(SAMPLES, 2, 0.1, lambda x: x[:, 99]), "The goal is called as a model is"),
        (lambda: cr.information_gain(PLAIN, [0], 0.5, lambda x: 0 * x[:, 0]), "nothing to learn"),
        (lambda: cr.information_gain(PLAIN, [0], 0.5, torch.square, method="nested"), "has one entry"),
        (lambda: cr.information_gain(PLAIN, [0], 0.5, lambda x: x.prod(1), method="paper"), "needs a linear goal"),
    ],
)
def test_bad_goals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_sensors_for_a_moving_peak_do_not_stake_all_on_one_place():
    # The first input is seldom the largest. A precise reading of it gains so much there that it leads in the mean.
    mixing = torch.tensor([[1e4, 0, 0], [10, 10, 10]]).double()
    problem = cr.Problem(lambda x: x @ mixing.T, cr.Gaussian(torch.tensor([-0.6, 0, 0]).double(), 1.0))
    z = problem.prior.sample(40_000, 1)
    peaks, readings = z.amax(1).numpy(), (problem.model(z) + randn(40_000, 2)).numpy()
    left = [peaks[column.argsort()].reshape(100, -1).var(1).mean() for column in readings.T]
    assert left[1] < 0.8 * left[0]
    for goal in (lambda x: x.amax(1), lambda x: (3 * x.amax(1)).exp()):
        assert cr.place_sensors(cr.sample(problem, 200), 1, 1.0, goal).indices.tolist() == [1]


def test_the_weights_are_the_squared_gradients_of_the_normal_score():
    # This goal falls with the radius, whose law is known.
    prior = cr.Gaussian(zeros(2), 1.0)
    z = prior.sample(2000)
    found = FunctionGoal(lambda x: (-x.square().sum(1)).exp(), prior).near(z, prior).log_weights
    radii = z.norm(dim=1).numpy()
    expected = 2 * (stats.chi.logpdf(radii, 2) - stats.norm.logpdf(stats.norm.ppf(stats.chi.cdf(radii, 2))))
    # The noise of 2,000 spacings alone gives 0.11, and a cubic misses a little of the tails.
    assert np.std(found.numpy() - expected) < 0.3 < np.std(expected) / 2
