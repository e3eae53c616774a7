"""Whether a cheap model helps, and the stand-in runs from which its Jacobians give the bases."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size, evenly_spaced
from coupledrom._random import derived_seed, random_stream, standard_normal
from coupledrom._results import percent
from coupledrom.kernels.mixture import FEWEST_ROWS, QUICK_ROWS
from coupledrom.learning.coordinates import Coordinates
from coupledrom.learning.fidelity import LowFidelity
from coupledrom.reduction import Reduction
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.result import signature_of
from coupledrom.sampling import Samples
from coupledrom.sampling.probes import Probes, dealt
from coupledrom.sampling.runner import physical_directions
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import state_report
from coupledrom.surrogate.corrected import CorrectedSurrogate
from coupledrom.surrogate.families.corrected import CorrectionModel
from coupledrom.training.cross_validation import FOLDS

# The cheap model is used if it leaves less than this share of the error that the dear runs have alone.
HELPS = 0.9
# The free runs of the corrected model that the bases are found from, and the VJPs at each.
STAND_INS, PROBES = 160, 8
DOUBT = "the Jacobians are those of the corrected cheap model"


def compared(
    samples: Samples, rows: Tensor, low: Surrogate, given: Coordinates, own: Coordinates | None, seed: int, quick: bool
) -> dict[str, float]:
    """The root mean square errors at some dear `rows`, each predicted without it.

    They are those of the "dear" runs alone in their `own` coordinates, of the "cheap" surrogate alone, and of "both".
    The dear runs can always fall back on their mean, so a wild prediction of theirs proves nothing.
    """
    rows, scale = evenly_spaced(rows, QUICK_ROWS), given.stated
    folds = torch.arange(len(rows)) % (FOLDS if len(rows) > FEWEST_ROWS else len(rows))
    whole, predicted = given.operator(samples, seed), dict[str, Tensor]()
    y = scale.of(samples.y[rows])
    for fold in folds.unique():
        x, rest = samples.x[rows[folds == fold]], rows[folds != fold]
        model = CorrectionModel.around(low, samples, whole.on(rest), given.own.log_outputs)
        found = {"both": model(x)} | ({"cheap": model.cheap(x) + model.low_mean} if model.gain.any() else {})
        if own is not None:
            operator = own.operator(samples, seed).on(rest)
            alone = FittedModel.of(operator, quick=quick)
            change = own.own.norm.factor.solve_transpose(alone.mixture(alone.inputs_at(x)) @ alone.basis.T)
            found["dear"] = change + operator.y[operator.value_rows].flatten(1).mean(0)
            found["dear"] = (
                found["dear"] if own.own is own.stated else from_log_scale(found["dear"], own.own.log_outputs)
            )
            found["mean"] = scale.of(samples.y[rest]).mean(0)
        for name, values in found.items():
            predicted.setdefault(name, torch.zeros_like(y))[folds == fold] = values
    errors = {
        name: math.sqrt(scale.norm.squared(one - y).nan_to_num(nan=1e100).mean()) for name, one in predicted.items()
    }
    if own is not None:
        errors["dear"] = min(errors["dear"], errors.pop("mean"))
    return errors


def helps(errors: dict[str, float]) -> bool:
    """Whether those speak for the cheap model."""
    return errors["both"] < HELPS * errors.get("dear", math.inf)


def stand_ins(samples: Samples, model: CorrectionModel, given: Coordinates, seed: int) -> Samples:
    """Free runs of the corrected `model`, with VJPs, in the form of the dear `samples`."""
    prior, m, k = samples.prior, samples.output_dim, min(PROBES, samples.output_dim)
    count = block_size(k * max(m, prior.dim), RESIDENT // 4, least=20, most=STAND_INS)
    x, path, encoder = (
        prior.draws(count, derived_seed(seed, "stand-ins")),
        model.module(seed, torch.float64),
        model.prior.encoder(model.axes),
    )
    signs = dealt(standard_normal(random_stream(seed, "stand-ins"), count, m, like=x).sign(), k)
    outputs, directions, gradients = [], [], []
    for part, along in zip(x.flatten(1).split(32), given.own.norm.factor.apply(signs).split(32), strict=True):
        with torch.enable_grad():
            own = model.mean + path(rows := part.clone().requires_grad_(), encoder.entrywise(rows))
            found = [torch.autograd.grad(own, rows, one, retain_graph=True)[0] for one in along.unbind(1)]
        outputs.append(y := from_log_scale(own.detach(), given.own.log_outputs))
        directions.append(physical_directions(along, y, given.own.log_outputs))
        gradients.append(torch.stack(found, 1) * ~prior.discrete)
    runs, rows = samples.with_runs(x, torch.cat(outputs).view(-1, *samples.y.shape[1:])), torch.arange(count)
    runs.keep_probes([Probes(rows, torch.cat(directions), torch.cat(gradients))], rows)
    return runs


def adopted(reduction: Reduction, samples: Samples, held: Tensor) -> Reduction:
    """That of stand-ins, as one of the dear `samples` that has held out the rows of the mask `held`."""
    bounds = replace(reduction.bounds, estimated=True, certified=False, doubts=(DOUBT,))
    jacobians = reduction.U.new_empty(0, reduction.s, reduction.width)
    unmeasured = {"measured_rows": torch.arange(0), "measured_jacobians": jacobians, "measured_directions": None}
    runs = {"signature": signature_of(samples), "holdout": held.nonzero().flatten(), "counts": samples.counts}
    return replace(reduction, bounds=bounds, strategy="low fidelity", **unmeasured, **runs)  # type: ignore[arg-type]


def state_fidelities(surrogate: Surrogate, low: LowFidelity, errors: dict[str, float], variance: float, n: int) -> None:
    """Add to its report what each fidelity gave. The `errors` are at n dear runs, of this `variance`."""
    report, relative = surrogate.report, {name: error / math.sqrt(variance) for name, error in errors.items()}
    assert report is not None
    names = {"cheap": "the cheap surrogate alone", "dear": "the dear runs alone", "both": "both"}
    shown = ", ".join(f"{percent(relative[name])} for {title}" for name, title in names.items() if name in relative)
    cost = f", which cost as much as {low.cost:.3g} of those" * bool(low.cost)
    sentence = (
        f"Beside {n:,} dear runs there are {low.progress.n:,} cheap ones{cost}. "
        f"At dear runs that were left out, the error is {shown}."
    )
    if not isinstance(surrogate, CorrectedSurrogate):
        better = " But a network of the dear runs alone does better, so that is used."
        sentence += better if helps(errors) else " So the cheap model does not help, and is not used."
    figures = {"cheap_runs": low.progress.n, "cheap_cost": low.cost, "dear_runs": n}
    figures |= {f"{name}_error": error for name, error in relative.items()}
    state_report(surrogate, replace(report, fidelities=figures, comparison=sentence))
