"""The terms lower_j and upper_j of the Sobol' bounds, and their bootstrap.

The samples are pooled into cells, and the bootstrap resamples those, so memory does not grow with n.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size
from coupledrom._linalg import identity
from coupledrom._random import row_probes
from coupledrom.priors import Prior
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.unseen_inputs import sketch_bins, sketch_terms
from coupledrom.sampling.derivatives import Blocks

EXACT_OUTPUTS = 128
LEADING_AXES = 24
PROBES = 8
MOST_CELLS = 100


@dataclass(frozen=True)
class Terms:
    """`lower` and `upper`, (1 + replicates, d), and Var q: from all the samples, and then from each replicate."""

    lower: Tensor
    upper: Tensor
    variance: Tensor


@dataclass(frozen=True)
class CellSums:
    """Sums over each cell of samples.

    Attributes:
        gradients: Of dq/dz, (cells, k, d).
        squares: Of its squares, over all the cells and all k, (d,).
        upper: Of C_j ||dq/dx_j||^2, (cells, d).
        sizes: The samples with derivatives, (cells,).
        variances: Of the terms of Var q, over the samples with and without derivatives.
        value_sizes: The number of those.
        energies: Not by cell: the upper terms of each sample, summed over the inputs, (n,).
        sketch: Combinations of the gradients, for `unseen_inputs`.
    """

    gradients: Tensor
    squares: Tensor
    upper: Tensor
    sizes: Tensor
    variances: Tensor
    value_sizes: Tensor
    energies: Tensor
    sketch: Tensor

    def terms(self, draws: Tensor) -> Terms:
        """The terms, where `draws`, (replicates, cells), says how often each replicate holds each cell."""
        weights = torch.cat([torch.ones_like(draws[:1]), draws])
        n = (weights @ self.sizes)[:, None]
        lower = sum((weights @ part / n).square() for part in self.gradients.unbind(1))
        assert isinstance(lower, Tensor)
        # The square of a mean is too large by the mean's variance. Resampling adds as much again.
        bias = (self.squares / n[0] - lower[0]) / (n[0] - 1)
        lower = torch.cat([lower[:1] - bias, lower[1:] - 2 * bias])
        variance = (weights @ self.variances) / (weights @ self.value_sizes)
        # With a control variate, a replicate's variance can come out negative.
        variance = variance.clamp(min=1e-3 * float(variance[0]))
        return Terms(lower / variance[:, None], weights @ self.upper / n / variance[:, None], variance)


def cell_sums(operator: JacobianOperator, prior: Prior, centred: Tensor) -> CellSums:
    """One pass over the gradients of the unwhitened `operator`. `centred` is the goal less its mean, (n, k)."""
    gaussian, constants, x, d = prior.gaussianized(), prior.marginal_poincare(), operator.x, operator.d
    blocks, exact = _goal_gradients(operator, centred.shape[1])
    n = len(operator.rows)
    count = min(n, block_size(exact * d, RESIDENT, least=4, most=MOST_CELLS))
    cell = torch.arange(n) % count

    def terms() -> Iterator[tuple[Tensor, ...]]:
        for chunk, block in blocks:
            whitened = gaussian.pull(x[chunk], block)
            # An input without a proven constant of its own takes the bound in its Gaussian coordinate, where C is 1.
            upper = torch.where(constants.isfinite(), constants * block.square().sum(1), whitened.square().sum(1))
            squares = torch.stack([whitened[:, :exact].square().sum(1), upper], 1)
            yield chunk, whitened[:, :exact], squares, upper.sum(1), sketch_terms(chunk, block)

    bins = operator.bins(cell, count, exact, d), operator.bins(cell, count, 2, d), operator.row_bins()
    gradients, squares, energies, sketch = operator.sums(terms(), *bins, sketch_bins(operator))
    # Principal axes were fitted to these very samples, so a control variate along them would be biased.
    slopes = gradients.sum(0) / n * (exact == centred.shape[1])
    linear = torch.cat([gaussian.whiten(part) @ slopes.T for part in x.split(block_size(d))])
    value_cell = (torch.arange(len(x)) % count).index_put_((operator.rows,), cell).to(x.device)
    return CellSums(
        gradients=gradients,
        squares=squares[:, 0].sum(0),
        upper=squares[:, 1],
        sizes=torch.bincount(cell).to(x),
        variances=x.new_zeros(count).index_add_(0, value_cell, _variance_terms(centred, linear, slopes)),
        value_sizes=torch.bincount(value_cell).to(x),
        energies=energies,
        sketch=sketch,
    )


def _variance_terms(centred: Tensor, linear: Tensor, slopes: Tensor) -> Tensor:
    """Terms whose mean estimates Var q, with the goal's `linear` part as a control variate.

    That part's variance is known to be ||slopes||^2. By as much as its sample variance misses this, that of q is
    likely to be off too. For a linear goal, the corrected estimate is exact.
    """
    unbiased = len(centred) / (len(centred) - 1)
    terms = centred.square().sum(1) * unbiased
    control = (linear - linear.mean(0)).square().sum(1) * unbiased - slopes.square().sum()
    share = float(torch.cov(torch.stack([terms, control]))[0, 1] / control.var())
    corrected = terms - (min(max(share, 0.0), 1.0) if math.isfinite(share) else 0.0) * control
    return corrected if corrected.mean() > 0 else terms


def _goal_gradients(operator: JacobianOperator, size: int) -> tuple[Blocks, int]:
    """Gradients of the goal's `size` entries, and how many rows of each block are exact. The rest are probes."""
    m, d = operator.m, operator.d
    if operator.output_goal is not None:
        derivative = operator.output_goal.derivative(operator.y)
        return operator.adjoints_by_row(lambda chunk: derivative(operator.y[chunk]), size), size
    if (min(m, d) <= EXACT_OUTPUTS or operator.is_stored or not operator.has_vjp) and 4 * m * d <= RESIDENT:
        return operator.jacobians(), m
    if m <= LEADING_AXES + PROBES:
        return operator.adjoints(identity(m, operator.x)), m
    axes = output_pca(operator, block_size(8 * d, RESIDENT, least=4, most=LEADING_AXES))

    def directions(chunk: Tensor) -> Tensor:
        probes = row_probes(operator.seed, "sobol-probes", chunk, PROBES, m, like=axes)
        return torch.cat([axes.T.expand(len(chunk), -1, -1), probes - (probes @ axes) @ axes.T], 1)

    return operator.adjoints_by_row(directions, axes.shape[1] + PROBES), axes.shape[1]
