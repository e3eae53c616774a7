"""Improving the proposal, in rounds, until the model would accept enough of its moves."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size
from coupledrom._linalg import identity
from coupledrom._random import standard_normal
from coupledrom.analysis.posterior.exact import ExactModel
from coupledrom.analysis.posterior.hamiltonian import energy_of
from coupledrom.analysis.posterior.likelihood import Likelihood, Readout, Subspace, Uncertainty
from coupledrom.analysis.posterior.local import LocalSurrogate, Runs
from coupledrom.analysis.posterior.observations import Observations
from coupledrom.analysis.posterior.sampler import PARTICLES, MisfitFunction, Sampler
from coupledrom.surrogate.errors import error_covariance

PILOT_RUNS, FEWEST_RUNS, FIRST_RUNS, GROWTH, MOST_ROUNDS = 64, 24, 128, 2.5, 5
FEWEST_SOUND = 4
GOOD_ACCEPTANCE = 0.6
# The share of the local error that is added to the proposal's noise. All of it would make the proposal wider than the
# exact posterior, and none would leave gaps in it.
WIDENING = 0.5
# With more readings than this, the local surrogate predicts their leading principal components.
FEW_READINGS, MOST_AXES = 64, 128
# Jacobians may cost this many times the runs beside them.
JACOBIAN_SHARE = 3.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """An approximate posterior, whose `sampler` works in the w of `space`.

    Attributes:
        read: The part of `space` that the likelihood depends on.
        gaps: The approximate misfit in units of the noise, without the error that the sampler's own allows for.
        exact: The likelihood of the model's gaps.
    """

    sampler: Sampler
    space: Subspace
    read: Subspace
    gaps: MisfitFunction
    exact: Likelihood

    def draw(self, count: int, stream: np.random.Generator) -> Tensor:
        """Rough draws of z, (count, d)."""
        parts = [self.sampler.some_particles(size) for size in np.diff([*range(0, count, PARTICLES), count])]
        w = torch.cat([self.sampler.move(part) for part in parts])
        return self.space.completed(w, standard_normal(stream, count, self.space.d, like=w))

    def energy_gap(self, z: Tensor, misfit: Tensor) -> Tensor:
        """The exact energy less its own, at `z` where the model has this `misfit`."""
        return energy_of(self.exact(misfit)) - self.sampler.energy(self.space.coordinates(z))


@dataclass(frozen=True, eq=False)
class Pilot:
    """Draws `z` from a `proposal`, with the model's `misfit` there."""

    proposal: Proposal
    z: Tensor
    misfit: Tensor

    @staticmethod
    def run(proposal: Proposal, model: ExactModel, count: int, stream: np.random.Generator) -> "Pilot":
        """Make `count` runs."""
        z = proposal.draw(count, stream)
        return Pilot(proposal, z, model.misfit(z))

    @property
    def log_weights(self) -> Tensor:
        """Those that carry the draws to the exact posterior, normalised."""
        return (-self.proposal.energy_gap(self.z, self.misfit)).nan_to_num(nan=-math.inf).log_softmax(0)

    @property
    def acceptance(self) -> float:
        """The share of fresh draws that an exact chain would accept, of those at which the model runs."""
        weights = self.log_weights[self.ran].exp()
        return float(torch.minimum(weights, weights[:, None]).sum() - 1) / max(len(weights) - 1, 1)

    @property
    def roughness(self) -> float:
        """The spread of the log weights. It still tells two proposals apart when neither is ever accepted."""
        return float(self.log_weights[self.ran].std().nan_to_num(nan=math.inf))

    @property
    def ran(self) -> Tensor:
        """A mask of the runs that did not fail."""
        return self.misfit.isfinite().all(1)

    def is_better_than(self, other: "Pilot") -> bool:
        """By the acceptance where the two clearly differ in it, and otherwise by the roughness."""
        if self.ran.sum() < FEWEST_SOUND:
            return False
        gain = self.acceptance - other.acceptance
        return gain > 0 if abs(gain) > 0.1 else self.roughness < other.roughness


def adapt(first: Proposal, base: Readout, model: ExactModel, allowance: float, stream: np.random.Generator) -> Pilot:
    """The pilot of the best proposal that is found before the model's cost reaches `allowance`."""
    size = int(max(FEWEST_RUNS, min(PILOT_RUNS, (allowance - model.cost) / 4)))
    best = pilot = Pilot.run(first, model, size, stream)
    if pilot.ran.sum() < FEWEST_SOUND:
        raise ValueError("The model fails nearly everywhere in the surrogate's posterior. Check y and the prior.")
    runs: Runs | None = None
    axes, wanted, stalled = None, float(FIRST_RUNS), 0
    for _ in range(MOST_ROUNDS):
        if best.acceptance >= GOOD_ACCEPTANCE or stalled == 2 or allowance - model.cost < size + FEWEST_RUNS:
            break
        axes = _output_axes(pilot, model, allowance, stream) if axes is None else axes
        fresh = _training_runs(best.proposal, model, axes, wanted, allowance - size, stream)
        if len(fresh.z) < FEWEST_RUNS / 2:
            break
        choices = [fresh] if runs is None else [fresh, fresh + runs]
        held, runs = Runs(best.z[best.ran], best.misfit[best.ran] @ axes, fresh.jacobians[:0]), choices[-1]
        local = LocalSurrogate.fit(base, axes, choices, held, stream)
        pilot = Pilot.run(_proposal_from(local, held, best, base.data, stream), model, size, stream)
        gained = pilot.roughness < 0.9 * best.roughness or pilot.acceptance > best.acceptance + 0.1
        best, stalled = pilot if pilot.is_better_than(best) else best, 0 if gained else stalled + 1
        wanted *= GROWTH
    return best


def _output_axes(pilot: Pilot, model: ExactModel, allowance: float, stream: np.random.Generator) -> Tensor:
    misfit = pilot.misfit
    if misfit.shape[1] <= FEW_READINGS:
        return identity(misfit.shape[1], misfit)
    if count := int(min(2 * MOST_AXES, (allowance - model.cost) / 8)):
        misfit = torch.cat([misfit, model.misfit(pilot.proposal.draw(count, stream))])
    misfit = misfit[misfit.isfinite().all(1)]
    _, singular, axes = torch.linalg.svd((misfit - misfit.mean(0)) / len(misfit) ** 0.5, full_matrices=False)
    # What varies by a tenth of the noise in all tells next to nothing of the input.
    needed = int((singular.square().flip(0).cumsum(0) > 0.01).sum())
    return axes[: min(max(needed, 1), MOST_AXES)].T


def _training_runs(
    proposal: Proposal, model: ExactModel, axes: Tensor, wanted: float, allowance: float, stream: np.random.Generator
) -> Runs:
    """Up to `wanted` runs, with Jacobians where one costs less than the d runs that would tell as much."""
    s, d, share, price = axes.shape[1], proposal.space.d, 0.0, 0.0
    if model.price(s) < d and model.has_adjoint and (price := model.price(s)) < d:
        share = min(1.0, JACOBIAN_SHARE / max(price, 1e-9))
    if (count := int(min(wanted, (allowance - model.cost) / (1 + share * price)))) < 1:
        return Runs(axes.new_empty(0, d), axes.new_empty(0, s), axes.new_empty(0, s, d))
    z, known = proposal.draw(count, stream), min(int(share * count), block_size(s * d, RESIDENT // 4))
    misfit, jacobians = z.new_empty(count, len(axes)), z.new_empty(0, s, d)
    if known:
        misfit[:known], jacobians = model.linearized(z[:known], lambda gaps: axes.T[None])
    if known < count:
        misfit[known:] = model.misfit(z[known:])
    sound = misfit.isfinite().all(1)
    sound[:known] &= jacobians.isfinite().all(2).all(1)
    return Runs(z[sound], misfit[sound] @ axes, jacobians[sound[:known]])


def _proposal_from(
    local: LocalSurrogate, held: Runs, pilot: Pilot, data: Observations, stream: np.random.Generator
) -> Proposal:
    """The posterior under `local`, which the particles of the `pilot`'s are tempered to."""
    read, earlier, axes, errors = local.space, pilot.proposal, local.axes, WIDENING * local.errors(held)
    space = read.joined(earlier.read)
    gaps, to_earlier, span = local.within(space), space.map_to(earlier.space), None
    if data.levels:
        # The gaps beside the axes are the same at every input, but they do tell of the noise.
        along, rest = gaps, (pilot.misfit[pilot.ran] - held.gaps @ axes.T).mean(0)
        gaps, errors, span = lambda w: along(w) @ axes.T + rest, errors @ axes.T, torch.column_stack([axes, rest])
    whiten = Likelihood(data, Uncertainty(*error_covariance(errors)), span)
    z = earlier.space.completed(
        particles := earlier.sampler.particles, standard_normal(stream, PARTICLES, space.d, like=particles)
    )
    sampler = Sampler(
        lambda w: whiten(gaps(w)), space.coordinates(z), stream, lambda w: earlier.sampler.misfit(to_earlier(w))
    )
    return Proposal(sampler, space, read, gaps, earlier.exact)
