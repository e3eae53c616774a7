"""From runs to a reduction, and to the models that compete on it. Live studies and stored runs share this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._warnings import collected
from coupledrom.learning.coordinates import Coordinates, best_coordinates
from coupledrom.learning.options import Options
from coupledrom.learning.planning import allowed_loss
from coupledrom.learning.study import Round
from coupledrom.reduction import Reduction
from coupledrom.reduction.driver import Request, checked_ranks, find_reduction
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families import contestants
from coupledrom.surrogate.families.assembly import bases_in
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.kernel import ValueKernel
from coupledrom.training.callback import bound_metrics
from coupledrom.training.data import SurrogateData
from coupledrom.training.selection import Selection
from coupledrom.training.trainings import Fitted, Trainings


@dataclass(frozen=True, eq=False)
class Bases:
    """A `reduction` in some `coordinates`, the `model` that was fitted on the way, and the warnings that it gave."""

    coordinates: Coordinates
    reduction: Reduction
    model: FittedModel
    notes: list[str]


def kernel_model(
    samples: Samples, rows: Tensor, options: Options, quick: bool, coordinates: Coordinates | None = None
) -> tuple[Coordinates, JacobianOperator, FittedModel]:
    """That of some `rows`, the coordinates that suit them unless those are given, and all the `samples` in those."""
    if not (samples.y[rows] != samples.y[rows[0]]).any():
        raise ValueError(f"The outputs are the same in all {len(rows):,} runs, so there is nothing to learn.")
    if coordinates is None:
        given, start = (
            Coordinates.given(samples, options.output_norm, options.output_transform, options.output_goal),
            options.start,
        )
        coordinates = (
            best_coordinates(given, samples, rows, options.seed) if start is None else given.like(start, samples)
        )
    operator = coordinates.operator(samples, options.seed)
    return coordinates, operator, FittedModel.of(operator.on(rows), quick=quick, goal_only=True)


def find_bases(
    samples: Samples,
    held: Tensor,
    options: Options,
    target_error: float = math.inf,
    *,
    quick: bool = False,
    like: Bases | None = None,
) -> Bases:
    """Those that the rows outside the mask `held` choose, for a surrogate that may reach `target_error`.

    They keep the coordinates of any that they are to be `like`.
    """
    rows, start = (~held).nonzero().flatten(), options.start
    coordinates, operator, model = kernel_model(samples, rows, options, quick, like.coordinates if like else None)
    ranks = checked_ranks(options.r, options.s, operator)
    stored = len(samples.derivative_rows) * (samples.problem is None)
    loss = allowed_loss(options.tol, min(model.error, target_error), bool(stored or len(samples.probed_rows)))
    including = bases_in(start, operator) if start else None
    request = Request(*ranks, options.method, loss, coordinates.own.log_outputs, strict=False, including=including)
    # A few stored Jacobians cannot span the inputs that matter, so then they serve training alone.
    enough = stored >= min(len(samples) / 2, samples.input_dim) and torch.isin(held.nonzero(), operator.rows).sum() > 1
    with collected() as notes:
        reduction = find_reduction(samples, operator, held, request, None if enough else model)
    return Bases(coordinates, reduction, model, notes)


def data_on(samples: Samples, bases: Bases, options: Options) -> SurrogateData:
    """`samples` as the families learn from them on these `bases`."""
    reduction, coordinates = bases.reduction, bases.coordinates
    with collected():
        data = SurrogateData(samples, reduction, seed=options.seed)
    data.physical_norm = None if coordinates.own is coordinates.stated else coordinates.stated.norm
    # Inputs that are left out act as noise, for which the model's kernels have made no allowance.
    if not reduction.bounds.relative("input_part") > bases.model.error / 3:
        data.tuning[ValueKernel.name] = bases.model
    return data


def selection_on(
    samples: Samples,
    bases: Bases,
    options: Options,
    trainings: Trainings,
    earlier: Surrogate | None = None,
    families: Sequence[Family] | None = None,
) -> Selection:
    """That among `families`, by default those that `options` allow. A network goes on from the `earlier` one."""
    data, coordinates = data_on(samples, bases, options), bases.coordinates
    # An earlier kernel model knows nothing that these runs do not.
    usable = earlier and any(True for _ in earlier.parameters()) and coordinates.are_those_of(earlier)
    start = earlier if earlier and usable and not earlier.has_seen(data.held_out).any() else options.start
    return Selection(trainings, data, contestants(data, list(families or ()) or options.families(data)), start)


def record_of(winner: Fitted, bases: Bases, selection: Selection, cost: float, probes: int, slope: float) -> Round:
    """That of a round which ended on `winner`."""
    report, reduction = winner.report, bases.reduction
    limit = "training" if selection.trained_long and winner.lacks_training else "values"
    truncated = reduction.r < reduction.largest_r or reduction.s < len(reduction.V)
    shares = report.shares
    lost = shares.inputs > shares.fit if reduction.output_goal else shares.truncation > 0.5
    limit, model = "ranks" if truncated and lost else limit, (winner.family.name, bases.coordinates.transforms)
    (error, upper), n = report.judged, selection.data.samples.total
    return Round(cost, error, upper, n, probes, reduction.r, reduction.s, model[0], model[1], limit, slope)


def closing_metrics(winner: Fitted, reduction: Reduction) -> dict[str, float]:
    """What a round logs at its end, whichever family has won."""
    report = winner.report
    source = "audit" if report.method == "audit" else "stated"
    errors = {"val/error": min(report.history["val/error"])}
    if winner.family.is_solved:
        errors["train/loss"] = report.training_error**2
    errors |= dict(zip((f"{source}/error", f"{source}/error_upper"), report.judged, strict=True))
    return errors | bound_metrics(winner.surrogate, reduction.bounds, report.shares)
