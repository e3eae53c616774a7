"""How unsure a surrogate is at each input, and radii that are calibrated on that.

Three signs of a large error come free with a prediction: the disagreement of the network's members, the distance of
the input from the prior's centre, and the size of the output. Each is scaled to a mean of 1 over the prior. Their
weighted sum u(x) says where to audit, and the error bar is

    radius(x) = quantile * u(x)^(exponent / 2)

with the exponent regressed, and the quantile taken, on runs that the surrogate was not trained on.
"""

import math

import torch
from torch import Tensor

# The signs are squared norms. Their powers put the weight of the last two far out, where data are scarce.
POWERS = (1.0, 3.0, 2.0)
WEIGHTS = (0.6, 0.2, 0.2)
# Keeps u away from 0, where the signs say nothing. Without a second member they say less.
FLOOR, FLOOR_ALONE = 0.02, 0.1
# Before any runs are seen, the exponent is taken to be 1 with this deviation.
EXPONENT_DEVIATION = 0.3
# Past the largest score, halving the chance of a miss is taken to widen the radius by 2 to this power.
TAIL_INDEX = 0.35


def sign_scales(signs: Tensor) -> Tensor:
    """Divisors, (3,), that give the powers of `signs`, (n, 3), at prior draws a mean of 1. 0 for an unused sign."""
    # Under a heavy-tailed prior, a single draw would otherwise set the scale.
    largest = signs.sort(0).values[int(0.999 * (len(signs) - 1))]
    powers = signs.new_tensor(POWERS)
    return largest * ((signs / largest.clamp(min=1e-300)).clamp(max=1) ** powers).mean(0) ** (1 / powers)


def uncertainty(signs: Tensor, scales: Tensor) -> Tensor:
    """u, (n,), whose mean over the prior is about 1."""
    scales, used = scales.to(signs), scales.to(signs) > 0
    weights = signs.new_tensor(WEIGHTS) * used
    # The cap keeps the powers finite in float32.
    terms = (signs / torch.where(used, scales, 1.0)).clamp(max=1e10) ** signs.new_tensor(POWERS)
    return torch.where(used[0], FLOOR, FLOOR_ALONE) + terms @ (weights / weights.sum().clamp(min=1e-30))


def fitted_exponent(errors: Tensor, u: Tensor) -> float:
    """The slope of the log squared `errors` against log `u`.

    It is taken one standard error high, since too low a slope would fail just where the errors are largest.
    """
    x, y = u.log(), 2 * errors.clamp(min=1e-8 * float(errors.max()) + 1e-300).log()
    x, y, precision, slope = x - x.mean(), y - y.mean(), EXPONENT_DEVIATION**-2, 1.0
    if len(x) > 2 and (spread := float(x @ x)) > 0:
        measured = float(x @ y) / spread
        evidence = spread * (len(x) - 2) / max(float((y - measured * x).square().sum()), 1e-12)
        slope, precision = (evidence * measured + precision) / (evidence + precision), evidence + precision
    return max(0.1, slope + precision**-0.5)


def levels(weights: Tensor) -> Tensor:
    """The chance that a new score is at most each of the sorted scores that have these importance `weights`.

    With equal weights, it is k / (n + 1) for the k-th, as in split conformal prediction.
    """
    weights = weights.cpu().double()
    return weights.cumsum(0) / (weights.sum() + weights.square().sum() / weights.sum())


def smooth_quantile(scores: Tensor, weights: Tensor, coverage: float) -> float:
    """The quantile of the sorted `scores`: between them by interpolation, and a little past the last by a power law."""
    known, values = levels(weights), scores.cpu().double().clamp(min=1e-300).log()
    if coverage >= known[-1]:
        return math.exp(values[-1]) * ((1 - float(known[-1])) / (1 - coverage)) ** TAIL_INDEX
    above = int(torch.searchsorted(known, coverage, right=True))
    if above == 0:
        return math.exp(values[0]) * coverage / float(known[0])
    share = (coverage - known[above - 1]) / (known[above] - known[above - 1])
    return math.exp(values[above - 1] + share * (values[above] - values[above - 1]))
