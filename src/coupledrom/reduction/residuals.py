"""What two bases leave out of each sample. With P = U U^T and Q = V V^T, the Jacobian that they lose is

    J - Q J P  =  Q J (I - P)  +  (I - Q) J
                  the input       the output
                  residual        residual

The two parts are orthogonal, so their squared norms add. For each, the upper bound needs the mean of the squared norm
over the samples, and the lower bound the squared norm of the mean. Both are summed directly. A difference of two
totals would lose a small residual to rounding.

The input residual has s rows and the output residual m - s, at one VJP each. Where those are too many, `count` random
orthonormal probes p, inside V or outside it, stand in for them, since for any matrix A with f rows,

    E[(f / count) sum of ||p^T A||^2]  =  ||A||^2.

The estimate then has two kinds of noise, from the samples and from the probes. The probes are a random subset of an
orthonormal basis, so theirs is that of sampling without replacement, and vanishes when count = f.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from coupledrom._blocks import block_size
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction import mean_square
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.jacobian import Bins, JacobianOperator
from coupledrom.reduction.mean_square import GROUP_ROWS, Cells
from coupledrom.reduction.plan import Plan
from coupledrom.reduction.probes import RUNS_A_PASS
from coupledrom.reduction.uncertainty import widened
from coupledrom.reduction.unseen_inputs import sketch_bins, sketch_terms
from coupledrom.sampling.derivatives import Blocks

# Probes over all the samples, and the limits for one sample.
PROBE_BUDGET, FEWEST_PROBES, MOST_PROBES = 40_000, 4, 32
DISTINCT_PROBES = 512
# Under the strategy "probes", the products over all the samples for each residual.
THRIFTY_BUDGET = 128
# Samples whose exact residual is this many times the mean are probed again, with a budget of their own.
OUTLIER, MOST_OUTLIER_PROBES = 4, 128
MOST_FOLDS = 32


@dataclass(frozen=True)
class Residual:
    """Some rows a_i of the lost Jacobian, measured at n samples. Those of orthogonal rows can be added.

    Attributes:
        squares: Terms, (n,), whose mean estimates E||a||^2.
        mean_square: The jackknife replicates of the estimate of ||E a||^2.
        sketch: Combinations of the gradients that were seen, for `unseen_inputs`.
        squares_noise: The variance that probing adds to the first estimate.
        mean_square_noise: That which it adds to the second.
    """

    squares: Tensor
    mean_square: Tensor
    sketch: Tensor
    squares_noise: float = 0.0
    mean_square_noise: float = 0.0

    def __add__(self, other: "Residual") -> "Residual":
        return Residual(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Projection:
    """What k VJPs along V give at n samples: one for each column of V, or fewer random ones.

    Attributes:
        reduced: D V^T J U, (n, k, r), for the `directions` D.
        by_output: The squared norm of each row of D V^T J (I - U U^T), (n, k).
        input_residual: All those rows together.
        kept_mean_square: The jackknife replicates of the estimate of ||E V^T J U||^2.
        directions: D, (n, k, s), with E[D^T D] = I over the samples. None stands for the identity.
        kept_noise: The variance that probing adds to the estimate of E||V^T J U||^2.
    """

    reduced: Tensor
    by_output: Tensor
    input_residual: Residual
    kept_mean_square: Tensor
    directions: Tensor | None = None
    kept_noise: float = 0.0

    @property
    def folds(self) -> int:
        """Those of the jackknife, which every residual on the same samples must share."""
        return len(self.input_residual.mean_square) - 1


@dataclass(frozen=True)
class Variances:
    """Terms whose means estimate the variance of G `along` each column of V, (n, s), and `outside` V, (n,)."""

    along: Tensor
    outside: Tensor


def variance_by_direction(operator: JacobianOperator, V: Tensor) -> Variances:
    """The values' share of the residuals. With no columns in V, `outside` is for Tr Cov G."""
    along, outside = [], []
    for block in operator.deviations():
        coefficients = block @ V
        along.append(coefficients.square())
        outside.append(_row_squares(block.addmm_(coefficients, V.T, alpha=-1)))
    unbiased = len(operator.value_rows) / max(1, len(operator.value_rows) - 1)
    return Variances(torch.cat(along) * unbiased, torch.cat(outside) * unbiased)


def input_residual_squares(core: Core, U: Tensor, V: Tensor) -> Tensor:
    """||V^T J (I - U U^T)||^2 on the rows of `core`, (n,)."""
    squares = ((rows, _row_squares(block - (block @ U) @ U.T).sum(1)) for rows, block in core.adjoints(V))
    return core.operator.per_row(squares)


def project(core: Core, plan: Plan, U: Tensor, V: Tensor) -> Projection:
    """The reduced Jacobians and the input residual, on the rows of `core`."""
    operator, s, r = core.operator, V.shape[1], U.shape[1]
    # More folds give a steadier standard error, but each keeps a sum of every row that is measured.
    rows = operator.m if plan.strategy == "dense" else max(s, min(operator.m, DISTINCT_PROBES))
    folds = block_size(rows * operator.d, plan.settings.max_memory / 32, least=GROUP_ROWS, most=MOST_FOLDS)
    folds, k = min(folds, len(operator.rows)), _thrifty_count(operator)
    design = None
    if plan.strategy == "probes" and k < s:
        design = _Design.of(operator, s, k, _room(operator, plan), folds)
        frames = design.padded(operator.solver.orthonormal(design.draws(s, 2).T).T)
        cells, k, blocks = design.cells, design.k, design.adjoints(frames @ V.T)
    else:
        cells, k, blocks = Cells(len(operator.rows), folds), s, core.adjoints(V)

    def terms() -> Iterator[tuple[Tensor, ...]]:
        for chunk, block in blocks:
            reduced = block @ U
            residual = block - reduced @ U.T
            yield chunk, reduced, _row_squares(residual), residual, sketch_terms(chunk, block)

    reduced, squares, sums, sketch = operator.sums(
        terms(), operator.row_bins(k, r), operator.row_bins(k), _cell_bins(operator, cells, k), sketch_bins(operator)
    )
    measured = _Measured(cells, squares, sums.unflatten(0, (cells.groups, folds)), sketch)
    kept = mean_square.replicates(cells, cells.sums(reduced), reduced.square().sum((1, 2)))
    if design is None:
        return Projection(reduced, squares, measured.residual, kept)
    scale, kept = design.row_scales[:, None], kept * design.free / design.count
    root, noise = scale.sqrt()[..., None], design.squares_noise(reduced.square().sum(2))
    return Projection(reduced * root, squares * scale, design.scaled(measured), kept, frames[cells.group] * root, noise)


def output_residual(core: Core, plan: Plan, V: Tensor, projection: Projection) -> Residual:
    """(I - V V^T) J, on the same rows: exact as far as that is free, and otherwise from probes."""
    operator, known, first = core.operator, V, projection.input_residual
    cells = Cells(len(operator.rows), projection.folds)
    exact = Residual(torch.zeros_like(first.squares), torch.zeros_like(first.mean_square), 0 * first.sketch)
    if isinstance(core, HeldCore) and core.basis.shape[1] > V.shape[1]:
        rest = core.basis @ torch.linalg.qr(core.basis.T @ V, mode="complete").Q[:, V.shape[1] :]
        exact, known = _measure(operator, cells, core.adjoints(rest), rest.shape[1]).residual, torch.cat([V, rest], 1)
    if known.shape[1] == operator.m:
        return exact
    if plan.strategy == "dense":
        blocks = ((chunk, block - known @ (known.T @ block)) for chunk, block in operator.jacobians())
        return exact + _measure(operator, cells, blocks, operator.m).residual
    if plan.strategy == "probes":
        return _probe(operator, known, _thrifty_count(operator), _room(operator, plan), cells.folds, 0)
    return exact + _probed(operator, plan, known, cells.folds, first.squares + exact.squares)


def _probed(operator: JacobianOperator, plan: Plan, known: Tensor, folds: int, exact_squares: Tensor) -> Residual:
    """The rows outside `known`. Samples with large `exact_squares` rule the mean, so they get more probes."""
    k = block_size(len(operator.rows), PROBE_BUDGET, least=FEWEST_PROBES, most=MOST_PROBES)
    room = _room(operator, plan)
    probed = _probe(operator, known, k, room, folds, 0)
    # They are chosen by what is known exactly. A choice by the probes' own noise would bias the sum.
    outliers = exact_squares > OUTLIER * exact_squares.mean()
    if not outliers.any() or operator.m - known.shape[1] <= 2 * k or room <= k:
        return probed
    more = block_size(int(outliers.sum()), PROBE_BUDGET, least=OUTLIER * k, most=MOST_OUTLIER_PROBES)
    again = _probe(operator.with_derivatives_on(operator.rows[outliers.cpu()]), known, more, room, 1, 1)
    # Each set of probes adds noise in proportion to its share of the mean.
    ordinary_share = float(probed.squares[~outliers].sum() / probed.squares.sum().clamp(min=1e-300))
    noise = probed.squares_noise * ordinary_share**2 + again.squares_noise * float(outliers.double().mean()) ** 2
    return replace(probed, squares=probed.squares.masked_scatter(outliers, again.squares), squares_noise=noise)


def _probe(operator: JacobianOperator, known: Tensor, k: int, room: int, folds: int, turn: int) -> Residual:
    """The rows outside `known`, from about k probes a sample, and at most `room` distinct ones."""
    free = operator.m - known.shape[1]
    design = _Design.of(operator, free, free if free <= 2 * k else k, room, folds)
    probes = design.padded(operator.solver.completion(known, design.draws(operator.m, turn).T).T)
    return design.scaled(_measure(operator, design.cells, design.adjoints(probes), design.k))


def _thrifty_count(operator: JacobianOperator) -> int:
    return max(math.ceil(THRIFTY_BUDGET / len(operator.rows)), round(RUNS_A_PASS / (operator.product_cost or 0.01)))


def _room(operator: JacobianOperator, plan: Plan) -> int:
    return block_size(24 * max(operator.d, operator.m), plan.settings.max_memory / 8, least=FEWEST_PROBES)


@dataclass(frozen=True)
class _Measured:
    """Some k rows of the lost Jacobian: their `squares`, (n, k), and their `sums`, (groups, folds, k, d)."""

    cells: Cells
    squares: Tensor
    sums: Tensor
    sketch: Tensor

    @property
    def residual(self) -> Residual:
        squares = self.squares.sum(1)
        return Residual(squares, mean_square.replicates(self.cells, self.sums, squares), self.sketch)


@dataclass(frozen=True)
class _Design:
    """`count` orthonormal probes in a space of `free` dimensions, of which each group of `cells` gets k.

    Probes of their own for each group cost no more products than shared ones, and average their noise.
    """

    operator: JacobianOperator
    cells: Cells
    k: int
    count: int
    free: int

    @staticmethod
    def of(operator: JacobianOperator, free: int, k: int, room: int, folds: int) -> "_Design":
        n, k = len(operator.rows), min(k, room)
        cells = Cells(n, folds, max(1, min(n // GROUP_ROWS, math.ceil(free / k), min(room, DISTINCT_PROBES) // k)))
        return _Design(operator, cells, k, min(cells.groups * k, free), free)

    def draws(self, size: int, turn: int) -> Tensor:
        """Random vectors, (count, size), to make the probes from."""
        stream = random_stream(self.operator.seed, "probes", turn)
        return standard_normal(stream, self.count, size, like=self.operator.x)

    def padded(self, probes: Tensor) -> Tensor:
        """`probes`, (count, size), dealt out as (groups, k, size), with zeros where they run out."""
        return pad(probes, (0, 0, 0, self.cells.groups * self.k - self.count)).unflatten(0, (-1, self.k))

    def adjoints(self, probes: Tensor) -> Blocks:
        """Each sample's VJPs along the `probes` of its group."""
        group_of = self.operator.bins(self.cells.group).of_row
        return self.operator.adjoints_by_row(lambda rows: probes[group_of[rows]] if len(probes) > 1 else probes, self.k)

    @property
    def row_scales(self) -> Tensor:
        """A sample sees only its group's probes, so its squares are scaled up by the share that are in that group."""
        share = torch.bincount(self.cells.group)[self.cells.group].to(self.operator.x) / self.cells.n
        return self.free / self.count / share

    def scaled(self, measured: _Measured) -> Residual:
        """The whole residual, from what was `measured` along the probes."""
        seen, by_probe = measured.residual, mean_square.by_direction(self.cells, measured.sums, measured.squares)
        noises = self.squares_noise(measured.squares), self._noise(by_probe)
        return Residual(seen.squares * self.row_scales, seen.mean_square * self.free / self.count, seen.sketch, *noises)

    def squares_noise(self, squares: Tensor) -> float:
        """The variance that the choice of the probes adds to the mean of `squares`, (n, k), once they are scaled."""
        return self._noise(self.cells.sums(squares).sum(1) / self.cells.sums(torch.ones_like(squares)).sum(1))

    def _noise(self, by_probe: Tensor) -> float:
        if self.count == self.free:
            return 0.0
        terms, unseen = by_probe.flatten()[: self.count], 1 - self.count / self.free
        return widened(self.free * math.sqrt(float(terms.var()) / self.count * unseen), terms) ** 2


def _measure(operator: JacobianOperator, cells: Cells, blocks: Blocks, k: int) -> _Measured:
    """The sums of the k rows that `blocks` hold."""
    terms = ((chunk, _row_squares(block), block, sketch_terms(chunk, block)) for chunk, block in blocks)
    bins = operator.row_bins(k), _cell_bins(operator, cells, k), sketch_bins(operator)
    squares, sums, sketch = operator.sums(terms, *bins)
    return _Measured(cells, squares, sums.unflatten(0, (cells.groups, cells.folds)), sketch)


def _cell_bins(operator: JacobianOperator, cells: Cells, k: int) -> Bins:
    return operator.bins(cells.cell, cells.groups * cells.folds, k, operator.d)


def _row_squares(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block, dim=-1).square()
