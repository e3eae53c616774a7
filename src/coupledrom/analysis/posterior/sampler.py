"""Hamiltonian Monte Carlo, on many chains at once, for the density N(w; 0, I) exp(-||misfit(w)||^2 / 2).

Tempered particles find the modes and their weights. Their Gauss-Newton curvature gives the mass matrix, and
a mixture of their Laplace approximations gives jumps between modes. Every move is reversible, so it can
serve as the proposal of delayed acceptance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._random import standard_normal

PARTICLES = 512
COMPONENTS = 24
MOST_STAGES = 60
WARM_UP = 30
MOST_LEAPFROG_STEPS = 12
TARGET_ACCEPTANCE = 0.75


@dataclass(frozen=True)
class _Laplace:
    """Gaussians with `means`, (k, D), and precisions I + A^T diag(curvatures) A, for `axes` A, (k, q, D)."""

    means: Tensor
    axes: Tensor
    curvatures: Tensor

    def power(self, vectors: Tensor, exponent: float) -> Tensor:
        """A power of each precision, applied to `vectors`, (k, n, D)."""
        gains = (1 + self.curvatures[:, None]) ** exponent - 1
        return vectors + ((vectors @ self.axes.mT) * gains) @ self.axes

    def log_mixture(self, points: Tensor, weights: Tensor) -> Tensor:
        squares = self.power(points - self.means[:, None], 0.5).square().sum(2)
        return ((self.curvatures.log1p().sum(1, keepdim=True) - squares) / 2 + weights.log()[:, None]).logsumexp(0)


class Sampler:
    """Tunes itself to `misfit`, which maps (n, size) to (n, t). `particles` are then rough posterior draws."""

    def __init__(
        self, misfit: Callable[[Tensor], Tensor], size: int, stream: np.random.Generator, like: Tensor
    ) -> None:
        self._misfit, self._stream, self._step, self._inverse_temperature = misfit, stream, 0.5, 0.0
        points = standard_normal(stream, PARTICLES, size, like=like)
        for stage in range(1, MOST_STAGES + 1):
            energies = self.energy(points)
            rest = 1 - self._inverse_temperature
            increment = rest if stage == MOST_STAGES else _next_increment(energies, rest)
            self._inverse_temperature += increment
            points = points[resample((-increment * energies).softmax(0), PARTICLES, stream)]
            self._fit_curvature(points)
            for _ in range(3):
                points = self._leapfrog(self._mode_jump(points), 1.0, tune=True)
            if self._inverse_temperature >= 1 - 1e-12:
                break
        self._fit_curvature(points)
        self.particles = points

    def some_particles(self, count: int) -> Tensor:
        """Starting points for `count` chains."""
        return self.particles[torch.from_numpy(self._stream.integers(PARTICLES, size=count))]

    def energy(self, points: Tensor) -> Tensor:
        """Minus the log likelihood."""
        return self._misfit(points).square().sum(1).nan_to_num(nan=math.inf) / 2

    def move(self, points: Tensor, step_scale: float = 1.0, tune: bool = False) -> Tensor:
        """One reversible transition. A `step_scale` below 1 shortens it, and `tune` adapts the step size."""
        if step_scale < 1:
            return self._leapfrog(points, step_scale, tune=False)
        return self._mode_jump(self._leapfrog(self._mode_jump(points), 1.0, tune))

    def _potential(self, points: Tensor) -> Tensor:
        return self._inverse_temperature * self.energy(points) + points.square().sum(1) / 2

    def _log_density_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            potential = self._potential(leaf)
            return potential.detach(), -torch.autograd.grad(potential.sum(), leaf)[0]

    def _leapfrog(self, points: Tensor, step_scale: float, tune: bool) -> Tensor:
        def root(vectors: Tensor) -> Tensor:
            return self._metric.power(vectors[None], -0.5)[0]

        # On a Gaussian, a path of length pi / 2 gives an independent draw. Step sizes are random, so that a chain
        # in a region of high curvature sometimes gets one small enough to leave it.
        steps = min(MOST_LEAPFROG_STEPS, math.ceil(step_scale * math.pi / 2 / self._step))
        spread = torch.from_numpy(self._stream.uniform(0.3, 1.3, (len(points), 1))).to(points)
        step = min(self._step, step_scale * math.pi / 2) * spread
        start = standard_normal(self._stream, *points.shape, like=points)
        before, gradient = self._log_density_gradient(points)
        position, momentum = points, start
        for index in range(steps):
            momentum = momentum + step * root(gradient) / (1 if index else 2)
            position = position + step * root(momentum)
            after, gradient = self._log_density_gradient(position)
        momentum = momentum + step * root(gradient) / 2
        accepted = accept(before - after + (start.square() - momentum.square()).sum(1) / 2, self._stream)
        if tune:
            self._step = min(1.2, self._step * math.exp(float(accepted.double().mean()) - TARGET_ACCEPTANCE))
        return torch.where(accepted[:, None], position, points)

    def _mode_jump(self, points: Tensor) -> Tensor:
        chosen = torch.from_numpy(self._stream.choice(COMPONENTS, len(points), p=self._weights.cpu().numpy()))
        picked = _Laplace(self._modes.means[chosen], self._modes.axes[chosen], self._modes.curvatures[chosen])
        noise = standard_normal(self._stream, len(points), 1, points.shape[1], like=points)
        both = torch.cat([points, picked.means + picked.power(noise, -0.5)[:, 0]])
        old, new = (self._potential(both) + self._modes.log_mixture(both, self._weights)).chunk(2)
        return torch.where(accept(old - new, self._stream)[:, None], both[len(points) :], points)

    def _fit_curvature(self, points: Tensor) -> None:
        chosen, shares = _representatives(points)
        self._weights = 0.75 * shares + 0.25 / COMPONENTS
        with torch.enable_grad():
            leaf = points[chosen].requires_grad_()
            misfit = math.sqrt(self._inverse_temperature) * self._misfit(leaf)
            seeds = identity(misfit.shape[1], misfit)[:, None].expand(-1, COMPONENTS, -1)
            jacobians = torch.autograd.grad(misfit, leaf, seeds, is_grads_batched=True)[0].transpose(0, 1)
        centres, jacobians = leaf.detach(), jacobians.nan_to_num(0.0, 0.0, 0.0)
        _, singular, axes = torch.linalg.svd(jacobians, full_matrices=False)
        local = _Laplace(centres, axes, singular.square())
        newton = local.power(centres[:, None] + misfit.detach()[:, None] @ jacobians, -1.0)[:, 0]
        self._modes = _Laplace(centres - newton, axes, local.curvatures)
        _, singular, axes = torch.linalg.svd(
            (jacobians * shares.sqrt()[:, None, None]).flatten(0, 1), full_matrices=False
        )
        self._metric = _Laplace(centres[:1], axes[None], singular[None].square())


def accept(log_ratio: Tensor, stream: np.random.Generator) -> Tensor:
    """The Metropolis decisions. A ratio that is NaN is refused."""
    return log_ratio > -torch.from_numpy(stream.exponential(size=len(log_ratio))).to(log_ratio)


def resample(weights: Tensor, count: int, stream: np.random.Generator) -> Tensor:
    """`count` indices, drawn systematically by `weights`, which sum to 1."""
    levels = (torch.arange(count).to(weights) + stream.random()) / count
    return torch.searchsorted(weights.cumsum(0), levels).clamp(max=len(weights) - 1)


def _representatives(points: Tensor) -> tuple[list[int], Tensor]:
    """Centres for the mixture among `points`, and the share of the points nearest to each.

    Half are chosen as far as possible from the others, so that a small mode gets a centre too.
    """
    chosen = list(range(0, len(points), -(-2 * len(points) // COMPONENTS)))
    distances = torch.cdist(points, points)
    while len(chosen) < COMPONENTS:
        chosen.append(int(distances[chosen].amin(0).argmax()))
    return chosen, torch.bincount(distances[chosen].argmin(0), minlength=COMPONENTS).to(points) / len(points)


def _next_increment(energies: Tensor, most: float) -> float:
    """The largest increment of the inverse temperature, up to `most`, that keeps half the particles effective."""
    increment = most
    while increment > 1e-300 and (-increment * energies).softmax(0).square().sum() > 2 / len(energies):
        increment /= 1.5
    return increment
