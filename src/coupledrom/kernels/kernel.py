"""The covariance of the Gaussian process. With u = M^T a for inputs a, it is

    k(a, a') = sum_c w_c exp(-4^c |u - u'|^2)  +  w_u u . u'  +  w_a a . a' / p  +  1,    c = -1, ..., 3

plus a nugget for noise. A mixture of Gaussians of many widths can be as smooth as one of them or nearly as rough as a
Matern kernel, so no smoothness has to be chosen. The second linear term lets many inputs act linearly while only a few
bend the response.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

RATES = (0.25, 1.0, 4.0, 16.0, 64.0)
# The places in `Kernel.weights` after those of the Gaussians.
METRIC_SLOPE, PLAIN_SLOPE, NUGGET = range(len(RATES), len(RATES) + 3)
# Below this exponent a Gaussian is rounding, and far below it arithmetic is slow.
LEAST_EXPONENT = -60.0


@dataclass(frozen=True, eq=False)
class Kernel:
    """The `metric` M, (p, q), and the `weights` w, with the nugget last."""

    metric: Tensor
    weights: Tensor

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariances, (n, n'), of the values at two batches of inputs, without the nugget."""
        curved = gaussians(squared_distances(first @ self.metric, second @ self.metric), self.weights)
        return curved + first @ self.slope_covariance @ second.T + 1

    @property
    def slope_covariance(self) -> Tensor:
        """Both linear terms as one matrix, (p, p)."""
        matrix = self.weights[METRIC_SLOPE] * self.metric @ self.metric.T
        matrix.diagonal().add_(self.weights[PLAIN_SLOPE] / len(matrix))
        return matrix


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Those between all the rows of two batches, (n, n')."""
    return (first * first).sum(1, keepdim=True) + (second * second).sum(1) - 2 * first @ second.T


def gaussian(distances: Tensor, rate: float) -> Tensor:
    """One of the Gaussians, at squared `distances`."""
    return (-rate * distances).clamp(min=LEAST_EXPONENT).exp()


def gaussians(distances: Tensor, weights: Tensor) -> Tensor:
    """Their sum under `weights`."""
    total = weights[0] * gaussian(distances, RATES[0])
    for place, rate in enumerate(RATES[1:], 1):
        total = total + weights[place] * gaussian(distances, rate)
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
