"""A study of stored runs, which is one round that spends none."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._pace import pace
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.learning import messages
from coupledrom.learning.log import StudyLog
from coupledrom.learning.modelling import closing_metrics, find_bases, record_of, selection_on
from coupledrom.learning.options import Options
from coupledrom.learning.planning import HEADROOM, Goals
from coupledrom.learning.study import FIRST_SLOPE, Study
from coupledrom.reduction.split import held_out_rows
from coupledrom.sampling import Samples
from coupledrom.sampling.findings import markers_in
from coupledrom.surrogate.families.data import VALIDATION_SHARE
from coupledrom.training.cross_validation import cross_validate
from coupledrom.training.selection import Effort
from coupledrom.training.trainings import Trainings

FEWEST_RUNS = 10


def learn_from(given: Samples, options: Options, trainings: Trainings, log: StudyLog) -> Study:
    """The best that the runs allow."""
    samples = given.held if given.problem is None else given.without_model()
    if (distinct := len(samples.first_occurrences.unique())) < FEWEST_RUNS:
        raise ValueError(f"learn needs at least {FEWEST_RUNS} distinct runs, but there are {distinct}.")
    options.require_outputs_fit(samples)
    bases = find_bases(samples, _held(samples, options), options)
    log.describe(bases.reduction, 0.0)
    selection, stopped = selection_on(samples, bases, options, trainings), "interrupted"
    winner = surrogate = None
    with contextlib.suppress(KeyboardInterrupt):
        winner = selection.run(Effort(options.steps, enough=(options.tol or 0.0) / HEADROOM**2))
        cross_validate(trainings, selection.data, winner, winner.steps // 2 + 1)
        surrogate = selection.on_all_rows(winner)
        stopped = "time" if selection.short_of_time or pace().was_cut else "stored"
    if not selection.standings:
        raise KeyboardInterrupt
    winner, held = winner or selection.conclude(), selection.data.held_out
    surrogate = (surrogate or winner.surrogate).for_evaluation(samples.x.device)

    # A few dozen runs cannot show that the error has stopped falling.
    slope = max(bases.model.mixture.slope, FIRST_SLOPE) if distinct < 100 else bases.model.mixture.slope
    # The kernel model measures its slope within the groups, and only new groups would lower the error.
    slope = slope if samples.groups is None else FIRST_SLOPE
    record, goals = record_of(winner, bases, selection, 0.0, 0, slope), Goals(options.tol, 0.0)
    met = goals.is_met([record])
    message = markers_in(samples) or messages.outcome("tol" if met else stopped, [record], goals, 0.0, None)
    messages.advise(surrogate, message, Counts())
    log.add(closing_metrics(winner, bases.reduction))
    study = Study(surrogate, bases.reduction, given, 0.0, Counts(), met, stopped, message, (record,), options.tol)
    return replace(study, warnings=tuple(bases.notes), held_out=(held, winner.surrogate.values(held.x).detach()))


def _held(samples: Samples, options: Options) -> Tensor:
    """A mask of the rows to validate on. They must be new to the surrogate that the study starts from."""
    unseen = torch.ones(len(samples), dtype=torch.bool) if options.start is None else ~options.start.has_seen(samples)
    if (count := int((unseen & ~samples.aimed).sum())) < FEWEST_RUNS / 2:
        if options.start is not None:
            warn(f"start has seen all but {count} of these runs, so the stated error is too low. Audit the result.")
        unseen[:] = True
    share = min(VALIDATION_SHARE * len(samples), 1000) / int(unseen.sum())
    held = held_out_rows(samples if unseen.all() else samples[unseen], min(share, 0.5), options.seed)
    return torch.zeros_like(unseen).masked_scatter_(unseen, held)
