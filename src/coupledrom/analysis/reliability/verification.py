"""The probability of failure from a model of the limit state and some fresh runs.

With P(x) the model's chance that x fails, the probability is E[P] + E[fails - P]. Free draws give the first term. Runs
that are picked from those draws with known chances give the second without bias, however wrong the model is. Only a sum
below a tenth of the first term is raised to that.

A few runs may all miss a kind of input that matters. So their own spread is not enough for an interval. It also takes
the spread that is expected if the model's errors have heavy tails, at the size that the runs show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from coupledrom.analysis.reliability.limit_state import LimitModel
from coupledrom.analysis.reliability.subsets import RAREST, Subsets, weighted_mean
from coupledrom.reduction.uncertainty import student_quantile
from coupledrom.surrogate.auditing import aimed_rows

# The shares of the runs that are aimed as if the model's errors were these multiples of what it says.
WIDTHS = {1.0: 0.4, 2.0: 0.2, 4.0: 0.1}
# Those that go where it expects failure, evenly over the levels and over the prior, and where the simulator may crash.
FAILURE_SHARE, LEVEL_SHARE, PRIOR_SHARE, CRASH_SHARE = 0.15, 0.1, 0.05, 0.3
# The size of the errors is that of a Student's t with this many degrees of freedom, so that no single run sets it.
FREEDOM = 8
# No estimate is lower, since no draw is from a rarer set.
LEAST = RAREST / 1000


def aim(subsets: Subsets, crash: Tensor, prior_share: float = PRIOR_SHARE, level_share: float = LEVEL_SHARE) -> Tensor:
    """What the chance of a run at each kept draw should be in proportion to. `crash` is that of a crash there."""
    scores, weights = subsets.kept_scores, subsets.kept_weights
    level_weights = torch.bincount(subsets.levels, weights)
    sizes = prior_share * weights + level_share * weights / level_weights[subsets.levels] / len(level_weights)
    sizes += FAILURE_SHARE * (weights.log() + log_ndtr(-scores)).softmax(0)
    for width, share in WIDTHS.items():
        # The deviation of "fails - P" is the best density to estimate its mean from.
        log_deviations = (log_ndtr(scores / width) + log_ndtr(-scores / width)) / 2
        sizes += share * (weights.log() + log_deviations).softmax(0)
    return sizes + CRASH_SHARE * weights * crash.sqrt() / (weights @ crash.sqrt()).clamp(min=1e-300)


@dataclass(frozen=True)
class Chance:
    """A probability and its 95% interval. It `is_lost` if the runs do not bear the model out."""

    value: float
    low: float
    high: float
    is_lost: bool


@dataclass(frozen=True, eq=False)
class Verification:
    """Runs at `x`, and all that is needed to weigh their results.

    Attributes:
        rows: Theirs among the kept draws.
        deviations: Those of the model's errors there.
        chances: That which each kept draw had of being run.
        crash: The modelled chance of a crash at each.
    """

    x: Tensor
    rows: Tensor
    deviations: Tensor
    chances: Tensor
    crash: Tensor
    kept_scores: Tensor
    kept_weights: Tensor
    scores: Tensor
    weights: Tensor
    ancestors: Tensor

    @staticmethod
    def of(
        model: LimitModel, subsets: Subsets, crash: Tensor, sizes: Tensor, n: int, stream: np.random.Generator
    ) -> "Verification":
        """n runs among the kept draws, in random order, so that the first few of them are a sample too."""
        rows, picked = aimed_rows(sizes, n, stream)
        chances = (sizes * (picked / sizes[rows]).max()).clamp(max=1).index_put((rows,), picked)
        rows = rows[torch.from_numpy(stream.permutation(n))]
        x = model.limit_state.prior.from_normal(subsets.u[rows])
        rest = (getattr(subsets, one.name) for one in fields(Verification)[5:])
        return Verification(x, rows, model(x)[1], chances, crash, *rest)

    def chance(self, made: Tensor, g: Tensor, with_crashes: bool) -> Chance:
        """That of g <= 0, or of that or a crash, where the runs `made` gave `g`. That of a crash is NaN."""
        found = self._chance(made, g, with_crashes, _heavy_tail)
        return replace(self._chance(made, g, with_crashes, _heaviest_tail), is_lost=True) if found.is_lost else found

    def plain_runs(self, made: Tensor) -> float:
        """The plain draws that would be as sure as the runs `made` to meet any set of inputs."""
        return float((self.chances / self.kept_weights).min()) * len(made) / len(self.rows)

    def _misses(self, made: Tensor, g: Tensor) -> tuple[float, float]:
        """The centre and the size of the model's errors in its own deviations."""
        errors = g / self.deviations[made] - self.kept_scores[self.rows[made]]
        if len(errors := errors[errors.isfinite()]) < 3:
            return 0.0, 1.0
        centre = errors.median()
        size = (errors - centre).abs().mean()
        for _ in range(20):
            squares = (errors - centre).square()
            trust = (FREEDOM + 1) / (FREEDOM + squares / size.square().clamp(min=1e-300))
            centre, size = trust @ errors / trust.sum(), (trust * squares).mean().sqrt()
        return float(centre), max(float(size), 1e-6)

    def _chance(self, made: Tensor, g: Tensor, with_crashes: bool, tail: Callable[[Tensor], Tensor]) -> Chance:
        (centre, size), rows, n, weights = self._misses(made, g), self.rows[made], len(made), self.kept_weights
        free, free_variance = weighted_mean(ndtr(-(self.scores + centre) / size), self.weights, self.ancestors)
        standard = -(self.kept_scores + centre) / size
        # The size is itself uncertain, by about this share.
        doubted = tail(standard / (1 + 1.5 / math.sqrt(n)))
        modelled, doubted = (one * (1 - self.crash) + self.crash * with_crashes for one in (ndtr(standard), doubted))
        free += float(weights @ (modelled - ndtr(standard)))

        stands_for, fails = weights / self.chances * len(self.rows) / n, (g <= 0) | (g.isnan() & with_crashes)
        terms = stands_for[rows] * (fails.to(g) - modelled[rows])
        # Noise may take away more than there is.
        value = max(free + float(terms.sum()), free / 10, LEAST)
        # A surprise at such a draw would outweigh all the rest. Most likely none is met, so they act as a bias.
        is_unwatched, less, more = stands_for > value, modelled * (1 - doubted), doubted * (1 - modelled)
        expected = weights * stands_for * (less * modelled + more * (1 - modelled))
        variance = max(float(n * terms.var()), float(expected[~is_unwatched].sum())) + free_variance
        variance *= (student_quantile(0.975, n - 1) / 1.96) ** 2
        below, above = (float((weights * one)[is_unwatched].sum()) for one in (less, more))
        is_lost = not fails.any() or max(above, float(terms.abs().max())) > value / 2
        # A sum of a few weighted failures is about gamma. One more may well have been missed (Fay and Feuer, 1997).
        largest = max(float(terms.max()), 0.0)
        low = _gamma_quantile(0.025, value, variance) * max(0.0, 1 - below / value) * bool(fails.any())
        high = _gamma_quantile(0.975, value + largest, variance + largest**2) + above
        return Chance(min(1.0, value), min(1.0, low), min(1.0, max(high, value)), is_lost)


def _heavy_tail(standard: Tensor) -> Tensor:
    """The logistic distribution function, with the variance of that Student's t."""
    return (standard * math.pi / math.sqrt(3 * FREEDOM / (FREEDOM - 2))).sigmoid()


def _heaviest_tail(standard: Tensor) -> Tensor:
    """That of a Student's t with two degrees of freedom, which has no variance."""
    return (1 + standard / (2 + standard**2).sqrt()) / 2


def _gamma_quantile(level: float, mean: float, variance: float) -> float:
    from scipy.special import gammaincinv

    # With less shape than this, the upper quantiles would fall as the variance grows.
    shape = max(mean**2 / max(variance, 1e-12 * mean**2), 0.05)
    return float(gammaincinv(shape, level)) * math.sqrt(max(variance, 1e-12 * mean**2) / shape)
