"""Which recipes get a trial, and which of them leads."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from torch import nn

from coupledrom.surrogate import FieldNetwork
from coupledrom.surrogate.networks import OPERATOR
from coupledrom.training.data import SurrogateData
from coupledrom.training.session import RECIPES, Recipe

MARGIN = 1.03
# Past this rank a dense network is slow to train, and learns little more.
AFFORDABLE_RANK = 128
# Where no such rank can go below this error, the operator is tried before the dense networks.
OPERATOR_FIRST = 0.01
# Up to this many inputs and outputs, a step's time goes into calls, so a large operator's takes only twice as long.
SMALL_FIELD = 256
# So many a run, on average.
MANY_PROBES = 3
# Many probes may make up for this factor in the error of an operator's trial on values.
PROBE_GAIN = 3.0


def recipes_for(data: SurrogateData, network: str | nn.Module, derivative_weight: float | None) -> list[Recipe]:
    """The recipes for `network` that suit `data`, in the order of their trials."""
    if isinstance(network, FieldNetwork):
        recipes = [replace(one, network=network) for one in reversed(RECIPES) if one.has_operator and not one.large]
    elif isinstance(network, nn.Module):
        recipes = [replace(one, network=network, weight_decay=0.05) for one in RECIPES if one.network == "gated"]
    elif network != "auto":
        recipes = [one for one in RECIPES if one.network == network]
    else:
        # A goal asks for a part of the map alone, which is what the bases give.
        on_grid = data.samples.may_share_a_grid and not (data.reduction.input_goal or data.reduction.output_goal)
        recipes = [one for one in RECIPES if one.network in ("gated", "polynomial", *[OPERATOR] * on_grid)]
        if on_grid and low_rank_floor(data, AFFORDABLE_RANK) > OPERATOR_FIRST:
            recipes[:0] = [one for one in recipes if one.has_operator and one.derivative_weight == 0]
    if max(data.samples.input_dim, data.samples.output_dim) > SMALL_FIELD:
        recipes = [one for one in recipes if not one.large]
    if len(data.training.jacobians) == 0:
        if derivative_weight:
            raise ValueError("derivative_weight is given, but the samples have no derivatives.")
        derivative_weight = 0.0
    if derivative_weight is not None:
        recipes = [replace(recipe, derivative_weight=derivative_weight) for recipe in recipes]
    return list(dict.fromkeys(recipes))


def low_rank_floor(data: SurrogateData, rank: int | None = None) -> float:
    """About the least validation error of any function between the bases, with at most `rank` columns of V."""
    bounds, validation = data.reduction.bounds, data.validation
    # The input part may be far above the error that it bounds, so it is scaled down by lower / upper.
    confirmed = bounds.input_part * bounds.lower / bounds.upper if bounds.upper > 0 else 0.0
    outside = validation.output_residual + validation.coefficients[:, rank or data.reduction.s :].square().sum(1)
    return math.sqrt((float(outside.mean()) + confirmed) / bounds.variance)


def has_many_probes(data: SurrogateData) -> bool:
    """Whether the training rows tell much more by their derivatives than by their values."""
    return data.training.products.count >= MANY_PROBES * len(data.training.features)


def run_trials(
    data: SurrogateData, recipes: list[Recipe], error_of: Callable[[Recipe], float], enough: float = 0.0
) -> dict[Recipe, float]:
    """The errors of those `recipes` that might lead. One that is not an operator's ends the trials below `enough`."""
    errors, floor = dict[Recipe, float](), low_rank_floor(data, AFFORDABLE_RANK)
    for recipe in recipes:
        leader = leader_of(errors) if errors else recipe
        earlier = [error for tried, error in errors.items() if tried.kind == recipe.kind]
        # An operator's first trial is on values alone, so a dense network may owe its lead to the probes.
        unfair = recipe.has_operator and not leader.has_operator and has_many_probes(data)
        # Otherwise a second weighting is worth a trial only for the network that leads.
        wanted = not earlier or leader.kind == recipe.kind or (unfair and min(earlier) < PROBE_GAIN * errors[leader])
        ruled_out = leader.has_operator and not recipe.has_operator and errors[leader] < floor
        if wanted and not ruled_out:
            errors[recipe] = error_of(recipe)
            if not recipe.has_operator and errors[recipe] < enough:
                break
    return errors


def leader_of(errors: dict[Recipe, float]) -> Recipe:
    """Recipes are listed from safe to bold, so a later one must win by a margin."""
    return functools.reduce(lambda best, other: other if MARGIN * errors[other] < errors[best] else best, errors)
