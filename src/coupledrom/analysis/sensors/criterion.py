"""The Laplace average of the information gain. In whitened inputs and unit noise, with U the goal, it is

    mean over samples of  (logdet(I + J_t J_t^T) - logdet(I + J_t (I - U U^T) J_t^T)) / 2

for the rows t of J that the sensors read. Without a goal, the second term is 0. A goal that is not linear has its
own U at each sample.

Where that U turns with the sample, the average favours sensors that happen to lie on the goal at a few samples, such as
on a moving peak. So the variances left are averaged in place of their logarithms, as in a Poincare inequality:

    -(g / 2) log of the weighted mean of  exp(-2 gain / g)

for a goal of g entries. The weights are the squared gradients of its normal scores.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._linalg import identity
from coupledrom._random import row_probes
from coupledrom.analysis.sensors.goals import GoalBases
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling.derivatives import Blocks

MOST_SAMPLES = 2000
EXACT_WIDTH = 256
SMALLEST_SKETCH = 96


@dataclass(frozen=True)
class Readings:
    """The `outputs` that each sensor reads and their `weights`, 1 / noise, both (sensors, most read).

    A sensor that reads fewer is padded with weight 0.
    """

    outputs: Tensor
    weights: Tensor

    def of(self, sensors: list[int] | Tensor) -> "Readings":
        """Those of some sensors."""
        return Readings(self.outputs[sensors], self.weights[sensors])

    def take(self, columns: Tensor) -> Tensor:
        """The weighted rows, (..., sensors, most read, k), of `columns`, (..., m, k)."""
        return columns[..., self.outputs, :] * self.weights[..., None].to(columns)

    def jacobians(self, operator: JacobianOperator) -> Blocks:
        """The weighted rows of J, (rows, sensors * most read, d), by one VJP each."""
        selection = operator.x.new_zeros(operator.m, self.outputs.numel())
        selection[self.outputs.flatten(), torch.arange(self.outputs.numel())] = self.weights.flatten().to(selection)
        return operator.adjoints(selection)


class Criterion:
    """Scores sensors from factors F with F F^T = J J^T, each (samples, sensors, most read, width).

    Args:
        whole: The factor of all the inputs.
        nuisance: That of the inputs outside the goal, if there is a goal.
        log_weights: Those of the samples, if the goal turns with them.
    """

    def __init__(self, whole: Tensor, nuisance: Tensor | None, log_weights: Tensor | None = None) -> None:
        self._terms = [(1.0, whole)] if nuisance is None else [(1.0, whole), (-1.0, nuisance)]
        self._own = [factor @ factor.mT for _, factor in self._terms]
        self._log_weights = log_weights

    @staticmethod
    def build(
        operator: JacobianOperator, readings: Readings, goal: GoalBases | None, chosen: int, max_memory: int
    ) -> "Criterion":
        """The criterion on as many samples as fit in memory, for designs of up to `chosen` sensors."""
        count, d, g = readings.outputs.numel(), operator.d, 0 if goal is None else goal.size
        sketch = max(SMALLEST_SKETCH, 8 * chosen * readings.outputs.shape[1])
        exact = min(count, d) <= max(EXACT_WIDTH, sketch)
        width = g + (min(count, d) if exact else sketch)
        fitting = block_size(2 * count * width, max_memory / 8, most=MOST_SAMPLES)
        operator = operator.with_derivatives_on(operator.rows[:fitting])

        def apart_from_goal(chunk: Tensor, vectors: Tensor) -> Tensor:
            return vectors if goal is None else vectors - (vectors @ goal.at(chunk)) @ goal.at(chunk).mT

        def compress(chunk: Tensor, block: Tensor) -> Tensor:
            rest = apart_from_goal(chunk, block)
            rest = rest if d <= count else torch.linalg.qr(rest.mT, mode="r").R.mT
            return rest if goal is None else torch.cat([block @ goal.at(chunk), rest], -1)

        def directions(chunk: Tensor) -> Tensor:
            # A random sketch keeps each conditional variance to a small relative error. Every sample has its own
            # sketch, so those errors average out.
            rest = apart_from_goal(chunk, row_probes(operator.seed, "sketch", chunk, sketch, d, like=operator.x))
            return rest if goal is None else torch.cat([goal.at(chunk).mT.expand(len(chunk), -1, -1), rest], 1)

        if not exact:
            tangents = operator.tangents_by_row(directions, width)
            blocks = ((chunk, readings.take(block.mT).flatten(1, 2)) for chunk, block in tangents)
        elif d < count:
            blocks = ((chunk, compress(chunk, readings.take(J).flatten(1, 2))) for chunk, J in operator.jacobians())
        else:
            blocks = ((chunk, compress(chunk, block)) for chunk, block in readings.jacobians(operator))
        factor = operator.per_row(blocks, count, width).unflatten(1, readings.outputs.shape)
        weights = None if goal is None or goal.log_weights is None else goal.log_weights[operator.rows]
        return Criterion(factor, None if goal is None else factor[..., g:], weights)

    def __call__(self, chosen: list[int]) -> Tensor:
        """What each sensor would add to those `chosen`, in nats."""
        added = self._own[0].new_zeros(self._own[0].shape[:2])
        for (sign, factor), own in zip(self._terms, self._own, strict=True):
            step = block_size(factor[0].numel())
            for part, variances, gains in zip(factor.split(step), own.split(step), added.split(step), strict=True):
                if chosen:
                    picked = part[:, chosen].flatten(1, 2)
                    whitened = torch.linalg.solve_triangular(_root(picked @ picked.mT), picked, upper=False)
                    shared = (part.flatten(1, 2) @ whitened.mT).unflatten(1, part.shape[1:3])
                    single = shared.shape[2] == 1
                    variances = variances - (shared.square().sum(3, keepdim=True) if single else shared @ shared.mT)
                gains += sign * _log_pivots(variances).sum(2)
        if self._log_weights is None:
            return added.mean(0)
        before = self._gains(chosen)
        return self._averaged(before + added) - self._averaged(before)

    def total(self, chosen: list[int]) -> float:
        """The gain of those `chosen` together."""
        return float(self._averaged(self._gains(chosen)))

    def _gains(self, chosen: list[int]) -> Tensor:
        picked = [(sign, factor[:, chosen].flatten(1, 2)) for sign, factor in self._terms]
        return torch.stack([sign * _log_pivots(rows @ rows.mT).sum(1, keepdim=True) for sign, rows in picked]).sum(0)

    def _averaged(self, gains: Tensor) -> Tensor:
        if self._log_weights is None:
            return gains.mean(0)
        g = self._terms[0][1].shape[3] - self._terms[1][1].shape[3]
        return -g / 2 * (self._log_weights.log_softmax(0)[:, None] - 2 * gains / g).logsumexp(0)


def running_gains(jacobians: Tensor, goal: Tensor | None) -> Tensor:
    """The gain from the first 1, 2, ... rows of each of the weighted `jacobians`, (n, t, d), as (n, t).

    The `goal` is an orthonormal basis, (d, g), or one for each of them.
    """
    gains = _log_pivots(jacobians @ jacobians.mT)
    if goal is not None:
        rest = jacobians - (jacobians @ goal) @ goal.mT
        gains = gains - _log_pivots(rest @ rest.mT)
    return gains.cumsum(1)


def _root(gram: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(gram + identity(gram.shape[-1], gram))
    if failed.any():
        raise ValueError("The noise is too small beside the outputs' sensitivity for float64. Raise noise_std.")
    return root


def _log_pivots(gram: Tensor) -> Tensor:
    """Terms whose partial sums are half the log determinants of the leading blocks of I + gram."""
    if gram.shape[-1] == 1:
        return gram[..., 0].clamp(min=0).log1p() / 2
    return _root(gram).diagonal(dim1=-2, dim2=-1).log()
