"""From the residuals of two bases to their `Bounds`: estimated, checked against each other, and ordered."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._results import Estimate
from coupledrom.reduction import contradictions, mean_square
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.residuals import Projection, Residual, Variances
from coupledrom.reduction.uncertainty import centring_variance, mean_of, significantly_above, widened

# Lowering an upper bound is the one unsafe way to order two estimates, so it is never lowered by more than this.
LARGEST_CUT = 4.0
_VARIANCE = "their variance is {}, and the gradients allow {}"


@dataclass(frozen=True)
class TrainingTerms:
    """What is free to know of the rows that chose the bases. Each part may be empty.

    Their means are too low for the bounds. But they are many, so they show rare large terms that the validation rows
    may have missed.

    Attributes:
        outside: The terms of the variance outside V.
        input_residual: ||V^T J (I - U U^T)||^2.
        energies: ||J||^2, within the core.
    """

    outside: Tensor
    input_residual: Tensor
    energies: Tensor


@dataclass(frozen=True)
class Measurements:
    """All that was measured of two bases on the rows of `operator`.

    Attributes:
        variance: Tr Cov G, from all the samples.
        training: The terms of the rows that chose the bases, or None if these very rows did.
    """

    operator: JacobianOperator
    variance: Estimate
    values: Variances
    projection: Projection
    output_residual: Residual
    training: TrainingTerms | None

    @property
    def held_out(self) -> bool:
        """Whether other rows chose the bases."""
        return self.training is not None

    @property
    def energies(self) -> Tensor:
        """||J_i||^2, (n,)."""
        kept = self.projection.reduced.square().sum((1, 2))
        return kept + self.projection.input_residual.squares + self.output_residual.squares


def variance_of(squares: Tensor) -> Estimate:
    """A variance, from the `squares` of deviations from their own mean."""
    return mean_of(squares, centring_variance(squares))


def bounds_from_values(variance: Estimate, values: Variances, held_out: bool) -> Bounds:
    """What the values alone say."""
    unknown = dict.fromkeys(("upper", "sharp", "lower", "upper_stderr", "sharp_stderr", "lower_stderr"), math.nan)
    return Bounds(
        **unknown,  # type: ignore[arg-type]
        variance=variance.value,
        variance_stderr=variance.stderr,
        input_part=math.nan,
        output_part=float(values.outside.mean()),
        certified=False,
        held_out=held_out,
        heavy_tailed=False,
        n=0,
    )


def estimate_bounds(measured: Measurements) -> Bounds:
    """The three bounds. It warns of whatever speaks against them."""
    operator, prior = measured.operator, measured.operator.prior
    lost = measured.projection.input_residual + measured.output_residual
    input_terms = prior.poincare * measured.projection.input_residual.squares
    probe_variance = measured.projection.input_residual.squares_noise
    upper = mean_of(prior.poincare * lost.squares, prior.poincare**2 * lost.squares_noise)
    sharp = _sum_of_means(input_terms, measured.values.outside, torch.searchsorted(operator.value_rows, operator.rows))
    sharp = replace(sharp, stderr=math.sqrt(sharp.stderr**2 + prior.poincare**2 * probe_variance))
    lower = _mean_square(prior.cramer_rao, lost.mean_square, lost.mean_square_noise)
    energies = measured.energies
    if (training := measured.training) is not None:
        # A sample that misses the tail has both a low mean and a low spread, so the training rows' spread is a floor.
        parts = (
            (training.outside, len(operator.value_rows)),
            (prior.poincare * training.input_residual, len(input_terms)),
        )
        floor = math.sqrt(sum(float(terms.var()) / n for terms, n in parts if len(terms) > 1))
        sharp, energies = replace(sharp, stderr=max(sharp.stderr, floor)), torch.cat([energies, training.energies])

    if estimated := not operator.is_measured:
        # A fitted model is smoother than the values, so the checks would always fail. Only `sharp` rests on both.
        partly = "partly " * bool(torch.isin(operator.rows, operator.probed_rows).any())
        doubts = (*operator.doubts, f"the gradients are {partly}estimated from the values")
        shown = min(max(lower.value, 0.0), sharp.value), sharp.value, max(sharp.value, upper.value)
    elif prior.discrete.any():
        # No gradient shows the variance between the levels, so only the sharp bound covers its part outside V.
        doubts = (*operator.doubts, *contradictions.check_unseen_inputs(operator, lost.sketch, operator.y))
        shown = min(max(lower.value, 0.0), sharp.value), sharp.value, max(sharp.value, upper.value)
    else:
        breaches = _check_variances(measured, lower, sharp, upper)
        doubts = (*operator.doubts, *breaches, *contradictions.check_unseen_inputs(operator, lost.sketch, operator.y))
        shown = (max(lower.value, 0.0), sharp.value, upper.value) if breaches else _in_order(lower, sharp, upper)
    return replace(
        bounds_from_values(measured.variance, measured.values, measured.held_out),
        lower=shown[0],
        sharp=shown[1],
        upper=shown[2],
        raw_lower=lower.value,
        raw_sharp=sharp.value,
        raw_upper=upper.value,
        lower_stderr=lower.stderr,
        sharp_stderr=sharp.stderr,
        upper_stderr=upper.stderr,
        input_part=float(input_terms.mean()),
        certified=prior.certified and not doubts,
        doubts=doubts,
        heavy_tailed=not estimated and contradictions.warn_if_heavy_tailed(energies),
        estimated=estimated,
        n=len(operator.rows),
    )


def _sum_of_means(few: Tensor, squares: Tensor, places: Tensor) -> Estimate:
    """The mean of `few` plus the variance whose terms are `squares`. The rows of `few` are at `places` among them."""
    first, second = Estimate.from_terms(few), Estimate.from_terms(squares)
    covariance = float(torch.cov(torch.stack([few, squares[places]]))[0, 1]) / len(squares)
    stderr = math.sqrt(max(0, first.stderr**2 + second.stderr**2 + 2 * covariance))
    # How far each row moves the sum.
    influences = ((squares - second.value) / len(squares)).index_add(
        0, places.to(few.device), (few - first.value) / len(few)
    )
    stderr = max(widened(stderr, influences), widened(first.stderr, few))
    return Estimate(first.value + second.value, math.sqrt(stderr**2 + centring_variance(squares)))


def _mean_square(constant: float, replicates: Tensor, probe_variance: float) -> Estimate:
    if constant == 0:
        return Estimate(0.0, 0.0)
    estimate = mean_square.jackknife(replicates)
    return Estimate(constant * estimate.value, constant * math.sqrt(estimate.stderr**2 + probe_variance))


def _check_variances(measured: Measurements, lower: Estimate, sharp: Estimate, upper: Estimate) -> list[str]:
    """Set the variance of each part of the output beside its gradients, and report the first breach on either side."""
    prior, projection, outside = measured.operator.prior, measured.projection, measured.output_residual
    (n, _, r), s, C, values = projection.reduced.shape, measured.values.along.shape[1], prior.poincare, measured.values
    floor = contradictions.ROUNDING * measured.variance.value

    def first_breach(comparisons: list[tuple[str, Estimate, Estimate]]) -> str | None:
        for text, first, second in comparisons:
            if significantly_above(first, second, n, floor, len(comparisons)):
                return text.format(*(f"{one.value:.3g} +- {one.stderr:.2g}" for one in (first, second)))
        return None

    lost, kept = projection.input_residual + outside, projection.kept_mean_square
    linear = _mean_square(prior.cramer_rao, kept + lost.mean_square, lost.mean_square_noise + projection.kept_noise)
    energy = mean_of(C * measured.energies, C**2 * (lost.squares_noise + projection.kept_noise))
    excess = [(_VARIANCE, measured.variance, energy)]
    missing = [("the mean gradient implies a variance of at least {}, and it is {}", linear, measured.variance)]
    # On the rows that chose the bases, the parts are biased by about the ranks over n, and so may cross by that.
    trust = 1.0 if measured.held_out else 1 - 4 * (r + s) / n
    if trust > 0:
        allowed, varied = mean_of(C * outside.squares, C**2 * outside.squares_noise), variance_of(values.outside)
        excess.append((f"outside V {_VARIANCE}", _times(trust, varied), allowed))
        excess.append(("the sharp bound is {}, and the one from gradients alone {}", _times(trust, sharp), upper))
        missing.append(("the lower bound is {}, and the sharp upper one {}", _times(trust, lower), sharp))
    energies = C * (projection.by_output + projection.reduced.square().sum(2))
    for column in range(s if measured.held_out and projection.directions is None else 0):
        varied, allowed = variance_of(values.along[:, column]), mean_of(energies[:, column])
        excess.append((f"along column {column} of V {_VARIANCE}", varied, allowed))
    sides = (
        (contradictions.report_excess_variance, first_breach(excess)),
        (contradictions.report_missing_variance, first_breach(missing)),
    )
    return [report(finding) for report, finding in sides if finding]


def _times(factor: float, estimate: Estimate) -> Estimate:
    return Estimate(factor * estimate.value, factor * estimate.stderr)


def _in_order(lower: Estimate, sharp: Estimate, upper: Estimate) -> tuple[float, float, float]:
    """The true bounds are ordered, so where noise crosses two estimates, the less precise one moves to the other."""
    low, middle, high = max(lower.value, 0.0), sharp.value, upper.value
    if middle > high:
        middle = high = high if upper.stderr < sharp.stderr and middle <= LARGEST_CUT * high else middle
    low = min(low, high)
    if low > middle:
        low = middle = low if lower.stderr < sharp.stderr else middle
    return low, middle, high
