"""A search at given ranks, and the measurement of its bases on the validation rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._linalg import sums_after
from coupledrom.reduction.alternation import Pair
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.estimation import Measurements, TrainingTerms, bounds_from_values, estimate_bounds
from coupledrom.reduction.plan import Plan, Settings, choose_strategy
from coupledrom.reduction.residuals import (
    Projection,
    Variances,
    input_residual_squares,
    output_residual,
    project,
    variance_by_direction,
)
from coupledrom.reduction.search import core_around, find_pairs
from coupledrom.reduction.selection import best_pair
from coupledrom.reduction.split import Split


@dataclass(frozen=True)
class Candidate:
    """A `pair`, the `plan` that found it, and its residuals on the validation rows.

    Attributes:
        values: Those of the values.
        projection: Those of the derivatives along V, if there are any.
        input_table: The input part of the sharp bound for the first r' and s' columns, at [r' - 1, s' - 1].
        output_table: The output part for the first s' columns.
    """

    pair: Pair
    plan: Plan
    values: Variances
    projection: Projection | None
    input_table: Tensor
    output_table: Tensor


def find_candidate(split: Split, held: HeldCore, settings: Settings, r: int, s: int) -> Candidate:
    """The best bases of ranks r and s. `held` is the core on the training rows."""
    plan = Plan(r, s, choose_strategy(split.whole, r, s, settings.max_memory, settings.strategy), settings)
    if plan.strategy == "dense":
        split.whole.cache_jacobians()
    return measure(split, held, plan, best_pair(held, plan, find_pairs(held, plan)))


def measure(split: Split, held: HeldCore, plan: Plan, pair: Pair) -> Candidate:
    """The residuals of `pair` that the sharp bound needs, at s VJPs a validation row."""
    values = variance_by_direction(split.validation, pair.V)
    output_table = values.outside.mean() + sums_after(values.along.mean(0))
    if len(split.validation.rows) == 0:
        unknown = output_table.new_full((pair.U.shape[1], pair.V.shape[1]), torch.nan)
        return Candidate(pair, plan, values, None, unknown, output_table)
    projection = project(_validation_core(split, held, plan, pair), plan, pair.U, pair.V)
    # With fewer columns of U, each row of V^T J also loses its entries along the later ones.
    by_output = projection.by_output.mean(0) + sums_after(projection.reduced.square().mean(0).T)
    return Candidate(pair, plan, values, projection, split.whole.prior.poincare * by_output.cumsum(1), output_table)


def bounds_of(split: Split, held: HeldCore, candidate: Candidate) -> Bounds:
    """All three bounds of `candidate`. Only this needs the Jacobians outside V."""
    pair, plan, values, projection = candidate.pair, candidate.plan, candidate.values, candidate.projection
    if projection is None:
        return bounds_from_values(split.variance, values, split.held_out)
    outside = output_residual(_validation_core(split, held, plan, pair), plan, pair.V, projection)
    training = _training_terms(split, held, candidate) if split.held_out else None
    return estimate_bounds(Measurements(split.validation, split.variance, values, projection, outside, training))


def _training_terms(split: Split, held: HeldCore, candidate: Candidate) -> TrainingTerms:
    U, V = candidate.pair.U, candidate.pair.V
    outside = variance_by_direction(split.training, V).outside
    if candidate.plan.strategy == "streaming":
        return TrainingTerms(outside, outside[:0], outside[:0])
    input_residual = input_residual_squares(core_around(held, candidate.plan, V), U, V)
    return TrainingTerms(outside, input_residual, held.row_energies if held.basis.shape[1] else outside[:0])


def _validation_core(split: Split, held: HeldCore, plan: Plan, pair: Pair) -> Core:
    return Core(split.validation) if split.held_out else core_around(held, plan, pair.V)
