"""A noise level that is unknown, and has a prior.

The level is summed out of the likelihood on a grid. So the chains move only the inputs, and never have to squeeze
through the neck that a small noise makes. For each of their draws, the level is then drawn given the gaps there.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import column_space
from coupledrom._warnings import warn
from coupledrom.priors.marginals import as_marginal

# The prior's chance that is left out at each end of the grid, and the least and the most of its cells.
TAIL, CELLS = 1e-9, (64, 4096)
# The surrogate's error has a variance of its own at up to this many readings. More of them share the mean one.
FEW_READINGS = 512
# A level is doubted if its prior gives less than this chance to a higher one.
UNLIKELY = 0.002


def is_distribution(value: Any) -> bool:
    """Whether `value` is one of torch or of SciPy."""
    return isinstance(value, torch.distributions.Distribution) or hasattr(value, "ppf") or hasattr(value, "iccdf")


def noise_priors(noise_std: Any) -> dict[str | None, Any]:
    """The distributions in the argument `noise_std`, by their keys. One for all the sensors has the key None."""
    if isinstance(noise_std, list | tuple) and any(map(is_distribution, noise_std)):
        raise ValueError("noise_std takes one distribution for all the sensors, or a dict of them by output or part.")
    given, priors = noise_std.items() if isinstance(noise_std, Mapping) else [(None, noise_std)], {}
    for key, value in (pair for pair in given if is_distribution(pair[1])):
        name = "noise_std" if key is None else f"noise_std[{key!r}]"
        priors[key] = prior = as_marginal(value, name)
        if np.size(prior.median()) > 1:
            raise ValueError(f"{name} is a batch of distributions. Give one, or a dict of them by output or part.")
        if not np.all(prior.cdf(0.0) <= 1e-6):
            raise ValueError(f"{name} must be a distribution of positive numbers, such as a LogNormal.")
    return priors


@dataclass(frozen=True, eq=False)
class Level:
    """The noise that some `sensors` share, (t,).

    Attributes:
        key: Its name in `noise_std`.
        unit: The deviation of one reading in the units of the gaps.
        logs: The centres of the grid's cells, as logarithms of the deviation. A known level has one cell.
        log_chances: Those of the cells under the `prior`.
    """

    key: str | None
    prior: Any
    sensors: Tensor
    unit: float
    logs: Tensor
    log_chances: Tensor

    @staticmethod
    def of(key: str | None, prior: Any, sensors: Tensor, readings: float, like: Tensor) -> "Level":
        """That of so many `readings`. Without a `prior`, it is known."""
        if prior is None:
            return Level(key, None, sensors, 1.0, like.new_zeros(1), like.new_zeros(1))
        median = np.asarray(prior.median()).item()
        low, high = (math.log(max(np.asarray(one).item(), TAIL * median)) for one in (prior.ppf(TAIL), prior.isf(TAIL)))
        # The readings can fix the logarithm to 1 / sqrt(2 readings), and a cell is half as wide.
        edges = np.linspace(low, high, 1 + int(np.clip((high - low) * math.sqrt(8 * readings), *CELLS)))
        below, above = np.diff(prior.cdf(np.exp(edges))), -np.diff(prior.sf(np.exp(edges)))
        chances = like.new_tensor(np.where(edges[1:] < math.log(median), below, above)).clamp(min=1e-300)
        return Level(key, prior, sensors, median, like.new_tensor(edges[1:] + edges[:-1]) / 2, chances.log())

    def scaled(self, factor: float) -> "Level":
        """The same for gaps in a unit that is `factor` times as large."""
        return replace(self, unit=self.unit * factor)

    def warn_if_unlikely(self, draws: Tensor) -> None:
        """Warn if its posterior `draws` are higher than its prior allows."""
        if np.mean(self.prior.sf(draws.cpu().numpy())) < UNLIKELY:
            warn(
                f"The data do not fit the prior of noise_std{'' if self.key is None else f'[{self.key!r}]'}: the noise "
                f"comes out at {float(draws.median()):.3g}, where that prior has a median of "
                f"{np.asarray(self.prior.median()).item():.3g}. Widen it, or check the units and the order of y."
            )


class SummedLevel:
    """The likelihood of the gaps at the sensors of a `level`, with that level summed out.

    Args:
        factor: With `variances`, the covariance F^T F + diag(v) of the surrogate's error there, in the gaps' unit.
        scatter: That of repeated readings about their means, in the same unit, with so many degrees of `freedom`.
        span: Columns that all gaps are combinations of, if those are few.
    """

    def __init__(
        self, level: Level, factor: Tensor, variances: Tensor, scatter: float, freedom: float, span: Tensor | None
    ) -> None:
        t, is_few = len(variances), len(variances) <= FEW_READINGS
        shared = 0.0 if is_few else float(variances.mean())
        stacked = torch.cat([factor, variances.sqrt().diag()]) if is_few else factor
        _, sizes, axes = torch.linalg.svd(stacked, full_matrices=False)
        self.level, self._axes, errors = level, axes[sizes > 1e-9], sizes[sizes > 1e-9].square()
        # What the axes leave of the span may be only rounding, which would count the gaps again.
        self._span = (
            span if span is None else column_space(span - self._axes.T @ (self._axes @ span), 1e-9, span.norm(dim=0))
        )
        # There is a row for each axis of the error, and a last one for all the other directions.
        squares = (2 * (level.logs - math.log(level.unit))).exp()
        totals = squares + shared + torch.cat([errors, errors.new_zeros(1)])[:, None]
        fixed = (
            totals[:-1].log().sum(0)
            + (t - len(errors)) * totals[-1].log()
            + scatter / squares
            + freedom * squares.log()
        )
        self._precisions, self._fixed = 1 / totals, (fixed - fixed.min()) / 2 - level.log_chances.log_softmax(0)

    def residuals(self, gaps: Tensor) -> Tensor:
        """Vectors whose squared norm is twice the energy. Their Jacobian gives about the right curvature."""
        along, rest, squares, energies = self._energies(gaps)
        precisions = (-energies).softmax(1) @ self._precisions.T
        # What the weighted gaps leave of the energy is a mean of fixed terms plus a divergence, so it is not negative.
        left = -2 * (-energies).logsumexp(1) - (squares * precisions).sum(1)
        roots = precisions.sqrt()
        return torch.column_stack([along * roots[:, :-1], rest * roots[:, -1:], (1 + left.clamp(min=0)).sqrt()])

    def draw(self, gaps: Tensor, stream: np.random.Generator) -> Tensor:
        """The deviation of one reading, given each row of `gaps`."""
        logs, (places, within) = self.level.logs, torch.from_numpy(stream.random((2, len(gaps)))).to(gaps)
        cells = ((-self._energies(gaps)[3]).softmax(1).cumsum(1) < places[:, None]).sum(1).clamp(max=len(logs) - 1)
        return (logs[cells] + (within - 0.5) * (logs[1] - logs[0])).exp()

    def _energies(self, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The gaps along the error's axes and beside them, their squares, and the energy in each cell."""
        along = (own := gaps[:, self.level.sensors]) @ self._axes.T
        rest = own - along @ self._axes if self._span is None else own @ self._span
        squares = torch.column_stack([along.square(), rest.square().sum(1)])
        return along, rest, squares, squares @ self._precisions / 2 + self._fixed
