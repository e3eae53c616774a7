"""The paper's placement rules, in physical coordinates as it has them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from coupledrom._random import random_stream, standard_normal
from coupledrom.analysis.sensors.constraints import Score
from coupledrom.analysis.sensors.criterion import EXACT_WIDTH, Readings
from coupledrom.reduction.baselines import principal_axes
from coupledrom.reduction.eigen import Eigensolver
from coupledrom.sampling import Samples

PROBES = 32
PASSES = 3


def diagonal_score(samples: Samples, readings: Readings, goal: Tensor | None, seed: int) -> Score:
    """The diagonal of H_Y(U), whatever else is chosen."""
    diagonal = samples.x.new_zeros(readings.outputs.numel())
    for block in _factors(samples, readings, goal, seed):
        diagonal += block.square().sum(0)
    scores = samples.derivatives.group.sum(diagonal).reshape(readings.outputs.shape).sum(1)
    return lambda chosen: scores


def eim_score(samples: Samples, readings: Readings, goal: Tensor | None, rank: int, seed: int) -> Score:
    """Empirical interpolation of the leading eigenvectors of H_Y(U)."""
    solver, size = Eigensolver(samples.x, seed, samples.derivatives.group), readings.outputs.numel()
    eigen = solver.leading(lambda: _factors(samples, readings, goal, seed), size, rank, None, PASSES)
    return _interpolation_error(eigen.vectors[:, :rank].unflatten(0, readings.outputs.shape))


def pca_eim_score(samples: Samples, readings: Readings, rank: int, seed: int) -> Score:
    """Empirical interpolation of the principal axes of the outputs."""
    y, solver = samples.y.flatten(1), Eigensolver(samples.x, seed, samples.derivatives.group)
    centred = readings.take((y - y.mean(0)).T).flatten(0, 1).T
    axes = principal_axes(lambda: [centred], (len(y), centred.shape[1]), min(rank, centred.shape[1]), solver)
    return _interpolation_error(axes.unflatten(0, readings.outputs.shape))


def _factors(samples: Samples, readings: Readings, goal: Tensor | None, seed: int) -> Iterator[Tensor]:
    """Blocks F whose F^T F add up to a multiple of H_Y(U). Without a goal U = I, which is probed if large."""
    rows, d = samples.derivative_rows, samples.input_dim

    def probes(chunk: Tensor) -> Tensor:
        streams = (random_stream(seed, "diagonal", row) for row in chunk.tolist())
        return torch.stack([standard_normal(stream, PROBES, d, like=samples.x) for stream in streams])

    if goal is not None:
        blocks = (block.mT for _, block in samples.stream("jvp", rows, lambda chunk: goal.T[None], goal.shape[1]))
    elif min(d, samples.output_dim) <= EXACT_WIDTH or samples.holds_jacobians(rows):
        blocks = (block for _, block in samples.stream("jacobian", rows))
    else:
        blocks = (block.mT for _, block in samples.stream("jvp", rows, probes, PROBES))
    return (readings.take(block).flatten(1, 2).mT.flatten(0, 1) for block in blocks)


def _interpolation_error(basis: Tensor) -> Score:
    """How far the next vector of `basis`, (sensors, most read, rank), is from its interpolant by the earlier."""

    def score(chosen: list[int]) -> Tensor:
        step = min(len(chosen), basis.shape[2] - 1)
        known = basis[chosen].flatten(0, 1)
        weights = torch.linalg.pinv(known[:, :step]) @ known[:, step]
        return (basis[..., step] - basis[..., :step] @ weights).norm(dim=1)

    return score
