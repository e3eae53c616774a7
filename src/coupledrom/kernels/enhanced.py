"""A Gaussian process that is conditioned on gradients as well as on values.

The outputs are independent under one kernel, with variances B. Probe i gives the gradient of w_i . f at its point.
Given the values, the covariance of probes i and j is

    (w_i^T B w_j) (K''_ij - K'_i^T K^-1 K'_j),

where a prime is a derivative of the kernel. So many outputs cost no more than one. The metric is diagonal, and only the
slopes along the first q inputs are used, since the factorisation costs the cube of their number.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import CACHE, block_size
from coupledrom._linalg import identity
from coupledrom.kernels.kernel import METRIC_SLOPE, NUGGET, RATES, Kernel, cholesky, gaussians, squared_distances
from coupledrom.kernels.likelihood import (
    LOG_WEIGHT_RANGE,
    PARAMETER_RANGE,
    STEPS,
    effective_outputs,
    first_kernel,
    minimised,
    sparse_penalty,
)
from coupledrom.kernels.regression import Regression

FIRST_NOISE, LENGTH_DEVIATION = 1e-3, 0.7
# A probe is steep from this many times the median energy on.
STEEP = 3.0
# The noise is raised by this factor at a time, and that of the values to this share of it.
NOISE_STEP, VALUE_NOISE = 30.0, 1e-3


@dataclass(frozen=True, eq=False)
class Probes:
    """At the `points`, (k, p), the gradients of the outputs along the `directions`, (k, s), are `slopes`, (k, q)."""

    points: Tensor
    directions: Tensor
    slopes: Tensor

    @cached_property
    def steepness(self) -> Tensor:
        """Factors on the noise, (k,). A slope far above the rest holds only nearby, and must not bend the whole."""
        energies = self.slopes.square().sum(1)
        usual = (STEEP * energies.median()).clamp(min=1e-6 * float(energies.mean()) + 1e-300)
        return (energies / usual).clamp(min=1) ** 2


@dataclass(frozen=True, eq=False)
class EnhancedRegression:
    """The posterior mean given the data of `values`, and `probes` that have a relative variance of `noise`.

    It is `rest` plus a term for each probe, which has `tilts` as its slopes and `outputs` as its direction.
    """

    values: Regression
    probes: Probes
    noise: Tensor

    @property
    def rates(self) -> Tensor:
        """The squares of the metric along the inputs that have slopes, (q,)."""
        return self.values.kernel.metric.diagonal()[: self.probes.slopes.shape[1]] ** 2

    @property
    def linear_weights(self) -> Tensor:
        """Those of both linear terms together, along the same."""
        return self.values.kernel.weights[METRIC_SLOPE] * self.rates + self.values.kernel.plain_slope

    @cached_property
    def outputs(self) -> Tensor:
        """B w, (k, s)."""
        return self.probes.directions * self._variances

    @property
    def tilts(self) -> Tensor:
        """(k, q)."""
        return self._solution[0]

    @cached_property
    def rest(self) -> Regression:
        """The regression of what the probes' terms leave of the values."""
        return self.values.with_targets(self.values.targets - self._terms(self.values.centres))

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.rest(inputs) + self._terms(inputs)

    def negative_log_likelihood(self) -> Tensor:
        """That of all the data, a number. The values count as many times as they have independent outputs."""
        (tilts, squares, log_determinant), n = self._solution, len(self.values.centres)
        outputs = effective_outputs(self.values.targets)
        count = outputs * n + tilts.numel()
        of_values = n * self._variances.sum().log() / 2 + self.values.factor.diagonal().log().sum()
        return ((outputs * n + squares) / count).log() / 2 + (outputs * of_values + log_determinant / 2) / count

    def with_enough_noise(self) -> "EnhancedRegression":
        """The same with more noise, for as long as that is more probable.

        A kernel that was fitted to a part of the data can be too sure for the rest, and one rough spot then spoils all.
        """
        kernel, noise = self.values.kernel, NOISE_STEP * self.noise.clamp(min=1e-9)
        weights = torch.cat([kernel.weights[:NUGGET], kernel.weights[NUGGET:].clamp(min=VALUE_NOISE * noise)])
        other = EnhancedRegression(replace(self.values, kernel=replace(kernel, weights=weights)), self.probes, noise)
        better = noise < 1 and other.negative_log_likelihood() < self.negative_log_likelihood()
        return other.with_enough_noise() if better else self

    @cached_property
    def _variances(self) -> Tensor:
        variances = (self.values.weights * self.values.targets).mean(0)
        return variances.clamp(min=1e-12 * float(variances.detach().max()) + 1e-300)

    @cached_property
    def _solution(self) -> tuple[Tensor, Tensor, Tensor]:
        return _GaussianSolve.apply(*self._system())

    def _system(self) -> tuple[Tensor, Tensor]:
        """The formula on top plus the noise, and the slopes less those of the values' regression."""
        values, probes, (k, q) = self.values, self.probes, self.probes.slopes.shape
        rates, slopes = self.rates, self.linear_weights
        cross = self._with_values(values.centres).flatten(1)
        predicted = ((cross.T @ values.weights).view(k, q, -1) * probes.directions[:, None]).sum(2)
        whitened = torch.linalg.solve_triangular(values.factor, cross, upper=False)

        offsets, first, second = (self._offsets(probes.points), *(self._bends(probes.points, n) for n in (1, 2)))
        matrix = (-second[..., None] * offsets).transpose(1, 2).contiguous()[..., None] * offsets[:, None]
        matrix.diagonal(dim1=1, dim2=3).add_(first[..., None] * rates + slopes)
        matrix = matrix.view(k * q, k * q).addmm_(whitened.T, whitened, alpha=-1)
        shared = self.outputs @ probes.directions.T
        matrix = matrix.view(k, q, k, q).mul_(shared[:, None, :, None]).view(k * q, k * q)
        matrix.diagonal().add_(self.noise * ((shared.diagonal() * probes.steepness)[:, None] * rates).flatten())
        return matrix, probes.slopes - predicted

    def _terms(self, inputs: Tensor) -> Tensor:
        parts = inputs.split(block_size(self.tilts.numel(), 4 * CACHE))
        return torch.cat([(self._with_values(part) * self.tilts).sum(2) @ self.outputs for part in parts])

    def _with_values(self, inputs: Tensor) -> Tensor:
        """K', the covariances, (n, k, q), of the values at `inputs` with the slopes."""
        linear = inputs[:, None, : len(self.rates)] * self.linear_weights
        return self._bends(inputs, 1)[..., None] * self._offsets(inputs) + linear

    def _offsets(self, inputs: Tensor) -> Tensor:
        q = len(self.rates)
        return (inputs[:, None, :q] - self.probes.points[:, :q]) * self.rates

    def _bends(self, inputs: Tensor, order: int) -> Tensor:
        kernel = self.values.kernel
        distances = squared_distances(inputs @ kernel.metric, self.probes.points @ kernel.metric)
        return gaussians(distances, kernel.weights[: len(RATES)] * (2 * inputs.new_tensor(RATES)) ** order)


class _GaussianSolve(torch.autograd.Function):
    """K^-1 r, r^T K^-1 r and log det K.

    The last two have gradients in closed form, at a fifth of the cost of going back through the factorisation.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, misfits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor = cholesky(matrix, 0.0)
        solved = torch.cholesky_solve(misfits.reshape(-1, 1), factor).view_as(misfits)
        ctx.save_for_backward(factor, solved)
        ctx.mark_non_differentiable(solved)
        return solved, (misfits * solved).sum(), 2 * factor.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, _: Tensor, by_squares: Tensor, by_determinant: Tensor) -> tuple[Tensor, Tensor]:
        factor, solved = ctx.saved_tensors
        by_matrix = torch.cholesky_inverse(factor).T.mul_(by_determinant)
        return by_matrix.addr_(solved.flatten(), -by_squares * solved.flatten()), 2 * by_squares * solved


def fitted_kernel(inputs: Tensor, targets: Tensor, probes: Probes) -> tuple[Kernel, Tensor]:
    """The most probable kernel with a length for each input, and the noise of the probes."""
    start = first_kernel(inputs, identity(inputs.shape[1], inputs))
    sizes = [len(start.weights), 1, 1, inputs.shape[1]]

    def unpacked(parameters: Tensor) -> tuple[Kernel, Tensor, Tensor]:
        weights, noise, common, logs = parameters.split(sizes)
        kernel = replace(start, metric=start.metric * (common + logs).exp(), weights=weights.softmax(0))
        return kernel, noise[0].exp(), sparse_penalty(logs, LENGTH_DEVIATION)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.inference_mode(False), torch.enable_grad():
            parameters = inputs.new_tensor(values).requires_grad_()
            kernel, noise, penalty = unpacked(parameters)
            value = EnhancedRegression(Regression(kernel, inputs, targets), probes, noise).negative_log_likelihood()
            value = value + penalty / (len(inputs) + probes.slopes.numel())
            return float(value.detach()), torch.autograd.grad(value, parameters)[0].cpu().numpy()

    first = np.concatenate([start.weights.log().cpu().numpy(), [math.log(FIRST_NOISE)], np.zeros(sum(sizes[2:]))])
    limits = [LOG_WEIGHT_RANGE] * sum(sizes[:2]) + [PARAMETER_RANGE] * sum(sizes[2:])
    return unpacked(inputs.new_tensor(minimised(objective, first, limits, 4 * STEPS // 3)))[:2]
