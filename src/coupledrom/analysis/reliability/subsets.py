"""Subset simulation (Au and Beck, 2001) on a cheap model of the limit state g, in standard normal inputs.

Each level holds draws from the tenth of the last one where g is lowest, so a few levels reach any probability. The
model's deviation is taken off g first, so that they also lead to where it is unsure. Under their weights, the
draws of all the levels together stand for the prior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coupledrom._random import standard_normal

# The draws of a chain, which is also the factor between the probabilities of two levels.
STEPS = 10
# No level is rarer than this.
RAREST = 1e-12
ACCEPTANCE = 0.44

# Gives the mean and the deviation of g, (n, 2), at inputs (n, d).
Model = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Subsets:
    """Weighted draws from the prior, of which only some keep their inputs.

    Attributes:
        scores: By how many deviations each of all the draws is safe.
        weights: Theirs, which sum to 1.
        ancestors: The draw of the first level that each comes from.
        u: The distinct inputs that are kept, (k, d), with `kept_scores`, `kept_weights` and their `levels`.
    """

    scores: Tensor
    weights: Tensor
    ancestors: Tensor
    u: Tensor
    kept_scores: Tensor
    kept_weights: Tensor
    levels: Tensor

    @staticmethod
    def of(model: Model, n: int, kept: int, like: Tensor, stream: np.random.Generator) -> "Subsets":
        """Levels of n draws, down to one that holds the failures. About `kept` of each keep their inputs."""
        n = STEPS * max(1, n // STEPS)
        u = standard_normal(stream, n, like.numel(), like=like)
        values, ancestors = torch.cat([model(part) for part in u.chunk(STEPS)]), torch.arange(n, device=u.device)
        mass, step, found = 1.0, 0.6, list[tuple[Tensor, ...]]()
        while True:
            lows, scores = _lows(values), values[:, 0] / values[:, 1]
            inside = lows <= (limit := lows.kthvalue(n // STEPS).values)
            if inside.double().mean() > 0.5:  # The model is flat there.
                inside, limit = lows < limit, limit.nextafter(limit - 1 - limit.abs())
            is_last = bool(limit <= 0 or mass < STEPS * RAREST or not inside.any())
            rows = (~inside | is_last).nonzero().flatten()
            weights = scores.new_full((len(rows),), mass / n)
            some, counts = _distinct(rows[torch.from_numpy(stream.permutation(len(rows))[:kept])], u)
            shares = weights.sum() * counts / counts.sum()
            found.append((scores[rows], weights, ancestors[rows], u[some], scores[some], shares, 0 * some + len(found)))
            if is_last:
                return Subsets(*map(torch.cat, zip(*found, strict=True)))
            rows, mass = inside.nonzero().flatten(), mass * float(inside.double().mean())
            rows = rows[torch.from_numpy(np.resize(stream.permutation(len(rows)), n // STEPS))]
            u, values, step = _chains(model, u[rows], values[rows], limit, step, stream)
            ancestors = ancestors[rows].repeat(STEPS)


def weighted_mean(values: Tensor, weights: Tensor, ancestors: Tensor) -> tuple[float, float]:
    """That of `values` at all the draws, and its variance. Draws with different ancestors are independent."""
    n, terms = int(ancestors.max()) + 1, weights * values
    return float(terms.sum()), n * float(terms.new_zeros(n).index_add_(0, ancestors, terms).var())


def _lows(values: Tensor) -> Tensor:
    return values[:, 0] - values[:, 1]


def _chains(
    model: Model, u: Tensor, values: Tensor, limit: Tensor, step: float, stream: np.random.Generator
) -> tuple[Tensor, Tensor, float]:
    """Draws below the `limit` from each row of `u` on, the model's values there, and the `step` once it is tuned."""
    inputs, outputs = [], []
    for _ in range(STEPS):
        # This move leaves the standard normal as it is, in any dimension.
        moved = math.sqrt(1 - step**2) * u + step * standard_normal(stream, *u.shape, like=u)
        accepted = (_lows(new := model(moved)) <= limit)[:, None]
        inputs.append(u := moved.where(accepted, u))
        outputs.append(values := new.where(accepted, values))
        step = min(1.0, step * math.exp(float(accepted.double().mean()) - ACCEPTANCE))
    return torch.cat(inputs), torch.cat(outputs), step


def _distinct(rows: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """One of the `rows` for each distinct input, and how many have it. A refused move repeats its input."""
    _, groups, counts = u[rows, 0].unique(return_inverse=True, return_counts=True)
    return torch.zeros_like(counts).scatter_(0, groups, rows), counts
