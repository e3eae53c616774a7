"""What two bases leave out of each sample. Residuals are summed directly, never as a difference of totals.

    J - V V^T J U U^T  =  V V^T J (I - U U^T)  +  (I - V V^T) J
                          the input part           the output part

The input part takes s VJPs a sample. The output part is exact with dense Jacobians, and otherwise comes
from random orthonormal probes outside the directions that are known.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._linalg import completion
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.mean_square import Cells, MeanSquare
from coupledrom.sampling.derivatives import Blocks

# Probes over all the samples, and the limits for one sample.
PROBE_BUDGET, FEWEST_PROBES, MOST_PROBES = 40_000, 4, 32
DISTINCT_PROBES = 512
# Samples whose known residual is this many times the mean are probed again, with a budget of their own.
STEEP, MOST_STEEP_PROBES = 4, 128


@dataclass(frozen=True)
class Inside:
    """The residuals that VJPs along a basis K, which begins with V, give exactly.

    Attributes:
        rows: The samples, n of them.
        known: K, (m, q).
        reduced: V^T J U, (n, s, r).
        lost: The squared norm of each row of V^T J (I - U U^T), and then of the rest of K^T J. (n, q).
        mean_lost: The `MeanSquare.replicates` of those rows.
    """

    rows: Tensor
    known: Tensor
    reduced: Tensor
    lost: Tensor
    mean_lost: Tensor

    @property
    def input_part(self) -> Tensor:
        """||V^T J (I - U U^T)||^2, (n,)."""
        return self.lost[:, : self.reduced.shape[1]].sum(1)

    @property
    def energy(self) -> Tensor:
        """||K^T J||^2, (n,)."""
        return self.lost.sum(1) + self.reduced.square().sum((1, 2))


@dataclass(frozen=True)
class Outside:
    """The `terms`, (n,), of E||(I - K K^T) J||^2, the variance that probing adds to their mean, and E J's share."""

    terms: Tensor
    probe_variance: float
    mean_lost: Tensor


def measure_inside(core: Core, U: Tensor, V: Tensor, with_mean: bool) -> Inside:
    """The exact residuals on the rows of `core`. What it holds beyond V comes free, and spares probes."""
    gradients, (s, r), known = core.gradients, (V.shape[1], U.shape[1]), V
    if with_mean and isinstance(core, HeldCore):
        mixing = core.basis.T @ V
        known = torch.cat([V, core.basis @ torch.linalg.qr(mixing, mode="complete").Q[:, s:]], 1)
    q, cells = known.shape[1], _cells(gradients, core.rows)
    mean = MeanSquare(cells, (q, gradients.d), V) if with_mean and gradients.prior.cramer_rao else None

    def summaries() -> Blocks:
        for rows, block in core.adjoints(known):
            reduced = block[:, :s] @ U
            residual = block if core.held else block.clone()
            residual[:, :s] -= reduced @ U.T
            lost = torch.linalg.vector_norm(residual, dim=2).square()
            if mean is not None:
                mean.add(rows, residual, lost.sum(1))
            yield rows, torch.cat([reduced.flatten(1), lost], 1)

    reduced, lost = gradients.samples.gather(core.rows, summaries(), (s * r + q,)).split([s * r, q], 1)
    mean_lost = V.new_zeros(cells.folds + 1) if mean is None else mean.replicates(gradients.group)
    return Inside(core.rows, known, reduced.reshape(-1, s, r), lost, mean_lost)


def measure_outside(gradients: Gradients, inside: Inside, dense: bool, max_memory: int, seed: int) -> Outside:
    """The rest of the output part, on the same rows."""
    rows, known = inside.rows, inside.known
    if known.shape[1] == gradients.m:
        return Outside(known.new_zeros(len(rows)), 0.0, torch.zeros_like(inside.mean_lost))
    if dense:
        blocks = ((chunk, block - known @ (known.T @ block)) for chunk, block in gradients.jacobians(rows))
        squares, mean_lost = _accumulate(gradients, rows, _cells(gradients, rows), blocks, gradients.m)
        return Outside(squares.sum(1), 0.0, mean_lost)
    k = min(max(PROBE_BUDGET // len(rows), FEWEST_PROBES), MOST_PROBES)
    room = max(FEWEST_PROBES, max_memory // (8 * 24 * max(gradients.d, gradients.m)))
    probed = _probe(gradients, rows, known, k, room, seed, 0)
    # Chosen by what is known exactly: a choice by the probes' own noise would bias the sum.
    steep = inside.lost.sum(1) > STEEP * inside.lost.sum(1).mean()
    if not steep.any() or gradients.m - known.shape[1] <= 2 * k or room <= k:
        return probed
    more = min(max(PROBE_BUDGET // int(steep.sum()), STEEP * k), MOST_STEEP_PROBES)
    again = _probe(gradients, rows[steep.cpu()], known, more, room, seed, 1)
    terms = probed.terms.masked_scatter(steep, again.terms)
    calm = float(probed.terms[~steep].sum() / probed.terms.sum().clamp(min=1e-300))
    variance = probed.probe_variance * calm**2 + again.probe_variance * float(steep.double().mean()) ** 2
    return Outside(terms, variance, probed.mean_lost)


def value_residuals(gradients: Gradients, rows: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """Terms whose means estimate the variance of G outside V, (n,), and along each column of V, (n, s)."""
    beyond, along = [], []
    for block in gradients.deviations(rows):
        coefficients = block @ V
        beyond.append((block - coefficients @ V.T).square().sum(1))
        along.append(coefficients.square())
    unbiased = len(rows) / (len(rows) - 1)
    return torch.cat(beyond) * unbiased, torch.cat(along) * unbiased


def _cells(gradients: Gradients, rows: Tensor, groups: int = 1) -> Cells:
    return Cells(rows, min(len(rows), 16 if len(rows) >= 256 and gradients.d <= 4096 else 4), groups)


def _probe(gradients: Gradients, rows: Tensor, known: Tensor, k: int, room: int, seed: int, turn: int) -> Outside:
    """Each group of rows gets k of the probes. Where the groups cover every direction, an affine model is exact."""
    free = gradients.m - known.shape[1]
    k = min(free if free <= 2 * k else k, room)
    folds = _cells(gradients, rows).folds
    groups = max(1, min(len(rows) // folds, math.ceil(free / k), min(room, DISTINCT_PROBES) // k))
    count, cells = min(groups * k, free), _cells(gradients, rows, groups)
    draws = standard_normal(random_stream(seed, "probes", turn), count, gradients.m, like=known)
    probes = known.new_zeros(groups * k, gradients.m)
    probes[:count] = gradients.group.agree(completion(known, draws.T)).T
    del draws
    probes = probes.reshape(groups, k, -1)
    blocks = gradients.adjoints_by_row(rows, lambda chunk: probes[cells.group_of(chunk)] if groups > 1 else probes, k)
    squares, mean_lost = _accumulate(gradients, rows, cells, blocks, k)
    group = cells.group_of(rows).to(known.device)
    squares *= (free / count / cells.counts.sum(1).to(known))[group, None]
    by_probe = known.new_zeros(groups, k).index_add_(0, group, squares).flatten()[:count]
    variance = count * float(by_probe.var()) * (1 - count / free) if count < free else 0.0
    return Outside(len(rows) * squares.sum(1), variance, mean_lost * free / count)


def _accumulate(gradients: Gradients, rows: Tensor, cells: Cells, blocks: Blocks, k: int) -> tuple[Tensor, Tensor]:
    mean = MeanSquare(cells, (k, gradients.d), gradients.x) if gradients.prior.cramer_rao else None

    def squares() -> Blocks:
        for chunk, block in blocks:
            lost = torch.linalg.vector_norm(block, dim=2).square()
            if mean is not None:
                mean.add(chunk, block, lost.sum(1))
            yield chunk, lost

    gathered = gradients.samples.gather(rows, squares(), (k,))
    return gathered, gathered.new_zeros(cells.folds + 1) if mean is None else mean.replicates(gradients.group)
