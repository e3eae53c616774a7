"""Picking runs one by one, each for the variance that it removes, given those picked before it (Cohn, 1996)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from coupledrom.kernels.kernel import NUGGET
from coupledrom.kernels.regression import Regression


def scaled(processes: Sequence[tuple[Regression, Tensor, float]]) -> list[tuple[Tensor, Tensor]]:
    """The covariance at its inputs and the noise of each process under its amplitude, at a total variance of 1."""
    pairs = [(size * one.covariance(at), size * one.kernel.weights[NUGGET]) for one, at, size in processes]
    total = max(sum(float(covariance.diagonal().mean()) for covariance, _ in pairs), 1e-300)
    return [(covariance / total, noise / total) for covariance, noise in pairs]


def greedy_rows(processes: Sequence[tuple[Tensor, Tensor]], weights: Tensor, n: int) -> Tensor:
    """The n best inputs of `scaled` processes. `weights` say how much the variance at each counts."""
    picked = list[int]()
    for _ in range(n):
        # The floor keeps rounding from passing for information, where a process is all but sure.
        variances = [covariance.diagonal().clamp(min=0) + noise + 1e-4 for covariance, noise in processes]
        gains = torch.stack([weights @ one.square() / v for (one, _), v in zip(processes, variances, strict=True)])
        picked.append(row := int(gains.sum(0).index_fill(0, weights.new_tensor(picked).long(), -1).argmax()))
        for (covariance, _), variance in zip(processes, variances, strict=True):
            column = covariance[row].clone()
            covariance.addr_(column, column, alpha=-1 / float(variance[row]))
    return torch.tensor(picked, dtype=torch.int64)
