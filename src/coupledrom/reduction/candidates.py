"""A search at given ranks, and the measurement of its bases on the validation rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._linalg import orthonormal, sums_after
from coupledrom.priors import Prior
from coupledrom.reduction.alternation import Pair
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.core import Core
from coupledrom.reduction.estimation import Measurements, TrainingTerms, bounds_from_values, estimate_bounds
from coupledrom.reduction.plan import Plan, Settings, choose_strategy
from coupledrom.reduction.probes import probe_count
from coupledrom.reduction.products import Products
from coupledrom.reduction.residuals import (
    Projection,
    Variances,
    input_residual_squares,
    output_residual,
    project,
    variance_by_direction,
)
from coupledrom.reduction.search import Held, core_around, find_pairs
from coupledrom.reduction.selection import best_pair
from coupledrom.reduction.split import Split


@dataclass(frozen=True)
class Candidate:
    """A `pair`, the `plan` that found it, and its residuals on the validation rows.

    Attributes:
        values: Those of the values.
        projection: Those of the derivatives along V, if there are any.
        input_table: The input part of the sharp bound for the first r' and s' columns, at [r' - 1, s' - 1].
            Probes cannot tell the columns of V apart, so they give that of all s columns for every s'.
        output_table: The output part for the first s' columns.
    """

    pair: Pair
    plan: Plan
    values: Variances
    projection: Projection | None
    input_table: Tensor
    output_table: Tensor


def find_candidate(split: Split, held: Held, settings: Settings, r: int, s: int) -> Candidate:
    """The best bases of ranks r and s. `held` has the products on the training rows."""
    plan = Plan(r, s, choose_strategy(split.whole, r, s, settings), settings)
    if plan.strategy == "dense":
        split.whole.cache_jacobians()
    return measure(split, held, plan, best_pair(held, plan, find_pairs(held, plan)))


def measure(split: Split, held: Held, plan: Plan, pair: Pair) -> Candidate:
    """The residuals of `pair` that the sharp bound needs, at s VJPs a validation row or a few random ones."""
    if pair.U[discrete := split.whole.prior.discrete].any():
        # The discrete inputs are kept whole beside U, so it must not spend a column on them.
        pair = replace(pair, U=torch.zeros_like(pair.U).index_put_((~discrete,), orthonormal(pair.U[~discrete])))
    values = variance_by_direction(split.validation, pair.V)
    differentiated = len(split.validation.rows) > 0
    projection = project(_validation_core(split, held, plan, pair), plan, pair.U, pair.V) if differentiated else None
    return candidate_of(pair, plan, values, projection, split.whole.prior)


def candidate_of(pair: Pair, plan: Plan, values: Variances, projection: Projection | None, prior: Prior) -> Candidate:
    """The candidate with these residuals."""
    output_table = values.outside.mean() + sums_after(values.along.mean(0))
    if projection is None:
        unknown = output_table.new_full((pair.U.shape[1], pair.V.shape[1]), torch.nan)
        return Candidate(pair, plan, values, None, unknown, output_table)
    # With fewer columns of U, each row of V^T J also loses its entries along the later ones.
    by_output = projection.by_output.mean(0) + sums_after(projection.reduced.square().mean(0).T)
    table = by_output.cumsum(1) if projection.directions is None else by_output.sum(1, True).expand(-1, plan.s)
    return Candidate(pair, plan, values, projection, prior.poincare * table, output_table)


def bounds_of(split: Split, held: Held, candidate: Candidate) -> Bounds:
    """All three bounds of `candidate`. Only this needs the Jacobians outside V."""
    pair, plan, values, projection = candidate.pair, candidate.plan, candidate.values, candidate.projection
    if projection is None:
        return bounds_from_values(split.variance, values, split.held_out)
    outside = output_residual(_validation_core(split, held, plan, pair), plan, pair.V, projection)
    training = _training_terms(split, held, candidate) if split.held_out else None
    return estimate_bounds(Measurements(split.validation, split.variance, values, projection, outside, training))


def measured_products(split: Split, held: Held, candidate: Candidate) -> Products:
    """What is known of V^T J U, for training. Only probes that have not been taken yet cost anything."""
    U, V, plan, projection = candidate.pair.U, candidate.pair.V, candidate.plan, candidate.projection
    if projection is None or split.whole.estimated:
        return Products(split.whole.rows[:0], U.new_empty(0, plan.s, plan.r))
    validation = Products(split.validation.rows, projection.reduced, projection.directions)
    if plan.strategy == "probes":
        directions, products = held.probes.between(U, V, probe_count(held.operator, max(plan.r, plan.s)))
        training = Products(split.training.rows, products, directions)
        return validation + training if split.held_out else training
    if not split.held_out or plan.strategy == "streaming":
        return validation
    blocks = ((chunk, block @ U) for chunk, block in core_around(held, plan, V).adjoints(V))
    return validation + Products(split.training.rows, split.training.per_row(blocks, plan.s, plan.r))


def _training_terms(split: Split, held: Held, candidate: Candidate) -> TrainingTerms:
    U, V = candidate.pair.U, candidate.pair.V
    outside = variance_by_direction(split.training, V).outside
    core = core_around(held, candidate.plan, V) if candidate.plan.strategy != "streaming" else None
    if core is None or not core.is_free(V):
        return TrainingTerms(outside, outside[:0], outside[:0])
    return TrainingTerms(outside, input_residual_squares(core, U, V), core.energies_along(V))


def _validation_core(split: Split, held: Held, plan: Plan, pair: Pair) -> Core:
    return Core(split.validation) if split.held_out or plan.strategy == "probes" else core_around(held, plan, pair.V)
