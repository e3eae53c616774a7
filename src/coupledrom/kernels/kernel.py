"""The covariance of the Gaussian process. With u = M^T a for inputs a, it is

    k(a, a') = sum_c w_c exp(-4^c |u - u'|^2)  +  w_u u . u'  +  w_a a . a' / p  +  1,    c = -1, ..., 3

plus a nugget for noise. A mixture of Gaussians of many widths can be as smooth as one of them or nearly as rough as a
Matern kernel, so no smoothness has to be chosen. The second linear term lets many inputs act linearly while only a few
bend the response.

A warp adds hinges of some inputs to u. A kink, a fold or a saturation along one input is then learnt once, from all
the runs, and not anew at every place.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

RATES = (0.25, 1.0, 4.0, 16.0, 64.0)
# The places in `Kernel.weights` after those of the Gaussians.
METRIC_SLOPE, PLAIN_SLOPE, NUGGET = range(len(RATES), len(RATES) + 3)
# Below this exponent a Gaussian is rounding, and far below it arithmetic is slow.
LEAST_EXPONENT = -60.0
# Where the hinges of an input of deviation 1 lie, and the width over which each is rounded.
KNOTS, ROUNDING = tuple((place - 7.5) / 4 for place in range(16)), 0.08


@dataclass(frozen=True, eq=False)
class Kernel:
    """The `metric` M, (p, q), and the `weights` w, with the nugget last.

    The `warp`, (w * knots, q), takes the hinges of the inputs whose indices are `warped` to u.
    """

    metric: Tensor
    weights: Tensor
    warped: tuple[int, ...] = ()
    warp: Tensor | None = None

    def coordinates(self, inputs: Tensor) -> Tensor:
        """u, (n, q)."""
        u = inputs @ self.metric
        return u if self.warp is None else u + hinges(inputs[:, self.warped]) @ self.warp

    def pull(self, inputs: Tensor, by_u: Tensor) -> Tensor:
        """Gradients by u, (n, k, q), as gradients by the `inputs`, (n, k, p)."""
        gradients = by_u @ self.metric.T
        if self.warp is not None:
            offsets = inputs[:, None, self.warped, None] - inputs.new_tensor(KNOTS)
            slopes = offsets / (offsets * offsets + ROUNDING**2).sqrt()
            gradients[..., self.warped] += ((by_u @ self.warp.T).unflatten(2, (-1, len(KNOTS))) * slopes).sum(3)
        return gradients

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariances, (n, n'), of the values at two batches of inputs, without the nugget."""
        shaped = covariances(self.coordinates(first), self.coordinates(second), self.weights)
        return shaped + self.plain_slope * first @ second.T + 1

    @property
    def plain_slope(self) -> Tensor:
        """w_a / p."""
        return self.weights[PLAIN_SLOPE] / len(self.metric)


def hinges(inputs: Tensor) -> Tensor:
    """The rounded distance of each of the `inputs`, (n, w), from each knot, less that of 0, as (n, w * knots)."""
    knots = inputs.new_tensor(KNOTS)
    offsets = inputs[..., None] - knots
    return ((offsets * offsets + ROUNDING**2).sqrt() - (knots * knots + ROUNDING**2).sqrt()).flatten(-2)


def covariances(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """The terms that depend on u, between two batches of it. Several kernels may be stacked, and their weights too."""
    products = first @ second.mT
    distances = ((first * first).sum(-1, True) + (second * second).sum(-1).unsqueeze(-2)).sub_(products, alpha=2)
    return gaussians(distances, weights).addcmul_(products, weights[METRIC_SLOPE])


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Those between all the rows of two batches, (n, n')."""
    return (first * first).sum(1, keepdim=True) + (second * second).sum(1) - 2 * first @ second.T


def each_gaussian(distances: Tensor) -> Iterator[Tensor]:
    """Those of the `RATES` at squared `distances`. Each is the fourth power of the last, so one exp serves all."""
    # Under a huge metric, rounding can make a distance very negative.
    yield (term := (-RATES[0] * distances).clamp_min_(LEAST_EXPONENT).clamp_max_(0.0).exp_())
    for _ in RATES[1:]:
        yield (term := term.clamp_min(math.exp(LEAST_EXPONENT / 4)).square_().square_())


def gaussians(distances: Tensor, weights: Tensor) -> Tensor:
    """Their sum under `weights`."""
    terms = each_gaussian(distances)
    total = weights[0] * next(terms)
    for place, term in enumerate(terms, 1):
        total.addcmul_(term, weights[place])
    return total


def cholesky(matrix: Tensor, nugget: Tensor | float) -> Tensor:
    """The factor of `matrix` plus the `nugget`, which is raised for as long as rounding leaves that indefinite."""
    matrix, jitter = matrix.clone(), 1e-15 * len(matrix) * float(matrix.detach().diagonal().max())
    matrix.diagonal().add_(nugget)
    while True:
        factor, failure = torch.linalg.cholesky_ex(matrix)
        if not failure:
            return factor
        if not 0 < jitter < 1e300:
            raise ValueError("The inputs are too large or too small for a kernel model. Change their units.")
        matrix.diagonal().add_(jitter)
        jitter *= 10
