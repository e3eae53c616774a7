"""From runs to a reduction, and to the models that compete on it. Live studies and stored runs share this."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._warnings import collected
from coupledrom.kernels.mixture import FEWEST_ROWS
from coupledrom.learning.coordinates import Coordinates, best_coordinates
from coupledrom.learning.correction import adopted, compared, helps, stand_ins, state_fidelities
from coupledrom.learning.options import Options
from coupledrom.learning.planning import allowed_loss
from coupledrom.learning.study import Round
from coupledrom.reduction import Reduction
from coupledrom.reduction.driver import Request, checked_ranks, find_reduction
from coupledrom.reduction.fitted import FittedModel
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families import contestants
from coupledrom.surrogate.families.assembly import bases_in
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.corrected import Corrected, CorrectionModel
from coupledrom.surrogate.families.kernel import ValueKernel
from coupledrom.training.callback import bound_metrics
from coupledrom.training.cross_validation import FOLDS
from coupledrom.training.data import SurrogateData
from coupledrom.training.selection import Selection
from coupledrom.training.trainings import Fitted, Trainings

# The runs from which a dense network competes unasked.
FEWEST_FOR_NETWORKS = 20


@dataclass(frozen=True, eq=False)
class Bases:
    """A `reduction` in some `coordinates`, the `model` that was fitted on the way, and the warnings that it gave.

    With a cheap model, `fidelities` has the errors that decided whether to use it.
    """

    coordinates: Coordinates
    reduction: Reduction
    model: FittedModel
    notes: list[str]
    fidelities: dict[str, float]


@dataclass(eq=False, kw_only=True)
class Underway:
    """How far the work on a round has come.

    Attributes:
        bases: Set once they are found, as `selection` is once it has begun.
        predicted: Without an audit, the x of some runs and the y that was predicted for them before they were learnt.
    """

    bases: Bases | None = None
    selection: Selection | None = None
    predicted: dict[str, Tensor] | None = None


def kernel_model(
    samples: Samples, rows: Tensor, options: Options, quick: bool, like: Bases | None = None
) -> tuple[Coordinates, FittedModel, dict[str, float]]:
    """That of some `rows`, its coordinates, and the `fidelities`. It keeps the choices of any bases `like` it."""
    if not (samples.y[rows] != samples.y[rows[0]]).any():
        raise ValueError(f"The outputs are the same in all {len(rows):,} runs, so there is nothing to learn.")
    seed, start, low = options.seed, options.start, options.low_fidelity and options.low_fidelity.surrogate
    if like is None:
        given = Coordinates.given(samples, options.output_norm, options.output_transform, options.output_goal)
        own = (
            given.like(start, samples)
            if start
            else best_coordinates(given, samples, rows, seed)
            if len(rows) >= FOLDS
            else given
        )
        errors = (
            compared(samples, rows, low, given, own if len(rows) >= FEWEST_ROWS else None, seed, quick) if low else {}
        )
        coordinates = given if errors and helps(errors) else own
    else:
        coordinates, errors = like.coordinates, like.fidelities
    operator = coordinates.operator(samples, seed).on(rows)
    if low and errors and helps(errors):
        return coordinates, CorrectionModel.around(low, samples, operator, coordinates.own.log_outputs), errors
    return coordinates, FittedModel.of(operator, quick=quick, goal_only=True), errors


def find_bases(
    samples: Samples,
    held: Tensor,
    options: Options,
    target_error: float = math.inf,
    *,
    quick: bool = False,
    like: Bases | None = None,
) -> Bases:
    """Those that the rows outside the mask `held` choose, for a surrogate that may reach `target_error`."""
    coordinates, model, errors = kernel_model(samples, (~held).nonzero().flatten(), options, quick, like)
    if not isinstance(model, CorrectionModel):
        reduction, notes = _reduced(samples, held, options, target_error, coordinates, model)
    elif like is None:
        runs = stand_ins(samples, model, coordinates, options.seed)
        aside = torch.arange(len(runs)) % FOLDS == 0
        theirs = FittedModel.of(
            coordinates.operator(runs, options.seed).on((~aside).nonzero().flatten()), quick=True, goal_only=True
        )
        reduction, notes = (
            adopted(_reduced(runs, aside, options, target_error, coordinates, theirs)[0], samples, held),
            [],
        )
    else:
        reduction, notes = adopted(like.reduction, samples, held), []
    return Bases(coordinates, reduction, model, notes, errors)


def _reduced(
    samples: Samples, held: Tensor, options: Options, target_error: float, coordinates: Coordinates, model: FittedModel
) -> tuple[Reduction, list[str]]:
    operator, start = coordinates.operator(samples, options.seed), options.start
    ranks = checked_ranks(options.r, options.s, operator)
    stored = len(samples.derivative_rows) * (samples.problem is None)
    loss = allowed_loss(options.tol, min(model.error, target_error), bool(stored or len(samples.probed_rows)))
    including = bases_in(start, operator) if start else None
    request = Request(*ranks, options.method, loss, coordinates.own.log_outputs, strict=False, including=including)
    # A few stored Jacobians cannot span the inputs that matter, so then they serve training alone.
    enough = stored >= min(len(samples) / 2, samples.input_dim) and torch.isin(held.nonzero(), operator.rows).sum() > 1
    with collected() as notes:
        return find_reduction(samples, operator, held, request, None if enough else model), notes


def data_on(samples: Samples, bases: Bases, options: Options) -> SurrogateData:
    """`samples` as the families learn from them on these `bases`."""
    reduction, coordinates = bases.reduction, bases.coordinates
    with collected():
        data = SurrogateData(samples, reduction, seed=options.seed)
    data.physical_norm = None if coordinates.own is coordinates.stated else coordinates.stated.norm
    if isinstance(bases.model, CorrectionModel):
        data.tuning[Corrected.name] = bases.model
    # Inputs that are left out act as noise, for which the model's kernels have made no allowance.
    elif not reduction.bounds.relative("input_part") > bases.model.error / 3:
        data.tuning[ValueKernel.name] = bases.model
    return data


def selection_on(
    samples: Samples,
    bases: Bases,
    options: Options,
    trainings: Trainings,
    earlier: Surrogate | None = None,
    *,
    quick: bool = False,
) -> Selection:
    """That among the families of `options`, or if `quick` of a kernel model. A network goes on from `earlier`."""
    data, coordinates = data_on(samples, bases, options), bases.coordinates
    families: list[Family] = [ValueKernel()] if quick else options.families(data)
    if options.network == "auto" and options.start is None and len(samples) < FEWEST_FOR_NETWORKS:
        # On so few runs, only a network that knows more of the map than a kernel does can win other than by luck.
        families = [one for one in families if one.is_solved or not one.is_low_rank]
    if Corrected.name in data.tuning:
        # It has beaten a kernel model of the dear runs already.
        families = [Corrected(), *(one for one in families if not one.is_solved)]
    # An earlier kernel model knows nothing that these runs do not.
    usable = earlier and any(True for _ in earlier.parameters()) and coordinates.are_those_of(earlier)
    start = earlier if earlier and usable and not earlier.has_seen(data.held_out).any() else options.start
    return Selection(trainings, data, contestants(data, families), start)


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


def state_what_each_gave(winner: Fitted, bases: Bases, selection: Selection, options: Options) -> None:
    """With two fidelities, say so in the winner's report."""
    if options.low_fidelity is not None:
        data = selection.data
        sizes = data.stated_variance, len(data.samples)
        state_fidelities(winner.surrogate, options.low_fidelity, bases.fidelities, *sizes)
