"""The paper's placement rules. It states them in physical coordinates, so `operator` must be unwhitened."""

import torch
from torch import Tensor

from coupledrom._random import row_probes
from coupledrom.analysis.sensors.constraints import Score
from coupledrom.analysis.sensors.criterion import EXACT_WIDTH, Readings
from coupledrom.analysis.sensors.goals import GoalBases
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling.derivatives import Blocks

PROBES = 32
PASSES = 3


def diagonal_score(operator: JacobianOperator, readings: Readings, goal: GoalBases | None) -> Score:
    """The diagonal of H_Y(U), whatever else is chosen."""
    squares = ((rows, block.square().sum(1)) for rows, block in _tangents(operator, readings, goal))
    scores = operator.average(squares, readings.outputs.numel()).reshape(readings.outputs.shape).sum(1)
    return lambda chosen: scores


def eim_score(operator: JacobianOperator, readings: Readings, goal: GoalBases | None, rank: int) -> Score:
    """Empirical interpolation of the leading eigenvectors of H_Y(U)."""
    eigen = operator.leading_eigen(
        lambda: _tangents(operator, readings, goal), readings.outputs.numel(), rank, None, PASSES
    )
    return _interpolation_error(eigen.vectors[:, :rank].unflatten(0, readings.outputs.shape))


def pca_eim_score(operator: JacobianOperator, readings: Readings, rank: int) -> Score:
    """Empirical interpolation of the principal axes of the outputs."""
    centred = readings.take((operator.y.flatten(1) - operator.mean).T).flatten(0, 1).T
    n, size = centred.shape
    axes = operator.solver.principal_axes(lambda: [centred], (n, size), min(rank, size))
    return _interpolation_error(axes.unflatten(0, readings.outputs.shape))


def _tangents(operator: JacobianOperator, readings: Readings, goal: GoalBases | None) -> Blocks:
    """The readings of J U, (rows, k, readings). Without a goal U = I, for which probes stand in if it is large."""

    def probes(chunk: Tensor) -> Tensor:
        return row_probes(operator.seed, "diagonal", chunk, PROBES, operator.d, like=operator.x)

    if goal is not None:
        blocks = operator.tangents_by_row(lambda chunk: goal.at(chunk).mT.contiguous(), goal.size)
    elif min(operator.d, operator.m) <= EXACT_WIDTH or operator.is_stored or not operator.has_jvp:
        blocks = ((rows, block.mT) for rows, block in operator.jacobians())
    else:
        blocks = operator.tangents_by_row(probes, PROBES)
    return ((rows, readings.take(block.mT).flatten(1, 2).mT) for rows, block in blocks)


def _interpolation_error(basis: Tensor) -> Score:
    """How far the next vector of `basis`, (sensors, most read, rank), is from its interpolant by the earlier."""

    def score(chosen: list[int]) -> Tensor:
        step = min(len(chosen), basis.shape[2] - 1)
        known = basis[chosen].flatten(0, 1)
        weights = torch.linalg.pinv(known[:, :step]) @ known[:, step]
        return (basis[..., step] - basis[..., :step] @ weights).norm(dim=1)

    return score
