"""Samples in the coordinates that the maths uses: whitened inputs, and outputs with a Euclidean norm."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_indices, as_tensor
from coupledrom._blocks import block_size, split_rows
from coupledrom._linalg import column_space
from coupledrom.priors import Prior
from coupledrom.reduction.norm import OutputNorm
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks


class Gradients:
    """Products with the whitened Jacobians J_i of `samples`. Streams yield this process's share of the rows."""

    def __init__(self, samples: Samples, prior: Prior, norm: OutputNorm) -> None:
        self.samples, self.prior, self.norm = samples, prior, norm
        self.d, self.m, self.group = samples.input_dim, samples.output_dim, samples.derivatives.group
        self.x, self._y = samples.x.flatten(1), samples.y.flatten(1)

    @cached_property
    def mean(self) -> Tensor:
        """The mean physical output, (m,)."""
        return self._y.mean(0)

    @cached_property
    def squared_deviations(self) -> Tensor:
        """Terms, (n,), whose mean estimates Tr Cov G without bias."""
        n = len(self._y)
        return torch.cat([block.square().sum(1) for block in self.deviations(torch.arange(n))]) * n / (n - 1)

    def deviations(self, rows: Tensor) -> Iterator[Tensor]:
        """The outputs of `rows` less their own mean, in chunks. Every process gets all the rows."""
        chunks = split_rows(rows, block_size(self.m))
        shift = sum((self._y[chunk] - self.mean).sum(0) for chunk in chunks) / len(rows)
        return (self.norm.euclidean(self._y[chunk].sub_(self.mean).sub_(shift)) for chunk in chunks)

    def adjoints(self, rows: Tensor, basis: Tensor) -> Blocks:
        """basis^T J_i, (rows, k, d), for a `basis` (m, k)."""
        physical = self.norm.factor.apply(basis.T.contiguous())[None]
        return self._pulled(self.samples.stream("vjp", rows, lambda chunk: physical, basis.shape[1]))

    def adjoints_by_row(self, rows: Tensor, weights: Callable[[Tensor], Tensor], k: int) -> Blocks:
        """The same, where `weights` gives each chunk of rows its own directions, (rows, k, m)."""
        stream = self.samples.stream("vjp", rows, lambda chunk: self.norm.factor.apply(weights(chunk)), k)
        return self._pulled(stream)

    def tangents(self, rows: Tensor, basis: Tensor) -> Blocks:
        """(J_i basis)^T, (rows, k, m), for a `basis` (d, k)."""
        directions = basis.T.contiguous()[None]
        if not self.prior.affine:
            return self.tangents_by_row(rows, lambda chunk: directions, basis.shape[1])
        physical = self.prior.push(self.x[:1], directions)
        return self._weighted(self.samples.stream("jvp", rows, lambda chunk: physical, basis.shape[1]))

    def tangents_by_row(self, rows: Tensor, directions: Callable[[Tensor], Tensor], k: int) -> Blocks:
        """The same, where `directions` gives each chunk of rows its own, (rows, k, d)."""
        stream = self.samples.stream("jvp", rows, lambda c: self.prior.push(self.x[c], directions(c)), k)
        return self._weighted(stream)

    def jacobians(self, rows: Tensor) -> Blocks:
        """J_i, (rows, m, d)."""
        pulled = self._pulled(self.samples.stream("jacobian", rows))
        return ((chunk, self.norm.euclidean(block.mT).mT) for chunk, block in pulled)

    def input_goal(self, goal: Any, name: str = "input_goal") -> Tensor:
        """The whitened basis of a goal that is a quantity of the physical input."""
        basis = self.prior.subspace_of(as_functionals(goal, self.d, name).to(self.x))
        if basis.shape[1] == 0:
            raise ValueError("The input goal has no variance under the prior, so there is nothing to learn of it.")
        return basis

    def output_goal(self, goal: Any) -> Tensor:
        """The basis of a goal that is a quantity of the physical output."""
        return column_space(self.norm.factor.solve(as_functionals(goal, self.m, "output_goal").to(self.x).T).T)

    def _pulled(self, blocks: Blocks) -> Blocks:
        return ((chunk, self.prior.pull(self.x[chunk], block)) for chunk, block in blocks)

    def _weighted(self, blocks: Blocks) -> Blocks:
        return ((chunk, self.norm.euclidean(block)) for chunk, block in blocks)


def as_functionals(goal: Any, size: int, name: str) -> Tensor:
    """A goal, given as indices or as a matrix whose columns span it, as a matrix (size, k)."""
    given = as_tensor(sorted(goal) if isinstance(goal, set | frozenset) else goal, name)
    is_mask = str(getattr(goal, "dtype", "")).endswith("bool")
    if given.shape == (size,) and torch.as_tensor(next(iter(goal))).is_floating_point():
        given = given[:, None]  # One column of weights.
    if given.ndim < 2 or (is_mask and given.shape[1:] != (1,)):
        indices = as_indices(given.bool() if is_mask else goal, size, name)
        columns = given.new_zeros(size, len(indices))
        columns[indices, torch.arange(len(indices))] = 1
        return columns
    if given.ndim != 2 or len(given) != size or not given.any():
        raise ValueError(
            f"{name}, as a matrix, must have {size} rows and a column that is not zero. "
            f"It has shape {tuple(given.shape)}."
        )
    return given
