import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import covariance, randn, zeros
from torch import distributions as D
from torch.testing import assert_close

import coupledrom as cr
from coupledrom._linalg import orthonormal

LOW_RANK = randn(6, 2)
PRECISION = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(6, 6))
UNITS = torch.logspace(-9, 9, 6, dtype=torch.float64)
NODES = torch.arange(8, dtype=torch.float64) / 8
GAUSSIANS = {
    "scalar": (cr.Gaussian(zeros(2, 3), 4.0), 4 * torch.eye(6).double()),
    "diagonal": (cr.Gaussian([1.0, 2, 3], [1.0, 0, 9]), torch.diag(torch.tensor([1.0, 0, 9]).double())),
    "dense": (cr.Gaussian(randn(6), covariance(6)), covariance(6)),
    "singular": (cr.Gaussian(zeros(6), LOW_RANK @ LOW_RANK.T), LOW_RANK @ LOW_RANK.T),
    "mixed units": (
        cr.Gaussian(zeros(6), covariance(6) * UNITS * UNITS[:, None]),
        covariance(6) * UNITS * UNITS[:, None],
    ),
    "factor": (cr.Gaussian.from_factor(0.0, LOW_RANK), LOW_RANK @ LOW_RANK.T),
    "precision": (cr.Gaussian.from_precision(zeros(6), PRECISION), torch.tensor(np.linalg.inv(PRECISION.toarray()))),
    "fourier": (cr.Gaussian.matern_field(zeros(8), 0.3, 1.5, 2.0), cr.matern(NODES, 0.3, 1.5, 2.0, period=1.0)),
}
MARGINALS = [D.Gamma(3.0, 2.0), D.LogNormal(0.0, 0.3), D.Beta(2.0, 5.0), stats.triang(0.3), D.Kumaraswamy(2.0, 3.0)]
PRIORS = {name: prior for name, (prior, _) in GAUSSIANS.items()} | {
    "cosine": cr.problems.darcy(4).prior,
    "uniform": cr.Uniform([0.0, -2], [1.0, 5]),
    "uniform, gaussianized": cr.Uniform(zeros(2, 2), 3.0, gaussianize=True),
    "marginals": cr.Independent(MARGINALS[:4]),
    "marginals, gaussianized": cr.Independent(MARGINALS[:4], gaussianize=True),
    "transformed": cr.Independent([D.TransformedDistribution(D.Normal(0.0, 0.2), D.ExpTransform())], gaussianize=True),
}


@pytest.mark.parametrize("name", GAUSSIANS)
def test_factor_is_a_root_of_the_covariance(name):
    prior, cov = GAUSSIANS[name]
    root = prior.push(None, torch.eye(prior.dim).double()).T
    scale = cov.diagonal().sqrt().clamp(min=1e-30)
    assert_close(root @ root.T / scale / scale[:, None], cov / scale / scale[:, None])
    assert_close(prior.std, cov.diagonal().sqrt())
    assert prior.unwhitened().poincare == pytest.approx(float(torch.linalg.eigvalsh(cov)[-1]))


@pytest.mark.parametrize("name", PRIORS)
def test_contract(name):
    prior = pickle.loads(pickle.dumps(PRIORS[name]))
    x = prior.sample(4096, method="sobol")
    assert x.shape == (4096, *prior.shape)
    x, scale = x.flatten(1), prior.std.clamp(min=1e-30)
    assert ((x.mean(0) - prior.mean.flatten()).abs() <= 0.02 * prior.std + 1e-12).all()
    assert_close(x.std(0) / scale, prior.std / scale, atol=0.02, rtol=0)
    z = prior.whiten(x)
    assert_close(prior.unwhiten(z) / scale, x / scale)
    assert float(z.var(0).sum()) == pytest.approx(prior.factor.rank, rel=0.02)

    u, g = randn(5, 2, prior.dim), randn(5, 2, prior.dim, seed=1) / scale * (prior.std > 0)
    slope = (prior.unwhiten(z[:5] + 1e-5 * u[:, 0]) - prior.unwhiten(z[:5] - 1e-5 * u[:, 0])) / 2e-5
    assert_close(prior.push(x[:5], u)[:, 0] / scale, slope / scale, atol=1e-5, rtol=1e-5)
    assert_close((prior.push(x[:5], u) * g).sum(2), (prior.pull(x[:5], g) * u).sum(2))
    basis = orthonormal(randn(prior.dim, 1))
    assert_close(prior.encoder(basis)(x), z @ basis, atol=1e-4, rtol=0)


@given(n=st.integers(1, 600), method=st.sampled_from(["random", "sobol", "sobol-plain"]), seed=st.integers(0, 99))
def test_a_draw_does_not_depend_on_n(n, method, seed):
    prior = PRIORS["dense"]
    assert torch.equal(prior.sample(n, seed, method), prior.sample(600, seed, method)[:n])


@pytest.mark.parametrize("name", ["dense", "uniform", "marginals, gaussianized"])
def test_redraw_keeps_the_features_and_the_distribution(name):
    prior = PRIORS[name]
    x, basis = prior.sample(3000), orthonormal(randn(prior.dim, 1, seed=3))
    again = prior.redraw(x, basis, np.random.default_rng(0))
    assert_close(prior.whiten(again) @ basis, prior.whiten(x) @ basis)
    assert stats.ks_2samp(again[:, 0], prior.sample(3000, 1)[:, 0]).pvalue > 1e-3


def test_redraw_on_a_square_matches_the_closed_form():
    # Given x + y = t on the unit square, x is uniform on an interval of length 1 - |t - 1|.
    prior = cr.Uniform(zeros(2), 1.0)
    x = prior.sample(20_000)
    again = prior.redraw(x, torch.full((2, 1), 0.5**0.5).double(), np.random.default_rng(0))
    assert float((again - x)[:, 0].square().mean() / 2) == pytest.approx(1 / 24, rel=0.04)


def test_constants():
    box = cr.Uniform([0.0], [3.0])
    assert (box.certified, box.cramer_rao) == (False, 0)
    assert box.poincare == pytest.approx(12 / math.pi**2)
    assert float(box.marginal_poincare()) == pytest.approx(9 / math.pi**2)
    assert (box.gaussianized().certified, box.gaussianized().poincare, box.gaussianized().cramer_rao) == (True, 1, 1)
    assert cr.Independent(D.Normal(zeros(3), 2.0)).certified
    # Beta(1, 1) is uniform, and the symmetric triangle's constant is set by the first zero of J_0.
    constants = cr.Independent([D.Beta(1.0, 1.0), stats.triang(0.5, -1, 2), D.LogNormal(0.0, 1.0)]).marginal_poincare()
    assert constants.tolist() == pytest.approx([1 / math.pi**2, 1 / 2.404826**2, math.inf], rel=2e-3)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_closed_forms_agree_with_the_bessel_form(nu):
    assert_close(cr.matern(NODES, 0.3, nu), cr.matern(NODES, 0.3, nu + 1e-9))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cr.Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: cr.Gaussian([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: cr.Gaussian([0, 0], [1, -1]), "negative"),
        (lambda: cr.Gaussian([0, 0], [1, 1, 1]), "2 variances"),
        (lambda: cr.Gaussian([0, math.nan], 1), "nan at index"),
        (lambda: cr.Gaussian([0, 0], 0), "no uncertain input"),
        (lambda: cr.Gaussian([], 1), "no uncertain input"),
        (lambda: cr.Gaussian([0, 0], 1, names=["a", "a"]), "more than once"),
        (lambda: cr.Gaussian.from_precision(0.0, -PRECISION), "not positive definite"),
        (lambda: cr.Gaussian.from_spectrum(0.0, [1.0, 2, 3, 4]), "wave numbers"),
        (lambda: cr.Uniform([0, 1], [1, 0.5]), "input 1"),
        (lambda: cr.Independent([D.Cauchy(0.0, 1.0)]), "finite, positive variance"),
        (lambda: cr.Independent([D.Poisson(1.0)]), "continuous"),
        (lambda: PRIORS["dense"].sample(2.5), "whole number"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
