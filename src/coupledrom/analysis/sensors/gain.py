"""The expected information gain of a design, I(goal; y), with the other inputs integrated out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import as_choice, as_count, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts, Estimate
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import NoiseLike, SensorsLike, as_noise, as_sensors
from coupledrom.analysis.sensors.criterion import Readings, running_gains
from coupledrom.analysis.sensors.nested import nested_terms
from coupledrom.analysis.sensors.variational import variational_terms
from coupledrom.models.failures import tolerating
from coupledrom.reduction import Reduction, reduce
from coupledrom.reduction.goal import Goal, GoalLike, read_goal
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling import Problem
from coupledrom.sampling.draw import run_at

DRAWS = {"nested": 2000, "laplace": 1000, "variational": 20_000, "paper": 1000}
POOL = 2000
PILOT = 48
POOR_SAMPLE_SIZE = 3.0
POOR_SHARE = 0.15


@dataclass(frozen=True)
class Gain(Estimate):
    """An information gain in nats, and the `method` that gave it."""

    method: str = ""


@ordinary_mode()
@tolerating()
def information_gain(
    problem: Problem,
    sensors: SensorsLike,
    noise_std: NoiseLike,
    goal: GoalLike | None = None,
    *,
    method: str = "auto",
    n: int | None = None,
    inner: int = 64,
    seed: int = 0,
) -> Gain:
    """Estimate what noisy readings of some outputs tell about the inputs, or about a goal among them.

    Args:
        problem: The model and the prior.
        sensors: Output indices or names, or a `Placement`.
        noise_std: The deviation of the noise: a number, one for each sensor, or one for each output.
        goal: Input indices or names, a matrix whose columns span the goal, or a reduction's `input_goal`. By
            default, all.
        method: "nested" is Monte Carlo with Laplace importance sampling, and converges to the gain.
            "variational" is a lower bound that needs no derivatives. "auto" takes the first, or the second
            where the importance weights are poor. "linear" is the closed form for the model linearised at
            the prior mean, and "laplace" its average over the prior. "paper" is the paper's lower bound.
        n: The draws from the prior.
        inner: For "nested", the importance draws for each of them.
        seed: Picks the draws.
    """
    as_choice(method, ("auto", "linear", *DRAWS), "method")
    target = read_goal(goal, "input", problem.prior.mean[None], "goal", problem.prior.names)
    problem.require_repeatable()
    design = _Experiment(problem, sensors, noise_std, target, seed)
    inner = as_count(inner, "inner")
    if method == "auto":
        method = "nested" if _poor_share(design.nested(PILOT, inner)[1]) <= POOR_SHARE else "variational"
        if method == "variational":
            warn("The model is too nonlinear for importance sampling, so the gain is a variational lower bound.")
            n = n and max(n, DRAWS[method])
    n = DRAWS.get(method, 1) if n is None else as_count(n, "n", least=2)
    if method == "linear":
        at_mean = design.prior.whiten(problem.prior.mean.reshape(1, -1))
        return Gain(float(design.laplace(at_mean)), 0.0, design.counts, method)
    if method == "paper":
        return design.paper_bound(n, noise_std, target)
    if method == "nested":
        terms, sizes = design.nested(n, inner)
        if (share := _poor_share(sizes)) > POOR_SHARE:
            warn(
                f"The effective sample size is below {POOR_SAMPLE_SIZE:g} for {share:.0%} of the draws, so the gain "
                "is biased. Raise inner, or use method='variational'."
            )
    elif method == "laplace":
        terms = torch.cat([design.laplace(z) for z in design.draws(n, len(design.noise))])
    else:
        terms = design.variational(n)
    estimate = Estimate.from_terms(terms)
    return Gain(estimate.value, estimate.stderr, design.counts, method)


def posterior_error_bound(reduction: Reduction, noise_std: NoiseLike) -> Estimate:
    """A bound on the expected KL error of the posterior under the best surrogate on the bases of `reduction`.

    It is the sharp bound over 2 noise_std^2. All outputs are taken to be observed.
    """
    bounds, m = reduction.bounds, len(reduction.V)
    if not bounds.available:
        raise ValueError("The reduction has no bounds, since its samples had no derivatives.")
    if reduction.log_outputs is not None:
        raise ValueError("The reduction's bounds are on the log scale, so they say nothing against additive noise.")
    variances = as_noise(noise_std, torch.arange(m), m, reduction.output_names).to(reduction.V).square()
    weights = reduction.norm.state.get("weights", reduction.norm.factor.extreme_eigenvalues()[0])
    factor = 0.5 / float((variances * weights).min())
    return Estimate(factor * bounds.sharp, factor * bounds.sharp_stderr)


class _Experiment:
    """Sensors on a problem, in standard normal inputs and in units of the noise."""

    def __init__(
        self, problem: Problem, sensors: SensorsLike, noise_std: NoiseLike, goal: Goal | None, seed: int
    ) -> None:
        self.problem, self.prior, self.counts = problem, problem.prior.gaussianized(), Counts()
        self.m, self.seed, self.stream = problem.output_dim, seed, random_stream(seed, "gain")
        self.sensors = as_sensors(sensors, self.m, problem.output_names)
        self.noise = as_noise(noise_std, self.sensors, self.m, problem.output_names).to(self.prior.mean)
        self.goal = None if goal is None else goal.input_basis(self.prior)

    def draws(self, n: int, each: int = 1) -> Iterator[Tensor]:
        """Prior draws, in chunks that leave room for `each` vectors a draw."""
        step = block_size(each * max(self.prior.dim, self.m))
        for start in range(0, n, step):
            yield standard_normal(self.stream, min(step, n - start), self.prior.dim, like=self.noise)

    def observe(self, z: Tensor) -> Tensor:
        y = self.problem.evaluate(self.prior.unwhiten(z.flatten(0, -2))).flatten(1)
        self.counts += Counts(values=len(y))
        return (y[:, self.sensors] / self.noise).reshape(*z.shape[:-1], -1)

    def linearize(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of `z` at which the model runs, and the readings and their Jacobians there."""
        samples = run_at(self.problem, self.prior.unwhiten(z))
        operator = JacobianOperator.of(samples, self.prior)
        blocks = Readings(self.sensors[:, None], 1 / self.noise[:, None]).jacobians(operator)
        jacobians = operator.per_row(blocks, len(self.sensors), self.prior.dim)
        self.counts += samples.counts
        ran = [row for row in range(len(z)) if row not in samples.failed]
        return z[ran], samples.y.flatten(1)[:, self.sensors] / self.noise, jacobians

    def laplace(self, z: Tensor) -> Tensor:
        return running_gains(self.linearize(z)[2], self.goal)[:, -1]

    def nested(self, n: int, inner: int) -> tuple[Tensor, Tensor]:
        z = next(self.draws(POOL))
        pool = z, self.observe(z)
        # Each draw of a chunk is compared with every reading in the pool, and that array sets the chunk's size.
        each = max(inner, len(z) * len(self.sensors) // max(self.prior.dim, self.m))
        parts = [
            nested_terms(self.observe, *self.linearize(z), self.goal, pool, inner, self.stream)
            for z in self.draws(n, each)
        ]
        return torch.cat([terms for terms, _ in parts]), torch.cat([sizes for _, sizes in parts])

    def variational(self, n: int) -> Tensor:
        as_count(n, "For a variational bound on these sensors, n", least=10 * len(self.sensors) + 100)
        parts = [(z if self.goal is None else z @ self.goal, self.observe(z)) for z in self.draws(n)]
        goal, readings = (torch.cat(side) for side in zip(*parts, strict=True))
        ran = readings.isfinite().all(1)
        if not ran.all():
            warn(f"The model failed on {int((~ran).sum())} of {n} draws, which are left out.")
        return variational_terms(goal[ran], readings[ran], self.stream)

    def paper_bound(self, n: int, noise_std: NoiseLike, goal: Goal | None) -> Gain:
        """The gain of all outputs about all inputs, less half the paper's bound on what the design loses."""
        everything = _Experiment(self.problem, range(self.m), noise_std, None, self.seed)
        whole = Estimate.from_terms(everything.variational(max(DRAWS["variational"], 20 * self.m)))
        samples = run_at(self.problem, self.prior.unwhiten(torch.cat(list(self.draws(n)))))
        samples.prior = self.prior
        inputs = range(self.prior.dim) if goal is None else goal
        bounds = reduce(
            samples, holdout=0, input_goal=inputs, output_goal=self.sensors, output_norm=everything.noise**-2
        ).bounds
        stderr = math.hypot(whole.stderr, bounds.upper_stderr / 2)
        return Gain(whole.value - bounds.upper / 2, stderr, everything.counts + samples.counts, "paper")


def _poor_share(sizes: Tensor) -> float:
    return float((sizes.nan_to_num() < POOR_SAMPLE_SIZE).double().mean())
