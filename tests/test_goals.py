"""Goals, tolerances under them, and the question of whether two priors are the same."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from support import ROOT, affine, covariance, curved, fixture_problem, gaussian, randn, zeros
from torch.testing import assert_close

import coupledrom as cr


def loss_along_goal(reduction, tangents):
    return float((tangents - tangents @ reduction.V @ reduction.V.T).norm() / tangents.norm())


def test_a_reduction_remembers_its_goals_and_the_analyses_take_them(tmp_path):
    problem = cr.Problem(curved, cr.Gaussian(zeros(6), 1.0))
    samples = cr.sample(problem, 60)
    cr.reduce(samples, input_goal=[1, 2], output_goal=[0, 5]).save(tmp_path / "r.safetensors")
    red = cr.Reduction.load(tmp_path / "r.safetensors")
    assert_close(cr.reduce(samples, s=3, input_goal=red.input_goal).U, red.U)
    both = red.input_goal, [1, 2]
    assert_close(*(cr.place_sensors(samples, 2, 0.1, one).gains for one in both))
    assert_close(*(cr.information_gain(problem, [0], 0.1, one, method="linear").value for one in both))
    assert_close(*(cr.sobol_bounds(samples, one).total_upper for one in (red.output_goal, [0, 5])))
    with pytest.raises(ValueError, match="this goal is one of the output"):
        cr.place_sensors(samples, 2, 0.1, red.output_goal)
    with pytest.raises(ValueError, match="must be linear"):
        cr.reduce(samples, r=2, output_goal=torch.sin)


@pytest.mark.parametrize(
    "prior",
    [cr.problems.darcy(4).prior, cr.Gaussian(zeros(16), torch.eye(16).double() - 1 / 16)],
    ids=["spectral", "dense"],
)
def test_a_goal_without_variance_is_refused_everywhere(prior):
    problem, mean = cr.Problem(lambda x: torch.sin(x.flatten(1)), prior), torch.ones(16).double() / 16
    samples = cr.sample(problem, 20)
    for call in (
        lambda: cr.reduce(samples, s=2, input_goal=mean),
        lambda: cr.reduce(samples, s=2, input_goal=mean, whiten=False),
        lambda: cr.place_sensors(samples, 2, 0.1, mean, "diagonal"),
        lambda: cr.information_gain(problem, [0, 1], 0.1, mean, method="linear"),
    ):
        with pytest.raises(ValueError, match="no variance"):
            call()
    # Beside a real goal, the constant adds no direction.
    first = torch.eye(16).double()[0]
    for columns in ([first, mean], [first, first + mean]):
        assert cr.reduce(samples, s=2, input_goal=torch.stack(columns, 1)).r == 1


def test_a_goal_in_tiny_units_is_not_taken_for_a_constant():
    scale = torch.tensor([1e-14, 1e9, 1.0]).double()
    prior = cr.Gaussian(zeros(3), covariance(3) * scale * scale[:, None])
    samples = cr.sample(cr.Problem(lambda x: x / scale, prior), 30)
    assert cr.reduce(samples, s=2, input_goal=[0, 1]).r == 2


@pytest.mark.parametrize("method", ["auto", "sharp", "joint", "pca", "cca"])
def test_tol_holds_along_a_weak_input_goal(method):
    scale = torch.cat([torch.tensor([0.05]), torch.ones(39)]).double()
    samples = cr.sample(cr.Problem(lambda x: x * scale, cr.Gaussian(zeros(40), 1.0)), 100)
    red = cr.reduce(samples, tol=0.05, input_goal=[0], method=method)
    assert loss_along_goal(red, torch.eye(40).double()[:1]) <= 0.05
    assert method != "auto" or red.s == 1


def test_tol_along_an_input_goal_with_an_adjoint_alone():
    scale = np.r_[0.05, np.ones(149)]
    model = cr.SolverModel(lambda x: x * scale, adjoint=lambda x, v: v * scale, blocks=True)
    samples, along = cr.sample(cr.Problem(model, cr.Gaussian(zeros(150), 1.0)), 60), torch.eye(150).double()[:1]
    assert cr.reduce(samples, tol=0.05, input_goal=[0]).s == 1
    assert loss_along_goal(cr.reduce(samples, tol=0.05, input_goal=[0], strategy="streaming"), along) < 0.06


@pytest.mark.parametrize("seed", range(3))
def test_tol_holds_out_of_sample_for_a_moving_bump(seed):
    t, x = torch.linspace(-2, 2, 80).double(), randn(5000, 1, seed=5)
    problem = cr.Problem(lambda x: torch.exp(-(((t - x[:, :1]) / 0.2) ** 2)) + x[:, 1:], cr.Gaussian(zeros(2), 1.0))
    red = cr.reduce(cr.sample(problem, 200, seed), tol=0.05, input_goal=[0])
    assert 0.005 < loss_along_goal(red, torch.exp(-(((t - x) / 0.2) ** 2)) * (t - x)) < 0.06


def test_a_tol_that_rests_on_little_evidence_says_so():
    with pytest.warns(cr.ReliabilityWarning, match="Only 4 held-out samples"):
        cr.reduce(cr.sample(affine()[0], 20), tol=0.3)
    with pytest.warns(cr.ReliabilityWarning, match="judged on the samples that chose"):
        cr.reduce(cr.sample(affine()[0], 100), tol=0.3, holdout=0)


BOX = cr.Uniform(zeros(3) - 3**0.5, 3**0.5)


@pytest.mark.parametrize(
    ("made_under", "other"),
    [
        (cr.Gaussian(zeros(3), 1.0), BOX),
        (cr.Gaussian(zeros(3), 1.0), cr.Gaussian(zeros(3), [1.0, 1.0, 4.0])),
        (BOX.gaussianized(), cr.Independent([stats.uniform(-(3**0.5), 12**0.5)] * 2 + [stats.norm()], True)),
    ],
    ids=["same moments", "outside U", "one marginal"],
)
def test_every_part_agrees_on_whether_a_prior_is_the_same(made_under, other, tmp_path):
    def model(x):
        return torch.sin(x[:, :2]).cumsum(1)

    samples, others = (
        cr.sample(cr.Problem(model, made_under), 40, store=tmp_path),
        cr.sample(cr.Problem(model, other), 40),
    )
    red = cr.reduce(samples, 2, 2)
    surrogate = cr.build_surrogate(cr.SurrogateData(samples, red))
    assert (surrogate.was_made_under(made_under), surrogate.was_made_under(other)) == (True, False)
    for call in (
        lambda: cr.SurrogateData(others, red),
        lambda: cr.subspace_stability(others, red),
        lambda: cr.Samples.load(tmp_path, other),
        lambda: cr.optimal_error(others.problem, red, 20),
    ):
        with (
            pytest.raises((ValueError, cr.ReliabilityWarning), match="another prior"),
            warnings.catch_warnings(action="error"),
        ):
            call()


def test_the_same_distribution_in_other_coordinates_is_the_same_prior():
    samples = cr.sample(cr.Problem(torch.sin, BOX), 40)
    red = cr.reduce(samples, 2, 2)
    again = cr.sample(cr.Problem(torch.sin, BOX.gaussianized()), 5, 1)
    expected = red.V.T @ (again.x.cos()[:, :, None] * red.U)
    assert_close(red.reduced_jacobians(again), expected)


def test_a_reduction_of_the_first_release_still_knows_its_prior():
    red = cr.Reduction.load(ROOT / "tests/fixtures/0.1.0/reduction.safetensors")
    assert (red.was_made_under(fixture_problem().prior), red.was_made_under(gaussian(3))) == (True, False)
    assert (red.input_goal, red.tol, red.bounds.doubts) == (None, None, ())
