"""A few random products a sample: what they cost, and that they give what whole Jacobians give."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sines import Sines
from support import exact_upper, quick, randn, smoothing, whitened_jacobians, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.probes import random_frames

PRIOR = cr.Gaussian(zeros(120), 1.0)


class Counted:
    """`smoothing`, which counts the rows that it is run on."""

    runs = 0

    def __call__(self, x):
        self.runs += len(x)
        return smoothing(x)


@given(count=st.integers(1, 7), size=st.integers(1, 7))
def test_the_directions_have_unit_covariance(count, size):
    operator = JacobianOperator.of(cr.Samples(randn(3, 1), randn(3, 1)))
    frames = random_frames(operator, "test", torch.arange(4000), count, size)
    assert frames.shape == (4000, min(count, size), size)
    assert_close((frames.mT @ frames).mean(0), torch.eye(size).double(), atol=0.07, rtol=0)


@pytest.mark.parametrize("method", ["auto", "coupled", "sharp", "joint"])
def test_probes_find_the_bases_of_dense_jacobians(method):
    problem = cr.Problem(smoothing, PRIOR)
    samples, fresh = cr.sample(problem, 600), whitened_jacobians(problem, PRIOR.sample(100, 9))
    probed = cr.reduce(samples, 5, 5, method)
    assert probed.strategy == "probes"
    assert probed.counts.jvps + probed.counts.vjps <= 4 * 600
    dense = cr.reduce(samples, 5, 5, method, strategy="dense")
    assert exact_upper(fresh, probed) == pytest.approx(exact_upper(fresh, dense), rel=0.04)
    assert probed.bounds.upper == pytest.approx(exact_upper(fresh, probed), abs=4 * probed.bounds.upper_stderr)


@pytest.mark.filterwarnings("ignore:The gradients are heavy")
@pytest.mark.parametrize(("beta", "least_error"), [(1, 1.014), (10, 1.8)])
def test_diffusion_takes_three_products_a_sample(beta, least_error):
    problem = cr.problems.diffusion(beta)
    reduction = cr.reduce(cr.sample(problem, 10_000), 10, 10, "coupled")
    assert reduction.counts.values == 10_000
    assert reduction.counts.jvps + reduction.counts.vjps <= 3 * 10_000
    assert cr.optimal_error(problem, reduction, 10_000).value == pytest.approx(least_error, rel=0.01 * beta)


def test_no_forward_run_is_repeated_by_reduce_or_fit():
    model = Counted()
    problem = cr.Problem(model, PRIOR)
    assert problem.traits.jvp
    assert problem.recording_batch
    model.runs = 0
    samples = cr.sample(problem, 256)
    surrogate = quick(samples, cr.reduce(samples, tol=0.2), steps=4)
    assert model.runs == surrogate.report.counts.values == 256


def test_no_factorisation_is_repeated():
    matrix, prepared = (randn(90, 120) * 0.9 ** torch.arange(120)).numpy(), []
    model = cr.SolverModel(
        lambda x: matrix @ x, adjoint=lambda x, v: v @ matrix, prepare=lambda x: prepared.append(x) or x, blocks=True
    )
    problem = cr.Problem(model, PRIOR)
    assert problem.traits.vjp
    prepared.clear()
    reduction = cr.reduce(cr.sample(problem, 200), 4, 4)
    assert (reduction.strategy, len(prepared), reduction.counts.jvps) == ("probes", 200, 0)
    least = (np.linalg.svd(matrix)[1][4:] ** 2).sum()
    assert exact_upper(torch.tensor(matrix)[None], reduction) == pytest.approx(least, rel=0.08)


def test_the_store_keeps_the_probes(tmp_path):
    first, again = (cr.reduce(cr.sample(cr.Problem(smoothing, PRIOR), 100, store=tmp_path), 4, 4) for _ in range(2))
    assert first.counts.vjps > 100
    assert (again.counts.jvps, again.counts.vjps) == (0, 1)  # One product checks that the model is the same.
    assert_close(again.U, first.U)


def test_samples_that_hold_tapes_can_be_pickled():
    samples = cr.sample(cr.Problem(smoothing, PRIOR), 60)
    assert_close(cr.reduce(pickle.loads(pickle.dumps(samples)), 3, 3).U, cr.reduce(samples, 3, 3).U)


@pytest.mark.parametrize("seed", range(3))
def test_tol_is_met_in_truth(seed):
    sines = Sines(60, 120, 40, 0.85)
    reduction = cr.reduce(cr.sample(sines.problem, 1500, seed), tol=0.3, seed=seed, strategy="probes")
    assert 0.24 < (sines.bounds(reduction.U, reduction.V)["sharp"] / sines.variance) ** 0.5 < 0.33


def test_training_learns_from_the_probes_and_logs_the_bounds(tmp_path):
    sines = Sines(40, 60, 5)
    samples, fresh = cr.sample(sines.problem, 100), cr.sample(sines.problem, 1000, 1, derivatives=0)
    reduction = cr.reduce(samples, 5, 5, strategy="probes")
    reduction.save(tmp_path / "reduction")
    reduction = cr.Reduction.load(tmp_path / "reduction")
    products = reduction.products(samples, torch.arange(100))
    exact = reduction.V.T @ whitened_jacobians(sines.problem, samples.x[products.rows]) @ reduction.U
    assert_close(products.jacobians, products.directions @ exact)
    informed, blind = (quick(samples, reduction, derivative_weight=weight) for weight in (1.0, 0.0))
    assert informed.relative_error(fresh) < 0.6 * blind.relative_error(fresh)
    assert informed.report.counts == reduction.counts
    assert informed.report.history["bound/upper"][-1] == reduction.bounds.relative("upper")


def test_auto_takes_V_from_few_values_when_steep_samples_rule_the_tangents():
    problem = cr.problems.burgers()
    samples, fresh = cr.sample(problem, 100), cr.sample(problem, 500, 1, derivatives=0).y
    with warnings.catch_warnings(action="ignore", category=cr.ReliabilityWarning):
        bases = [cr.reduce(samples, 20, 20, method, strategy="probes").V for method in ("auto", "coupled")]
    deviations = fresh - fresh.mean(0)
    auto, coupled = (float((deviations - deviations @ V @ V.T).norm()) for V in bases)
    assert auto < 0.8 * coupled


def test_an_output_that_never_varies_stays_fixed_under_many_probes():
    mixing, free = randn(12, 60) * 0.5 ** torch.arange(1, 13)[:, None], (torch.arange(60) % 6 > 0)
    problem = cr.Problem(lambda x: (x @ mixing).sin() * free, cr.Gaussian(zeros(12), 1.0))
    study = cr.learn(problem, budget=60, product_cost=0.05, network="kernel", s=8, method="coupled", progress=False)
    assert study.rounds[-1].probes == 20
    assert study.surrogate(randn(50, 12))[:, ~free].abs().max() < 1e-6
