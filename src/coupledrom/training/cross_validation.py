"""Errors on every stored run, where the validation rows alone are too few and no fresh run can be had."""

import functools
import operator
from collections.abc import Callable

import torch

from coupledrom._warnings import ReliabilityWarning, ignoring
from coupledrom.reduction import reduce
from coupledrom.reduction.split import deal
from coupledrom.surrogate import Surrogate
from coupledrom.training.assessment import HeldOutErrors
from coupledrom.training.data import SurrogateData

# With at least this many validation rows, cross-validation is not worth five trainings.
ENOUGH_ROWS = 64
FOLDS = 4


def needs_cross_validation(data: SurrogateData) -> bool:
    """Whether these are stored runs, few of which validate, and enough of which train to fill the folds."""
    stored = data.samples.problem is None and data.reduction.was_made_from(data.samples)
    usable = len(data.training.jacobians) or len(data.training.features)
    return stored and len(data.held_out) < ENOUGH_ROWS and usable >= 2 * FOLDS


def errors_on_training_rows(data: SurrogateData, train: Callable[[SurrogateData], Surrogate]) -> HeldOutErrors:
    """Leave out each fold of the training rows in turn, and reduce and `train` again without it.

    The bases are found again too, since those of `data` have seen every training row.
    """
    samples, reduction, parts = data.samples, data.reduction, []
    rows, estimated = data.training_rows, reduction.bounds.estimated
    folds, logged = deal(samples.first_occurrences[rows], FOLDS), reduction.log_outputs
    for fold in folds.unique():
        held = torch.zeros(len(samples), dtype=torch.bool).index_fill_(0, rows[folds == fold], True)
        # Whatever these would warn of, the user's own reduction and surrogate have said already.
        with ignoring(category=ReliabilityWarning):
            bases = reduce(
                samples[~held],
                None if estimated else reduction.r,
                None if estimated else reduction.s,
                method=reduction.method,
                holdout=0,
                tol=reduction.tol if estimated else None,
                input_goal=reduction.input_goal,
                output_goal=reduction.output_goal,
                output_norm=reduction.norm,
                output_transform=None if logged is None else dict.fromkeys(logged.nonzero().flatten().tolist(), "log"),
                whiten=reduction.whitened,
            )
            fold_data = data.resplit(bases, held)
            parts.append(HeldOutErrors.of(train(fold_data), fold_data.held_out))
    return functools.reduce(operator.add, parts)
