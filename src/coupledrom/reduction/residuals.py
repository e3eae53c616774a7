"""What two bases leave out of each sample. With P = U U^T and Q = V V^T, the Jacobian that they lose is

    J - Q J P  =  Q J (I - P)  +  (I - Q) J
                  the input       the output
                  residual        residual

The two parts are orthogonal, so their squared norms add. For each, the upper bound needs the mean of the squared norm
over the samples, and the lower bound the squared norm of the mean. Both are summed directly. A difference of two
totals would lose a small residual to rounding.

The input residual takes s VJPs a sample. The output residual has m - s rows, which may be too many to compute. Then
`count` random orthonormal probes p outside V stand in for them, since for any matrix A with f rows,

    E[(f / count) sum of ||p^T A||^2]  =  ||A||^2.

The estimate then has two kinds of noise, from the samples and from the probes. The probes are a random subset of an
orthonormal basis, so theirs is that of sampling without replacement, and vanishes when count = f.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction import mean_square
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.mean_square import GROUP_ROWS, Cells
from coupledrom.reduction.plan import Plan
from coupledrom.reduction.uncertainty import widened
from coupledrom.reduction.unseen_inputs import sketch_bins, sketch_terms
from coupledrom.sampling.derivatives import Blocks

# Probes over all the samples, and the limits for one sample.
PROBE_BUDGET, FEWEST_PROBES, MOST_PROBES = 40_000, 4, 32
DISTINCT_PROBES = 512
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
    """What the s VJPs along V give at n samples.

    Attributes:
        reduced: V^T J U, (n, s, r).
        by_output: The squared norm of each row of V^T J (I - U U^T), (n, s).
        input_residual: All those rows together.
    """

    reduced: Tensor
    by_output: Tensor
    input_residual: Residual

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
        outside.append((block - coefficients @ V.T).square().sum(1))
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
    cells = Cells(len(operator.rows), min(folds, len(operator.rows)))

    def terms() -> Iterator[tuple[Tensor, ...]]:
        for chunk, block in core.adjoints(V):
            reduced = block @ U
            residual = block - reduced @ U.T
            yield chunk, reduced, _row_squares(residual), residual, sketch_terms(chunk, block)

    reduced, squares, sums, sketch = operator.sums(
        terms(),
        operator.row_bins(s, r),
        operator.row_bins(s),
        operator.bins(cells.cell, cells.folds, s, operator.d),
        sketch_bins(operator),
    )
    replicates = mean_square.replicates(cells, sums[None], squares.sum(1))
    return Projection(reduced, squares, Residual(squares.sum(1), replicates, sketch))


def output_residual(core: Core, plan: Plan, V: Tensor, projection: Projection) -> Residual:
    """(I - V V^T) J, on the same rows: exact as far as that is free, and otherwise from probes."""
    operator, known, first = core.operator, V, projection.input_residual
    cells = Cells(len(operator.rows), projection.folds)
    exact = Residual(torch.zeros_like(first.squares), torch.zeros_like(first.mean_square), 0 * first.sketch)
    if isinstance(core, HeldCore) and core.basis.shape[1] > V.shape[1]:
        rest = core.basis @ torch.linalg.qr(core.basis.T @ V, mode="complete").Q[:, V.shape[1] :]
        exact, known = _measure(operator, cells, core.adjoints(rest), rest.shape[1])[0], torch.cat([V, rest], 1)
    if known.shape[1] == operator.m:
        return exact
    if plan.strategy == "dense":
        blocks = ((chunk, block - known @ (known.T @ block)) for chunk, block in operator.jacobians())
        return exact + _measure(operator, cells, blocks, operator.m)[0]
    return exact + _probed(operator, plan, known, cells.folds, first.squares + exact.squares)


def _probed(operator: JacobianOperator, plan: Plan, known: Tensor, folds: int, exact_squares: Tensor) -> Residual:
    """The rows outside `known`. Samples with large `exact_squares` rule the mean, so they get more probes."""
    k = block_size(len(operator.rows), PROBE_BUDGET, least=FEWEST_PROBES, most=MOST_PROBES)
    room = block_size(24 * max(operator.d, operator.m), plan.settings.max_memory / 8, least=FEWEST_PROBES)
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
    """The rows outside `known`, from about k probes a sample, and at most `room` distinct ones.

    Each group of samples gets its own probes. That costs no more products than shared ones, and averages their noise.
    """
    n, free = len(operator.rows), operator.m - known.shape[1]
    k = min(free if free <= 2 * k else k, room)
    cells = Cells(n, folds, max(1, min(n // GROUP_ROWS, math.ceil(free / k), min(room, DISTINCT_PROBES) // k)))
    count = min(cells.groups * k, free)
    draws = standard_normal(random_stream(operator.seed, "probes", turn), count, operator.m, like=known)
    probes = known.new_zeros(cells.groups * k, operator.m)
    probes[:count] = operator.solver.completion(known, draws.T).T
    del draws
    probes, group_of = probes.reshape(cells.groups, k, -1), operator.bins(cells.group).of_row
    blocks = operator.adjoints_by_row(lambda chunk: probes[group_of[chunk]] if cells.groups > 1 else probes, k)
    measured, squares_by_probe, mean_square_by_probe = _measure(operator, cells, blocks, k)

    def noise(by_probe: Tensor) -> float:
        terms = by_probe.flatten()[:count]
        return widened(free * math.sqrt(float(terms.var()) / count * (1 - count / free)), terms) ** 2

    # A sample sees only its group's probes, so its term is scaled up by the share of the samples in that group.
    share = (torch.bincount(cells.group)[cells.group].double() / n).to(known)
    return Residual(
        measured.squares / share * free / count,
        measured.mean_square * free / count,
        measured.sketch,
        *((noise(squares_by_probe), noise(mean_square_by_probe)) if count < free else (0.0, 0.0)),
    )


def _measure(operator: JacobianOperator, cells: Cells, blocks: Blocks, k: int) -> tuple[Residual, Tensor, Tensor]:
    """The residual whose k rows are `blocks`, and its two estimates for each row and group, both (groups, k)."""
    terms = ((chunk, _row_squares(block), block, sketch_terms(chunk, block)) for chunk, block in blocks)
    cell_bins = operator.bins(cells.cell, cells.groups * cells.folds, k, operator.d)
    squares, sums, sketch = operator.sums(terms, operator.row_bins(k), cell_bins, sketch_bins(operator))
    sums = sums.unflatten(0, (cells.groups, cells.folds))
    residual = Residual(squares.sum(1), mean_square.replicates(cells, sums, squares.sum(1)), sketch)
    group_means = cells.sums(squares).sum(1) / cells.sums(torch.ones_like(squares)).sum(1)
    return residual, group_means, mean_square.by_direction(cells, sums, squares)


def _row_squares(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block, dim=2).square()
