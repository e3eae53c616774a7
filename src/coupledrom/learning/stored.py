"""A study of stored runs, which spends none."""

import functools
import math
import operator
from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._results import Counts
from coupledrom._warnings import collected
from coupledrom.learning import messages
from coupledrom.learning.bases import find_bases, reduction_of
from coupledrom.learning.contest import TRIAL_STEPS, Contest
from coupledrom.learning.coordinates import Coordinates, best_coordinates
from coupledrom.learning.entries import KERNEL
from coupledrom.learning.options import Options
from coupledrom.learning.planning import Goals
from coupledrom.learning.study import FIRST_SLOPE, Round, Study
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.products import Products
from coupledrom.reduction.split import deal, held_out_rows
from coupledrom.sampling import Samples
from coupledrom.training.assessment import HeldOutErrors, assess
from coupledrom.training.cross_validation import ENOUGH_ROWS, FOLDS
from coupledrom.training.data import SurrogateData

FEWEST_RUNS, RUNS_FOR_SLOPE = 12, 100
HELD_SHARE, MOST_HELD = 0.2, 1000


def learn_from(given: Samples, options: Options) -> Study:
    """The best that the runs allow."""
    samples = given if given.problem is None else given.without_model()
    if (distinct := len(samples.first_occurrences.unique())) < FEWEST_RUNS:
        raise ValueError(f"learn needs at least {FEWEST_RUNS} distinct runs, but there are {distinct}.")
    options.require_variation(samples)
    held = held_out_rows(samples, min(HELD_SHARE, MOST_HELD / len(samples)), options.seed)
    coordinates = best_coordinates(options.coordinates(samples), samples, (~held).nonzero().flatten(), options.seed)
    contest = _contest(samples, held, coordinates, options)
    steps, data = options.steps_for(len(samples), 4 * bool(len(samples.derivative_rows))), contest.data
    with collected():
        trial_steps = min(TRIAL_STEPS, max(1, steps // 4))
        winner = contest.decide(options.network, trial_steps, steps, measure_probes=False).winner

        def errors_without(fold: Tensor) -> HeldOutErrors:
            other = _contest(samples, fold, coordinates, options)
            return HeldOutErrors.of(other.enter(winner.recipe, steps // 2 + 1).surrogate, other.data.held_out)

        if len(data.held_out) < ENOUGH_ROWS and not samples.aimed.any() and winner.surrogate.operator is None:
            rows = data.training_rows
            folds, none = deal(samples.first_occurrences[rows], FOLDS), torch.zeros_like(held)
            others = (errors_without(none.index_fill(0, rows[folds == fold], True)) for fold in range(FOLDS))
            assert winner.surrogate.report is not None
            assess(
                winner.surrogate, data, winner.surrogate.report.history, steps, functools.reduce(operator.add, others)
            )
        if winner.recipe == KERNEL:
            # A few hundred runs leave the lengths unsure, so they too are fitted to all of them.
            everything = coordinates.operator(samples, options.seed).on(torch.arange(len(samples)))
            contest = replace(contest, bases=replace(contest.bases, model=FittedModel.of(everything, contest.bases.U)))
        surrogate = contest.on_all_rows(winner, steps)

    report, reduction = surrogate.report, data.reduction
    assert report is not None and report.error_upper is not None
    sizes, model = (len(samples), 0, reduction.r, reduction.s), (winner.name, coordinates.transforms)
    slope = contest.bases.slope if distinct >= RUNS_FOR_SLOPE else max(contest.bases.slope, FIRST_SLOPE)
    record = Round(0.0, report.error, report.error_upper, *sizes, *model, "values", slope)
    goals = Goals(options.tol, 0.0)
    met = goals.is_met([record])
    message = messages.outcome("tol" if met else "stored", [record], goals, 0.0, None)
    messages.advise(surrogate, message, Counts())
    study = Study(surrogate, reduction, given, 0.0, Counts(), met, "stored", message, (record,), options.tol)
    return replace(study, held_out=(data.held_out, winner.surrogate(data.held_out.x).detach()))


def _contest(samples: Samples, held: Tensor, coordinates: Coordinates, options: Options) -> Contest:
    whole = coordinates.operator(samples, options.seed)
    training = whole.on((~held).nonzero().flatten())
    bases = find_bases(coordinates, training, training.adjoints if len(training.rows) else None, math.inf)
    blocks = ((rows, block @ bases.U) for rows, block in whole.adjoints(bases.V))
    products = Products(whole.rows, whole.per_row(blocks, bases.V.shape[1], bases.U.shape[1]))
    reduction = reduction_of(samples, bases, held, products, options.seed)
    return Contest(
        SurrogateData(samples, reduction, seed=options.seed), bases, options.seed, {}, options.steps is not None
    )
