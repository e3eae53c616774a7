"""The smallest ranks whose sharp bound meets a tolerance.

The ranks double until the bound is met. The bases are ordered, so one measurement then gives the bound at
every smaller pair of ranks, and the search is repeated only at the smallest pair that is good enough.
"""

import math

import torch
from torch import Tensor

from coupledrom._warnings import warn
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.judge import Candidate, Judge

FIRST_RANK = 8
LARGEST_RANK = 512


def meet_tolerance(
    judge: Judge, methods: tuple[str, ...], tol: float, r: int | None, s: int | None
) -> tuple[Candidate, Bounds]:
    """Choose whichever of r and s is None.

    A goal leaves out most of G on purpose, so `tol` is then relative to the goal: to the variance of an
    output goal, or to the gradient energy along an input goal.
    """
    gradients, settings = judge.search.gradients, judge.search.settings
    limits = [
        min(size, LARGEST_RANK, max(2 * FIRST_RANK, settings.max_memory // (32 * size))) if rank is None else rank
        for rank, size in ((r, gradients.d), (s, gradients.m))
    ]
    ranks = [rank or min(FIRST_RANK, limit) for rank, limit in zip((r, s), limits, strict=True)]
    target, has_goal = tol**2, settings.input_goal is not None or settings.output_goal is not None
    widest = judge.best(methods, *ranks)
    while True:
        inputs, outputs = _relative_parts(judge, widest)
        enough = inputs + outputs <= target
        enough[: (r or 1) - 1] = enough[:, : (s or 1) - 1] = False
        if enough.any():
            candidate = _smallest(judge, methods, widest, enough, inputs + outputs, target)
            bounds = judge.bounds(candidate)
            if has_goal or bounds.sharp <= max(tol**2 * bounds.variance, float(candidate.table[-1, -1])):
                return candidate, bounds
            # The lower bound has shown that noise flattered this pair.
            target = min(target, float(candidate.table[-1, -1]) / bounds.variance) * 0.99
            continue
        open_sides = [side for side in (0, 1) if ranks[side] < limits[side]]
        parts = float(inputs[-1, -1]), float(outputs[-1])
        growing = [side for side in open_sides if parts[side] > target / 2]
        if not growing and all(parts[side] < target for side in (0, 1) if side not in open_sides):
            growing = open_sides
        if not growing:
            warn(
                f"tol={tol:g} was not reached: at r={ranks[0]} and s={ranks[1]}, the bound is "
                f"{math.sqrt(sum(parts)):.3g}. Add samples, leave both ranks free, or raise max_memory or tol."
            )
            return widest, judge.bounds(widest)
        ranks = [min(2 * rank, limits[side]) if side in growing else rank for side, rank in enumerate(ranks)]
        widest = judge.best(methods, *ranks)


def _smallest(
    judge: Judge, methods: tuple[str, ...], widest: Candidate, enough: Tensor, errors: Tensor, target: float
) -> Candidate:
    places = enough.nonzero()
    # The error, scaled below 1, breaks ties between pairs of one size.
    r, s = (places[(places.sum(1) + errors[enough] / (2 * target + 1e-300)).argmin()] + 1).tolist()
    if (r, s) == tuple(errors.shape):
        return widest
    again = judge.best(methods, r, s)
    inputs, outputs = _relative_parts(judge, again)
    return again if inputs[-1, -1] + outputs[-1] <= target else judge.truncated(widest, r, s)


def _relative_parts(judge: Judge, candidate: Candidate) -> tuple[Tensor, Tensor]:
    """The input part, (r, s), and the output part, (s,), of the squared relative error."""
    search, pair = judge.search, candidate.pair
    inputs, outputs = candidate.input_table, candidate.output_table
    if search.settings.output_goal is not None:
        deviations = search.gradients.deviations(torch.arange(len(search.gradients.x)))
        variance = torch.cat([block @ pair.V for block in deviations]).var(0).sum().clamp(min=1e-300)
        return inputs / variance, torch.zeros_like(outputs)
    if search.settings.input_goal is not None:
        eigen = search.with_spectra(pair).outputs
        assert eigen is not None
        lost = [eigen.beyond(rank + 1) / max(eigen.trace, 1e-300) for rank in range(len(outputs))]
        return torch.zeros_like(inputs), outputs.new_tensor(lost)
    variance = search.gradients.squared_deviations.mean()
    return inputs / variance, outputs / variance
