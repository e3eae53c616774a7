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


def label(names: Sequence[str] | None, index: int, kind: str) -> str:
    """An input or output by its name, or else by its index."""
    return f"{kind} {names[index]!r}" if names else f"{kind} {index}"


def inputs_fit_prior(x: Tensor, prior: Prior, names: Sequence[str] | None) -> bool:
    """Whether `x`, (n, d), can have been drawn from `prior`. If not, it warns."""
    finding = _outside_range(x, prior, names) or (len(x) >= FEWEST_ROWS and _wrong_moments(x, prior, names))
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
    count = block_size(jacobians[0].numel(), RESIDENT // 4, least=FEWEST_ROWS, most=MOST_ROWS)
    x, y, jacobians = x[rows[:count]], y[rows[:count]], jacobians[:count]
    scaled = (x - x.mean(0)) / x.std(0).clamp(min=1e-300)
    partner = torch.cdist(scaled, scaled).fill_diagonal_(math.inf).argmin(1)
    terms = (jacobians + jacobians[partner]) / 2 * (x[partner] - x)[:, None]
    actual, predicted = y[partner] - y, terms.sum(-1)

    factor = (actual * predicted).sum(0) / predicted.square().sum(0)
    explained = (actual * predicted).sum(0).square() / (actual.square().sum(0) * predicted.square().sum(0))
    # The trapezoid rule is poor where the two Jacobians differ much, so the factor may then be further from 1.
    bending = ((jacobians - jacobians[partner]) / 2 * (x[partner] - x)[:, None]).sum(-1).norm(dim=0)
    limit = 1.4 + 4 * bending / predicted.norm(dim=0)
    wrong = (explained > max(0.6, 20 / len(x))) & ((factor < 1 / limit) | (factor > limit))
    if wrong.any():
        index = int(wrong.nonzero()[0])
        _warn_of_factor(f"of {label(output_names, index, 'output')}", float(factor[index]))
        return False
    return len(x) < 5 * x.shape[1] or _each_input_fits(terms, actual, input_names)


def _each_input_fits(terms: Tensor, actual: Tensor, names: Sequence[str] | None) -> bool:
    size = actual.square().mean(0).sqrt().clamp(min=1e-300)
    design, target = (terms / size[:, None]).flatten(0, 1), (actual / size).flatten()
    lengths = design.norm(dim=0).clamp(min=1e-300)
    inverse = torch.linalg.pinv((design / lengths).T @ (design / lengths), hermitian=True)
    factor = inverse @ ((design / lengths).T @ target) / lengths
    unexplained = float((target - design @ factor).square().mean())
    # Outputs may repeat one another, so only the rows count as independent evidence.
    stderr = (unexplained * actual.shape[1] * inverse.diagonal()).sqrt() / lengths
    wrong = ((factor - 1).abs() > 8 * stderr + 1e-6) & ((factor < 0.55) | (factor > 1.8)) & (lengths > 1e-300)
    if unexplained < 0.3 and wrong.any():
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
    standard = gaussian.whiten(x) if prior.independent else (x - prior.mean.flatten()) / prior.std
    noise = math.sqrt(2 * math.log(1e5 * prior.dim) / n)
    shifted = standard.mean(0).abs() > max(0.25, noise)
    stretched = (standard.std(0) ** (2 / 3) - 1).abs() > max(0.15, 0.55 * noise)
    wrong = (shifted | stretched) & (prior.std > 0)
    if wrong.any():
        index = int(wrong.nonzero()[0])
        return (
            f"{label(names, index, 'input')} has mean {float(x[:, index].mean()):.4g} and deviation "
            f"{float(x[:, index].std()):.4g}, not {float(prior.mean.flatten()[index]):.4g} and "
            f"{float(prior.std[index]):.4g}"
        )
    z = gaussian.whiten(x[:MOST_ROWS])
    # The largest singular value of independent normal draws is about sqrt(n) + sqrt(d).
    if torch.linalg.matrix_norm(z, 2) > 1.15 * (math.sqrt(len(z)) + math.sqrt(prior.dim)) + 4:
        return "they are correlated in a way that the prior is not"
    return None
