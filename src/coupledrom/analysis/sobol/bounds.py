"""Bounds on Sobol' indices from gradients. For a set t of independent inputs and a goal q,

    sum_t ||E dq/dz_j||^2  <=  Var(q) total_t  <=  sum_t C_j E||dq/dx_j||^2,      closed_t = 1 - total_(not t)

where z_j is x_j mapped to a standard normal, and C_j is its own Poincare constant. The terms on the left are
variances of main effects, so their sum also bounds the closed index from below.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._linalg import identity
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom.analysis.arguments import plain_gradients
from coupledrom.analysis.sobol.groups import Groups, OutputGoal, require_independent
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.bounds import warn_if_heavy_tailed
from coupledrom.reduction.eigen import Eigensolver
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks

NAMES = ("total_lower", "total_upper", "closed_lower", "closed_upper")
EXACT_OUTPUTS = 128
LEADING_AXES = 24
PROBES = 8
# The samples are pooled into cells, and the bootstrap resamples those, so memory does not grow with n.
MOST_CELLS = 100
MOST_ENTRIES = 2**26
REPLICATES = 500


@dataclass(frozen=True, eq=False)
class SobolBounds:
    """Estimated bounds on Sobol' indices, one entry an input or a group. An upper bound may exceed 1.

    Attributes:
        total_lower: Below the total index.
        total_upper: Above it.
        closed_lower: Below the closed index.
        closed_upper: Above it.
        intervals: For each of these four names, the bootstrap interval of the estimate, (2, entries).
        names: The name of each entry.
        variance: That of the goal.
        counts: The simulator work that the bounds took, beyond what the samples had cost.
    """

    total_lower: Tensor
    total_upper: Tensor
    closed_lower: Tensor
    closed_upper: Tensor
    intervals: dict[str, Tensor]
    names: tuple[str, ...]
    variance: float
    counts: Counts

    def keep(self, k: int) -> Tensor:
        """The k entries to keep: the set with the highest guarantee on its closed index."""
        return self.total_upper.topk(as_count(k, "k", most=len(self.names))).indices

    def fix(self, k: int) -> Tensor:
        """The k entries to fix: the set with the lowest bound on its total index, the sum of theirs."""
        return self.total_upper.topk(as_count(k, "k", most=len(self.names)), largest=False).indices


@ordinary_mode()
def sobol_bounds(
    samples: Samples, goal: Any = None, groups: Any = None, *, level: float = 0.95, seed: int = 0
) -> SobolBounds:
    """Bound the total and closed Sobol' indices of every input at once.

    Args:
        samples: Runs with derivatives, under a prior with independent inputs.
        goal: Output indices, a matrix whose columns span the goal, or a torch function of a batch of outputs.
            By default, all the outputs.
        groups: Lists of inputs, or a mapping from names to them. By default, each input alone.
        level: That of the bootstrap intervals.
        seed: Picks the bootstrap, and the probes that a large output needs.
    """
    plain_gradients(samples, "sobol_bounds")
    require_independent(samples.prior)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    rows, spent = samples.require_derivatives("sobol_bounds"), samples.counts
    as_count(len(rows), "The number of samples with derivatives", least=2)
    sets, quantity = Groups(groups, samples.input_dim, samples.input_names), OutputGoal(goal, samples.y)
    values = quantity.values(samples.y)
    if not values.isfinite().all() or not (values != values[0]).any():
        raise ValueError("The goal must be finite, and must vary between the samples, to have Sobol' indices.")
    cells = _Cells(samples, quantity, values - values.mean(0), seed)

    replicates = max(20, min(REPLICATES, MOST_ENTRIES // 8 // samples.input_dim))
    draws = random_stream(seed, "bootstrap").multinomial(cells.count, [1 / cells.count] * cells.count, replicates)
    weights = torch.cat([values.new_ones(1, cells.count), torch.from_numpy(draws).to(values)])
    lower, upper, variance = cells.estimates(weights)
    in_lower, in_upper = sets.sum(lower), sets.sum(upper)
    closed_lower = torch.maximum(1 - (upper.sum(1, keepdim=True) - in_upper), in_lower)
    closed_upper = torch.minimum(1 - (lower.sum(1, keepdim=True) - in_lower), in_upper).clamp(min=0)
    bounds = dict(zip(NAMES, (in_lower, in_upper, closed_lower.minimum(closed_upper), closed_upper), strict=True))
    tails = values.new_tensor([1 - level, 1 + level]) / 2
    return SobolBounds(
        **{name: bound[0] for name, bound in bounds.items()},
        intervals={
            name: torch.cat([part.quantile(tails, 0) for part in bound[1:].split(2**14, 1)], 1)
            for name, bound in bounds.items()
        },
        names=sets.names,
        variance=float(variance[0]),
        counts=samples.counts - spent,
    )


class _Cells:
    """Sums, over cells of samples, of the gradients in Gaussian coordinates, their squares, and the variance."""

    def __init__(self, samples: Samples, goal: OutputGoal, centred: Tensor, seed: int) -> None:
        prior, rows, x = samples.prior.gaussianized(), samples.derivative_rows, samples.x.flatten(1)
        blocks, known = _goal_gradients(samples, goal, centred.shape[1], seed)
        self.count = min(len(rows), MOST_CELLS, max(4, MOST_ENTRIES // (known * prior.dim)))
        cell = (
            (torch.arange(len(x)) % self.count).index_put_((rows,), torch.arange(len(rows)) % self.count).to(x.device)
        )
        sums, squares = x.new_zeros(self.count, known, prior.dim), x.new_zeros(self.count, 2, prior.dim)
        constants, energies = samples.prior.marginal_poincare(), x.new_zeros(len(x))
        for chunk, block in blocks:
            whitened = prior.pull(x[chunk], block)
            # An input without a proven constant of its own takes the bound in its Gaussian coordinate.
            upper = torch.where(constants.isfinite(), constants * block.square().sum(1), whitened.square().sum(1))
            sums.index_add_(0, cell[chunk], whitened[:, :known])
            squares.index_add_(0, cell[chunk], torch.stack([whitened[:, :known].square().sum(1), upper], 1))
            energies[chunk] = upper.sum(1)
        self._sums, self._squares, energies = map(samples.derivatives.group.sum, (sums, squares, energies))
        warn_if_heavy_tailed(energies[rows])
        self._sizes, self._value_sizes = (torch.bincount(part).to(x) for part in (cell[rows], cell))
        # Principal axes were fitted to these very samples, so the variance along them is no fair control.
        slopes = self._sums.sum(0) / len(rows) * (known == centred.shape[1])
        linear = torch.cat([prior.whiten(part) @ slopes.T for part in x.split(max(1, 2**22 // prior.dim))])
        self._variances = x.new_zeros(self.count).index_add_(0, cell, _variance_terms(centred, linear, slopes))

    def estimates(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each weighting of the cells, of which the first is even: the lower and upper terms, and Var."""
        n, variance = ((weights @ self._sizes)[:, None], (weights @ self._variances) / (weights @ self._value_sizes))
        lower = sum((weights @ part / n).square() for part in self._sums.unbind(1))
        assert isinstance(lower, Tensor)
        # The square of a mean is too large by the mean's variance, and a resampled one by twice that.
        bias = (self._squares[:, 0].sum(0) / n[0] - lower[0]) / (n[0] - 1)
        lower = (lower - bias - bias * (torch.arange(len(n), device=n.device) > 0)[:, None]).clamp(min=0)
        upper = weights @ self._squares[:, 1] / n
        variance = variance.clamp(min=1e-3 * float(variance[0]))
        return lower.minimum(upper) / variance[:, None], upper / variance[:, None], variance


def _variance_terms(centred: Tensor, linear: Tensor, slopes: Tensor) -> Tensor:
    """Terms of the variance. The goal's linear part, whose variance is known, is a control variate."""
    unbiased = len(centred) / (len(centred) - 1)
    terms = centred.square().sum(1) * unbiased
    control = (linear - linear.mean(0)).square().sum(1) * unbiased - slopes.square().sum()
    share = float(torch.cov(torch.stack([terms, control]))[0, 1] / control.var())
    corrected = terms - (min(max(share, 0.0), 1.0) if math.isfinite(share) else 0.0) * control
    return corrected if corrected.mean() > 0 else terms


def _goal_gradients(samples: Samples, goal: OutputGoal, size: int, seed: int) -> tuple[Blocks, int]:
    """Physical gradients of the goal, and how many of each block's are exact. The rest are random probes."""
    rows, m, d = samples.derivative_rows, samples.output_dim, samples.input_dim
    if goal.function is not None:
        return samples.stream("vjp", rows, lambda chunk: goal.jacobians(samples.y[chunk]), size), size
    if (
        goal.basis is None
        and (min(m, d) <= EXACT_OUTPUTS or samples.holds_jacobians(rows))
        and 4 * m * d <= MOST_ENTRIES
    ):
        return samples.stream("jacobian", rows), m
    if goal.basis is not None or m <= LEADING_AXES + PROBES:
        basis = identity(m, samples.x) if goal.basis is None else goal.basis
        return samples.stream("vjp", rows, lambda chunk: basis.T[None], size), size
    solver, known = (
        Eigensolver(samples.x, seed, samples.derivatives.group),
        max(4, min(LEADING_AXES, MOST_ENTRIES // (8 * d))),
    )
    axes = output_pca(plain_gradients(samples, "sobol_bounds"), torch.arange(len(samples)), known, solver)

    def directions(chunk: Tensor) -> Tensor:
        streams = (random_stream(seed, "sobol-probes", row) for row in chunk.tolist())
        probes = torch.stack([standard_normal(stream, PROBES, m, like=axes) for stream in streams]) / PROBES**0.5
        return torch.cat([axes.T.expand(len(chunk), -1, -1), probes - (probes @ axes) @ axes.T], 1)

    return samples.stream("vjp", rows, directions, known + PROBES), known
