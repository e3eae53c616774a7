"""The share of the response J U to an input goal that an output basis loses, E||(I - V V^T) J U||^2 / E||J U||^2.

Most of the loss can lie in a few samples at the edge of the prior, which the validation rows easily miss. So the
training rows are asked too, by cross-validation where V was fitted to them. The larger answer stands, with an
allowance for its noise.
"""

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._linalg import sums_after
from coupledrom._random import row_probes
from coupledrom.reduction.candidates import Candidate
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.split import Split, deal

FOLDS = 8
PROBES = 16


def goal_responses(split: Split, max_memory: int) -> tuple[Tensor, Tensor]:
    """(J U)^T, (rows, r, m), on the validation and on the training rows, for as many of each as fit in memory."""
    U = split.whole.fixed_U
    assert U is not None
    most = block_size(U.shape[1] * split.whole.m, max_memory / 32, least=2)
    parts = [part.with_derivatives_on(part.rows[:most]) for part in (split.validation, split.training)]
    validation, training = (part.per_row(part.tangents(U), U.shape[1], part.m) for part in parts)
    return validation, training


def share_lost(split: Split, candidate: Candidate, responses: tuple[Tensor, Tensor] | None) -> Tensor:
    """The share lost by the first 1, 2, ... s columns of V. Without `responses`, it comes from random VJPs."""
    V = candidate.pair.V
    if responses is None:
        assert candidate.projection is not None
        along = candidate.projection.reduced.square().sum(2)
        return _upper_limit(torch.cat([along, _probed_outside(split.validation, candidate)[:, None]], 1))
    validation, training = responses
    held_out = _energies(validation, V)
    if candidate.pair.method != "coupled" or len(training) < FOLDS or not split.held_out:
        return _upper_limit(held_out).maximum(_upper_limit(_energies(training, V)))
    pooled, fold = [held_out], deal(split.whole.first_in_group[split.training.rows[: len(training)]], FOLDS)
    for index in range(FOLDS):
        others = training[fold != index].flatten(0, 1)
        axes = split.whole.solver.principal_axes(lambda: [others], (len(others), len(V)), V.shape[1])  # noqa: B023
        pooled.append(_energies(training[fold == index], axes))
    return _upper_limit(held_out).maximum(_upper_limit(torch.cat(pooled)))


def _energies(responses: Tensor, V: Tensor) -> Tensor:
    """Each sample's energy along each column of V, and then outside V, (n, s + 1)."""
    along = responses @ V
    return torch.cat([along.square().sum(1), (responses - along @ V.T).square().sum((1, 2))[:, None]], 1)


def _upper_limit(energies: Tensor) -> Tensor:
    """The share that lies after each of the first s entries of `energies`, plus two standard errors."""
    lost, total = sums_after(energies.T)[:-1], energies.sum(1)
    share = lost.sum(1) / total.sum().clamp(min=1e-300)
    stderr = (lost - share[:, None] * total).norm(dim=1) / total.sum().clamp(min=1e-300)
    return share + 2 * stderr


def _probed_outside(operator: JacobianOperator, candidate: Candidate) -> Tensor:
    U, V = candidate.pair.U, candidate.pair.V

    def probes(rows: Tensor) -> Tensor:
        draws = row_probes(operator.seed, "goal", rows, PROBES, operator.m, like=V)
        return draws - (draws @ V) @ V.T

    blocks = operator.adjoints_by_row(probes, PROBES)
    return operator.per_row((rows, (block @ U).square().sum((1, 2))) for rows, block in blocks)
