"""An unbiased estimate of ||E a||^2 from samples a_1 ... a_n, with a jackknife for its standard error.

The square of the sample mean is too large by the mean's variance, which would spoil a lower bound. The bias lies in
the products of a sample with itself, so they are left out:

    ||E a||^2  ~  mean of a_i . a_j over i != j  =  (||sum a_i||^2 - sum ||a_i||^2) / (n (n - 1))

That needs only sums, so the samples need not be kept. The jackknife repeats the estimate without each fold of the rows
in turn, and so needs the sums by fold. Where groups of rows were probed along different directions, each group
estimates its own part of the norm, and the parts add up. A cell is the rows that share a group and a fold.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._results import Estimate
from coupledrom.reduction.uncertainty import widened

# A group needs two rows after any fold is left out.
GROUP_ROWS = 4


@dataclass(frozen=True)
class Cells:
    """Deals n rows out to `folds` in turn, and in runs of `GROUP_ROWS` to `groups`."""

    n: int
    folds: int
    groups: int = 1

    @property
    def group(self) -> Tensor:
        """The group of each row, (n,)."""
        return torch.arange(self.n) // GROUP_ROWS % self.groups

    @property
    def cell(self) -> Tensor:
        """The cell of each row, (n,), counted group by group."""
        return self.group * self.folds + torch.arange(self.n) % self.folds

    def sums(self, by_row: Tensor) -> Tensor:
        """The sums of `by_row`, (n, ...), over each cell, as (groups, folds, ...)."""
        total = by_row.new_zeros(self.groups * self.folds, *by_row.shape[1:])
        return total.index_add_(0, self.cell.to(by_row.device), by_row).unflatten(0, (self.groups, self.folds))


def replicates(cells: Cells, sums: Tensor, squares: Tensor) -> Tensor:
    """The estimate from all the rows, and then without each fold, (1 + folds,).

    Args:
        cells: How the rows are dealt out.
        sums: The sum of the a_i in each cell, (groups, folds, ...).
        squares: ||a_i||^2 for each row, (n,).
    """
    kept = torch.cat([torch.ones(1, cells.folds), 1 - torch.eye(cells.folds)]).to(sums)
    between_folds = sums.flatten(2) @ sums.flatten(2).mT
    squared_sums = ((kept @ between_folds) * kept).sum(-1)
    counts = cells.sums(torch.ones_like(squares)) @ kept.T
    return ((squared_sums - cells.sums(squares) @ kept.T) / (counts * (counts - 1))).sum(0)


def by_direction(cells: Cells, sums: Tensor, squares: Tensor) -> Tensor:
    """The estimate for each of the k rows of a matrix a, (groups, k), from its `squares` by row of a, (n, k)."""
    counts = cells.sums(torch.ones_like(squares)).sum(1)
    return (sums.sum(1).square().sum(-1) - cells.sums(squares).sum(1)) / (counts * (counts - 1))


def jackknife(replicates: Tensor) -> Estimate:
    """The estimate, and its standard error, from its `replicates`."""
    folds = len(replicates) - 1
    spread = float(replicates[1:].std()) * (folds - 1) / math.sqrt(folds)
    return Estimate(float(replicates[0]), widened(spread, replicates[1:]) if math.isfinite(spread) else math.inf)
