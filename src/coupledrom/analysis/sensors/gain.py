"""The expected information gain of a design, I(goal; y), with the other inputs integrated out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import as_choice, as_count, ordinary_mode
from coupledrom._results import Estimate
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import NoiseLike, SensorsLike, as_noise, require_real_inputs
from coupledrom.analysis.sensors.experiment import POOL, Experiment
from coupledrom.analysis.sensors.goals import FunctionGoal
from coupledrom.analysis.sensors.nested import Terms
from coupledrom.models.failures import tolerating
from coupledrom.reduction import Reduction, reduce
from coupledrom.reduction.goal import FunctionGoalLike, Goal, read_goal
from coupledrom.sampling import Problem
from coupledrom.sampling.draw import run_at

DRAWS = {"nested": 2000, "laplace": 1000, "variational": 20_000, "paper": 1000}
PILOT = 48
POOR_SAMPLE_SIZE = 3.0
POOR_SHARE = 0.15
# Modes that shift the gain by fewer nats than this are not worth a warning.
SLIGHT_SHIFT = 0.1
# A goal is known by its rank in the pool, which cannot show many more nats than this.
RESOLVED = math.log(POOL) - 2.5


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
    goal: FunctionGoalLike | None = None,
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
        goal: Input indices or names, a matrix whose columns span the goal, a reduction's `input_goal`, or a torch
            function of the physical input, which may run a simulator. By default, all.
        method: "nested" is Monte Carlo with Laplace importance sampling, and converges to the gain.
            "variational" is a lower bound that needs no derivatives. "auto" takes the first, or the second
            where the importance weights are poor or a nonlinear goal has several entries. "linear" is the closed
            form for the model linearised at the prior mean, and "laplace" its average over the prior. "paper" is
            the paper's lower bound.
        n: The draws from the prior.
        inner: For "nested", the importance draws for each of them.
        seed: Picks the draws.
    """
    as_choice(method, ("auto", "linear", *DRAWS), "method")
    problem.require_repeatable()
    require_real_inputs(problem.prior, "information_gain")
    inner, prior = as_count(inner, "inner"), problem.prior.gaussianized()
    target: Tensor | FunctionGoal | None
    if callable(goal):
        target = FunctionGoal(goal, problem.prior)
        target = target if (basis := target.linear_equivalent(prior, seed)) is None else basis
    else:
        linear = read_goal(goal, "input", problem.prior.mean[None], "goal", problem.prior.names)
        target = None if linear is None else linear.input_basis(prior)
    design, pilot = Experiment(problem, sensors, noise_std, target, seed), None
    if isinstance(target, FunctionGoal):
        method = _method_for_function(method, target.size)
    if method in ("auto", "nested"):
        pilot = design.nested(PILOT, inner, search=True)
        if method == "auto" and _poor_share(pilot.sizes) > POOR_SHARE:
            warn("The model is too nonlinear for importance sampling, so the gain is a variational lower bound.")
            method, n = "variational", n and max(n, DRAWS["variational"])
        method = "nested" if method == "auto" else method
    n = DRAWS.get(method, 1) if n is None else as_count(n, "n", least=2)
    if method == "linear":
        at_mean = prior.whiten(problem.prior.mean.reshape(1, -1))
        return Gain(float(design.laplace(at_mean)), 0.0, design.counts, method)
    if method == "paper":
        return _paper_bound(design, n, noise_std, seed)
    if method == "nested":
        assert pilot is not None
        terms = _checked_terms(design.nested(n, inner), pilot)
    elif method == "laplace":
        terms = torch.cat([design.laplace(z) for z in design.draws(n, len(design.noise))])
    else:
        terms = design.variational(n)
    estimate = Estimate.from_terms(terms)
    if isinstance(target, FunctionGoal) and method != "laplace" and estimate.value > RESOLVED:
        warn(f"The sensors fix the goal more finely than its draws resolve, so the gain is at least {RESOLVED:.1f}.")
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


def _method_for_function(method: str, size: int) -> str:
    if method == "paper" or (method == "nested" and size > 1):
        kind = "a linear goal" if method == "paper" else f"a goal that is linear or has one entry, and this has {size}"
        raise ValueError(f"method={method!r} needs {kind}. Use method='variational'.")
    return "variational" if method == "auto" and size > 1 else method


def _checked_terms(found: Terms, pilot: Terms) -> Tensor:
    """The nested terms, (n,), with a warning if their weights or the search in the `pilot` give reason for one."""
    best = int(found.terms.mean(0).argmax())
    if (share := _poor_share(found.sizes)) > POOR_SHARE:
        warn(
            f"The effective sample size is below {POOR_SAMPLE_SIZE:g} for {share:.0%} of the draws, so the gain "
            "is biased, and may have missed modes. Raise inner, or use method='variational'."
        )
    elif abs((shift := Estimate.from_terms((pilot.searched - pilot.terms)[:, best])).value) > max(
        SLIGHT_SHIFT, 2 * shift.stderr
    ):
        warn(
            f"The nested gain may have missed modes of the posterior: a search from other starts shifts it by "
            f"{shift.value:+.2f} ± {shift.stderr:.2f} nats, and there may be more. method='variational' gives a lower "
            "bound."
        )
    return found.terms[:, best]


def _paper_bound(design: Experiment, n: int, noise_std: NoiseLike, seed: int) -> Gain:
    """The gain of all outputs about all inputs, less half the paper's bound on what the design loses."""
    problem, prior = design.problem, design.prior
    everything = Experiment(problem, range(design.m), noise_std, None, seed)
    whole = Estimate.from_terms(everything.variational(max(DRAWS["variational"], 20 * design.m)))
    samples = run_at(problem, prior.unwhiten(torch.cat(list(design.draws(n)))))
    samples.prior = prior
    inputs = Goal("input", prior.encoder(design.goal).matrix) if isinstance(design.goal, Tensor) else range(prior.dim)
    bounds = reduce(
        samples, holdout=0, input_goal=inputs, output_goal=design.sensors, output_norm=everything.noise**-2
    ).bounds
    stderr = math.hypot(whole.stderr, bounds.upper_stderr / 2)
    return Gain(whole.value - bounds.upper / 2, stderr, everything.counts + samples.counts, "paper")


def _poor_share(sizes: Tensor) -> float:
    return float((sizes.nan_to_num() < POOR_SAMPLE_SIZE).double().mean())
