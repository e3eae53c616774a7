"""The one description of a problem that the maths works against.

Formulas see the Jacobians J_i for whitened inputs and a Euclidean output norm, as streams of (rows, block). Under
torchrun a stream holds only this process's rows, so it must end in one of the sums here, which join the processes.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from coupledrom._blocks import block_size, split_rows, take_rows
from coupledrom.priors import Prior
from coupledrom.reduction.eigen import Eigen, Eigensolver
from coupledrom.reduction.goal import Goal
from coupledrom.reduction.norm import OutputNorm
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks, Directions
from coupledrom.sampling.probes import Probes


class Bins(NamedTuple):
    """Where a sum puts its terms: that of row i is added at `of_row[i]`, in a tensor of `shape`."""

    of_row: Tensor
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class JacobianOperator:
    """Values and Jacobian products on some rows of a set of samples. `of` makes one, and nothing changes it.

    Attributes:
        prior: Gives the input coordinates, and the constants of the bounds.
        norm: Gives the output coordinates.
        input_goal: The quantity of the inputs that matters, if there is one.
        output_goal: The same for the outputs.
        fixed_U: The basis that the input goal fixes.
        fixed_V: The basis that a linear output goal fixes.
        mean: The mean of `y` over the draws from the prior, (m,).
        value_rows: The rows whose values are used.
        rows: Those among them that have derivatives.
        weights: The weight of each row in a mean over `rows`, indexed by row. With None they are equal.
        solver: The eigensolver, whose results are the same in every process.
    """

    _samples: Samples
    prior: Prior
    norm: OutputNorm
    input_goal: Goal | None
    output_goal: Goal | None
    fixed_U: Tensor | None
    fixed_V: Tensor | None
    mean: Tensor
    value_rows: Tensor
    rows: Tensor
    weights: Tensor | None
    solver: Eigensolver

    # Whether the derivatives are a fitted model's.
    estimated = False

    @staticmethod
    def of(
        samples: Samples,
        prior: Prior | None = None,
        norm: OutputNorm | None = None,
        *,
        input_goal: Goal | None = None,
        output_goal: Goal | None = None,
        seed: int = 0,
    ) -> "JacobianOperator":
        """The operator on the prior's draws among `samples`: by default under that prior, in the outputs' own units."""
        prior, norm = prior or samples.prior, norm or OutputNorm.of(None, samples)
        return JacobianOperator(
            samples,
            prior,
            norm,
            input_goal,
            output_goal,
            fixed_U=input_goal.input_basis(prior) if input_goal else None,
            fixed_V=output_goal.output_basis(norm) if output_goal and output_goal.function is None else None,
            mean=samples.from_prior.y.flatten(1).mean(0),
            value_rows=(~samples.aimed).nonzero().flatten(),
            rows=samples.derivative_rows,
            weights=None,
            solver=Eigensolver(samples.x, seed, samples.group),
        )

    def on(self, rows: Tensor) -> "JacobianOperator":
        """The same on the values of `rows`, and on the derivatives of those that have them."""
        return replace(self, value_rows=rows, rows=self.rows[torch.isin(self.rows, rows)])

    def with_derivatives_on(self, rows: Tensor, weights: Tensor | None = None) -> "JacobianOperator":
        """The same values, with the derivatives of `rows` alone, which may have `weights`."""
        return replace(self, rows=rows, weights=weights)

    # The samples, and what the model can do.

    @property
    def d(self) -> int:
        return self._samples.input_dim

    @property
    def largest_r(self) -> int:
        """The number of real inputs. The discrete ones are kept beside U."""
        return self.d - int(self.prior.discrete.sum())

    @property
    def m(self) -> int:
        return self._samples.output_dim

    @property
    def x(self) -> Tensor:
        """The physical inputs of all the samples, (n, d)."""
        return self._samples.x.flatten(1)

    @property
    def y(self) -> Tensor:
        """Their outputs, on the log scale where that was asked for, (n, *output shape)."""
        return self._samples.y

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self._samples.input_names

    @property
    def first_occurrences(self) -> Tensor:
        """For each of all the samples, the first one with the same input."""
        return self._samples.first_occurrences

    @property
    def first_in_group(self) -> Tensor:
        """As for `Samples`."""
        return self._samples.first_in_group

    @property
    def probed_rows(self) -> Tensor:
        """Those of all the samples whose VJPs are kept."""
        return self._samples.probed_rows

    @property
    def doubts(self) -> tuple[str, ...]:
        """What is known to be wrong with the samples as draws from the prior."""
        return self._samples.doubts

    @property
    def seed(self) -> int:
        return self.solver.seed

    @property
    def has_jvp(self) -> bool:
        """Whether J u comes without the whole Jacobian being computed."""
        return self._samples.traits.jvp

    @property
    def has_vjp(self) -> bool:
        """Whether J^T v does."""
        return self._samples.traits.vjp

    @property
    def work(self) -> float:
        """Roughly the array entries that one product on one row touches. Infinite when unknown."""
        return self._samples.traits.work

    @property
    def product_cost(self) -> float:
        """Roughly the runs that one product costs."""
        return self._samples.derivatives.product_cost

    @property
    def is_measured(self) -> bool:
        """Whether the Jacobians on `rows` are the simulator's own."""
        return True

    @property
    def is_stored(self) -> bool:
        """Whether the user gave the dense Jacobians, so that no product costs anything."""
        return self._samples.problem is None

    @property
    def local_rows(self) -> Tensor:
        """The rows that this process's streams hold."""
        return self._samples.local(self.rows)

    def cache_jacobians(self) -> None:
        """Keep the dense Jacobians with the samples. That spares later model calls, and changes no result."""
        self._samples.hold_jacobians(self.rows)

    def limit_tapes(self, budget: int) -> None:
        """Hold at most `budget` bytes of tapes or factorisations. That too changes no result."""
        self._samples.derivatives.limit_tapes(budget)

    # Streams.

    def deviations(self) -> Iterator[Tensor]:
        """The outputs of `value_rows` less their own mean, as new (rows, m). Every process gets all the rows."""
        y, chunks = self.y.flatten(1), split_rows(self.value_rows, block_size(self.m))
        shift = sum(take_rows(y, chunk).sub_(self.mean).sum(0) for chunk in chunks) / len(self.value_rows)
        return (self.norm.euclidean(take_rows(y, chunk).sub_(self.mean).sub_(shift)) for chunk in chunks)

    def adjoints(self, basis: Tensor) -> Blocks:
        """basis^T J_i, (rows, k, d), for a `basis` (m, k)."""
        physical = self.norm.factor.apply(basis.T.contiguous())[None]
        return self._whitened(self._samples.stream("vjp", self.rows, lambda chunk: physical, basis.shape[1]))

    def adjoints_by_row(self, directions: Directions, k: int) -> Blocks:
        """The same, where `directions` gives each chunk of rows its own, (rows or 1, k, m)."""
        factor = self.norm.factor
        return self._whitened(self._samples.stream("vjp", self.rows, lambda c: factor.apply(directions(c)), k))

    def tangents(self, basis: Tensor) -> Blocks:
        """(J_i basis)^T, (rows, k, m), for a `basis` (d, k)."""
        directions = basis.T.contiguous()[None]
        if not self.prior.affine:
            return self.tangents_by_row(lambda chunk: directions, basis.shape[1])
        physical = self.prior.push(self.x[:1], directions)
        return self._euclidean(self._samples.stream("jvp", self.rows, lambda chunk: physical, basis.shape[1]))

    def tangents_by_row(self, directions: Directions, k: int) -> Blocks:
        """The same, where `directions` gives each chunk of rows its own, (rows or 1, k, d)."""
        push, points = self.prior.push, self._points
        return self._euclidean(self._samples.stream("jvp", self.rows, lambda c: push(points(c), directions(c)), k))

    def jacobians(self) -> Blocks:
        """J_i, (rows, m, d)."""
        whitened = self._whitened(self._samples.stream("jacobian", self.rows))
        return ((chunk, self.norm.euclidean(block.mT).mT) for chunk, block in whitened)

    def probes(self, rows: Tensor) -> Iterator[Probes]:
        """The VJPs that the samples keep for `rows`. They cost nothing, and every process gets them all."""
        for part in self._samples.probes(rows):
            gradients = self.prior.pull(self._points(part.rows), part.gradients)
            yield Probes(part.rows, self.norm.factor.solve(part.directions), gradients)

    # Sums over the streams of all the processes.

    def bins(self, places: Tensor, *shape: int) -> Bins:
        """Bins of `shape`, in which the term of the i-th of `rows` is added at `places[i]`."""
        return Bins(torch.zeros(len(self.x), dtype=torch.int64).index_put_((self.rows,), places), shape)

    def row_bins(self, *shape: int) -> Bins:
        """A bin for each of `rows`, for terms of `shape`."""
        return self.bins(torch.arange(len(self.rows)), len(self.rows), *shape)

    def sums(self, stream: Iterable[tuple[Tensor, ...]], *bins: Bins) -> list[Tensor]:
        """Several sums in one pass over a `stream` of (rows, the terms for each of `bins`)."""
        totals = [self.x.new_zeros(one.shape) for one in bins]
        for rows, *terms in stream:
            for total, one, term in zip(totals, bins, terms, strict=True):
                total.index_add_(0, one.of_row[rows].to(total.device), term)
        return [self._samples.group.sum(total) for total in totals]

    def per_row(self, blocks: Blocks, *shape: int) -> Tensor:
        """The `blocks` joined into one tensor, (len(rows), *shape), in the order of `rows`."""
        return self.sums(blocks, self.row_bins(*shape))[0]

    def average(self, blocks: Blocks, *shape: int) -> Tensor:
        """The mean, of `shape`, of `blocks` over the rows."""
        total = self.x.new_zeros(shape)
        for rows, block in blocks:
            total += block.sum(0) if self.weights is None else torch.tensordot(self.weights[rows], block, 1)
        return self._samples.group.sum(total) * self._share

    def average_of(self, terms: Tensor) -> float:
        """The mean of `terms`, one for each of `rows`."""
        return float(terms.mean() if self.weights is None else self.weights[self.rows] @ terms)

    def second_moment(self, blocks: Blocks, size: int) -> Tensor:
        """E[B^T B], (size, size), for `blocks` B of shape (rows, k, size)."""
        return self.solver.assemble(self._factors(blocks), size) * self._share

    def leading_eigen(
        self, blocks: Callable[[], Blocks], size: int, rank: int, start: Tensor | None, passes: int
    ) -> Eigen:
        """At least `rank` eigenpairs of that matrix, from at most `passes` calls of `blocks` and the guess `start`."""
        eigen = self.solver.leading(lambda: self._factors(blocks()), size, rank, start, passes)
        return Eigen(eigen.values * self._share, eigen.vectors, eigen.trace * self._share)

    @property
    def _share(self) -> float:
        # Equal weights are applied to the sum, which spares a pass over every block.
        return 1 / len(self.rows) if self.weights is None else 1.0

    def _factors(self, blocks: Blocks) -> Iterator[Tensor]:
        for rows, block in blocks:
            scaled = block if self.weights is None else block * self.weights[rows, None, None].sqrt()
            # Either order of the first two axes gives the same sum, so take the one that needs no copy.
            yield (scaled if scaled.stride(0) >= scaled.stride(1) else scaled.transpose(0, 1)).flatten(0, 1)

    def _whitened(self, blocks: Blocks) -> Blocks:
        return ((chunk, self.prior.pull(self._points(chunk), block)) for chunk, block in blocks)

    def _points(self, rows: Tensor) -> Tensor:
        """The inputs at which the whitening is linearised. An affine one is the same at all, which spares a copy."""
        return self.x[:1] if self.prior.affine else take_rows(self.x, rows)

    def _euclidean(self, blocks: Blocks) -> Blocks:
        return ((chunk, self.norm.euclidean(block)) for chunk, block in blocks)
