"""A study of stored runs, which is one round that spends none."""

import contextlib
import copy
from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._pace import pace
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.learning import messages
from coupledrom.learning.all_runs import AllRuns, as_draws
from coupledrom.learning.log import StudyLog
from coupledrom.learning.modelling import (
    Underway,
    closing_metrics,
    find_bases,
    record_of,
    selection_on,
    state_what_each_gave,
)
from coupledrom.learning.options import Options
from coupledrom.learning.planning import AUDITED_BUDGET, HEADROOM, VALIDATION_RUNS, Goals
from coupledrom.learning.runs import rows_of
from coupledrom.learning.study import FIRST_SLOPE, Study
from coupledrom.reduction.split import held_out_rows
from coupledrom.sampling import Samples
from coupledrom.sampling.findings import markers_in
from coupledrom.surrogate.advice import FEWEST_ROWS
from coupledrom.surrogate.families.data import VALIDATION_SHARE
from coupledrom.training.cross_validation import cross_validate
from coupledrom.training.selection import Effort
from coupledrom.training.trainings import Trainings

# Alone, and beside a cheap model.
FEWEST_RUNS = (10, 3)


def learn_from(given: Samples, options: Options, trainings: Trainings, log: StudyLog, budget: float | None) -> Study:
    """The best that the runs allow. The `budget` is for a cheap model."""
    samples = given.held if given.problem is None else given.without_model()
    distinct, low = len(samples.first_occurrences.unique()), options.low_fidelity
    # So few runs cannot spare any for the bounds, and beside a cheap model those are not theirs to measure.
    most = AUDITED_BUDGET if low else FEWEST_ROWS * (options.start is None and len(samples.derivative_rows) == 0)
    is_few = len(samples.first_in_group.unique()) == samples.total < most
    if distinct < (fewest := FEWEST_RUNS[is_few and low is not None]):
        raise ValueError(f"learn needs at least {fewest} distinct runs, but there are {distinct}.")
    options.require_outputs_fit(samples)
    if low is not None:
        options.grow_cheap_study(low.runs_within(budget), trainings)
        if samples.prior.is_fitted and low.prior.shape == samples.prior.shape:
            # The cheap runs show the prior far better than the dear ones do.
            samples = copy.copy(samples)
            samples.prior = low.prior
    work, effort = Underway(), Effort(options.steps, enough=(options.tol or 0.0) / HEADROOM**2)
    winner = surrogate = None
    with contextlib.suppress(KeyboardInterrupt):
        if is_few:
            winner = AllRuns(as_draws(samples), options, trainings, True).fit(effort, None, log, 0.0, work)
            surrogate = winner.surrogate
        else:
            work.bases = find_bases(samples, _held(samples, options), options)
            log.describe(work.bases.reduction, 0.0)
            work.selection = selection_on(samples, work.bases, options, trainings)
            if len(work.selection.data.held_out) < VALIDATION_RUNS[0]:
                work.selection.wary_of_luck()
            winner = work.selection.run(effort)
            cross_validate(trainings, work.selection.data, winner, winner.steps // 2 + 1)
            surrogate = work.selection.on_all_rows(winner)
    if (bases := work.bases) is None or (selection := work.selection) is None or not selection.standings:
        raise KeyboardInterrupt
    stopped = "interrupted" if surrogate is None else "time" if selection.short_of_time or pace().was_cut else "stored"
    winner, held = winner or selection.conclude(), selection.data.held_out
    if work.predicted is None:
        shown = held, winner.surrogate.values(held.x).detach()
    else:
        shown = samples[rows_of(work.predicted["x"], samples)], work.predicted["y"]
    surrogate = (surrogate or winner.surrogate).for_evaluation(samples.x.device)
    state_what_each_gave(replace(winner, surrogate=surrogate), bases, selection, options)

    # A few dozen runs cannot show that the error has stopped falling.
    slope = max(bases.model.mixture.slope, FIRST_SLOPE) if distinct < 100 else bases.model.mixture.slope
    # The kernel model measures its slope within the groups, and only new groups would lower the error.
    slope = slope if samples.groups is None else FIRST_SLOPE
    record, goals = record_of(winner, bases, selection, 0.0, 0, slope), Goals(options.tol, 0.0)
    met = goals.is_met([record])
    message = markers_in(samples) or messages.outcome("tol" if met else stopped, [record], goals, 0.0, None)
    messages.advise(surrogate, message, Counts())
    log.add(closing_metrics(winner, bases.reduction))
    study = Study(
        surrogate,
        bases.reduction,
        given,
        low.cost if low else 0.0,
        Counts(),
        met,
        stopped,
        message,
        (record,),
        options.tol,
    )
    return replace(study, warnings=tuple(bases.notes), held_out=shown)


def _held(samples: Samples, options: Options) -> Tensor:
    """A mask of the rows to validate on. They must be new to the surrogate that the study starts from."""
    unseen = torch.ones(len(samples), dtype=torch.bool) if options.start is None else ~options.start.has_seen(samples)
    if (count := int((unseen & ~samples.aimed).sum())) <= FEWEST_RUNS[0] / 2:
        if options.start is not None:
            warn(f"start has seen all but {count} of these runs, so the stated error is too low. Audit the result.")
        unseen[:] = True
    share = min(VALIDATION_SHARE * len(samples), 1000) / int(unseen.sum())
    held = held_out_rows(samples if unseen.all() else samples[unseen], min(share, 0.5), options.seed)
    return torch.zeros_like(unseen).masked_scatter_(unseen, held)
