"""A self-tuning sampler of the density N(w; 0, I) exp(-||misfit(w)||^2 / 2), for a misfit that is cheap.

Tempered particles find the modes and their weights. Their Gauss-Newton curvature gives the mass matrix, and
a mixture of their Laplace approximations gives jumps between modes. Every move is reversible, so it can
serve as the proposal of delayed acceptance.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._random import standard_normal
from coupledrom.analysis.posterior.hamiltonian import Laplace, Leapfrog, Point, accept, energy_of

PARTICLES = 512
COMPONENTS = 24
MOST_STAGES = 60
WARM_UP = 30
# Paths double in length, up to this many steps, until one carries a particle this share of the way to a fresh draw.
MOST_LEAPFROG_STEPS, FAR_ENOUGH = 64, 0.3
TRIAL_PARTICLES = 64
# The mass along an axis is at most this many times the particles' precision, and at least this share of the curvature.
HEAVIEST, LIGHTEST = 3.0, 1 / 30
# A curvature below this, beside the prior's 1, is left out of the metric.
SLIGHT = 0.2

# Maps points, (n, size), to whitened gaps between a model and the data, (n, t).
MisfitFunction = Callable[[Tensor], Tensor]


class Sampler:
    """Tunes itself to `misfit`, from `points`, (PARTICLES, size), that are drawn from the prior.

    If the points are drawn from another posterior, `earlier` is the misfit of that one, as a function of the same w.

    Attributes:
        particles: Rough posterior draws.
        leapfrog: The tuned paths.
    """

    def __init__(
        self,
        misfit: MisfitFunction,
        points: Tensor,
        stream: np.random.Generator,
        earlier: MisfitFunction | None = None,
    ) -> None:
        self.misfit, self._earlier, self._stream, self._inverse_temperature = misfit, earlier, stream, 0.0
        self.leapfrog = Leapfrog(Laplace(points[:1], points[None, :0], points[:1, :0]))
        for stage in range(1, MOST_STAGES + 1):
            energies = self.energy(points) - (0 if earlier is None else energy_of(earlier(points)))
            rest = 1 - self._inverse_temperature
            increment = rest if stage == MOST_STAGES else _next_increment(energies, rest)
            self._inverse_temperature = 1.0 if increment == rest else self._inverse_temperature + increment
            points = points[resample((-increment * energies).softmax(0), PARTICLES, stream)]
            self._fit_curvature(points)
            for _ in range(3):
                points = self._path(self._mode_jump(points), 1.0, tune=True)
            if self._inverse_temperature == 1:
                break
        self._fit_curvature(points)
        self.particles = self._mode_jump(points)
        # On a curved sheet in many dimensions no jump lands, and trying takes time.
        self._jumps = not torch.equal(self.particles, points)
        self._tune_length()

    def some_particles(self, count: int) -> Tensor:
        """Starting points for `count` chains."""
        return self.particles[torch.from_numpy(np.resize(self._stream.permutation(PARTICLES), count))]

    def energy(self, points: Tensor) -> Tensor:
        """Minus the log likelihood."""
        return energy_of(self.misfit(points))

    def move(self, points: Tensor, step_scale: float = 1.0, tune: bool = False) -> Tensor:
        """One reversible transition. A `step_scale` below 1 shortens it, and `tune` adapts the step size."""
        if step_scale < 1 or not self._jumps:
            return self._path(points, step_scale, tune)
        return self._mode_jump(self._path(self._mode_jump(points), 1.0, tune))

    def _tempered(self, points: Tensor) -> Tensor:
        share, misfit = self._inverse_temperature, math.sqrt(self._inverse_temperature) * self.misfit(points)
        if self._earlier is None or share == 1:
            return misfit
        return torch.cat([misfit, math.sqrt(1 - share) * self._earlier(points)], 1)

    def _potential(self, points: Tensor) -> Tensor:
        return energy_of(self._tempered(points)) + points.square().sum(1) / 2

    def _evaluate(self, points: Tensor) -> Point:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            potential = self._potential(leaf)
            return Point(points, potential.detach(), torch.autograd.grad(potential.sum(), leaf)[0], points[:, :0])

    def _path(self, points: Tensor, step_scale: float, tune: bool) -> Tensor:
        return self.leapfrog.move(self._evaluate(points), self._evaluate, self._stream, step_scale, tune).position

    def _tune_length(self) -> None:
        """Make the paths long enough for the slowest axis of the metric."""
        leapfrog, axes, reach = self.leapfrog, self.leapfrog.metric.axes[0], 0.0
        points = self.particles
        trial = points[:: PARTICLES // TRIAL_PARTICLES]
        while True:
            start, trial = trial, self.move(trial, tune=True)
            before, reach = reach, float(((trial - start) @ axes.T).square().mean(0).div(_spread(points, axes)).min())
            steps = leapfrog.steps()
            # Between separate modes a longer path gains nothing.
            if not 1.3 * before <= reach < FAR_ENOUGH or 2 * steps > MOST_LEAPFROG_STEPS:
                return
            leapfrog.length, leapfrog.most_steps = 2 * steps * leapfrog.step, max(12, 2 * steps)

    def _mode_jump(self, points: Tensor) -> Tensor:
        chosen = torch.from_numpy(self._stream.choice(COMPONENTS, len(points), p=self._weights.cpu().numpy()))
        picked = Laplace(self._modes.means[chosen], self._modes.axes[chosen], self._modes.curvatures[chosen])
        noise = standard_normal(self._stream, len(points), 1, points.shape[1], like=points)
        both = torch.cat([points, picked.means + picked.power(noise, -0.5)[:, 0]])
        old, new = (self._potential(both) + self._modes.log_mixture(both, self._weights)).chunk(2)
        return torch.where(accept(old - new, self._stream)[:, None], both[len(points) :], points)

    def _fit_curvature(self, points: Tensor) -> None:
        chosen, shares = _representatives(points)
        self._weights, centres = 0.75 * shares + 0.25 / COMPONENTS, points[chosen]
        misfit, jacobians = linearized(self._tempered, centres)
        _, singular, axes = torch.linalg.svd(jacobians, full_matrices=False)
        local = Laplace(centres, axes, singular.square())
        newton = local.power(centres[:, None] + misfit[:, None] @ jacobians, -1.0)[:, 0]
        self._modes = Laplace(centres - newton, axes, local.curvatures)
        _, singular, axes = torch.linalg.svd(
            (jacobians * shares.sqrt()[:, None, None]).flatten(0, 1), full_matrices=False
        )
        # Precise readings confine the posterior to a thin, curved sheet. The mean curvature is large along every
        # direction that the sheet's normal takes somewhere, although the posterior is wide along most of those.
        curvatures = singular.square()
        masses = (2 * HEAVIEST / _spread(points, axes) - 1).clamp(LIGHTEST * curvatures, curvatures)
        kept = curvatures >= curvatures[0].clamp(max=SLIGHT)
        self.leapfrog.metric = Laplace(centres[:1], axes[None, kept], masses[None, kept])


def linearized(function: MisfitFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    """The values, (n, t), and the Jacobians, (n, t, size), of a `function` of each row of `points`."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        values = function(leaf)
        seeds = identity(values.shape[1], values)[:, None].expand(-1, len(points), -1)
        jacobians = torch.autograd.grad(values, leaf, seeds, is_grads_batched=True)[0].transpose(0, 1)
    return values.detach(), jacobians.nan_to_num(0.0, 0.0, 0.0)


def resample(weights: Tensor, count: int, stream: np.random.Generator) -> Tensor:
    """`count` indices, drawn systematically by `weights`, which sum to 1."""
    levels = (torch.arange(count).to(weights) + stream.random()) / count
    return torch.searchsorted(weights.cumsum(0), levels).clamp(max=len(weights) - 1)


def _spread(points: Tensor, axes: Tensor) -> Tensor:
    """The mean squared distance between two of the `points` along each of the `axes`."""
    return 2 * (points @ axes.T).var(0).clamp(min=1e-300)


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
