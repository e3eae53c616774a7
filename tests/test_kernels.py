"""The kernel model, and the reductions that stand on its gradients."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sines import Sines
from support import curved, gaussian, mean_coverage, randn, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.kernels.enhanced import EnhancedRegression, Probes
from coupledrom.kernels.kernel import KNOTS, Kernel
from coupledrom.kernels.likelihood import FIRST_WEIGHTS, minimised, negative_log_likelihood
from coupledrom.kernels.regression import Regression

seeds = st.integers(0, 10**6)


def random_case(seed):
    warp = randn(2 * len(KNOTS), 3, seed=seed + 6) / 20
    kernel = Kernel(randn(4, 3, seed=seed) / 3, randn(8, seed=seed + 1).softmax(0), (3, 1), warp)
    return kernel, randn(12, 4, seed=seed + 2), randn(12, 2, seed=seed + 3)


@given(seeds)
def test_the_likelihood_is_the_gaussian_one_at_its_best_amplitude(seed):
    kernel, inputs, targets = random_case(seed)
    matrix = kernel.between(inputs, inputs) + kernel.weights[-1] * torch.eye(12)
    amplitude = (targets * torch.linalg.solve(matrix, targets)).mean()
    density = stats.multivariate_normal(cov=(amplitude * matrix).numpy()).logpdf(targets.T.numpy()).mean()
    constant = 6 * np.log(2 * np.pi * np.e / 24)
    assert negative_log_likelihood(kernel, inputs, targets)[0] + constant == pytest.approx(-density)


@given(seeds)
def test_its_gradient_is_that_of_finite_differences(seed):
    kernel, inputs, targets = random_case(seed)
    _, by_u, by_weights = negative_log_likelihood(kernel, inputs, targets)
    turn, shift = randn(4, 3, seed=seed + 4), randn(8, seed=seed + 5) * kernel.weights
    ahead, behind = (
        negative_log_likelihood(
            replace(kernel, metric=kernel.metric + h * turn, weights=kernel.weights + h * shift), inputs, targets
        )[0]
        for h in (1e-6, -1e-6)
    )
    assert float((by_u * (inputs @ turn)).sum() + by_weights @ shift) == pytest.approx(
        (ahead - behind) / 2e-6, abs=1e-5
    )


@given(seeds)
def test_left_out_errors_and_gradients_are_those_of_brute_force(seed):
    kernel, inputs, targets = random_case(seed)
    model, new = Regression(kernel, inputs, targets), randn(1, 4, seed=seed + 4)
    assert_close(model.left_out_errors[:1], targets[:1] - Regression(kernel, inputs[1:], targets[1:])(inputs[:1]))
    jacobian = torch.autograd.functional.jacobian(lambda row: model(row[None])[0], new[0])
    assert_close(model.vjp(new, torch.eye(2, dtype=torch.float64)[None])[0], jacobian)


@given(seeds)
def test_probes_condition_it_as_one_large_gaussian_would(seed):
    _, inputs, targets = random_case(seed)
    kernel = Kernel(torch.diag(randn(4, seed=seed).exp() / 3), randn(8, seed=seed + 1).softmax(0))
    probes = Probes(randn(5, 4, seed=seed + 4), randn(5, 2, seed=seed + 5), randn(5, 3, seed=seed + 6))
    values, new, h = Regression(kernel, inputs, targets), randn(3, 4, seed=seed + 7), 1e-4
    model = EnhancedRegression(values, probes, inputs.new_tensor(0.1))

    # Each datum is a linear functional of the outputs at some points, and a slope is a central difference.
    steps = h * torch.eye(4, dtype=torch.float64)[:3]
    points = torch.cat([inputs, *((probes.points[:, None] + sign * steps).flatten(0, 1) for sign in (1, -1)), new])
    eye, variances = torch.eye(2 * len(points), dtype=torch.float64).unflatten(0, (-1, 2)), values.weights * targets
    along = probes.directions.repeat_interleave(3, 0)[:, :, None]
    functionals = torch.cat([eye[:12].flatten(0, 1), ((eye[12:27] - eye[27:42]) * along).sum(1) / (2 * h)])
    prior = torch.kron(kernel.between(points, points), torch.diag(variances.mean(0)))
    of_slopes = 0.1 * (probes.directions**2 @ variances.mean(0) * probes.steepness)[:, None] * model.rates
    noise = torch.cat([kernel.weights[-1] * variances.mean(0).repeat(12), of_slopes.flatten()])
    data = torch.cat([targets.flatten(), probes.slopes.flatten()])
    mean = prior @ functionals.T @ torch.linalg.solve(functionals @ prior @ functionals.T + torch.diag(noise), data)
    assert_close(model(new), mean.view(-1, 2)[42:], atol=1e-3, rtol=1e-3)


@given(seeds)
def test_the_gradient_of_the_likelihood_with_probes_is_that_of_finite_differences(seed):
    _, inputs, targets = random_case(seed)
    probes = Probes(randn(5, 4, seed=seed + 4), randn(5, 2, seed=seed + 5), randn(5, 3, seed=seed + 6))

    def likelihood(logs):
        kernel = Kernel(torch.diag(logs[:4].exp() / 3), logs[4:12].softmax(0))
        return EnhancedRegression(Regression(kernel, inputs, targets), probes, logs[12].exp()).negative_log_likelihood()

    start, turn = randn(13, seed=seed).requires_grad_(), randn(13, seed=seed + 1)
    ahead, behind = (float(likelihood(start.detach() + h * turn)) for h in (1e-6, -1e-6))
    assert float(torch.autograd.grad(likelihood(start), start)[0] @ turn) == pytest.approx(
        (ahead - behind) / 2e-6, abs=1e-6
    )


def test_a_search_ends_near_the_minimum_and_long_before_a_thorough_one():
    curvatures, calls = np.geomspace(1e-4, 1, 50), []

    def bowl(x):
        calls.append(x)
        return curvatures @ x**2, 2 * curvatures * x

    end = minimised(bowl, np.ones(50), [(-9, 9)] * 50, 200)
    assert curvatures @ end**2 < 0.01  # A hundredth of the error.
    assert len(calls) < optimize.minimize(bowl, np.ones(50), jac=True, method="L-BFGS-B", tol=1e-6).nfev / 2


def test_one_steep_probe_does_not_bend_the_whole_model():
    inputs, new = randn(30, 2), randn(200, 2, seed=1)
    slopes = torch.cat([inputs[:, :1].cos(), zeros(30, 1)], 1)
    slopes[0] = 300.0
    values = Regression(
        Kernel(torch.eye(2).double() / 2, torch.tensor(FIRST_WEIGHTS).double()), inputs, inputs[:, :1].sin()
    )
    model = EnhancedRegression(values, Probes(inputs, zeros(30, 1) + 1, slopes), inputs.new_tensor(0.01))
    assert (model(new) - new[:, :1].sin()).std() < 0.1


def kinked(x):
    return (x[:, :1] - 0.3).abs() * (1 + x[:, 1:2]) + x[:, 2:] * x[:, 1:2] ** 2


@pytest.fixture(scope="module", params=["warped", "enhanced"])
def fitted(request):
    if request.param == "warped":
        problem = cr.Problem(kinked, cr.Uniform(zeros(4), 1.0))
        samples = cr.sample(problem, 150, derivatives=0)
        surrogate = cr.fit(samples, cr.reduce(samples, 4, 2, "pca"), network="kernel", progress=False)
        assert surrogate.network.warped.any()
        return problem, surrogate
    problem = cr.Problem(lambda x: curved(x)[:, :2], cr.Uniform(zeros(6) - 2, 2.0))
    x = problem.prior.sample(30)
    samples = cr.Samples(x, problem.model(x), problem.linearize(x).jacobian(), problem.prior)
    study = cr.learn(samples, network="kernel", progress=False)
    assert study.rounds[0].network == "gradient kernel"
    return problem, study.surrogate


def test_a_kernel_surrogate_is_accurate_and_audited_like_any_other(fitted):
    problem, surrogate = fitted
    truth = surrogate.relative_error(fresh := cr.sample(problem, 40_000, 9))
    assert truth < 0.03
    squares = [cr.audit(surrogate, problem, seed=seed).error ** 2 for seed in range(5)]
    assert np.mean(squares) ** 0.5 == pytest.approx(truth, rel=0.4)
    assert mean_coverage(surrogate, problem, fresh) == pytest.approx(0.9, abs=0.05)
    assert_close(surrogate.jacobian(fresh.x[:1]).dense()[0], torch.func.jacrev(surrogate)(fresh.x[0]).float())


@pytest.mark.slow_for("warped")
def test_it_is_saved_and_exported(fitted, tmp_path):
    problem, surrogate = fitted
    x = problem.prior.sample(7, 3)
    surrogate.save(tmp_path / "s.safetensors")
    assert torch.equal(cr.load(tmp_path / "s.safetensors")(x), surrogate(x))
    for name in ("s.onnx", "s.pt2"):
        surrogate.export(tmp_path / name)
    (found,) = onnxruntime.InferenceSession(tmp_path / "s.onnx").run(None, {"x": x.float().numpy()})
    for exported in (torch.from_numpy(found), torch.export.load(tmp_path / "s.pt2").module()(x.float())):
        assert_close(exported.double(), surrogate(x), atol=1e-4, rtol=0)


def test_idle_inputs_and_noise_do_not_mislead_it():
    x = cr.Uniform(zeros(25), 1.0).sample(1200)
    clean = torch.sin(4 * x[:, :1]) + 2 * x[:, 1:2] * x[:, 2:3]
    samples = cr.Samples(x[:200], clean[:200] + 0.1 * randn(200, 1), prior=cr.Uniform(zeros(25), 1.0))
    surrogate = cr.fit(samples, cr.reduce(samples, 25, 1, "pca"), network="kernel", progress=False)
    assert (surrogate(x[200:]) - clean[200:]).square().mean().sqrt() < 0.06


def test_a_kink_along_each_input_is_learnt_from_few_runs():
    problem = cr.Problem(lambda x: ((x - 0.4).abs() + torch.arange(8)).prod(1, True), cr.Uniform(zeros(8), 1.0))
    samples = cr.sample(problem, 150, derivatives=0)
    surrogate = cr.fit(samples, cr.reduce(samples, 8, 1, "pca"), network="kernel", progress=False)
    assert surrogate.relative_error(cr.sample(problem, 2000, 1)) < 0.08


def test_values_alone_give_ranks_and_estimated_bounds():
    sines = Sines(8, 20, 3)
    samples = cr.sample(sines.problem, 300, derivatives=0)
    reduction = cr.reduce(samples, tol=0.05)
    assert (reduction.r, reduction.s) == (3, 3)
    assert sines.bounds(reduction.U, reduction.V)["error"] < 0.05**2 * sines.variance
    assert reduction.bounds.estimated and not reduction.bounds.certified
    assert "estimate" in str(reduction)

    smaller = cr.reduce(samples, tol=0.6)
    assert smaller.r < 3
    assert smaller.bounds.sharp == pytest.approx(sines.bounds(smaller.U, smaller.V)["sharp"], rel=0.35)


@pytest.mark.parametrize("method", ["pca", "cca"])
def test_a_baseline_takes_no_finite_differences(method):
    calls = []
    problem = cr.Problem(cr.SolverModel(lambda x: calls.append(x) or np.sin(x)), gaussian(5))
    samples = cr.sample(problem, 40)
    before = len(calls)
    assert cr.reduce(samples, 2, 2, method).bounds.estimated
    assert len(calls) == before


def test_a_smooth_output_beside_a_rough_one_does_not_blow_up_the_limit():
    problem = cr.Problem(lambda x: torch.stack([x[:, 0].sin(), x[:, 1].abs() + x[:, 2]], 1), cr.Gaussian(zeros(3), 1.0))
    samples = cr.sample(problem, 100)
    surrogate = cr.fit(samples, cr.reduce(samples, 3, 2), network="kernel", progress=False)
    assert surrogate.report.error_upper < 5 * surrogate.relative_error(cr.sample(problem, 2000, 5))
