"""Where to put sensors, so that they tell the most about the inputs or about a goal among them."""

import math
from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from coupledrom._arrays import (
    ArrayLike,
    IndicesLike,
    as_bytes,
    as_choice,
    as_count,
    as_indices,
    as_positive,
    as_tensor,
    ordinary_mode,
)
from coupledrom._names import by_name, dataframe, labels_of
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import GroupsLike, NoiseLike, as_groups, as_noise
from coupledrom.analysis.sensors import paper_rules
from coupledrom.analysis.sensors.constraints import Constraints
from coupledrom.analysis.sensors.criterion import Criterion, Readings, running_gains
from coupledrom.analysis.sensors.goals import FunctionGoal, GoalBases
from coupledrom.priors import Prior
from coupledrom.reduction.goal import FunctionGoalLike, Goal, read_goal
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.plan import exact_strategy
from coupledrom.sampling import Samples
from coupledrom.sampling.draw import run_at
from coupledrom.sampling.samples import require_samples

METHODS = ("greedy", "diagonal", "eim", "pca-eim", "fedorov")


@dataclass(frozen=True, eq=False)
class Placement:
    """Chosen sensors.

    Attributes:
        indices: The sensors added, in the order in which to buy them: outputs, or with `groups`, groups.
        gains: The information gain in nats after each, with the installed sensors. It is the Laplace
            average, which is too high for a strongly nonlinear model. NaN without derivatives.
        gains_stderr: Its standard error.
        costs: The cost of each added sensor.
        names: The name of each added sensor.
        installed: The sensors that were already there.
        outputs: Every output that is read, by installed sensors and added ones.
        method: The method used.
        counts: The simulator work that the placement took, beyond what the samples had cost.
    """

    indices: Tensor
    gains: Tensor
    gains_stderr: Tensor
    costs: Tensor
    names: tuple[str, ...]
    installed: Tensor
    outputs: Tensor
    method: str
    counts: Counts

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each added sensor."""
        columns = {"index": self.indices, "gain": self.gains, "gain_stderr": self.gains_stderr, "cost": self.costs}
        return dataframe({name: column.cpu().numpy() for name, column in columns.items()}, self.names, "sensor")


@ordinary_mode()
def place_sensors(
    samples: Samples,
    k: int | None = None,
    noise_std: NoiseLike | None = None,
    goal: FunctionGoalLike | None = None,
    method: str = "greedy",
    allowed: IndicesLike | None = None,
    *,
    installed: IndicesLike | None = None,
    groups: GroupsLike | None = None,
    costs: ArrayLike | None = None,
    budget: float | None = None,
    positions: ArrayLike | None = None,
    min_spacing: float | None = None,
    max_memory: float | str = "1GB",
    seed: int = 0,
) -> Placement:
    """Choose sensors among the outputs. The constraints always hold, or the error says why they cannot.

    Inputs, outputs and sensors may be given by name, and what belongs to each sensor as a Series or a dict.

    Args:
        samples: Runs with derivatives.
        k: The number of sensors to add. With a budget, it may be left out.
        noise_std: The deviation of the noise: a number, one for each sensor, or one for each output.
        goal: The inputs to learn about: indices, a matrix whose columns span them, a reduction's `input_goal`, or a
            torch function of the physical input, which may run a simulator. By default, all.
        method: "greedy" maximises the Laplace average of the gain, then polishes by exchanges. "fedorov" does
            the same for the model linearised at the prior mean. "diagonal", "eim" and "pca-eim" are the paper's.
        allowed: The sensors that may be added.
        installed: The sensors that are already there.
        groups: If a sensor reads several outputs, a list of them for each sensor, or a mapping by name.
        costs: The cost of each sensor. By default, 1.
        budget: The most that the added sensors may cost.
        positions: Where each sensor is, (sensors,) or (sensors, space dimensions). By default, its index
            along each axis of the output.
        min_spacing: The least distance from an added sensor to any other.
        max_memory: For the factors that the search holds. Fewer samples are used if it is short.
        seed: Picks the sketches that large problems need.
    """
    require_samples(samples, "place_sensors")
    spent = samples.counts
    as_choice(method, METHODS, "method")
    samples = samples.held
    if noise_std is None:
        raise ValueError("Give noise_std, the deviation of the sensors' noise: the best places depend on it.")
    if method != "pca-eim":
        samples.require_derivatives(f"method={method!r}")
    readings, names = _readings(samples, groups, noise_std)
    if positions is None and min_spacing is not None:
        grid = torch.stack(torch.unravel_index(readings.outputs, samples.y.shape[1:]), -1).double()
        read = (readings.weights > 0)[..., None]
        positions = (grid * read).sum(1) / read.sum(1)
    costs = by_name(costs, names, "costs")
    # A DataFrame of positions has a row for each sensor, and a dict an entry.
    if names and labels_of(places := positions.T if hasattr(positions, "iloc") else positions):  # type: ignore[union-attr]
        positions = by_name(places, names, "positions").T
    rules = _constraints(names, len(readings.outputs), k, allowed, installed, costs, budget, positions, min_spacing)
    target = (
        FunctionGoal(goal, samples.prior)
        if callable(goal)
        else read_goal(goal, "input", samples.x, "goal", samples.input_names)
    )
    (operator, bases), memory = _with_goal(samples, samples.prior, target, seed), as_bytes(max_memory)
    most = len(rules.installed) + len(rules.fill(lambda chosen: -rules.costs))
    if exact_strategy(operator, 32, 32, memory) == "dense":
        operator.cache_jacobians()

    extra = Counts()
    if method in ("greedy", "fedorov"):
        source = samples if method == "greedy" else _at_prior_mean(samples)
        linearized, own = (operator, bases) if source is samples else _with_goal(source, source.prior, target, seed)
        # Sensors that cannot be chosen are left out of the factors, which saves their products.
        pool = rules.allowed.index_fill(0, torch.tensor(rules.installed, dtype=torch.int64), True).nonzero().flatten()
        criterion = Criterion.build(linearized, readings.of(pool), own, most, memory)
        added = pool[_optimise(criterion, _restricted(rules, pool))].tolist()
        extra = source.counts if method == "fedorov" and source.derivatives is not samples.derivatives else Counts()
    elif method == "pca-eim":
        added = rules.fill(paper_rules.pca_eim_score(operator, readings, most))
    else:
        physical, own = _with_goal(samples, samples.prior.unwhitened(), target, seed)
        if method == "diagonal":
            added = rules.fill(paper_rules.diagonal_score(physical, readings, own))
        else:
            added = rules.fill(paper_rules.eim_score(physical, readings, own, most))

    chosen, rows = readings.of(rules.installed + added), operator.rows
    blocks = (
        (chunk, running_gains(block, None if bases is None else bases.at(chunk)))
        for chunk, block in chosen.jacobians(operator)
    )
    gains = operator.per_row(blocks, chosen.outputs.numel()).unflatten(1, chosen.outputs.shape)
    gains = gains[:, len(rules.installed) :, -1]
    return Placement(
        indices=torch.tensor(added),
        gains=gains.mean(0),
        gains_stderr=((gains - gains.mean(0)).square().sum(0) / (len(rows) * (len(rows) - 1))).sqrt(),
        costs=rules.costs[added],
        names=tuple(names[sensor] if names else str(sensor) for sensor in added),
        installed=torch.tensor(rules.installed, dtype=torch.int64),
        outputs=chosen.outputs[chosen.weights > 0],
        method=method,
        counts=samples.counts - spent + extra,
    )


def _with_goal(
    samples: Samples, prior: Prior, goal: Goal | FunctionGoal | None, seed: int
) -> tuple[JacobianOperator, GoalBases | None]:
    """The Jacobians as `prior` whitens them, and the goal's bases. Samples at which the goal fails are left out."""
    operator = JacobianOperator.of(samples, prior, seed=seed)
    if not isinstance(goal, FunctionGoal):
        return operator, None if goal is None else GoalBases(goal.input_basis(prior)[None])
    if len(operator.rows) == 0:
        return operator, None
    found = goal.near(operator.x[operator.rows], prior)
    if not (ran := found.bases.isfinite().all(2).all(1).cpu()).all():
        warn(f"The goal failed on {int((~ran).sum())} of {len(ran)} samples, which are left out.")

    def by_sample(values: Tensor) -> Tensor:
        spread = values.new_zeros(len(operator.x), *values.shape[1:])
        spread[operator.rows[ran]] = values[ran]
        return spread

    weights = None if found.log_weights is None else by_sample(found.log_weights)
    return operator.with_derivatives_on(operator.rows[ran]), GoalBases(by_sample(found.bases), weights)


def _optimise(criterion: Criterion, rules: Constraints) -> list[int]:
    # Under a budget, greedy choice by gain and by gain per cost can each be the better, so both are tried.
    guides = (False,) if math.isinf(rules.budget) else (False, True)
    designs = [rules.exchange(criterion, rules.fill(criterion, per_cost=guide)) for guide in guides]
    best = max(designs, key=lambda design: criterion.total(rules.installed + design))
    among = torch.zeros_like(rules.allowed).index_fill(0, torch.tensor(best), True)
    return Constraints(len(best), rules.installed, among, rules.costs).fill(criterion)


def _restricted(rules: Constraints, pool: Tensor) -> Constraints:
    return replace(
        rules,
        installed=torch.searchsorted(pool, torch.tensor(rules.installed, dtype=torch.int64)).tolist(),
        allowed=rules.allowed[pool],
        costs=rules.costs[pool],
        positions=None if rules.positions is None else rules.positions[pool],
    )


def _at_prior_mean(samples: Samples) -> Samples:
    """One run at the mean of the prior, or among stored runs or discrete inputs the nearest to it."""
    if samples.problem is not None and not samples.prior.discrete.any():
        return run_at(samples.problem, samples.prior.mean[None])
    rows = samples.derivative_rows
    return samples[int(rows[samples.prior.whiten(samples.x[rows].flatten(1)).norm(dim=1).argmin()])]


def _readings(
    samples: Samples, groups: GroupsLike | None, noise_std: NoiseLike
) -> tuple[Readings, tuple[str, ...] | None]:
    m, everything = samples.output_dim, torch.arange(samples.output_dim)
    if groups is None:
        return Readings(
            everything[:, None], 1 / as_noise(noise_std, everything, m, samples.output_names).cpu()[:, None]
        ), samples.output_names
    members, names = as_groups(groups, m, samples.output_names)
    outputs = pad_sequence(members, batch_first=True, padding_value=-1)
    labels = labels_of(noise_std)
    if set(names or [""]) <= set(labels) if labels else as_tensor(noise_std, "noise_std").numel() == len(members):
        noise = as_noise(noise_std, torch.arange(len(members)), len(members), names).cpu()[:, None]
    else:
        noise = as_noise(noise_std, everything, m, samples.output_names).cpu()[outputs]
    return Readings(outputs.clamp(min=0), (outputs >= 0) / noise), names


def _constraints(
    names: tuple[str, ...] | None,
    count: int,
    k: int | None,
    allowed: IndicesLike | None,
    installed: IndicesLike | None,
    costs: ArrayLike | None,
    budget: float | None,
    positions: ArrayLike | None,
    spacing: float | None,
) -> Constraints:
    if k is None and budget is None:
        raise ValueError("Give k, the number of sensors, or a budget.")
    mask = torch.ones(count, dtype=torch.bool)
    if allowed is not None:
        mask = ~mask.index_fill(0, as_indices(allowed, count, "allowed", names), False)
    prices = torch.ones(count, dtype=torch.float64) if costs is None else as_tensor(costs, "costs").flatten().cpu()
    if len(prices) not in (1, count) or (prices < 0).any():
        raise ValueError(f"costs must be {count} numbers, one a sensor, none of them negative.")
    places = None if spacing is None else as_tensor(positions, "positions").cpu()
    if places is not None and (places.ndim not in (1, 2) or len(places) != count):
        raise ValueError(f"positions must have a row for each of {count} sensors, not shape {tuple(places.shape)}.")
    nothing_installed = installed is None or (
        isinstance(installed, Sized) and getattr(installed, "ndim", 1) > 0 and len(installed) == 0
    )
    return Constraints(
        None if k is None else as_count(k, "k"),
        [] if nothing_installed else as_indices(installed, count, "installed", names).tolist(),
        mask,
        prices.expand(count),
        math.inf if budget is None else as_positive(budget, "budget"),
        None if places is None else places.reshape(count, -1),
        0.0 if spacing is None else as_positive(spacing, "min_spacing"),
    )
