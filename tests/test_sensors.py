import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from support import affine, linear_gain, randn, smoothing, whitened_jacobians, zeros

import coupledrom as cr

PROBLEM, MATRIX, COV = affine(8, 12)
SAMPLES = cr.sample(PROBLEM, 20)
METHODS = ("greedy", "diagonal", "eim", "pca-eim", "fedorov")


@pytest.mark.parametrize("goal", [None, [1, 2]])
@pytest.mark.parametrize("method", ["greedy", "fedorov"])
def test_the_design_is_near_the_best_by_brute_force(goal, method):
    placement = cr.place_sensors(SAMPLES, 3, 0.3, goal, method)
    chosen = placement.indices.tolist()
    assert placement.gains.tolist() == pytest.approx(
        [linear_gain(MATRIX, COV, chosen[:k], 0.3, goal) for k in (1, 2, 3)]
    )
    best = max(linear_gain(MATRIX, COV, design, 0.3, goal) for design in itertools.combinations(range(12), 3))
    assert placement.gains[-1] >= 0.97 * best


def test_the_papers_rules():
    columns = MATRIX[:, [1, 2, 5]]
    assert (
        cr.place_sensors(SAMPLES, 3, 0.3, [1, 2, 5], "diagonal").indices.tolist()
        == columns.square().sum(1).topk(3).indices.tolist()
    )
    for method, basis in (("eim", columns), ("pca-eim", (SAMPLES.y - SAMPLES.y.mean(0)).T)):
        # EIM picks the pivots of Gaussian elimination on the leading singular vectors.
        permutation = torch.linalg.lu(torch.linalg.svd(basis).U[:, :3]).P
        assert (
            cr.place_sensors(SAMPLES, 3, 0.3, [1, 2, 5], method).indices.tolist() == permutation.argmax(0)[:3].tolist()
        )


@given(seed=st.integers(0, 999), method=st.sampled_from(METHODS), spacing=st.integers(1, 4), budget=st.integers(4, 12))
def test_constraints_hold_or_cannot(seed, method, spacing, budget):
    stream = np.random.default_rng(seed)
    allowed, costs, installed = (
        sorted(stream.choice(12, 8, replace=False).tolist()),
        stream.integers(1, 5, 12),
        int(stream.integers(12)),
    )

    def fits(design):
        return costs[list(design)].sum() <= budget and np.diff(sorted([*design, installed])).min() >= spacing

    def place():
        rules = {"installed": [installed], "costs": costs, "budget": budget, "min_spacing": spacing}
        return cr.place_sensors(SAMPLES, 3, 0.3, None, method, allowed, **rules).indices.tolist()

    if any(map(fits, itertools.combinations(allowed, 3))):
        chosen = place()
        assert len(chosen) == 3
        assert fits(chosen)
        assert set(chosen) <= set(allowed)
    else:
        with pytest.raises(ValueError, match=r"only \d+ are allowed|over the budget|cannot be placed"):
            place()


def test_a_budget_alone_prefers_many_cheap_sensors_to_one_dear():
    costs = torch.ones(12).index_fill(0, cr.place_sensors(SAMPLES, 1, 0.3).indices, 4)
    placement = cr.place_sensors(SAMPLES, noise_std=0.3, costs=costs, budget=4)
    assert placement.costs.tolist() == [1, 1, 1, 1]


def test_noise_per_sensor_installed_sensors_and_groups():
    first = int(cr.place_sensors(SAMPLES, 1, 0.3).indices)
    assert (
        first
        not in cr.place_sensors(SAMPLES, 3, torch.full((12,), 0.3).index_fill(0, torch.tensor(first), 100)).indices
    )
    added = cr.place_sensors(SAMPLES, 1, 0.3, installed=[first])
    assert float(added.gains) == pytest.approx(
        max(linear_gain(MATRIX, COV, [first, j], 0.3) for j in range(12) if j != first)
    )

    groups = {"a": [0, 1, 2], "b": [3], "c": [4, 5], "d": [6, 7, 8], "e": [2, 9]}
    placement = cr.place_sensors(SAMPLES, 2, 0.3, [0], groups=groups)
    gains = {
        pair: linear_gain(MATRIX, COV, groups[pair[0]] + groups[pair[1]], 0.3, [0])
        for pair in itertools.combinations(groups, 2)
    }
    assert tuple(sorted(placement.names)) == max(gains, key=gains.get)
    assert float(placement.gains[-1]) == pytest.approx(max(gains.values()))


@pytest.mark.parametrize("goal", [None, range(100, 105)])
def test_a_sketch_does_nearly_as_well_as_dense_jacobians(goal, monkeypatch):
    monkeypatch.setattr("coupledrom.reduction.plan.TRIVIAL_WORK", 0)
    samples = cr.sample(cr.Problem(smoothing, cr.Gaussian(zeros(400), 1)), 10)
    sketched = cr.place_sensors(samples, 4, 0.1, goal)
    assert sketched.counts.jvps + sketched.counts.vjps < 10 * 120
    monkeypatch.setattr("coupledrom.analysis.sensors.criterion.EXACT_WIDTH", 400)
    assert sketched.gains[-1] > 0.95 * cr.place_sensors(samples, 4, 0.1, goal).gains[-1]


@pytest.mark.parametrize("method", METHODS)
def test_stored_jacobians_give_the_live_result(method):
    stored = cr.Samples(SAMPLES.x, SAMPLES.y, MATRIX.expand(20, -1, -1), PROBLEM.prior)
    assert torch.equal(*(cr.place_sensors(one, 3, 0.3, [0, 1, 2], method).indices for one in (stored, SAMPLES)))


@pytest.mark.parametrize("goal", [None, [1, 2]])
@pytest.mark.parametrize("method", ["auto", "linear", "laplace", "variational"])
@pytest.mark.slow_for("variational")
def test_gain_matches_the_closed_form(method, goal):
    gain = cr.information_gain(PROBLEM, [0, 4, 7], 0.3, goal, method=method)
    assert gain.value == pytest.approx(linear_gain(MATRIX, COV, [0, 4, 7], 0.3, goal), abs=3.5 * gain.stderr + 1e-9)
    assert gain.stderr < 0.05


@pytest.mark.slow
def test_the_papers_bounds():
    gain = cr.information_gain(PROBLEM, range(10), 3.0, range(6), method="paper", n=50)
    red = cr.reduce(SAMPLES, input_goal=range(6), output_goal=range(10))
    loss = cr.posterior_error_bound(red, 3.0).value
    assert loss == pytest.approx(red.bounds.sharp / 18)
    assert gain.value == pytest.approx(linear_gain(MATRIX, COV, range(12), 3.0) - loss, abs=4 * gain.stderr + 0.02)
    assert gain.value < linear_gain(MATRIX, COV, range(10), 3.0, range(6))


@pytest.mark.parametrize("goal", [None, [0]])
@pytest.mark.slow
def test_gain_matches_quadrature_on_a_problem_with_two_modes(goal):
    def model(x):
        return x[:, :1] ** 2 + 0.5 * x[:, 1:]

    noise, nodes, y = 0.3, np.linspace(-5, 5, 161), np.linspace(-5, 30, 701)
    log_weights = -(nodes**2) / 2 - logsumexp(-(nodes**2) / 2)
    log_likelihood = -((y[:, None, None] - nodes[:, None] ** 2 - 0.5 * nodes) ** 2) / (2 * noise**2) - math.log(
        noise * math.sqrt(2 * math.pi)
    )
    given_first = logsumexp(log_likelihood + log_weights, 2)

    def entropy(log_density):
        return -(np.exp(log_density) * log_density).sum(0) * (y[1] - y[0])

    remaining = (
        np.exp(log_weights) @ entropy(given_first) if goal else math.log(noise * math.sqrt(2 * math.pi * math.e))
    )
    expected = entropy(logsumexp(given_first + log_weights, 1)) - remaining
    problem = cr.Problem(model, cr.Gaussian(zeros(2), 1))
    gain = cr.information_gain(problem, [0], noise, goal)
    assert gain.method == "nested"
    assert gain.value == pytest.approx(expected, abs=3.5 * gain.stderr)
    assert 0 < cr.information_gain(problem, [0], noise, goal, method="variational", n=5000).value < expected


@pytest.mark.slow
def test_poor_importance_weights_are_reported():
    problem = cr.Problem(lambda x: torch.sin(2 * x) @ randn(10, 6), cr.Gaussian(zeros(10), 1))
    with pytest.warns(cr.ReliabilityWarning, match="effective sample size"):
        cr.information_gain(problem, range(6), 0.01, method="nested", n=30)
    with pytest.warns(cr.ReliabilityWarning, match="variational lower bound"):
        assert cr.information_gain(problem, range(6), 0.01, [0]).method == "variational"


def test_the_laplace_average_on_a_nonlinear_model():
    problem = cr.Problem(smoothing, cr.Gaussian(zeros(10), 1))
    samples = cr.sample(problem, 30)
    placement = cr.place_sensors(samples, 3, 0.2, [0, 1])
    each = [
        linear_gain(J, torch.eye(10).double(), placement.indices.tolist(), 0.2, [0, 1])
        for J in whitened_jacobians(problem, samples.x)
    ]
    assert float(placement.gains[-1]) == pytest.approx(np.mean(each))
    assert float(placement.gains_stderr[-1]) == pytest.approx(np.std(each, ddof=1) / math.sqrt(30))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 2}, "Give noise_std"),
        ({"noise_std": 0.1}, "Give k"),
        ({"k": 2, "noise_std": 0}, "above zero"),
        ({"k": 2, "noise_std": [1, 2]}, "12 of them"),
        ({"k": 13, "noise_std": 1}, "only 12 are allowed"),
        ({"k": 2, "noise_std": 1, "allowed": [-1, 2]}, "from 0 to 11"),
        ({"budget": 0.5, "noise_std": 1}, "over the budget"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cr.place_sensors(SAMPLES, **arguments)
