"""Splitting the samples into those that choose the bases and those that measure them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._random import random_stream
from coupledrom._results import Estimate
from coupledrom.reduction.estimation import variance_of
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.residuals import variance_by_direction
from coupledrom.sampling import Samples
from coupledrom.sampling.repeats import first_places


@dataclass(frozen=True)
class Split:
    """The operator on all the rows, on the `training` rows, and on the `validation` rows, and Tr Cov G on all."""

    whole: JacobianOperator
    training: JacobianOperator
    validation: JacobianOperator
    variance: Estimate

    @staticmethod
    def of(whole: JacobianOperator, held: Tensor) -> "Split":
        """The split by the mask `held`. If that is empty, all the rows serve for both.

        Aimed runs never validate. They help to choose the bases where a model was fitted to them.
        """
        variance = variance_of(variance_by_direction(whole, whole.x.new_empty(whole.m, 0)).outside)
        if not (inside := held[whole.value_rows]).any():
            return Split(whole, whole, whole, variance)
        # A repeat is no further evidence, and would make the standard errors too small.
        validation = without_repeats(whole.value_rows[inside], whole.first_occurrences, whole.rows).sort().values
        training = (~held).nonzero().flatten() if whole.estimated else whole.value_rows[~inside]
        return Split(whole, whole.on(training), whole.on(validation), variance)

    @property
    def held_out(self) -> bool:
        """Whether the validation rows are others than the training rows."""
        return self.validation is not self.training


def held_out_rows(samples: Samples, share: float, seed: int) -> Tensor:
    """A mask of about `share` of the rows with derivatives, and as much of those without. Groups stay together."""
    first, stream = samples.first_in_group, random_stream(seed, "holdout")
    held, distinct = torch.zeros(len(samples), dtype=torch.bool), first == torch.arange(len(samples))
    distinct &= ~samples.aimed
    differentiated = held.index_fill(0, first[samples.derivative_rows], True)
    main = differentiated if differentiated.any() else distinct
    for kind in (main, distinct & ~main):
        rows = kind.nonzero().flatten()
        count = max(2 * (kind is main and share > 0), round(share * len(rows)))
        if kind is main and len(rows) < max(2, count + 1):
            what = (
                ("" if distinct.all() else "distinct ") + "samples" + " with derivatives" * bool(differentiated.any())
            )
            what = "runs that are not aimed" if samples.aimed.all() else what if samples.groups is None else "groups"
            raise ValueError(f"{len(rows)} {what} are too few for holdout={share:g}. Add samples, or lower it.")
        if count and samples.problem is None:
            rows = rows[torch.from_numpy(stream.permutation(len(rows)))]  # Stored runs may be sorted.
        elif count:
            # A block keeps Sobol' points balanced, and leaves each process an equal share.
            rows = rows.roll(int(stream.integers(len(rows))))
        held[rows[:count]] = True
    return held[first]


def without_repeats(rows: Tensor, first_occurrences: Tensor, derivative_rows: Tensor) -> Tensor:
    """One of the `rows` for each distinct input, one with derivatives if there is any. Those come first."""
    differentiated = torch.isin(rows, derivative_rows)
    rows = torch.cat([rows[differentiated], rows[~differentiated]])
    return rows[first_places(first_occurrences[rows]) == torch.arange(len(rows))]


def deal(first_in_group: Tensor, folds: int) -> Tensor:
    """The fold of each of some rows. Their groups are dealt out in turn."""
    return first_places(first_in_group).unique(return_inverse=True)[1] % folds
