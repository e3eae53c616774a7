"""Bounds on E||G - G*||^2, with G* the best function between the two subspaces.

upper = C (E||V^T J (I - U U^T)||^2 + E||(I - V V^T) J||^2)
sharp = C  E||V^T J (I - U U^T)||^2 + Tr Cov (I - V V^T) G
lower = c ||E J - V V^T E J U U^T||^2
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._results import Estimate
from coupledrom._warnings import warn
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.mean_square import jackknife
from coupledrom.reduction.residuals import Inside, Outside

CONTRADICTION = 6.0
FEWEST_TO_CONTRADICT = 10


@dataclass(frozen=True)
class Bounds:
    """Monte Carlo estimates of bounds on E||G - G*||^2. Without derivatives, they are NaN.

    The lower bound holds for every surrogate on the bases. The upper ones hold for the ideal G* alone.

    Attributes:
        upper: The paper's upper bound.
        sharp: The sharp upper bound.
        lower: The lower bound.
        variance: Tr Cov G.
        input_part: The share of `sharp` that a larger r would lower. With an output goal, it bounds the
            error of the goal itself.
        output_part: The variance outside V, which a larger s would lower.
        certified: Whether the prior's constants are proven.
        held_out: Whether the samples are others than those that chose the bases. If not, all are too low.
        heavy_tailed: Whether a few samples carry most of the gradient energy.
        n: The samples with derivatives behind the estimates.
    """

    upper: float
    sharp: float
    lower: float
    variance: float
    upper_stderr: float
    sharp_stderr: float
    lower_stderr: float
    variance_stderr: float
    input_part: float
    output_part: float
    certified: bool
    held_out: bool
    heavy_tailed: bool
    n: int

    @property
    def available(self) -> bool:
        """Whether there were derivatives to take the bounds from."""
        return self.n > 0

    def relative(self, name: str) -> float:
        """A bound, such as "sharp", as a relative error: the root of its ratio to the variance."""
        return math.sqrt(getattr(self, name) / self.variance)

    def __str__(self) -> str:
        if not self.available:
            return "Bounds are unavailable: the samples have no derivatives."
        notes = [f"{self.n} {'held-out' if self.held_out else 'training'} samples"]
        notes += ["uncertified"] * (not self.certified) + ["heavy-tailed"] * self.heavy_tailed
        lower, sharp, upper = (f"{self.relative(name):.3g}" for name in ("lower", "sharp", "upper"))
        return f"Relative error of G*: from {lower} to {sharp} (paper's bound {upper}; {', '.join(notes)})."


def bounds_from_values(gradients: Gradients, beyond: Tensor, held_out: bool) -> Bounds:
    """What the values alone say. `beyond` holds the terms of the variance outside V."""
    variance, nan = Estimate.from_terms(gradients.squared_deviations), math.nan
    return Bounds(
        *(nan, nan, nan, variance.value),
        *(nan, nan, nan, variance.stderr),
        input_part=nan,
        output_part=float(beyond.mean()),
        certified=False,
        held_out=held_out,
        heavy_tailed=False,
        n=0,
    )


def estimate_bounds(
    gradients: Gradients, inside: Inside, outside: Outside, beyond: Tensor, value_rows: Tensor, held_out: bool
) -> Bounds:
    """The three bounds, from the residuals of derivatives and of the values at `value_rows`."""
    prior = gradients.prior
    upper = Estimate.from_terms(prior.poincare * (inside.lost.sum(1) + outside.terms))
    upper = replace(upper, stderr=math.sqrt(upper.stderr**2 + prior.poincare**2 * outside.probe_variance))
    input_terms = prior.poincare * inside.input_part
    sharp = _sum_of_means(input_terms, beyond, torch.isin(value_rows, inside.rows))
    lower = jackknife(prior.cramer_rao * (inside.mean_lost + outside.mean_lost))
    lower, sharp, upper = _in_order(lower, sharp, upper, float(gradients.squared_deviations.mean()), len(input_terms))
    plain = bounds_from_values(gradients, beyond, held_out)
    return replace(
        plain,
        upper=upper.value,
        sharp=sharp.value,
        lower=lower.value,
        upper_stderr=upper.stderr,
        sharp_stderr=sharp.stderr,
        lower_stderr=lower.stderr,
        input_part=float(input_terms.mean()),
        certified=prior.certified,
        n=len(inside.rows),
    )


def warn_if_heavy_tailed(energies: Tensor) -> bool:
    """Warn, and return True, if a few samples carry most of the gradient `energies`, (n,)."""
    few = max(2, round(0.02 * len(energies)))
    if len(energies) < 10 * few or energies.topk(few).values.sum() <= 0.5 * energies.sum():
        return False
    share = float(energies.topk(few).values.sum() / energies.sum())
    warn(
        f"The gradients are heavy-tailed: {few} of {len(energies)} samples carry {share:.0%} of their energy, so "
        "the paper's bound and the standard errors are unreliable. Go by the sharp bound, or by optimal_error."
    )
    return True


def _sum_of_means(few: Tensor, many: Tensor, shared: Tensor) -> Estimate:
    """The sum of two means, where the rows of `few` are the rows `shared` of `many`."""
    first, second = Estimate.from_terms(few), Estimate.from_terms(many)
    covariance = float(torch.cov(torch.stack([few, many[shared]]))[0, 1]) / len(many)
    return Estimate(first.value + second.value, math.sqrt(max(0, first.stderr**2 + second.stderr**2 + 2 * covariance)))


def _in_order(lower: Estimate, sharp: Estimate, upper: Estimate, variance: float, n: int) -> tuple[Estimate, ...]:
    """The true bounds are ordered, so where noise crosses two estimates, the more precise one stands for both."""
    excess = sharp.value - upper.value
    noise = CONTRADICTION * math.hypot(sharp.stderr, upper.stderr) + 1e-9 * variance
    if n >= FEWEST_TO_CONTRADICT and excess > max(noise, upper.value):
        warn(
            "The outputs vary more outside V than their gradients allow, so the bounds cannot be trusted. The "
            "model may be noisy or have jumps, or the prior or the gradients' scale may be wrong."
        )
        upper = replace(upper, value=sharp.value, stderr=sharp.stderr)
    elif excess > 0:
        sharp = upper = replace(min(sharp, upper, key=lambda bound: bound.stderr))
    value = min(max(lower.value, 0.0), upper.value)
    if value > sharp.value:
        value = value if lower.stderr < sharp.stderr else sharp.value
        sharp = replace(sharp, value=value)
    return replace(lower, value=value), sharp, upper
