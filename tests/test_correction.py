"""Exact posteriors where the surrogate's error is far above the noise, and what they cost."""

import functools

import numpy as np
import pytest
import torch
from support import affine, assert_moments, gaussian, quick, randn, surrogate_of, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.analysis.posterior import adaptation, local
from coupledrom.analysis.posterior.chains import exact_draws
from coupledrom.analysis.posterior.correction import ExactChains

MATRIX = randn(5, 3) / 2


class Counted:
    """A ridge function of five inputs, which counts its own work."""

    def __init__(self, fails_above=np.inf):
        self.runs, self.products, self.limit = 0, 0, fails_above

    def prepare(self, x):
        self.runs += 1
        return np.where(x[0] > self.limit, np.nan, x @ MATRIX.numpy())

    def adjoint(self, ridges, v):
        self.products += 1
        return MATRIX.numpy() @ (np.cosh(ridges) * v)

    def model(self, adjoint=True):
        return cr.SolverModel(np.sinh, prepare=self.prepare, adjoint=self.adjoint if adjoint else None)


@functools.cache
def poor_surrogate(tiny=False):
    """It reads two of the three ridges. The tiny one leaves the chains ten deviations off after their warm-up."""
    problem = cr.Problem(lambda x: torch.sinh(x @ MATRIX), cr.Gaussian(zeros(5), 1.0))
    if tiny:
        return surrogate_of(problem, 2, 3, 60, 20)
    samples = cr.sample(problem, 60)
    return quick(samples, cr.reduce(samples, 2, 3), steps=20)


def sharp_posterior(noise, counted, adjoint=True, tiny=False, **options):
    """The draws, and their mean and covariance by linearising at the readings, which holds as the noise goes to 0."""
    ridges = torch.tensor([0.4, -0.7, 0.2]).double()
    prior, model = cr.Gaussian(zeros(5), 1.0), counted.model(adjoint)
    posterior = cr.infer(poor_surrogate(tiny), prior, ridges.sinh(), noise, model=model, **options)
    gain = MATRIX @ torch.linalg.inv(MATRIX.T @ MATRIX + torch.diag((noise / ridges.cosh()) ** 2))
    return posterior, gain @ ridges, torch.eye(5) - gain @ MATRIX.T, ridges


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.slow_for("False")
def test_noise_far_below_the_surrogates_error(adjoint):
    counted, before = Counted(), poor_surrogate()(zeros(5))
    posterior, mean, cov, ridges = sharp_posterior(1e-3, counted, adjoint, n=1600, chains=32, budget=6000)
    assert poor_surrogate().report.error > 0.05
    assert (posterior.sampler, posterior.acceptance > 0.5, bool(counted.products)) == (
        "delayed acceptance",
        True,
        adjoint,
    )
    assert_moments(posterior, mean, cov)
    assert_close((posterior.samples @ MATRIX).std(0), 1e-3 / ridges.cosh(), rtol=0.12, atol=0)
    assert posterior.counts == cr.Counts(counted.runs, 0, counted.products)
    assert posterior.cost == pytest.approx(counted.runs + 0.05 * counted.products)
    assert torch.equal(poor_surrogate()(zeros(5)), before)


def test_the_adjoint_takes_over_from_a_proposal_that_stays_poor(monkeypatch):
    monkeypatch.setattr(adaptation, "MOST_ROUNDS", 0)
    counted = Counted()
    posterior, mean, cov, ridges = sharp_posterior(0.02, counted, tiny=True, n=600, budget=24_000)
    assert (posterior.sampler, len(posterior.chains), posterior.acceptance < 0.15) == ("adjoint", 4, True)
    assert len(posterior.samples) == 600
    assert_moments(posterior, mean, cov)
    assert_close((posterior.samples @ MATRIX).std(0), 0.02 / ridges.cosh(), rtol=0.2, atol=0)
    assert posterior.cost == pytest.approx(counted.runs + 0.05 * counted.products)
    assert posterior.cost <= 24_000


class ScriptedChains:
    """Independent draws whose energy is raised by `excess(step)`. The misfit tells the step."""

    uses_adjoint, acceptance = False, 1.0

    def __init__(self, count, excess):
        self.z, self.misfit, self.energies, self.excess = zeros(count, 2), zeros(count, 1), [], excess

    def step(self):
        count, step = len(self.z), len(self.energies)
        self.z, self.misfit = randn(count, 2, seed=step), zeros(count, 1) + step
        self.energies.append(self.z[:, 0].square() / 2 + self.excess(step))

    def draw(self):
        return self.z

    def cost(self, iterations):
        return iterations

    def draws(self, n, budget):
        return exact_draws(self, n, lambda: budget - len(self.energies))


@pytest.mark.parametrize("count", [1, 16])
def test_unsettled_draws_are_neither_kept_nor_checked_when_the_budget_cannot_replace_them(count):
    chains = ScriptedChains(count, lambda step: 100.0 * (step < 4))
    with pytest.warns(cr.ReliabilityWarning, match=f"slow to settle, which leaves {4 * count} draws"):
        draws = chains.draws(8, budget=8)
    assert torch.equal(draws.z, torch.stack([randn(count, 2, seed=step) for step in range(4, 8)], 1))
    assert torch.equal(draws.checked, draws.z.transpose(0, 1).flatten(0, 1))
    assert draws.misfit.unique().tolist() == [4, 5, 6, 7]


def test_chains_whose_fit_drifts_go_on_though_their_inputs_look_mixed():
    steady, drifting = ScriptedChains(16, lambda step: 0.0), ScriptedChains(16, lambda step: 4.0 * (step < 50))
    assert steady.draws(100, budget=5000).energy_rhat < 1.05
    draws = drifting.draws(100, budget=5000)
    assert (len(steady.energies), draws.z.shape[1]) == (100, 100)
    assert 100 < len(drifting.energies) < 1000


def test_a_fit_that_drifts_to_the_end_is_warned_of(monkeypatch):
    problem, step = affine(3, 3)[0], ExactChains.step
    arguments = surrogate_of(problem, 3, 3), problem.prior, zeros(3) + 3, 1.0

    def drifting_step(chains):
        step(chains)
        chains.energies[-1] += len(chains.energies)

    cr.infer(*arguments, model=problem.model, n=640, budget=2000)
    monkeypatch.setattr(ExactChains, "step", drifting_step)
    with pytest.warns(cr.ReliabilityWarning, match="have not mixed"):
        assert cr.infer(*arguments, model=problem.model, n=640, budget=2000).rhat.max() < 1.05


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(("budget", "price"), [(200, 0.05), (700, 2.0)])
@pytest.mark.slow_for("700")
def test_a_small_budget_is_kept_and_buys_fewer_draws(budget, price):
    counted = Counted()
    with pytest.warns(cr.ReliabilityWarning, match="budget buys only"):
        posterior = sharp_posterior(0.1, counted, budget=budget, product_cost=price)[0]
    assert 0.9 * budget < counted.runs + price * counted.products == pytest.approx(posterior.cost)
    assert posterior.cost <= budget
    assert len(posterior.samples) == posterior.chains[..., 0].numel() > budget / 4


@pytest.mark.slow
def test_inputs_at_which_the_model_fails_are_never_drawn():
    posterior = sharp_posterior(0.05, Counted(fails_above=0.3), n=1600, chains=16)[0]
    assert 0.25 < posterior.samples[:, 0].max() <= 0.3


def test_many_readings_are_learnt_by_their_principal_components():
    (problem, matrix, cov), noise = affine(5, 90), 0.01
    y = problem.evaluate(problem.prior.sample(1, 9))[0] + noise * randn(90, seed=4)
    posterior = cr.infer(surrogate_of(problem, 3, 3), problem.prior, y, noise, model=problem.model, chains=80)
    cov = torch.linalg.inv(torch.linalg.inv(cov) + matrix.T @ matrix / noise**2)
    assert_moments(
        posterior, problem.prior.mean + cov @ matrix.T @ (y - 3 - matrix @ problem.prior.mean) / noise**2, cov
    )
    assert posterior.acceptance > 0.8


@pytest.mark.parametrize("known", [0, 60])
def test_the_local_polynomial_recovers_a_quadratic(known):
    d = 20 if known else 6
    curvature = randn(2, d, d) * 0.3 ** torch.arange(d).clamp(max=5)[:, None]

    def gaps(z):
        return torch.einsum("...i,sij,...j->...s", z, curvature, z) + z @ randn(d, 2, seed=1) + 1

    z = 0.1 * randn(300, d, seed=2) + 1
    jacobians = torch.func.vmap(torch.func.jacrev(gaps))(z)
    runs = local.Runs(z[:200], gaps(z[:200]), jacobians[:known])
    fit = local._polynomial(torch.eye(2).double(), None, runs, jacobians - jacobians.mean(0), 0)
    assert fit.errors(local.Runs(z[200:], gaps(z[200:]), jacobians[:0])).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [({"budget": 500}, "Pass it as model="), ({"budget": 50, "model": torch.sin}, "at least 200")],
)
def test_bad_budgets(options, message):
    samples = cr.sample(cr.Problem(torch.sin, gaussian(2)), 20)
    with pytest.raises(ValueError, match=message):
        cr.infer(quick(samples, cr.reduce(samples, 2, 2), steps=1), gaussian(2), zeros(2), 0.1, **options)
