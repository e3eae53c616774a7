"""Warnings for stored runs that plainly contradict their prior, or their own gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size
from coupledrom._warnings import warn
from coupledrom.priors import Prior

MOST_ROWS = 2000
FEWEST_ROWS = 10
# A finding must rest on about this many pairs of runs.
SUPPORT = 4
# A change may differ from the trapezoid rule by this many times the half-difference of the slopes at its ends.
SLACK = 1.5


def label(names: Sequence[str] | None, index: int, kind: str) -> str:
    """An input or output by its name, or else by its index."""
    return f"{kind} {names[index]!r}" if names else f"{kind} {index}"


def inputs_fit_prior(x: Tensor, prior: Prior, names: Sequence[str] | None) -> bool:
    """Whether `x`, (n, d), can have been drawn from `prior`. If not, it warns."""
    finding = _outside_range(x, prior, names) or (
        len(x) >= FEWEST_ROWS and not prior.is_fitted and _wrong_moments(x, prior, names)
    )
    if finding:
        warn(
            f"The inputs contradict the prior: {finding}. The bounds hold only for inputs drawn from the prior. "
            "Check its units, and whether it takes variances or deviations."
        )
    return not finding


def gradients_fit_values(
    x: Tensor,
    y: Tensor,
    rows: Tensor,
    jacobians: Tensor,
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
) -> bool:
    """Whether the gradients have the right sign and scale for the values. If not, it warns.

    Between neighbouring runs, the change of y is near the mean of the two Jacobians times the change of x.
    Regressing one on the other gives a factor that should be 1, for each output and for each input.
    """
    if len(rows) < FEWEST_ROWS:
        return True
    actual, terms, bends = _steps_between_neighbours(x[rows], y[rows], jacobians)
    predicted, n = terms.sum(-1), len(actual)
    factor = (actual * predicted).sum(0) / predicted.square().sum(0)
    explained = (actual * predicted).sum(0).square() / (actual.square().sum(0) * predicted.square().sum(0))
    # The trapezoid rule is poor where the two Jacobians differ much, so the factor may then be further from 1.
    bending = bends.sum(-1).norm(dim=0) / predicted.norm(dim=0)
    far = (factor < (1 / (1.4 + 4 * bending)).minimum(1 - SLACK * bending)) | (factor > 1.4 + 4 * bending)
    wrong = far & (explained > max(0.6, 20 / n)) & (_support(predicted) > SUPPORT)
    if wrong.any():
        index = int(wrong.nonzero()[0])
        _warn_of_factor(f"of {label(output_names, index, 'output')}", float(factor[index]))
        return False
    return n < 5 * x.shape[1] or _each_input_fits(terms, bends, actual, input_names)


def agreement(x: Tensor, y: Tensor, jacobians: Tensor) -> float:
    """The correlation of the changes of y between neighbouring runs with what the Jacobians predict. 0 for few runs."""
    if len(x) < FEWEST_ROWS:
        return 0.0
    actual, terms, _ = _steps_between_neighbours(x, y, jacobians)
    return float(torch.cosine_similarity(actual.flatten(), terms.sum(-1).flatten(), 0, 1e-300))


def _steps_between_neighbours(x: Tensor, y: Tensor, jacobians: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The change of y to each run's neighbour, (n, m), and each input's mean and half-difference of slope times step.

    All three are divided by a size for each pair and output, or a few steep runs would rule every sum.
    """
    count = block_size(jacobians[0].numel(), RESIDENT // 8, least=FEWEST_ROWS, most=MOST_ROWS)
    x, y, jacobians = x[:count], y[:count], jacobians[:count]
    scaled = (x - x.mean(0)) / x.std(0).clamp(min=1e-300)
    partner = torch.cdist(scaled, scaled).fill_diagonal_(math.inf).argmin(1)
    terms, bends = ((jacobians[partner] + sign * jacobians) / 2 * (x[partner] - x)[:, None] for sign in (1, -1))
    actual, steepness = y[partner] - y, terms.norm(dim=2)
    # The change itself counts too, or a jump between two flat ends would pass for a wrong scale.
    sizes = torch.stack([3 * bends.norm(dim=2), steepness, steepness.median(0).values.expand_as(actual), actual]).norm(
        dim=0
    )
    # An output that hardly moves is all rounding, and gets no weight.
    weights = torch.where((sizes > 0) & (y.std(0) > 1e-9 * y.abs().amax(0)), 1 / sizes, 0.0)
    return actual * weights, terms * weights[..., None], bends * weights[..., None]


def _support(values: Tensor) -> Tensor:
    """About how many rows carry the sum of squares of each column."""
    return values.square().sum(0).square() / values.pow(4).sum(0)


def _each_input_fits(terms: Tensor, bends: Tensor, actual: Tensor, names: Sequence[str] | None) -> bool:
    design, target = terms.flatten(0, 1), actual.flatten()
    lengths = design.norm(dim=0).clamp(min=1e-300)
    inverse = torch.linalg.pinv((design / lengths).T @ (design / lengths), hermitian=True) / lengths / lengths[:, None]
    factor = inverse @ (design.T @ target)
    misses = actual - terms @ factor
    # Outputs may repeat one another, so only the rows count as independent evidence.
    stderr = ((terms * misses[..., None]).sum(1) @ inverse).norm(dim=0)
    # A slope that changes by much may be anywhere between its two ends, and what one input misses falls on the others.
    slack = SLACK * (terms * bends.norm(dim=2, keepdim=True)).abs().sum((0, 1)) / lengths**2
    wrong = ((factor - 1).abs() > 8 * stderr + slack + 1e-6) & ((factor < 0.55) | (factor > 1.8))
    wrong &= _support(terms.norm(dim=1)) > SUPPORT
    if misses.square().sum() < 0.3 * target.square().sum() and wrong.any():
        index = int(wrong.nonzero()[0])
        _warn_of_factor(f"with respect to {label(names, index, 'input')}", float(factor[index]))
        return False
    return True


def _warn_of_factor(which: str, factor: float) -> None:
    fault = "sign" if factor < 0 else "scale"
    warn(
        f"The gradients {which} contradict the values, and seem to have the wrong {fault}: the values change "
        f"{factor:.3g} times as much as they predict. Gradients must be with respect to the physical inputs."
    )


def _outside_range(x: Tensor, prior: Prior, names: Sequence[str] | None) -> str | None:
    low, high = prior.plausible_range()
    slack = 0.01 * (high - low) + 1e-12 * high.abs()
    outside = (x < low - slack) | (x > high + slack)
    if not outside.any():
        return None
    row, index = outside.nonzero()[0].tolist()
    limits = f"{float(low[index]):.4g} to {float(high[index]):.4g}"
    return f"{label(names, index, 'input')} is {float(x[row, index]):.4g} in row {row}, outside {limits}"


def _wrong_moments(x: Tensor, prior: Prior, names: Sequence[str] | None) -> str | None:
    # In Gaussian coordinates, a heavy-tailed marginal cannot make the moments noisy.
    gaussian, n = prior.gaussianized(), len(x)
    standard = (x - prior.mean.flatten()) / prior.std
    if prior.independent or prior.parts:
        # A value that was rounded onto a bound has an infinite z, so none may pass what n draws would reach.
        edge = torch.where(prior.bounded, math.sqrt(2 * math.log(n)), math.inf).to(x)
        standard = (gaussian.entrywise(x) / gaussian.entry_std.clamp(min=1e-300)).clamp(-edge, edge)
    noise = math.sqrt(2 * math.log(1e5 * prior.dim) / n)
    shifted = standard.mean(0).abs() > max(0.25, noise)
    stretched = (standard.std(0) ** (2 / 3) - 1).abs() > max(0.15, 0.55 * noise)
    wrong = (shifted | stretched) & (prior.smooth_std > 0)
    if wrong.any():
        index = int(wrong.nonzero()[0])
        return (
            f"{label(names, index, 'input')} has mean {float(x[:, index].mean()):.4g} and deviation "
            f"{float(x[:, index].std()):.4g}, not {float(prior.mean.flatten()[index]):.4g} and "
            f"{float(prior.std[index]):.4g}"
        )
    z = standard[:MOST_ROWS] if prior.independent else gaussian.whiten(x[:MOST_ROWS])
    z = z * ~prior.discrete
    # The largest singular value of independent normal draws is about sqrt(n) + sqrt(d).
    if torch.linalg.matrix_norm(z, 2) > 1.15 * (math.sqrt(len(z)) + math.sqrt(prior.dim)) + 4:
        return "they are correlated in a way that the prior is not"
    return None
