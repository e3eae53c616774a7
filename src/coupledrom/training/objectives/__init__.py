"""What training minimises: the error of the values, plus that of the Jacobians along one random direction v a sample,

    between the bases    E||g - V^T y||^2 / scale^2  +  weight E||v^T (grad g - V^T J U)||^2 / E||V^T J U||^2
    for an operator      E||f - y||^2 / Tr Cov y     +  weight E||v^T (grad f - J)||^2 / E||v^T J||^2

with gradients by the whitened input, and outputs in their norm. A decoder has an operator's terms for each run, and
minimises the logarithm of the mean of their roots.
"""

import math

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import CACHE, block_size, evenly_spaced
from coupledrom.priors.factors import Factor
from coupledrom.reduction import OutputNorm
from coupledrom.sampling import Samples
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData, reduced
from coupledrom.surrogate.points import own_units
from coupledrom.surrogate.precision import widest_dtype
from coupledrom.surrogate.regressor import Regressor
from coupledrom.training.batches import EVALUATION_BATCH, EvaluationBatches, Steps, TrainingBatches
from coupledrom.training.diagnosis import data_or_steps, diagnose
from coupledrom.training.field_batches import NODES_A_STEP, FieldBatches, Fields, usual_batch_size
from coupledrom.training.global_path import FEWEST_STEPS, LOOKS, open_if_needed
from coupledrom.training.objectives.between_bases import BetweenBases
from coupledrom.training.objectives.contract import Batch, Objective
from coupledrom.training.objectives.decoded import DecodedFields, squares_of_the_mean
from coupledrom.training.objectives.whole_fields import WholeFields, relative
from coupledrom.training.point_batches import PointFields

__all__ = [
    "CACHE",
    "EVALUATION_BATCH",
    "FEWEST_STEPS",
    "LOOKS",
    "NODES_A_STEP",
    "Batch",
    "BetweenBases",
    "EvaluationBatches",
    "Factor",
    "Family",
    "FieldBatches",
    "Fields",
    "Objective",
    "OutputNorm",
    "PointFields",
    "Regressor",
    "Samples",
    "Shares",
    "Steps",
    "TrainingBatches",
    "batch_squares",
    "block_size",
    "data_or_steps",
    "diagnose",
    "evenly_spaced",
    "objective_of",
    "open_if_needed",
    "ordinary_mode",
    "own_units",
    "reduced",
    "usual_batch_size",
    "widest_dtype",
]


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
