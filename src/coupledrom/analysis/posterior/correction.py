"""Correcting the surrogate's posterior by delayed acceptance.

A move that is reversible for the surrogate's posterior is accepted with the ratio of the exact likelihood to the
surrogate's, so the chains sample the exact posterior at one run a draw. The error model only sets how many pass.
"""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from coupledrom._random import standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import ignoring
from coupledrom.analysis.posterior.likelihood import Coordinates, Discrepancy, Misfit, Observations
from coupledrom.analysis.posterior.sampler import WARM_UP, Sampler, accept, resample
from coupledrom.models.checks import DerivativeError
from coupledrom.sampling import Problem
from coupledrom.surrogate.errors import error_covariance

ERROR_RUNS = 96
SLOPE_POINTS = 8
MOST_PATTERNS = 24
# The share of the surrogate's error that is added to the proposal's noise. All of it would make the proposal
# wider than the exact posterior, and none would leave gaps in it.
WIDENING = 0.5
# Moves on the surrogate are cheap, so several go into each proposal.
SUBCHAIN = 4
TARGET_ACCEPTANCE = 0.2
FULL_MOVE_EVERY = 5


class DelayedAcceptance:
    """Chains on the exact posterior. `counts` is the work of the model so far."""

    def __init__(
        self, problem: Problem, coordinates: Coordinates, data: Observations, stream: np.random.Generator
    ) -> None:
        self._problem, self._coordinates, self._data, self._stream = problem, coordinates, data, stream
        self.counts = Counts()

    def run(self, rough: Sampler, chains: int, draws: int) -> tuple[Tensor, float]:
        """The chains, (chains, draws, d), and their acceptance rate."""
        stream, sampler = self._stream, self._localised(rough)
        w, rest = self._starts(sampler, max(ERROR_RUNS, chains))
        x, gap = self._energy_gap(sampler, w, rest)
        kept = resample((-gap).softmax(0), chains, stream)
        state, step_scale, accepted_share = [part[kept] for part in (w, rest, x, gap)], 1.0, 0.0
        x = x.new_empty(chains, draws, x.shape[1])
        for draw in range(-max(WARM_UP, draws // 10), draws):
            # Some moves keep their full length even if few are accepted, since only those jump between modes.
            scale = 1.0 if draw % FULL_MOVE_EVERY == 0 else step_scale
            w = state[0]
            for _ in range(SUBCHAIN if scale == 1 else 1):
                w = sampler.move(w, scale)
            fresh = standard_normal(stream, *state[1].shape, like=w)
            rest = math.cos(scale * math.pi / 2) * state[1] + math.sin(scale * math.pi / 2) * fresh
            proposal = [w, rest, *self._energy_gap(sampler, w, rest)]
            accepted = accept(state[3] - proposal[3], stream)
            for old, new in zip(state, proposal, strict=True):
                old[accepted] = new[accepted]
            share = float(accepted.double().mean())
            if draw < 0 and draw % FULL_MOVE_EVERY:
                # Where the surrogate is poor, a chain that makes only long moves gets stuck.
                step_scale = min(1.0, step_scale * math.exp(0.5 * (share - TARGET_ACCEPTANCE)))
            elif draw >= 0:
                x[:, draw], accepted_share = state[2], accepted_share + share / draws
        return x, accepted_share

    def _localised(self, rough: Sampler) -> Sampler:
        """A sampler whose error model is measured where the posterior is, not over the whole prior."""
        coordinates, data = self._coordinates, self._data
        x = coordinates.physical(*self._starts(rough, ERROR_RUNS))
        errors = (self._outputs(x) - coordinates.surrogate(x).flatten(1))[:, data.indices] / data.noise
        ran = errors.isfinite().all(1)
        if ran.sum() < SLOPE_POINTS:
            raise ValueError("The model fails nearly everywhere in the surrogate's posterior. Check y and the prior.")
        x, errors, z = x[ran], errors[ran], coordinates.prior.whiten(x[ran])
        patterns = torch.linalg.svd(errors - errors.mean(0), full_matrices=False).Vh[:MOST_PATTERNS].T
        slopes = self._error_slopes(x[:SLOPE_POINTS], patterns)
        rest = errors - z @ slopes.T @ patterns.T
        if not rest.var(0).sum() < errors.var(0).sum():
            slopes, patterns, rest = slopes[:0], patterns[:, :0], errors
        coordinates.include(slopes.T)
        noise, (factor, variances) = data.noise, error_covariance(WIDENING * (rest - rest.mean(0)))
        bias, patterns = rest.mean(0) * noise, patterns * noise[:, None]
        error = Discrepancy(bias, factor * noise, variances * noise**2, patterns, slopes)
        return Sampler(Misfit(coordinates, data, error), coordinates.size, self._stream, x)

    def _error_slopes(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The mean whitened gradient of the error along each pattern. Zero if the model has no cheap one.

        Much of the error is linear in the inputs that the bases left out, and this puts that part back.
        """
        weights = x.new_zeros(patterns.shape[1], len(self._coordinates.surrogate.basis))
        weights[:, self._data.indices] = patterns.T / self._data.noise
        with contextlib.suppress(DerivativeError), ignoring("Autograd cannot|The check"):
            if self._problem.traits.vjp:
                point, own = self._problem.linearize(x), self._coordinates.surrogate.jacobian(x)
                gap = point.vjp(weights[None]) - own.vjp(weights)
                self.counts += point.counts
                return self._coordinates.prior.pull(x, gap).mean(0)
        return x.new_zeros(len(weights), x.shape[1])

    def _starts(self, sampler: Sampler, count: int) -> tuple[Tensor, Tensor]:
        w = sampler.some_particles(count)
        return w, standard_normal(self._stream, count, self._coordinates.prior.dim, like=w)

    def _energy_gap(self, sampler: Sampler, w: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and the exact energy less the surrogate's."""
        x = self._coordinates.physical(w, rest)
        return x, self._data.energy(self._outputs(x)) - sampler.energy(w)

    def _outputs(self, x: Tensor) -> Tensor:
        self.counts += Counts(values=len(x))
        outputs, m = self._problem.evaluate(x).flatten(1), len(self._coordinates.surrogate.basis)
        if outputs.shape[1] != m and not outputs.isnan().all():
            raise ValueError(f"The model has {outputs.shape[1]} outputs, but the surrogate has {m}.")
        return outputs.expand(-1, m)
