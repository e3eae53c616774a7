"""An unbiased estimate of ||E a||^2 from a stream of samples a_i, with a jackknife for its standard error.

The square of a sample mean is too large by the mean's variance, which would spoil a lower bound. Leaving
out the products of a sample with itself removes that.
"""

import math

import torch
from torch import Tensor

from coupledrom._results import Estimate
from coupledrom.sampling.group import Group


class Cells:
    """Deals `rows` out to folds, for the jackknife, and across them to groups, which differ in what a_i is."""

    def __init__(self, rows: Tensor, folds: int, groups: int = 1) -> None:
        self.folds, self.groups = folds, groups
        places = torch.arange(len(rows))
        self.of_row = torch.zeros(int(rows.max()) + 1, dtype=torch.int64)
        self.of_row[rows] = (places // folds % groups) * folds + places % folds
        self.counts = torch.bincount(self.of_row[rows], minlength=groups * folds).reshape(groups, folds)

    def group_of(self, rows: Tensor) -> Tensor:
        """The group of each of the rows."""
        return self.of_row[rows] // self.folds


class MeanSquare:
    """Accumulates the sum over the groups of ||E a||^2, for a_i of the given `shape`."""

    def __init__(self, cells: Cells, shape: tuple[int, int], like: Tensor) -> None:
        self._cells = cells
        self._sums = like.new_zeros(cells.counts.numel(), *shape)
        self._squares = like.new_zeros(cells.counts.numel())

    def add(self, rows: Tensor, block: Tensor, squares: Tensor) -> None:
        """Take in the a_i of `rows`, and their squared norms."""
        cells = self._cells.of_row[rows].to(block.device)
        self._sums.index_add_(0, cells, block)
        self._squares.index_add_(0, cells, squares)

    def replicates(self, group: Group) -> Tensor:
        """The estimate from all the folds, and then from all but each one."""
        groups, folds = self._cells.counts.shape
        sums = group.sum(self._sums).reshape(groups, folds, -1)
        kept = torch.cat([torch.ones(1, folds), 1 - torch.eye(folds)]).to(sums)
        pairs = ((kept @ (sums @ sums.mT)) * kept).sum(-1) - group.sum(self._squares).reshape(groups, folds) @ kept.T
        counts = self._cells.counts.to(sums) @ kept.T
        return (pairs / (counts * (counts - 1))).sum(0)


def jackknife(replicates: Tensor) -> Estimate:
    """The estimate, and its standard error, from `MeanSquare.replicates`."""
    folds = len(replicates) - 1
    spread = float(replicates[1:].std()) * (folds - 1) / math.sqrt(folds)
    return Estimate(float(replicates[0]), spread if math.isfinite(spread) else math.inf)
