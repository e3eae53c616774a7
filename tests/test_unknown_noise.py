import functools

import numpy as np
import pytest
import torch
from scipy import stats
from support import affine, assert_moments, randn, surrogate_of
from torch.distributions import LogNormal

import coupledrom as cr
from coupledrom.analysis.posterior.hamiltonian import energy_of
from coupledrom.analysis.posterior.likelihood import Likelihood, Uncertainty
from coupledrom.analysis.posterior.observations import read_observations

GRID = np.exp(np.linspace(-7, 3, 120))


@functools.cache
def linear(m, rank):
    problem, matrix, cov = affine(4, m)
    names = [f"{part}[{index}]" for part in "ab" for index in range(m // 2)]
    problem = cr.Problem(problem.model, problem.prior, names)
    return problem, matrix, cov, surrogate_of(problem, rank, rank)


def exact(problem, matrix, cov, y, deviations, log_priors):
    """By brute force over rows of `deviations`: their chances, and the posterior's mean and covariance."""
    matrix, gaps = matrix.repeat(len(y), 1), (y - 3 - matrix @ problem.prior.mean).flatten()
    logs, means, covs = [], [], []
    for noise in torch.tensor(deviations).repeat(1, len(y)):
        inner = torch.linalg.inv(cov) + matrix.T @ (matrix / noise[:, None] ** 2)
        mean = torch.linalg.solve(inner, pull := matrix.T @ (gaps / noise**2))
        logs.append(-((gaps / noise).square().sum() - pull @ mean + inner.logdet()) / 2 - noise.log().sum())
        means.append(mean)
        covs.append(torch.linalg.inv(inner) + mean.outer(mean))
    chances = (torch.stack(logs) + torch.tensor(log_priors)).softmax(0)
    mean = chances @ torch.stack(means)
    return chances, problem.prior.mean + mean, torch.einsum("g,gij->ij", chances, torch.stack(covs)) - mean.outer(mean)


def assert_noise(draws, chances, deviations):
    logs = torch.tensor(deviations).log()
    spread = float((chances @ (logs - chances @ logs).square()).sqrt())
    assert abs(draws.log().mean() - chances @ logs) < 0.2 * spread
    assert float(draws.log().std()) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize(
    ("m", "repeats", "rank", "correct"),
    [(12, 1, 4, False), (6, 3, 4, True), (12, 1, 3, True), (600, 1, 4, False), (80, 1, 3, True)],
)
def test_one_unknown_noise_matches_brute_force(m, repeats, rank, correct):
    problem, matrix, cov, surrogate = linear(m, rank)
    y = problem.evaluate(problem.prior.sample(1, 9)) + 0.2 * randn(repeats, m, seed=3)
    grid = GRID if m < 50 else np.exp(np.linspace(-2.2, -1.0, 120))
    chances, mean, covariance = exact(
        problem, matrix, cov, y, grid[:, None].repeat(m, 1), stats.norm(-3, 1).logpdf(np.log(grid))
    )
    posterior = cr.infer(
        surrogate, problem.prior, y, LogNormal(-3.0, 1.0), model=problem.model if correct else None, n=2400, chains=48
    )
    assert posterior.noise_std.shape == (2400,)
    assert posterior.predictive.fits
    assert_noise(posterior.noise_std, chances, grid)
    assert_moments(posterior, mean, covariance, 1.3)
    assert posterior.to_dict()["noise_std"].shape == (48, 50)


def test_each_part_has_its_own_noise_and_a_known_one_stays():
    problem, matrix, cov, surrogate = linear(24, 4)
    true = torch.tensor([0.05] * 12 + [0.5] * 11 + [0.3]).double()
    y, (a, b) = (
        problem.evaluate(problem.prior.sample(1, 9)) + true * randn(1, 24, seed=4),
        np.exp(np.mgrid[-4.5:-1.5:40j, -2:0.5:40j]).reshape(2, -1),
    )
    deviations = np.column_stack([a] * 12 + [b] * 11 + [0.3 + 0 * a])
    priors = {"a": stats.halfnorm(scale=0.2), "b": stats.loguniform(0.01, 10)}
    log_priors = priors["a"].logpdf(a) + np.log(a)
    chances, mean, covariance = exact(problem, matrix, cov, y, deviations, log_priors)
    posterior = cr.infer(surrogate, problem.prior, y, priors | {"b[11]": 0.3}, n=2400, chains=48)
    assert list(posterior.to_dataframe().columns[-2:]) == ["noise_std[a]", "noise_std[b]"]
    assert_noise(posterior.noise_std["a"], chances, a)
    assert_noise(posterior.noise_std["b"], chances, b)
    assert_moments(posterior, mean, covariance, 1.3)


@pytest.mark.parametrize(("span", "diagonal"), [(None, 1), (randn(7, 3, seed=5), 1), (randn(7, 3, seed=5), 0)])
def test_the_surrogates_error_is_not_taken_for_noise(span, diagonal):
    """The energy is that of a normal whose covariance is the sum of both, even if all gaps lie in a `span`."""
    like, factor, variances = randn(1), randn(2, 7, seed=1), diagonal * randn(7, seed=2).square()
    data = read_observations(randn(7), LogNormal(0.0, 0.7), None, (7,), None, like)
    gaps, grid = 3 * randn(5, 7, seed=3) if span is None else randn(5, 3) @ span.T, torch.linspace(-5, 5, 400).double()
    covariances = factor.T @ factor + torch.diag_embed(variances + (2 * grid[:, None]).exp())
    logs = torch.distributions.MultivariateNormal(0 * variances, covariances).log_prob(gaps[:, None])
    wanted, likelihood = -(logs - grid**2 / 0.98).logsumexp(1), Likelihood(data, Uncertainty(factor, variances), span)
    assert (energy_of(likelihood(gaps)) - wanted).std() < 0.01
    steps = 1e-6 * randn(5, 7, seed=4)
    change = energy_of(likelihood(gaps + steps)) - energy_of(likelihood(gaps - steps))
    torch.testing.assert_close((likelihood.slopes(gaps) * steps).sum(1), change / 2, rtol=1e-4, atol=0)


def test_a_noise_that_its_prior_rules_out_is_named():
    problem, _, _, surrogate = linear(24, 4)
    y = problem.evaluate(problem.prior.sample(1, 9)) + 0.2 * randn(1, 24, seed=3)
    with pytest.warns(cr.ReliabilityWarning) as caught:
        cr.infer(surrogate, problem.prior, y, LogNormal(-5.0, 0.3), n=400)
    assert any("do not fit the prior of noise_std" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (stats.norm(0.1, 1), "positive numbers"),
        (LogNormal(torch.zeros(12), 1.0), "a batch of distributions"),
        ([LogNormal(0.0, 1.0)] * 12, "one distribution for all"),
        ({"a": LogNormal(0.0, 1.0)}, r"b\[0\]"),
        (stats.poisson(3), "continuous"),
    ],
)
def test_a_prior_that_cannot_be_one_of_noise_is_refused(noise, message):
    problem, _, _, surrogate = linear(12, 4)
    with pytest.raises(ValueError, match=message):
        cr.infer(surrogate, problem.prior, randn(12), noise)
