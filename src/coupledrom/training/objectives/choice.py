"""The objective and the evaluation that suit a surrogate."""

import math

import torch
from torch import Tensor

from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.objectives.between_bases import BetweenBases
from coupledrom.training.objectives.contract import Batch, Objective
from coupledrom.training.objectives.decoded import DecodedFields, squares_of_the_mean
from coupledrom.training.objectives.whole_fields import WholeFields, relative


def objective_of(surrogate: Surrogate, data: TrainingData) -> Objective:
    """The one that suits it."""
    if isinstance(surrogate, DecodedSurrogate):
        return DecodedFields(surrogate, data)
    return (BetweenBases if surrogate.is_low_rank else WholeFields)(surrogate, data)


def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
    """The squared relative errors of an evaluation batch's rows: what training can lower, and what lies outside V."""
    if isinstance(surrogate, DecodedSurrogate):
        squares = squares_of_the_mean(surrogate, batch)
        return squares, torch.zeros_like(squares)
    if "x" in batch:
        change = surrogate.change(surrogate.entries(batch["x"], surrogate.basis.dtype))
        squares = relative(surrogate, change - batch["y"].to(change.dtype)).square().sum(1)
        return squares, torch.zeros_like(squares)
    deviation, misses = math.sqrt(surrogate.bounds.variance), surrogate.coefficients(batch["features"])
    return ((misses - batch["coefficients"]) / deviation).square().sum(1), (batch["residual_norm"] / deviation).square()
