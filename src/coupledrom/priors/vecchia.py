"""A sparse root of the covariance of any stationary field (Vecchia, 1988; Schaefer, Katzfuss and Owhadi, 2021).

The nodes are put in order from coarse to fine. Each is a regression on the nearest of those before it, plus noise. The
weights of those regressions make a sparse triangular matrix, which is the inverse of the root.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from torch import Tensor

from coupledrom._blocks import CACHE, block_size
from coupledrom._random import random_stream
from coupledrom.priors.factors import Factor
from coupledrom.priors.sparse import extremes_by_products, on_columns

NEIGHBOURS = 32
# This share of the variance is noise at each node, since a smooth field is all but fixed by its neighbours.
NUGGET = 1e-8
# The finest level of the order has cubes of 2^-LEVELS of the domain. Ties on a grid are broken on that scale.
LEVELS = 20


class VecchiaFactor(Factor):
    """L for a field of this `variance` at `points`, whose `correlation` is a function of the distance."""

    def __init__(
        self, points: np.ndarray, correlation: Callable[[np.ndarray], np.ndarray], variance: float, device: torch.device
    ) -> None:
        self.rank, self._variance, self._device = len(points), variance, device
        # Without this jitter, rounding would choose among equal distances, and a seed give other draws elsewhere.
        jitter = random_stream(0, "vecchia").random(points.shape) * 2.0**-LEVELS
        scaled = (points - points.min(0)) / (np.ptp(points, axis=0).max() or 1.0) + jitter
        self._order = _coarse_to_fine(scaled)
        self._places = np.argsort(self._order)
        neighbours = _earlier_neighbours(scaled[self._order])
        self._inverse = _regressions(points[self._order], neighbours, correlation) / variance**0.5

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU cannot be copied or sent to a worker.
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def apply(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: self._solver.solve(columns)[self._places], z)

    def apply_transpose(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._solver.solve(columns[self._order], "T"), x)

    def solve(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._inverse @ columns[self._order], x)

    def solve_transpose(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: (self._inverse.T @ columns)[self._places], z)

    def diagonal(self) -> Tensor:
        # This is nearer to the truth than an estimate from draws would be.
        return torch.full((self.rank,), self._variance, dtype=torch.float64, device=self._device)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        return extremes_by_products(self)

    @cached_property
    def _solver(self) -> Any:
        return splu(sp.csc_array(self._inverse), "NATURAL", 0.0, options={"SymmetricMode": True})


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order of `points` in the unit cube. Each level adds one in every cube of half the size that has none yet."""
    order, taken = random_stream(0, "vecchia order").permutation(len(points)), 0
    for level in range(LEVELS + 1):
        cubes = (points[order] * 2**level).astype(np.int64)
        # Those that are taken come first, so they stay the first in their cubes.
        is_first = np.zeros(len(order), bool)
        is_first[np.unique(cubes, axis=0, return_index=True)[1]] = True
        order, taken = np.concatenate([order[is_first], order[~is_first]]), int(is_first.sum())
        if taken == len(order):
            break
    return order


def _earlier_neighbours(points: np.ndarray) -> np.ndarray:
    """For each of the `points`, the nearest of those before it, and -1 where there are too few."""
    found, start = np.full((len(points), NEIGHBOURS), -1), 1
    while start < len(points):
        # Most of the points in the tree are before all of these.
        end = min(len(points), start + 1 + start // 4)
        near = KDTree(points[:end]).query(points[start:end], list(range(1, min(end, 2 * NEIGHBOURS) + 1)))[1]
        is_earlier = near < np.arange(start, end)[:, None]
        nearest = np.argsort(~is_earlier, axis=1, kind="stable")[:, :NEIGHBOURS]
        found[start:end, : nearest.shape[1]] = np.take_along_axis(np.where(is_earlier, near, -1), nearest, 1)
        start = end
    return found


def _regressions(
    points: np.ndarray, neighbours: np.ndarray, correlation: Callable[[np.ndarray], np.ndarray]
) -> sp.csr_array:
    """A row for each point, which gives its residual on its `neighbours`, over the deviation of that residual."""
    n, size = len(points), NEIGHBOURS + 1
    sets, (left, right) = np.column_stack([neighbours, np.arange(n)]), np.tril_indices(size, -1)
    weights, last = np.empty(sets.shape), np.eye(size)[None, :, -1:]
    for rows in np.array_split(np.arange(n), -(-n // block_size(size**2, CACHE))):
        one, other = sets[rows][:, left], sets[rows][:, right]
        distances = np.sqrt(sum((axis[one] - axis[other]) ** 2 for axis in points.T))
        matrices = np.tile(np.eye(size) * (1 + NUGGET), (len(rows), 1, 1))
        matrices[:, left, right] = matrices[:, right, left] = correlation(distances) * ((one >= 0) & (other >= 0))
        column = np.linalg.solve(matrices, last)[..., 0]
        weights[rows] = column / np.sqrt(column[:, -1:])
    return sp.csr_array((weights[sets >= 0], (np.nonzero(sets >= 0)[0], sets[sets >= 0])), shape=(n, n))
