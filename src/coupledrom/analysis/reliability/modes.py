"""The ways to fail. Failing draws slide along the modelled limit state to the likeliest input near them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._names import numbered
from coupledrom.analysis.posterior.sampler import resample
from coupledrom.analysis.reliability.limit_state import LimitModel, gradients_of
from coupledrom.analysis.reliability.subsets import Subsets
from coupledrom.priors import Prior

# The draws, their steps, and the share of the way to the linearised solution that one takes.
STARTS, STEPS, DAMPING = 128, 30, 0.3
# Ends are of one mode within this many deviations, or this share of their distance from the centre.
NEAR, NEAR_SHARE = 1.0, 0.4
MOST_MODES, LEAST_SHARE = 8, 0.02


@dataclass(frozen=True, eq=False, repr=False)
class FailureMode:
    """One way to fail, by the model of the limit state.

    Attributes:
        x: Its likeliest input. Under a `Joint`, a dict.
        share: Its part of the probability of failure, to about 0.05.
        distance: That of `x` from the prior's centre, in standard normal deviations. It is the reliability index.
        importance: The part of each input in that distance's square, (d,). It sums to 1.
        drivers: The same by name, or by part, for those with at least 1%. The largest comes first.
    """

    x: Any
    share: float
    distance: float
    importance: Tensor
    drivers: dict[str, float]

    def __repr__(self) -> str:
        drivers = ", ".join(f"{name} ({share:.0%})" for name, share in list(self.drivers.items())[:4])
        place = f"{self.share:.0%} of the failures, at {self.distance:.2f} deviations"
        return f"{place}, driven by {drivers}" if drivers else place


def failure_modes(model: LimitModel, subsets: Subsets, stream: np.random.Generator) -> tuple[FailureMode, ...]:
    """Those of the draws that `model` holds to fail, the most frequent first."""
    weights, prior = subsets.kept_weights * (subsets.kept_scores <= 0), model.limit_state.prior
    if not weights.any():
        return ()
    starts = subsets.u[resample(weights / weights.sum(), STARTS, stream)]
    ends, slopes = _descended(model, starts)
    real, free, modes = ends * ~prior.discrete, torch.ones(STARTS, dtype=torch.bool, device=ends.device), []
    for row in real.norm(dim=1).argsort().tolist():
        if free[row]:
            distance = float(real[row].norm())
            members = free & ((real - real[row]).norm(dim=1) <= max(NEAR, NEAR_SHARE * distance))
            free &= ~members
            direction = slopes[row] / slopes[row].norm().clamp(min=1e-300) * max(distance, 1.0)
            modes.append(_mode(prior, ends[row], direction, distance, starts[members]))
    modes.sort(key=lambda mode: -mode.share)
    return tuple(mode for mode in modes[:MOST_MODES] if mode.share >= LEAST_SHARE or mode is modes[0])


def _descended(model: LimitModel, u: Tensor) -> tuple[Tensor, Tensor]:
    """The failing inputs nearest the centre that each row of `u` leads to (Hasofer and Lind), and the slopes there."""
    prior = model.limit_state.prior
    normal, is_real, best, best_slopes = prior.gaussianized(), ~prior.discrete, u, torch.zeros_like(u)
    for _ in range(STEPS):
        x = prior.from_normal(u)
        g, slopes = model.mean(x), normal.pull(x, gradients_of(model.mean, x)[:, None])[:, 0] * is_real
        size = slopes.norm(dim=1)
        # The steps close in on the limit state from either side.
        is_better = (g <= 0.01 * size) & ((u * is_real).norm(dim=1) <= (best * is_real).norm(dim=1))
        best, best_slopes = u.where(is_better[:, None], best), slopes.where(is_better[:, None], best_slopes)
        reach = ((slopes * u).sum(1) - g).clamp(max=0) / size.square().clamp(min=1e-300)
        step = (reach[:, None] * slopes - u) * is_real
        u = u + DAMPING * step * (4 / step.norm(dim=1, keepdim=True)).clamp(max=1)
    return best, best_slopes


def _mode(prior: Prior, u: Tensor, direction: Tensor, distance: float, members: Tensor) -> FailureMode:
    # A discrete input has no slope. It counts by how far the failing draws have moved it, beyond chance.
    shifts = (prior.from_normal(members).mean(0) - prior.mean.flatten()) / prior.std.clamp(min=1e-300)
    importance = (shifts.square() - 4 / len(members)).clamp(min=0).where(prior.discrete, direction.square())
    importance, x = importance / importance.sum().clamp(min=1e-300), prior.from_normal(u[None])[0]
    if prior.parts is None:
        shares = dict(zip(numbered(prior.names, prior.dim, "x"), importance.tolist(), strict=True))
    else:
        shares = {name: float(importance[place].sum()) for name, place in prior.parts.slices.items()}
    drivers = {name: share for name, share in sorted(shares.items(), key=lambda pair: -pair[1]) if share >= 0.01}
    shown = x.view(prior.shape) if prior.parts is None else prior.parts.for_run(x)
    return FailureMode(shown, len(members) / STARTS, distance, importance, drivers)
