"""A Gaussian process that has been conditioned on its data."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coupledrom._blocks import CACHE, block_size
from coupledrom._pace import pace
from coupledrom.kernels.kernel import METRIC_SLOPE, NUGGET, RATES, Kernel, cholesky, gaussians, squared_distances


@dataclass(frozen=True, eq=False)
class Regression:
    """The posterior mean under `kernel`, given the centred `targets`, (n, s), at the `centres`, (n, p)."""

    kernel: Kernel
    centres: Tensor
    targets: Tensor

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor of the data's covariance K."""
        pace().say(f"solving a kernel model of {len(self.centres):,} runs")
        return cholesky(self.kernel.between(self.centres, self.centres), self.kernel.weights[NUGGET])

    @cached_property
    def weights(self) -> Tensor:
        """K^-1 T, (n, s)."""
        return torch.cholesky_solve(self.targets, self.factor)

    @cached_property
    def left_out_errors(self) -> Tensor:
        """Each target less its prediction from all the others, (n, s), in closed form."""
        return self.weights / self._precisions[:, None]

    @property
    def left_out_variances(self) -> Tensor:
        """Those of the same errors, (n,), at an amplitude of 1."""
        return 1 / self._precisions

    @property
    def amplitude(self) -> float:
        """The most likely factor on the kernel, summed over the outputs."""
        return max(float((self.weights * self.targets).sum()) / len(self.targets), 1e-300)

    def covariance(self, inputs: Tensor) -> Tensor:
        """What is left of it between the values at `inputs`, at an amplitude of 1 and without the noise."""
        explained = torch.linalg.solve_triangular(self.factor, self.kernel.between(self.centres, inputs), upper=False)
        return self.kernel.between(inputs, inputs) - explained.T @ explained

    def variances(self, inputs: Tensor) -> Tensor:
        """Those of its errors at new runs at `inputs`, at an amplitude of 1."""
        left = torch.cat([self.covariance(part).diagonal() for part in inputs.split(128)])
        return left.clamp(min=0) + self.kernel.weights[NUGGET]

    def with_targets(self, targets: Tensor) -> "Regression":
        """The same on other targets, without another factorisation."""
        other = Regression(self.kernel, self.centres, targets)
        other.__dict__["factor"] = self.factor
        return other

    def __call__(self, inputs: Tensor) -> Tensor:
        parts = inputs.split(block_size(len(self.centres), CACHE))
        return torch.cat([self.kernel.between(part, self.centres) @ self.weights for part in parts])

    def vjp(self, inputs: Tensor, directions: Tensor) -> Tensor:
        """The gradients, (n, k, p), along the `directions`, (n or 1, k, s), at the `inputs`, (n, p)."""
        kernel, centres, parts = self.kernel, self.kernel.coordinates(self.centres), []
        rates = kernel.weights[: len(RATES)] * kernel.weights.new_tensor(RATES)
        step = block_size(directions.shape[1] * len(centres), 4 * CACHE)
        linear = kernel.weights[METRIC_SLOPE] * self.weights.T @ centres
        for start in range(0, len(inputs), step):
            rows = slice(start, start + step)
            part, along = inputs[rows], directions if len(directions) == 1 else directions[rows]
            u = kernel.coordinates(part)
            pulls = along @ self.weights.T * gaussians(squared_distances(u, centres), 2 * rates)[:, None]
            parts.append(kernel.pull(part, pulls @ centres - pulls.sum(2, keepdim=True) * u[:, None] + along @ linear))
        return torch.cat(parts) + directions @ self.plain_slopes.T

    @property
    def plain_slopes(self) -> Tensor:
        """Those of the term that is linear in the inputs themselves, (p, s)."""
        return self.kernel.plain_slope * self.centres.T @ self.weights

    @cached_property
    def _precisions(self) -> Tensor:
        return torch.cholesky_inverse(self.factor).diagonal()
