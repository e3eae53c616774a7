"""The matrix-free strategies give what dense Jacobians give, from fewer products."""

import numpy as np
import pytest
import torch
from support import exact_upper, randn, smoothing, whitened_jacobians, zeros
from torch.utils._python_dispatch import TorchDispatchMode

import coupledrom as cr

D = 600
PROBLEM = cr.Problem(smoothing, cr.Gaussian.matern_field(zeros(D), 0.05, 0.5))


@pytest.fixture(scope="module")
def dense():
    samples = cr.sample(PROBLEM, 32)
    jacobians = torch.cat([whitened_jacobians(PROBLEM, x) for x in samples.x.split(4)])
    return samples, jacobians


@pytest.mark.parametrize("strategy", ["core", "streaming"])
@pytest.mark.parametrize("method", ["coupled", "sharp", "joint", "pca"])
def test_strategies_agree(dense, method, strategy):
    samples, jacobians = dense
    best = cr.reduce(samples, 4, 4, method, 0, strategy="dense")
    red = cr.reduce(cr.sample(PROBLEM, 32), 4, 4, method, 0, strategy=strategy)
    exact = exact_upper(jacobians, red)
    assert red.strategy == strategy
    assert red.counts.jvps + red.counts.vjps < 32 * D / 3
    assert best.bounds.upper == pytest.approx(exact_upper(jacobians, best))
    if method == "sharp":
        assert float(red.history[-1]) == pytest.approx(float(best.history[-1]), rel=0.01)
    else:
        assert exact == pytest.approx(best.bounds.upper, rel=0.01)
    assert red.bounds.upper == pytest.approx(exact, abs=4 * red.bounds.upper_stderr)
    assert red.bounds.lower == pytest.approx(best.bounds.lower, abs=4 * red.bounds.upper_stderr)
    assert red.input_spectrum[:4].tolist() == pytest.approx(best.input_spectrum[:4].tolist(), rel=0.03)


@pytest.mark.parametrize("strategy", ["core", "streaming"])
def test_tol_without_dense_jacobians(strategy):
    red = cr.reduce(cr.sample(PROBLEM, 60), tol=0.03, strategy=strategy)
    assert 8 < red.r < 40
    assert red.bounds.relative("sharp") <= 0.03
    assert 0.015 < (cr.optimal_error(PROBLEM, red, 500).value / red.bounds.variance) ** 0.5 < 0.035


def test_an_adjoint_alone_is_enough():
    matrix = (randn(300, 300) * 0.9 ** torch.arange(300)).numpy()
    problem = cr.Problem(
        cr.SolverModel(lambda x: matrix @ x, adjoint=lambda x, v: v @ matrix, blocks=True), cr.Gaussian(zeros(300), 1)
    )
    red = cr.reduce(cr.sample(problem, 80), 5, 5, "coupled")
    assert (red.strategy, red.counts.jvps) == ("core", 0)
    assert red.counts.vjps < 80 * 100
    assert exact_upper(torch.tensor(matrix)[None], red) == pytest.approx(
        (np.linalg.svd(matrix)[1][5:] ** 2).sum(), rel=0.01
    )


@pytest.mark.slow
def test_a_rare_steep_direction_is_found():
    # The last output has a step too small for PCA to see, but so steep that it rules the bound.
    def model(x):
        return torch.cat([x[:, 1:] * 0.97 ** torch.arange(79), 1e-3 * torch.tanh(300 * (x[:, :1] - 2)) * 100], 1)

    problem = cr.Problem(model, cr.Gaussian(zeros(80), 1))
    samples = cr.sample(problem, 20_000, 1)
    slopes = 30 / torch.cosh(300 * (samples.x[:, 0] - 2)) ** 2
    assert float(slopes.square().mean()) > 0.97 ** (2 * 29)
    assert int((slopes > 3).sum()) < 30
    red = cr.reduce(samples, 30, 30, "coupled", 0, strategy="core", max_memory="4GB")
    assert float(red.V[-1].norm()) == pytest.approx(1, abs=1e-3)


def test_counts_are_what_the_model_saw():
    seen = {"values": 0, "jvps": 0, "vjps": 0}

    def counted(name, function):
        def call(*arguments):
            seen[name] += 1
            return function(*arguments)

        return call

    model = cr.SolverModel(
        counted("values", np.cumsum),
        tangent=counted("jvps", lambda x, u: np.cumsum(u)),
        adjoint=counted("vjps", lambda x, v: np.cumsum(v[::-1])[::-1]),
    )
    problem = cr.Problem(model, cr.Gaussian(zeros(200), 1))
    assert problem.traits.jvp
    seen.update(dict.fromkeys(seen, 0))
    red = cr.reduce(cr.sample(problem, 200, derivatives=20), 3, 3)
    assert red.counts == cr.Counts(**seen)
    assert (seen["values"], red.bounds.n) == (200, 4)
    assert seen["vjps"] < 20 * 60


class LargestArray(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize("strategy", ["probes", "streaming"])
def test_no_square_array_is_formed(strategy):
    d = 8000
    samples = cr.sample(cr.Problem(smoothing, cr.Gaussian(zeros(d), 1)), 12)
    with LargestArray() as watch:
        red = cr.reduce(samples, 3, 3, max_memory="8MB", strategy=strategy)
        placement = cr.place_sensors(samples[:3], 2, 0.1)
        bounds = cr.sobol_bounds(samples)
    assert 0 < red.bounds.sharp < red.bounds.variance
    assert 10 * d < watch.entries < d * d / 10
    assert placement.gains[1] > placement.gains[0] > 0
    assert bounds.total_upper[:2000].mean() > 5 * bounds.total_upper[-2000:].mean()
