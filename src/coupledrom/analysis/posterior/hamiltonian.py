"""Hamiltonian Monte Carlo on many chains at once, with a Gauss-Newton mass matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coupledrom._random import standard_normal

TARGET_ACCEPTANCE = 0.75
LONGEST_STEP = 1.2


@dataclass(frozen=True)
class Laplace:
    """Gaussians with `means`, (k, D), and precisions I + A^T diag(curvatures) A, for `axes` A, (k, q, D)."""

    means: Tensor
    axes: Tensor
    curvatures: Tensor

    def power(self, vectors: Tensor, exponent: float) -> Tensor:
        """A power of each precision, applied to `vectors`, (k, n, D)."""
        gains = (1 + self.curvatures[:, None]) ** exponent - 1
        return vectors + ((vectors @ self.axes.mT) * gains) @ self.axes

    def log_mixture(self, points: Tensor, weights: Tensor) -> Tensor:
        """The log density of their mixture at `points`, (n, D), up to a constant."""
        squares = self.power(points - self.means[:, None], 0.5).square().sum(2)
        return ((self.curvatures.log1p().sum(1, keepdim=True) - squares) / 2 + weights.log()[:, None]).logsumexp(0)


class Point(NamedTuple):
    """The `position` of each chain, (n, D), with minus the log density there, its gradient, and the misfit."""

    position: Tensor
    potential: Tensor
    gradient: Tensor
    misfit: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        """This point for the chains that are `chosen`, and `other` for the rest."""
        pairs = zip(self, other, strict=True)
        return Point(*(torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in pairs))


@dataclass
class Leapfrog:
    """Paths of `length` under the mass matrix `metric`. On a Gaussian, a length of pi / 2 gives an independent draw."""

    metric: Laplace
    step: float = 0.5
    length: float = math.pi / 2
    most_steps: int = 12

    def steps(self, scale: float = 1.0) -> int:
        """The gradients that one path takes, at `scale` times the length."""
        return min(self.most_steps, math.ceil(scale * self.length / self.step))

    def move(
        self,
        start: Point,
        evaluate: Callable[[Tensor], Point],
        stream: np.random.Generator,
        scale: float = 1.0,
        tune: bool = False,
    ) -> Point:
        """One reversible transition. `tune` adapts the step size."""
        # Step sizes are random, so that a chain in a region of high curvature sometimes gets one small enough to
        # leave it.
        spread = torch.from_numpy(stream.uniform(0.3, 1.3, (len(start.position), 1))).to(start.position)
        step, end = min(self.step, scale * self.length) * spread, start
        momentum = first = standard_normal(stream, *start.position.shape, like=start.position)
        for index in range(self.steps(scale)):
            momentum = momentum - step * self._root(end.gradient) / (1 if index else 2)
            end = evaluate(end.position + step * self._root(momentum))
        momentum = momentum - step * self._root(end.gradient) / 2
        accepted = accept(start.potential - end.potential + (first.square() - momentum.square()).sum(1) / 2, stream)
        if tune:
            self.step = min(LONGEST_STEP, self.step * math.exp(float(accepted.double().mean()) - TARGET_ACCEPTANCE))
        return end.where(accepted, start)

    def _root(self, vectors: Tensor) -> Tensor:
        return self.metric.power(vectors[None], -0.5)[0]


def accept(log_ratio: Tensor, stream: np.random.Generator) -> Tensor:
    """The Metropolis decisions. A ratio that is NaN is refused."""
    return log_ratio > -torch.from_numpy(stream.exponential(size=len(log_ratio))).to(log_ratio)


def energy_of(misfit: Tensor) -> Tensor:
    """Minus the log likelihood of each row of `misfit`. Infinite where that is not a number."""
    return misfit.square().sum(1).nan_to_num(nan=math.inf, posinf=math.inf) / 2
