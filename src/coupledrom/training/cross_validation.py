"""Errors on every stored run, where the validation rows alone are too few and no fresh run can be had."""

import functools
import operator
from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._warnings import collected
from coupledrom.reduction.driver import Request, find_reduction
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.split import deal
from coupledrom.surrogate.advice import state_report
from coupledrom.surrogate.families.assembly import bases_in
from coupledrom.surrogate.families.kernel import ValueKernel
from coupledrom.training.assessment import HeldOutErrors, assess
from coupledrom.training.data import SurrogateData
from coupledrom.training.trainings import Fitted, Trainings

# With at least this many validation rows, or groups of them, cross-validation is not worth five trainings.
ENOUGH_ROWS = 64
FOLDS = 4


def cross_validate(trainings: Trainings, data: SurrogateData, fitted: Fitted, steps: int) -> None:
    """Where it is needed and quick, base the report of `fitted` on all the rows.

    Each fold of the training rows is left out in turn, and a like model gets `steps` without it. The bases are found
    again too, since those of `data` have seen every training row.
    """
    samples, reduction, report, rows = data.samples, data.reduction, fitted.report, data.training_rows
    rows = rows[~samples.aimed[rows] & (~fitted.start.has_seen(samples[rows]) if fitted.start else True)]
    stored = samples.problem is None and reduction.was_made_from(samples) and fitted.family.is_low_rank
    usable = min(len(rows), len(data.training.jacobians) or len(rows))
    if not stored or len(data.held_out.first_in_group.unique()) >= ENOUGH_ROWS or usable < 2 * FOLDS:
        return
    folds, parts = deal(samples.first_in_group[rows], FOLDS), []
    for fold in folds.unique():
        if trainings.seconds_left() < fitted.seconds:
            return
        held = torch.zeros(len(samples), dtype=torch.bool).index_fill_(0, rows[folds == fold], True)
        # Whatever these would warn of, the user's own reduction and surrogate have said already.
        with collected():
            part = _without(data, held, fitted)
            like = trainings.fit(fitted.family, part, steps, fitted.start)
            parts.append(HeldOutErrors.of(like.surrogate, part.held_out))
    assess(fitted.surrogate, data, report.history, fitted.steps, functools.reduce(operator.add, parts))
    report = replace(fitted.report, reduced_error=report.reduced_error, comparison=report.comparison)
    state_report(fitted.surrogate, report)


def _without(data: SurrogateData, held: Tensor, fitted: Fitted) -> SurrogateData:
    samples, reduction = data.samples, data.reduction
    whole, model = reduction.operator(samples, data.seed), None
    if reduction.strategy == "fitted" or reduction.bounds.estimated:
        model = FittedModel.of(whole.on((~held).nonzero().flatten()), quick=not fitted.family.is_solved, goal_only=True)
    including = bases_in(fitted.start, whole) if fitted.start else None
    request = Request(reduction.r, reduction.s, reduction.method, None, reduction.log_outputs, reduction.whitened)
    other = data.resplit(find_reduction(samples, whole, held, replace(request, including=including), model), held)
    if model is not None and ValueKernel.name in data.tuning:
        other.tuning[ValueKernel.name] = model
    return other
