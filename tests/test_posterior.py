import dataclasses
import functools

import numpy as np
import pytest
import torch
from scipy import stats
from support import affine, assert_moments, quick, randn, surrogate_of, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.analysis.posterior.diagnostics import diagnose, unsettled_draws


@pytest.mark.parametrize(("rank", "correct"), [(6, False), (6, True), (4, True)])
def test_linear_gaussian(rank, correct):
    (problem, matrix, cov), sensors, noise = affine(8, 6), [4, 0, 2, 5], torch.tensor([0.3, 0.5, 0.4, 0.3]).double()
    y = problem.evaluate(problem.prior.sample(1, 9))[0, sensors]
    y[2] = torch.nan
    posterior = cr.infer(
        surrogate_of(problem, rank, rank),
        problem.prior,
        y,
        noise,
        sensors,
        problem.model if correct else None,
        chains=80,
    )
    seen = ~y.isnan()
    rows = matrix[sensors][seen]
    gain = cov @ rows.T @ torch.linalg.inv(rows @ cov @ rows.T + torch.diag(noise[seen] ** 2))
    assert posterior.samples.shape == (4000, 8)
    assert posterior.ess.min() > (2000 if rank == 6 else 200)
    assert_moments(
        posterior, problem.prior.mean + gain @ (y[seen] - 3 - rows @ problem.prior.mean), cov - gain @ rows @ cov
    )
    assert (posterior.acceptance is None, posterior.counts.values > 4000) == (not correct, correct)


def two_modes(x):
    return torch.stack([x[:, 0] ** 2 + 0.3 * x[:, 1], torch.sin(x[:, 1]) + 0.1 * x[:, 0]], 1)


@functools.cache
def two_mode_surrogate(prior):
    samples = cr.sample(cr.Problem(two_modes, prior), 400)
    return quick(samples, cr.reduce(samples, 2, 2), steps=400)


@pytest.mark.parametrize(
    "prior",
    [cr.Gaussian([0.3, 0.0], [[1.0, 0.3], [0.3, 1.0]]), cr.Uniform([-2.0, -1.0], [2.0, 2.0])],
    ids=["gaussian", "uniform"],
)
@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.slow
def test_two_modes_match_quadrature(prior, correct):
    model, y, noise = two_modes, torch.tensor([1.5, 0.4]).double(), 0.2
    low, high = prior.plausible_range()
    grid = torch.cartesian_prod(
        *(low[i] + (high[i] - low[i]) * (torch.arange(600).double() + 0.5) / 600 for i in range(2))
    )
    log_prior = -prior.whiten(grid).square().sum(1) / 2 if prior.normal else 0
    weights = (log_prior - ((model(grid) - y) / noise).square().sum(1) / 2).softmax(0)
    posterior = cr.infer(
        two_mode_surrogate(prior), prior, y, noise, model=model if correct else None, n=3200, chains=64
    )
    cov, squares = torch.cov(grid.T, correction=0, aweights=weights), (grid - weights @ grid).square()
    product_std = ((squares.T * weights) @ squares - cov.square()).sqrt()
    assert_moments(posterior, weights @ grid, cov, 1.0 if correct else 1.5, product_std)
    assert posterior.ess.min() > 300


def test_the_surrogates_error_keeps_the_posterior_honest():
    problem = affine(8, 6)[0]
    surrogate, inside = surrogate_of(problem, 2, 2), []
    for x in problem.prior.sample(6, 5):
        draws = cr.infer(surrogate, problem.prior, problem.evaluate(x[None]), 1e-3, n=800, chains=100).samples
        inside.append(((x - draws.mean(0)) / draws.std(0)).abs())
        assert draws.std(0).norm() < 0.95 * problem.prior.std.norm()
    assert torch.stack(inside).max() < 4


def test_the_surrogates_error_covariance_is_added_to_the_noise():
    (problem, matrix, cov), factor = affine(4, 4), randn(2, 4, seed=3)
    surrogate, y = surrogate_of(problem, 4, 4), problem.evaluate(problem.prior.sample(1, 9))[0]
    surrogate.errors.factor, surrogate.errors.variances = factor.float(), torch.full((4,), 0.05)
    noise = factor.T @ factor + (0.05 + 0.1**2) * torch.eye(4)
    gain = cov @ matrix.T @ torch.linalg.inv(matrix @ cov @ matrix.T + noise)
    mean = problem.prior.mean + gain @ (y - 3 - matrix @ problem.prior.mean)
    assert_moments(cr.infer(surrogate, problem.prior, y, 0.1, chains=128), mean, cov - gain @ matrix @ cov)


def test_diagnostics_match_arviz():
    import arviz

    chains = randn(4, 400, 3)
    chains[..., 1] = torch.from_numpy(np.apply_along_axis(np.convolve, 1, chains[..., 1].numpy(), np.ones(9), "same"))
    chains[0, :, 2] += 0.7
    ess, rhat = diagnose(chains)
    data = arviz.from_dict(posterior={"x": chains.numpy()})
    assert_close(rhat, torch.from_numpy(arviz.rhat(data).x.values))
    assert_close(ess[:2], torch.from_numpy(arviz.ess(data).x.values)[:2], rtol=0.05, atol=0)
    assert ess[2] < 100


def test_the_draws_of_a_chain_on_its_way_are_found_and_those_of_settled_ones_are_kept():
    energies = [randn(16, 50, seed=seed).square() / 2 for seed in range(200)]
    assert not any(map(unsettled_draws, energies))
    energies[0][3, :8] = torch.tensor([90, 60, 60, 30, 11, 5, 3, 0.1])
    assert unsettled_draws(energies[0]) == 7


@pytest.mark.slow
def test_arviz_takes_the_chains_and_seeds_repeat(trained):
    import arviz

    problem, samples, _, surrogate = trained
    first = cr.infer(surrogate, problem.prior, samples.y[0], 0.3, n=800, chains=4)
    with torch.inference_mode():
        second = cr.infer(surrogate, problem.prior, samples.y[0].tolist(), 0.3, n=800, chains=4)
    assert torch.equal(first.samples, second.samples)
    assert_close(torch.from_numpy(arviz.rhat(arviz.from_dict(posterior=first.to_dict())).x.values), first.rhat)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (zeros(5), {}, "8 values"),
        (zeros(8) * torch.nan, {}, "at least one observed"),
        (zeros(2), {"sensors": [1, 8]}, "from 0 to 7"),
        (zeros(8), {"model": lambda x: x}, "6 outputs"),
    ],
)
def test_bad_arguments(trained, y, options, message):
    with pytest.raises(ValueError, match=message):
        cr.infer(trained[3], trained[0].prior, y, 0.1, **options)


def test_a_prior_with_another_marginal_gives_its_own_posterior():
    trained_on = cr.Independent([stats.lognorm(1.0), stats.lognorm(1.0)], gaussianize=True)
    narrower = cr.Independent([stats.lognorm(1.0), stats.lognorm(0.5)], gaussianize=True)
    surrogate = surrogate_of(cr.Problem(lambda x: x.log() * torch.tensor([3.0, 1.0]), trained_on), 2, 2, 100)
    posterior = cr.infer(surrogate, narrower, [0.5, 0.6], 0.5, n=1600, chains=64)
    variances = 1 / torch.tensor([1 + 9 / 0.25, 4 + 1 / 0.25]).double()
    mean = variances * torch.tensor([3 * 0.5, 0.6]) / 0.25
    assert_moments(dataclasses.replace(posterior, samples=posterior.samples.log()), mean, variances.diag())
