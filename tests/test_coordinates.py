"""The transforms that `learn` chooses."""

import pytest
import torch
from support import zeros

import coupledrom as cr
from coupledrom.learning import coordinates

PRIOR = cr.Gaussian.matern_field(zeros(32), 0.3)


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
