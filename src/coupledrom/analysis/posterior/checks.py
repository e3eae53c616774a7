"""Whether the data fit: the misfit against the noise, and the draws against the prior.

If the data come from the prior and the noise as stated, a draw from their posterior is distributed as the truth is. So
its misfit is noise, and its z is standard normal. A tail probability of either, averaged over the draws, falls below
alpha for at most 2 alpha of all data (Meng, 1994).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._warnings import warn
from coupledrom.analysis.posterior.likelihood import Uncertainty
from coupledrom.analysis.posterior.observations import Observations

# For each of five tests, so that sound data raise a warning at most twice in a hundred times.
ALPHA = 0.002
MOST_COMPARED, MOST_NAMED = 2048, 8


@dataclass(frozen=True, eq=False)
class Predictive:
    """The readings of t sensors beside what the posterior predicts for them.

    Attributes:
        sensors: Their outputs, (t,).
        names: Their names, or their indices as text.
        observed: The readings, (t,). Repeated ones are averaged.
        draws: Readings under some of the posterior's draws, with noise and any error of the surrogate, (k, t).
        fits: Whether the data passed every check against the noise and the prior.
        disagreeing: If not, the names of the sensors that the others and the prior contradict, the worst first.
    """

    sensors: Tensor
    names: tuple[str, ...]
    observed: Tensor
    draws: Tensor
    fits: bool
    disagreeing: tuple[str, ...]


def check_fit(
    data: Observations,
    names: Sequence[str],
    z: Tensor,
    misfit: Tensor,
    uncertainty: Uncertainty,
    axes: Tensor,
    jacobian: Callable[[Tensor], Tensor],
) -> tuple[bool, tuple[str, ...]]:
    """Warn if the data do not fit. Returns whether they do, and the sensors that disagree.

    Args:
        data: The readings.
        names: Those of their sensors.
        z: Draws from the posterior, (k, d).
        misfit: The gaps there, (k, t).
        uncertainty: What gaps are expected.
        axes: Orthonormal directions that the sensors inform, (q, d). They must not depend on the readings.
        jacobian: Gives that of the gaps at one z, (t, d).
    """
    repeatable = _check_scatter(data, names)
    squares, standard, along = uncertainty.whiten(misfit).square().sum(1), misfit / uncertainty.deviations, z @ axes.T
    t, total = misfit.shape[1], squares + along.square().sum(1)
    too_large = min(_tail(squares, t).mean(), _least_tail(standard)) < ALPHA
    too_far = min(_least_tail(torch.cat([along, z], 1)), _tail(total, t + len(axes)).mean()) < ALPHA
    if not (too_large or too_far):
        return not repeatable, repeatable
    best = int(total.argmin())
    if t <= MOST_COMPARED:
        found = _contradicted(misfit[best], z[best], jacobian(z[best]), uncertainty)
    else:
        means = -standard.mean(0)
        found = [(index, float(means[index])) for index in means.abs().argsort(descending=True).tolist()]
        found = [(index, size) for index, size in found if abs(size) > _outlying(t)]
    farthest = float(torch.cat([along, z], 1).mean(0).abs().max())
    facts = [f"the misfit is {math.sqrt(squares.mean() / t):,.1f} times what the noise explains"] * bool(too_large)
    facts += [f"the posterior lies {farthest:,.1f} deviations from the prior"] * bool(farthest > 3 or not too_large)
    named = _listed([f"{names[index]} ({size:+,.1f})" for index, size in found])
    warn(
        f"The data do not fit the model: {', and '.join(facts)}. "
        + (f"These sensors disagree with the others and the prior, by so many deviations: {named}. " if found else "")
        + "Check the units and the order of y, noise_std and the prior."
    )
    return False, tuple(dict.fromkeys([*(names[index] for index, _ in found), *repeatable]))


def _check_scatter(data: Observations, names: Sequence[str]) -> tuple[str, ...]:
    """Warn if repeated readings differ by more than their noise, and return the sensors where they do."""
    repeated = (data.repeats > 1).nonzero().flatten()
    scatter, freedom = data.scatter[repeated], data.repeats[repeated] - 1
    if len(repeated) == 0:
        return ()
    tails = _tail(scatter, freedom)
    if min(len(tails) * tails.min(), _tail(scatter.sum(), freedom.sum())) >= ALPHA:
        return ()
    order = (scatter / freedom).argsort(descending=True)
    worst = order[(tails[order] < 0.05 / len(tails)) | (tails[order] == tails.min())]
    ratios = (scatter / freedom).sqrt()
    named = _listed([f"{names[int(repeated[place])]} ({ratios[place]:,.1f} times)" for place in worst.tolist()])
    warn(
        f"The data do not fit noise_std: repeated readings scatter more than it at the sensors {named}. The posterior "
        "is too narrow unless you raise it."
    )
    return tuple(names[index] for index in repeated[worst].tolist())


def _contradicted(misfit: Tensor, z: Tensor, jacobian: Tensor, uncertainty: Uncertainty) -> list[tuple[int, float]]:
    """The sensors that the rest contradict, and by how many deviations, in the model linearised at `z`.

    One faulty reading drags the posterior away from its neighbours too, so the worst is taken out before the next.
    """
    spread = torch.cat([jacobian, uncertainty.factor.T], 1) / uncertainty.scale[:, None]
    left, singular, _ = torch.linalg.svd(spread, full_matrices=spread.shape[1] < len(spread))
    precision = (left / (1 + torch.cat([singular, 0 * misfit[len(singular) :]]).square())) @ left.T
    gaps, found = (jacobian @ z - misfit) / uncertainty.scale, list[tuple[int, float]]()
    remaining = identity(len(gaps), gaps).diagonal().bool()
    while remaining.any():
        sizes = (precision @ gaps / precision.diagonal().clamp(min=1e-300).sqrt()).where(remaining, 0.0).nan_to_num()
        worst = int(sizes.abs().argmax())
        if sizes[worst].abs() <= _outlying(len(gaps)):
            break
        found.append((worst, float(sizes[worst])))
        remaining[worst] = False
        precision = precision - precision[:, worst, None] * precision[worst] / precision[worst, worst]
    return found


def _outlying(count: int) -> float:
    """What the largest of `count` standard normal sizes passes once in a hundred times."""
    return -float(torch.special.ndtri(torch.tensor(0.005 / count, dtype=torch.float64)))


def _tail(squares: Tensor, freedom: float | Tensor) -> Tensor:
    """The chance that a chi-squared variable exceeds `squares`."""
    return torch.special.gammaincc((torch.zeros_like(squares) + freedom) / 2, squares / 2)


def _least_tail(standard: Tensor) -> Tensor:
    """The least mean tail probability of any column of `standard`, times their number (Bonferroni)."""
    return standard.shape[1] * torch.special.erfc(standard.abs() / math.sqrt(2)).mean(0).min()


def _listed(entries: list[str]) -> str:
    more = f" and {len(entries) - MOST_NAMED} more" if len(entries) > MOST_NAMED else ""
    return ", ".join(entries[:MOST_NAMED]) + more
