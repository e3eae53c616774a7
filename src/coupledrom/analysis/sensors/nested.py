"""Nested Monte Carlo for I(goal; y), with Laplace importance sampling. Inputs are whitened, and the noise is 1.

For a linear goal it is E[log p(y | goal) - log p(y)], where both densities integrate the other inputs out. Each is
estimated from a mixture of the linearised posterior and the prior, weighted by the balance heuristic. For a scalar
goal of any form it is E[log p(s | y) - log p(s)], with s the goal's normal score and p(s | y) a kernel density on the
same weighted draws.

The linearisation is at the true input, so a narrow mode elsewhere is missed, and the gain is then too high. A search
from other starts shows by how much.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._random import standard_normal

STARTS, NEWTON_STEPS, LONGEST_STEP = 3, 8, 1.5
# Kernel widths, as shares of the posterior's deviation. The one with the highest mean term is the nearest to the truth.
WIDTHS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.0)
# The weights of a kernel that is three deviations wide, and of the prior, which keep a far truth from costing much.
WIDE_SHARE, PRIOR_SHARE = 0.02, 0.002

# Maps inputs, (..., d), to the readings over their noise, (..., t), or to the goal's normal score, (..., 1).
Observe = Callable[[Tensor], Tensor]
# Maps inputs, (n, d), to the readings, (n, t), and their Jacobians, (n, t, d). A row that failed holds NaN.
Linearize = Callable[[Tensor], tuple[Tensor, Tensor]]


class Runs(NamedTuple):
    """Inputs `z`, (n or 1, k, d), and the `readings` there, (n or 1, k, t)."""

    z: Tensor
    readings: Tensor


class Terms(NamedTuple):
    """For each draw: its terms of the gain, (n, kernel widths or 1), and the smaller effective sample size behind them.

    `searched` are the same terms with the modes that a search found, or without a search the very same.
    """

    terms: Tensor
    sizes: Tensor
    searched: Tensor


@dataclass(frozen=True, eq=False)
class Nested:
    """The estimator.

    Attributes:
        goal: An orthonormal basis, (d, g), the score of a goal that is not linear, or None for all the inputs.
        pool: Draws from the prior, which every estimate of p(y) shares.
        pool_scores: The goal's scores there, (1, k, 1), if it has scores.
        inner: The draws from each linearised posterior.
    """

    observe: Observe
    linearize: Linearize
    goal: Tensor | Observe | None
    pool: Runs
    pool_scores: Tensor | None
    inner: int
    stream: np.random.Generator

    def terms(self, z: Tensor, readings: Tensor, jacobians: Tensor, search: bool) -> Terms:
        """Those of draws `z` from the prior, (n, d), where the model has these `readings` and `jacobians`."""
        noise = standard_normal(self.stream, *readings.shape, like=z)
        data, goal = readings + noise, self.goal
        own = _Linearised(jacobians, noise + (jacobians @ z[..., None])[..., 0])
        runs, weights = self._weighted(data, own, self.pool, self.observe, self.linearize if search else None)
        sizes = _effective_size(weights[0])
        if callable(goal):
            assert self.pool_scores is not None
            scores = torch.cat([self.pool_scores.expand(len(z), -1, -1), *(goal(one.z) for one in runs)], 1)[..., 0]
            truth = goal(z)[:, 0]
            ratios = [_log_density_ratio(truth, scores[:, : one.shape[1]], one) for one in weights]
            return Terms(ratios[0], sizes, ratios[-1])
        conditional = [-noise.square().sum(1) / 2]
        if goal is not None and goal.shape[1] < z.shape[1]:
            given = self._given_goal(z, noise, data, jacobians, goal, search)
            conditional, sizes = [one.logsumexp(1) for one in given], sizes.minimum(_effective_size(given[0]))
        terms = [(conditional[index] - weights[index].logsumexp(1))[:, None] for index in (0, -1)]
        return Terms(terms[0], sizes, terms[1])

    def _given_goal(
        self, z: Tensor, noise: Tensor, data: Tensor, jacobians: Tensor, goal: Tensor, search: bool
    ) -> list[Tensor]:
        """The log weights behind p(y | goal), with the goal frozen as it is at `z`."""

        def apart(vectors: Tensor) -> Tensor:
            return vectors - (vectors @ goal) @ goal.T

        def observe(fresh: Tensor) -> Tensor:
            return self.observe(z[:, None] + apart(fresh - z[:, None]))

        def linearize(fresh: Tensor) -> tuple[Tensor, Tensor]:
            readings, whole = self.linearize(z + apart(fresh - z))
            return readings, apart(whole)

        own = _Linearised(apart(jacobians), noise + (apart(jacobians) @ z[..., None])[..., 0])
        fresh = standard_normal(self.stream, len(z), max(STARTS, self.inner // 2), z.shape[1], like=z)
        return self._weighted(data, own, Runs(fresh, observe(fresh)), observe, linearize if search else None)[1]

    def _weighted(
        self, data: Tensor, own: "_Linearised", from_prior: Runs, observe: Observe, linearize: Linearize | None
    ) -> tuple[list[Runs], list[Tensor]]:
        """Draws from each proposal, and the log weights of the prior's and those: without a search, and with one."""
        proposals = [own]
        if linearize is not None:
            # The best of each share of the draws, since the very best few would often lie in one mode.
            for part in zip(*(side.tensor_split(STARTS, 1) for side in from_prior), strict=True):
                best = _log_likelihood(data, part[1]).argmax(1)
                start = part[0].expand(len(data), -1, -1)[torch.arange(len(data)), best]
                proposals.append(_nearest_mode(start, data, linearize))
        runs = [Runs(z := proposal.draw(self.inner, self.stream), observe(z)) for proposal in proposals]
        counts = sorted({1, len(proposals)})
        return runs, [_log_weights(data, proposals[:count], [from_prior, *runs[:count]]) for count in counts]


class _Linearised:
    """The posteriors of z ~ N(0, I) given b = A z + noise, for `matrix` A, (n, t, d), and `data` b, (n, t)."""

    def __init__(self, matrix: Tensor, data: Tensor) -> None:
        self._matrix, self._data = matrix, data[:, None]
        self._root = torch.linalg.cholesky(matrix @ matrix.mT + identity(data.shape[1], data))
        misfit = torch.linalg.solve_triangular(self._root, data[..., None], upper=False).square().sum(1)
        self._log_scale = misfit / 2 + self._root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)

    @property
    def mean(self) -> Tensor:
        return (torch.cholesky_solve(self._data.mT, self._root).mT @ self._matrix)[:, 0]

    def draw(self, count: int, stream: np.random.Generator) -> Tensor:
        n, t, d = self._matrix.shape
        z, noise = (standard_normal(stream, n, count, size, like=self._matrix) for size in (d, t))
        return z + torch.cholesky_solve((self._data - z @ self._matrix.mT - noise).mT, self._root).mT @ self._matrix

    def log_ratio(self, z: Tensor) -> Tensor:
        """Its log density less the prior's, (n, k)."""
        return self._log_scale - (self._data - z @ self._matrix.mT).square().sum(2) / 2


def _nearest_mode(z: Tensor, data: Tensor, linearize: Linearize) -> _Linearised:
    """The posterior as linearised at the best of a few Gauss-Newton steps from `z`."""
    best, lowest, reach = z, torch.full_like(z[:, :1], math.inf), torch.full_like(z[:, :1], LONGEST_STEP)
    matrix, shifted = z.new_zeros(*data.shape, z.shape[1]), torch.zeros_like(data)
    for _ in range(NEWTON_STEPS):
        readings, jacobians = linearize(z)
        potential = (data - readings).square().sum(1, keepdim=True) + z.square().sum(1, keepdim=True)
        fell = (potential < lowest) & jacobians.isfinite().all(2).all(1, keepdim=True)
        reach = reach.where(fell, (z - best).norm(dim=1, keepdim=True) / 3)
        best, lowest, matrix = (
            z.where(fell, best),
            potential.where(fell, lowest),
            jacobians.where(fell[..., None], matrix),
        )
        shifted = (data - readings + (jacobians @ z[..., None])[..., 0]).where(fell, shifted)
        step = _Linearised(matrix, shifted).mean - best
        z = best + step * (reach / step.norm(dim=1, keepdim=True).clamp(min=1e-300)).clamp(max=1)
    return _Linearised(matrix, shifted)


def _log_likelihood(data: Tensor, readings: Tensor) -> Tensor:
    return -(data[:, None] - readings).square().sum(2).nan_to_num(nan=math.inf) / 2


def _log_weights(data: Tensor, proposals: list[_Linearised], runs: list[Runs]) -> Tensor:
    """Their sum is E[likelihood], without its constant. `runs` are from the prior, and then from each proposal."""
    counts, parts = [math.log(one.z.shape[1]) for one in runs], []
    for z, readings in runs:
        ratios = [count + proposal.log_ratio(z) for count, proposal in zip(counts[1:], proposals, strict=True)]
        mixture = torch.stack([torch.full_like(ratios[0], counts[0]), *ratios]).logsumexp(0)
        parts.append(_log_likelihood(data, readings) - mixture)
    return torch.cat(parts, 1)


def _effective_size(log_weights: Tensor) -> Tensor:
    return (2 * log_weights.logsumexp(1) - (2 * log_weights).logsumexp(1)).exp()


def _log_density_ratio(truth: Tensor, scores: Tensor, log_weights: Tensor) -> Tensor:
    """log p(s | y) - log p(s) at the true scores, (n, widths), from the weighted `scores` of the posterior, (n, k)."""
    log_weights = log_weights.where(scores.isfinite(), -math.inf).log_softmax(1)
    scores, weights, truth = scores.nan_to_num(), log_weights.exp(), truth[:, None]
    mean = (weights * scores).sum(1, keepdim=True)
    deviation = (weights * (scores - mean).square()).sum(1, keepdim=True).sqrt().clamp(min=1e-4)

    def log_normal(centre: Tensor | float, spread: Tensor) -> Tensor:
        return -((truth - centre) / spread).square() / 2 - spread.log() + truth.square() / 2

    columns = []
    for width in WIDTHS:
        # The centres are drawn in, so that the kernels add no variance.
        narrow = log_normal(mean + math.sqrt(1 - width**2) * (scores - mean), width * deviation)
        parts = (
            (log_weights + narrow).logsumexp(1, keepdim=True) + math.log(1 - WIDE_SHARE - PRIOR_SHARE),
            log_normal(mean, 3 * deviation) + math.log(WIDE_SHARE),
            torch.full_like(truth, math.log(PRIOR_SHARE)),
        )
        columns.append(torch.cat(parts, 1).logsumexp(1))
    return torch.stack(columns, 1)
