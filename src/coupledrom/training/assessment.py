"""Finishing a surrogate without a new run: its guard, its report and its error model.

The validation rows are few, chose the network, and seldom include the inputs where it is worst. Free draws from the
prior show what they missed: if the network's members disagree more there than on those rows, its error is larger too.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._results import Estimate
from coupledrom.reduction.uncertainty import student_quantile
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import to_log_scale
from coupledrom.surrogate import FitReport, Surrogate, error_bars, guard
from coupledrom.surrogate.advice import FEWEST_ROWS, blind_spot, state_report
from coupledrom.surrogate.errors import over_deviation
from coupledrom.surrogate.failure_region import failure_caveat
from coupledrom.surrogate.families.assembly import linear_fit, output_limits
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.points import at_own_points, part_errors
from coupledrom.surrogate.regressor import traits_of
from coupledrom.training.batches import EVALUATION_BATCH
from coupledrom.training.diagnosis import suggest_transforms
from coupledrom.training.objectives.choice import objective_of

# The free draws for a network that is not sure to be quick.
SLOW_POOL = 2500
# The squared error that goes with one unit of disagreement is measured, and kept between these.
ERROR_PER_DISAGREEMENT = (4.0, 12.0)
# Standard errors that are added to the limit, because the rows chose the network and its epoch.
SELECTION = 0.5


@dataclass(frozen=True)
class HeldOutErrors:
    """A surrogate's `errors`, (n, m), on runs that it was not trained on, and its `signs` of uncertainty there.

    `own_errors` are on the scale that it predicts on, which is not always the one that it states its errors on.
    `groups` is empty unless the runs have any.
    """

    errors: Tensor
    own_errors: Tensor
    signs: Tensor
    groups: Tensor

    @staticmethod
    @ordinary_mode()
    def of(surrogate: Surrogate, samples: Samples) -> "HeldOutErrors":
        """Those on `samples`."""
        model = surrogate.for_evaluation(samples.x.device)
        own = to_log_scale(samples.y.flatten(1), model.log_outputs, samples.output_names)
        own = own - model.on_own_scale(samples.x)
        stated = own if model.physical_norm is None else samples.y.flatten(1) - model.on_error_scale(samples.x)
        stated = at_own_points(model, samples.packing, samples.x, samples.y, stated)
        groups = torch.arange(0) if samples.groups is None else samples.groups
        return HeldOutErrors(stated, own, model.uncertainty_signs(samples.x), groups)

    def __add__(self, other: "HeldOutErrors") -> "HeldOutErrors":
        return HeldOutErrors(*(torch.cat([getattr(part, one.name) for part in (self, other)]) for one in fields(self)))


@ordinary_mode()
def assess(
    surrogate: Surrogate,
    data: TrainingData,
    history: dict[str, list[float]],
    steps: int,
    other_folds: HeldOutErrors | None = None,
) -> Tensor:
    """Give `surrogate` its guard, report and error model.

    Args:
        surrogate: It has been trained on `data`.
        data: The samples.
        history: What was logged.
        steps: The optimiser's steps so far.
        other_folds: For cross-validation, the errors of like surrogates on the training rows.

    Returns:
        The squared relative errors on the held-out rows, of the goal if there is one. They are scaled so that their
        mean is the best guess over the prior. Models are compared by them.
    """
    model, reduction, bounds = surrogate.for_evaluation(data.pool.device), data.reduction, data.reduction.bounds
    pool = data.pool[: None if traits_of(model.regressor).is_quick else model.free_draws(4 * SLOW_POOL, 128) // 4]
    if (
        model.is_low_rank
        and model.members > 1
        and model.output_limit is not None
        and surrogate.output_limit is not None
    ):
        features = (model.features(part, model.basis.dtype) for part in pool.split(EVALUATION_BATCH))
        members = torch.cat([model.member_outputs(part) for part in features], 1)
        limits = (limit.to(members) for limit in output_limits(model, data.training))
        model.output_limit.copy_(guard.choose_limit(members, *limits))
        surrogate.output_limit.copy_(model.output_limit)

    held = HeldOutErrors.of(model, data.held_out)
    held = held if other_folds is None else held + other_folds
    scale, on_pool = model.error_scale, model.uncertainty_signs(pool)
    squares, variance = scale.norm.squared(held.errors), data.stated_variance
    physical = model.physical_norm is not None
    output_variances = data.samples.from_prior.y.flatten(1).var(0) if physical else data.output_variances
    scales = error_bars.sign_scales(on_pool)
    surrogate.errors.record(held.own_errors, squares.sqrt(), held.signs, scales, torch.ones_like(squares), fresh=False)

    mean, n = Estimate.from_terms(terms := _by_group(squares, held.groups)), len(terms)
    error = math.sqrt(mean.value / variance)
    expected = math.sqrt(_over_prior(error**2, held.signs, on_pool, scales))
    objective = objective_of(model, data)
    (inside, outside), (seen, unreachable) = objective.mean_squares(), objective.mean_squares(validation=False)
    shares, (slopes, intercept, _) = objective.shares(inside, outside), linear_fit(data.training)
    linear = (data.validation.features @ slopes + intercept - data.validation.coefficients).square().sum(1)
    # A model that is solved for takes no steps, so only data can help it.
    overfitting = math.sqrt(inside / max(seen, 1e-300)) if any(True for _ in model.parameters()) else math.inf
    diagnosis, remedy = objective.diagnose(shares, error, overfitting, steps)
    noise, goal_error, goal_upper = bounds.variance_stderr / bounds.variance, None, None
    few = 1.0
    if (groups := data.samples.groups) is not None:
        y = scale.of(data.samples.y)
        spread = Estimate.from_terms(_by_group(scale.norm.squared(y - y.mean(0)), groups))
        # As in an audit, a handful of draws often miss the tail altogether.
        noise, few = spread.stderr / spread.value, max(1.0, FEWEST_ROWS / n)
    upper, judged = few * expected * _allowance(mean, n, noise), squares / variance
    if reduction.output_goal is not None:
        goals = torch.cat([data.training.coefficients, data.validation.coefficients])
        spread = Estimate.from_terms(goals.square().sum(1))
        judged = (model.norm.euclidean(held.errors) @ reduction.euclidean_V).square().sum(1) / spread.value
        goal_error, noise = math.sqrt(judged.mean()), max(spread.stderr / spread.value, noise * (groups is not None))
        expected = math.sqrt(_over_prior(goal_error**2, held.signs, on_pool, scales, variance / spread.value))
        goal_upper = few * expected * _allowance(Estimate.from_terms(_by_group(judged, held.groups)), n, noise)
    report = FitReport(
        error=error,
        error_stderr=error * mean.stderr / (2 * mean.value) if mean.value > 0 else 0.0,
        training_error=math.sqrt((seen + unreachable) / bounds.variance),
        linear_error=math.sqrt(float((linear + data.validation.output_residual).mean()) / bounds.variance),
        shares=shares,
        advice="",
        counts=data.counts,
        history={name: list(values) for name, values in history.items()},
        error_upper=upper,
        output_errors=over_deviation(held.errors.square().mean(0), output_variances, scale.of(data.held_out.y)).cpu(),
        part_errors=part_errors(model, held.errors, scale.of(data.samples.from_prior.y)),
        goal_error=goal_error,
        goal_error_upper=goal_upper,
        method="validation" if other_folds is None else "cross-validation",
        n=len(squares),
        scale=scale.name,
        # Under an input goal, tol is about the response to the goal, which the surrogate's error does not measure.
        tol=None if reduction.input_goal else reduction.tol,
        remedy={} if data.markers else remedy,
        diagnosis=data.markers or diagnosis,
        suggestions=() if data.markers else suggest_transforms(data),
        caveats=_caveats(model, data, n, len(squares)),
        has_operator=not model.is_low_rank,
    )
    state_report(surrogate, report)
    return (judged * expected**2 / judged.mean().clamp(min=1e-300)).nan_to_num(nan=1e100).clamp(max=1e100)


def _by_group(terms: Tensor, groups: Tensor) -> Tensor:
    """Independent terms with the same mean as `terms`: one for each of their `groups`, if they have any."""
    if len(groups) == 0:
        return terms
    places, counts = (one.to(terms.device) for one in groups.unique(return_inverse=True, return_counts=True)[1:])
    mean = terms.mean()
    return mean + terms.new_zeros(len(counts)).index_add_(0, places, terms - mean) * len(counts) / len(terms)


def _caveats(model: Surrogate, data: TrainingData, n: int, rows: int) -> tuple[str, ...]:
    """Those of an error from so many `rows`, in n groups."""
    grouped = f"Whole groups were held out, {n} in all, so the error is for a new group. Only more groups lower it."
    caveats = [grouped, *blind_spot(n, "groups")] if n < rows else [*blind_spot(n)]
    caveats += [failure_caveat(data.failed_share)] * (data.failure_region is not None)
    caveats += [data.grid] * bool(data.grid)
    if model.members == 1:
        caveats.append(
            "Its network has no second member to show where it is unsure. So that limit cannot tell of large errors at "
            "rare inputs, and may be too low: audit it."
        )
    return tuple(caveats)


def _over_prior(mean: float, signs: Tensor, on_pool: Tensor, scales: Tensor, units: float = 1.0) -> float:
    """The squared relative error over the prior, from its `mean` on rows with these `signs` and those `on_pool`.

    `units` is the variance that the signs are relative to, over the one that the error is relative to.
    """
    if scales[0] > 0:
        seen, everywhere = units * float(signs[:, 0].mean()), units * float(on_pool[:, 0].mean())
        least, most = ERROR_PER_DISAGREEMENT
        corrected = mean + min(max(mean / max(seen, 1e-300), least), most) * max(0.0, everywhere - seen)
    else:
        corrected = mean / min(1.0, 0.3 + 0.7 * float(error_bars.uncertainty(signs, scales).mean()))
    # Predictions that spread far wider than the outputs must be wrong by at least the difference.
    overshoot = math.sqrt(on_pool[:, 2].mean()) - 1.5
    return max(corrected, max(overshoot, 0.0) ** 2) if math.isfinite(overshoot) else math.inf


def _allowance(mean: Estimate, n: int, variance_noise: float) -> float:
    """The factor from a relative error, measured on n rows, to its upper limit."""
    # A few rows that happen to lie close together do not show that all would.
    noise = math.hypot(max(mean.stderr / max(mean.value, 1e-300), n**-0.5), variance_noise)
    return math.exp(min((student_quantile(0.95, max(n - 1, 1)) + SELECTION) * noise, 20) / 2)
