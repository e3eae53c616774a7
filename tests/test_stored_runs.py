import pytest
import torch
from support import curved, gaussian, randn, zeros
from torch.testing import assert_close

import coupledrom as cr

PRIOR = gaussian(6)
X = PRIOR.sample(300)
Y, J = curved(X), torch.func.vmap(torch.func.jacrev(lambda x: curved(x[None])[0]))(X)


def test_jacobians_for_some_rows():
    padded = J.clone()
    padded[100:] = torch.nan
    first = cr.reduce(cr.Samples(X, Y, padded, PRIOR), 2, 3)
    second = cr.reduce(cr.Samples(X.tolist(), Y.numpy(), J[:100].flip(0), PRIOR, jacobian_rows=range(99, -1, -1)), 2, 3)
    assert (first.bounds.n, len(first.holdout)) == (20, 60)
    assert_close(first.U, second.U)


def test_a_fitted_prior_is_uncertified():
    fitted, known = (cr.reduce(cr.Samples(X, Y, J, prior), 2, 3).bounds for prior in (None, PRIOR))
    assert (fitted.certified, known.certified) == (False, True)
    assert fitted.upper == pytest.approx(known.upper, rel=0.3)


@pytest.mark.parametrize("method", ["pca", "cca", "auto"])
def test_no_jacobians(method):
    samples = cr.Samples(X, Y)
    red = cr.reduce(samples, 6, 4, method, holdout=0.25)
    assert not red.bounds.available
    assert "unavailable" in str(red.bounds)
    report = cr.fit(samples, red, network="gated", steps=200, progress=False).report
    assert report.error < report.linear_error / 2
    with pytest.raises(ValueError, match="Use 'pca' or 'cca'"):
        cr.reduce(samples, 2, 2, "coupled")


def test_cca_finds_the_correlated_pair():
    x = randn(2000, 5)
    y = torch.stack([x[:, 3] + 0.01 * randn(2000, seed=1), 3 * randn(2000, seed=2)], 1)
    red = cr.reduce(cr.Samples(x, y, prior=cr.Gaussian(zeros(5), 1)), 1, 1, "cca")
    assert float(red.U[3]) == pytest.approx(1, abs=1e-3)
    assert float(red.V[0]) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (cr.Uniform(zeros(6) - 1, 1.0), "outside -1 to 1"),
        (cr.Gaussian(PRIOR.mean, 9 * PRIOR.std**2), "deviation"),
        (cr.Gaussian(PRIOR.mean + PRIOR.std, PRIOR.std**2), "mean"),
    ],
)
def test_inputs_that_contradict_the_prior(prior, message):
    with pytest.warns(cr.ReliabilityWarning, match=message):
        cr.Samples(X, Y, J, prior)


def test_inputs_that_are_correlated_against_the_prior():
    with pytest.warns(cr.ReliabilityWarning, match="correlated"):
        cr.Samples(randn(300, 1).expand(-1, 6), Y, prior=cr.Gaussian(zeros(6), 1))


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (-1, "wrong sign"),
        (100, "wrong scale"),
        (0.5, "wrong scale"),
        (torch.tensor([1, 1, -1, 1, 1, 1, 1, 1])[:, None], "output 2.*wrong sign"),
        (torch.tensor([1, 1, 1, 1, -1, 1]), "input 4.*wrong sign"),
    ],
)
def test_gradients_that_contradict_the_values(factor, message):
    with pytest.warns(cr.ReliabilityWarning, match=message):
        cr.Samples(X, Y, J * factor, PRIOR)


@pytest.mark.parametrize("n", [10, 30, 200])
@pytest.mark.filterwarnings("error::coupledrom.ReliabilityWarning")
def test_sound_data_gives_no_warning(n):
    for seed in range(10):
        for problem in (cr.problems.diffusion(10), cr.Problem(lambda x: torch.sin(3 * x), cr.Uniform(zeros(4), 3.0))):
            x = problem.prior.sample(n, seed)
            jacobians = torch.func.vmap(torch.func.jacrev(problem.model))(x[:40])
            assert (
                len(cr.Samples(x, problem.model(x), jacobians, problem.prior, jacobian_rows=range(len(jacobians)))) == n
            )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y[:5]), "300 rows and y has 5"),
        ((X, Y, J.mT), r"\(300, 8, 6\)"),
        ((X, Y, J.index_fill(2, torch.tensor([1]), torch.nan)), "row 0 is partly NaN"),
        ((X, Y.index_fill(0, torch.tensor([7]), torch.inf)), r"index \(7, 0\)"),
        ((X, Y, J, gaussian(5)), "match the prior"),
        ((X[:1], Y[:1]), "no uncertain input"),
    ],
)
def test_bad_runs(arguments, message):
    with pytest.raises(ValueError, match=message):
        cr.Samples(*arguments)
