"""Nested Monte Carlo for I(goal; y) = E[log p(y | goal) - log p(y)], with Laplace importance sampling.

Both densities integrate the other inputs out. Each is estimated in log space, from a mixture of the
linearised posterior and the prior, weighted by the balance heuristic. The prior's share guards against
modes that the linearisation misses. Inputs are whitened, and the noise is 1.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._random import standard_normal

# Maps whitened inputs, (..., d), to the readings over their noise, (..., t).
Observe = Callable[[Tensor], Tensor]


def nested_terms(
    observe: Observe,
    z: Tensor,
    readings: Tensor,
    jacobians: Tensor,
    goal: Tensor | None,
    pool: tuple[Tensor, Tensor],
    inner: int,
    stream: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """One term of the gain for each row of `z`, and the smaller effective sample size behind it.

    Args:
        observe: The model.
        z: Draws from the prior, (n, d).
        readings: The model there, (n, t).
        jacobians: Its Jacobians there, (n, t, d).
        goal: An orthonormal basis, (d, g), or None for all the inputs.
        pool: Other prior draws and their readings, which every estimate of p(y) shares.
        inner: The draws from each linearised posterior.
        stream: The source of randomness.
    """
    noise = standard_normal(stream, *readings.shape, like=z)
    data = readings + noise
    linear = _Linearised(jacobians, noise + (jacobians @ z[..., None])[..., 0])
    draws = linear.draw(inner, stream)
    marginal, size = linear.log_evidence(data, (draws, observe(draws)), (pool[0][None], pool[1][None]))
    if goal is None or goal.shape[1] == z.shape[1]:
        return -noise.square().sum(1) / 2 - marginal, size

    def with_goal_frozen(fresh: Tensor) -> tuple[Tensor, Tensor]:
        return fresh, observe(fresh + ((z[:, None] - fresh) @ goal) @ goal.T)

    rest = jacobians - (jacobians @ goal) @ goal.T
    linear = _Linearised(rest, noise + (rest @ z[..., None])[..., 0])
    from_prior = standard_normal(stream, len(z), max(1, inner // 2), z.shape[1], like=z)
    parts = with_goal_frozen(linear.draw(inner, stream)), with_goal_frozen(from_prior)
    conditional, conditional_size = linear.log_evidence(data, *parts)
    return conditional - marginal, torch.minimum(size, conditional_size)


class _Linearised:
    """The posteriors of z ~ N(0, I) given b = A z + noise, for `matrix` A, (n, t, d), and `data` b, (n, t)."""

    def __init__(self, matrix: Tensor, data: Tensor) -> None:
        self._matrix, self._data = matrix, data[:, None]
        self._root = torch.linalg.cholesky(matrix @ matrix.mT + identity(data.shape[1], data))
        misfit = torch.linalg.solve_triangular(self._root, data[..., None], upper=False).square().sum(1)
        self._log_scale = misfit / 2 + self._root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)

    def draw(self, count: int, stream: np.random.Generator) -> Tensor:
        n, t, d = self._matrix.shape
        z, noise = (standard_normal(stream, n, count, size, like=self._matrix) for size in (d, t))
        return z + torch.cholesky_solve((self._data - z @ self._matrix.mT - noise).mT, self._root).mT @ self._matrix

    def log_evidence(
        self, data: Tensor, own: tuple[Tensor, Tensor], from_prior: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """log E[likelihood], without its constant, and the effective sample size. Parts are (z, readings)."""
        log_own, log_prior = (data.new_tensor(math.log(part[0].shape[1])) for part in (own, from_prior))
        parts = []
        for z, readings in (own, from_prior):
            log_ratio = self._log_scale - (self._data - z @ self._matrix.mT).square().sum(2) / 2
            log_likelihood = -(data[:, None] - readings).square().sum(2).nan_to_num(nan=math.inf) / 2
            parts.append(log_likelihood - torch.logaddexp(log_own + log_ratio, log_prior))
        log_weights = torch.cat(parts, 1)
        total = log_weights.logsumexp(1)
        return total, (2 * total - (2 * log_weights).logsumexp(1)).exp()
