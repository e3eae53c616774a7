"""Choosing among the methods of `method="auto"`, by cross-validation on the training rows.

The held-out rows play no part. If they chose the winner, its bound on them would be too low.
"""

import torch
from torch import Tensor

from coupledrom.reduction import baselines
from coupledrom.reduction.alternation import Pair, sharp_output_basis
from coupledrom.reduction.core import Core
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.plan import Plan
from coupledrom.reduction.residuals import input_residual_squares, variance_by_direction
from coupledrom.reduction.search import Held, core_around, free_core
from coupledrom.reduction.split import deal

FOLDS = 4
# Further folds are left out once this many rows have compared the methods.
ENOUGH_ROWS = 200


def best_pair(held: Held, plan: Plan, pairs: list[Pair]) -> Pair:
    """The one of `pairs` with the lowest cross-validated sharp bound, or without derivatives the best linear fit."""
    operator = held.operator
    with_values, with_derivatives = (
        len(operator.first_in_group[rows].unique()) for rows in (operator.value_rows, operator.rows)
    )
    if len(pairs) == 1 or with_values < 2 * FOLDS or 0 < with_derivatives < FOLDS:
        return pairs[-1]
    # Each fold of a streamed core costs a sweep of model calls, so it gets only one.
    splits = _folds(operator)[: 1 if plan.strategy == "streaming" else None]
    if len(operator.rows) == 0:
        errors = [sum(_linear_error(operator, pair, *split) for split in splits) for pair in pairs]
        # Complete bases tie, and rounding must not choose between them.
        return [pair for pair, error in zip(pairs, errors, strict=True) if not error > (1 + 1e-9) * min(errors)][-1]

    def score(pair: Pair) -> float:
        core = _core_for(held, plan, pair)
        return sum(_sharp_bound(core.on(test), *_refit(core.on(train), pair)) for train, test in splits)

    # The last pair is scored first, since its search left the core that is held.
    return min(reversed(pairs), key=score)


def _folds(operator: JacobianOperator) -> list[tuple[Tensor, Tensor]]:
    """The training and test rows of each fold. Rows with derivatives are dealt out first, so that each has some."""
    rows = torch.cat([operator.rows, operator.value_rows[~torch.isin(operator.value_rows, operator.rows)]])
    fold = deal(operator.first_in_group[rows], FOLDS)
    count = min(FOLDS, -(-ENOUGH_ROWS * FOLDS // (len(operator.rows) or len(rows))))
    return [(rows[fold != index].sort().values, rows[fold == index].sort().values) for index in range(count)]


def _core_for(held: Held, plan: Plan, pair: Pair) -> Core:
    if plan.strategy != "streaming":
        return core_around(held, plan, pair.V)
    if pair.method == "coupled":
        return free_core(held, plan)
    return core_around(held, plan, baselines.output_pca(held.operator, oversampled(plan.s)))


def _refit(core: Core, pair: Pair) -> tuple[Tensor, Tensor]:
    """One sweep from `pair` on the rows of `core`, after which the bases owe little to any other rows."""
    r, s = pair.U.shape[1], pair.V.shape[1]
    if pair.method == "sharp":
        V = sharp_output_basis(core, pair.U, s, core.covariance())
    else:
        V = core.output_eigen(pair.U, s, pair.outputs.vectors if pair.outputs else pair.V, 1).vectors[:, :s]
    return core.input_eigen(V, r, pair.inputs.vectors if pair.inputs else pair.U, 1).vectors[:, :r], V


def _sharp_bound(core: Core, U: Tensor, V: Tensor) -> float:
    input_residual = core.operator.prior.poincare * input_residual_squares(core, U, V).mean()
    return float(input_residual + variance_by_direction(core.operator, V).outside.mean())


def _linear_error(operator: JacobianOperator, pair: Pair, train: Tensor, test: Tensor) -> float:
    training, r, s = operator.on(train), pair.U.shape[1], pair.V.shape[1]
    if pair.method == "cca":
        U, V = baselines.cca(training, r, s)
    else:
        U, V = baselines.input_pca(training, r), baselines.output_pca(training, s)
    U, V = U if operator.fixed_U is None else pair.U, V if operator.fixed_V is None else pair.V
    return baselines.linear_fit_error(training, operator.on(test), U, V)
