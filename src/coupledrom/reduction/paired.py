"""Bounds from two products a validation run, whose directions are known before the run is made.

One is along V, and one outside it, both with random signs. Neighbouring rows share their directions, since the lower
bound needs the product a_i . a_j of two samples' gradients. The pairs are independent, so their spread gives every
standard error.
"""

import torch
from torch import Tensor

from coupledrom._linalg import outside
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.residuals import Projection, Residual
from coupledrom.reduction.unseen_inputs import sketch_bins, sketch_terms

FEWEST_PAIRS = 3


def paired_directions(V: Tensor, pairs: int, seed: int) -> Tensor:
    """The directions of 2 `pairs` rows, (rows, 2, m), or (rows, 1, m) if nothing lies outside V."""
    (m, s), stream = V.shape, random_stream(seed, "paired directions")
    inside, anywhere = (standard_normal(stream, size, pairs, like=V).sign() for size in (s, m))
    return torch.stack([V @ inside, outside(V, anywhere)][: 1 + (s < m)]).permute(2, 0, 1).repeat_interleave(2, 0)


def paired_residuals(
    operator: JacobianOperator, U: Tensor, V: Tensor, directions: Tensor, gradients: Tensor
) -> tuple[Projection, Residual]:
    """The residuals on the rows of `operator`, from their whitened `gradients` along `paired_directions`."""
    inside, beyond = gradients[:, 0], gradients[:, 1:].sum(1)
    reduced = inside @ U

    def residual(lost: Tensor, seen: Tensor) -> Residual:
        squares = lost.square().sum(1)
        (sketch,) = operator.sums([(operator.rows, sketch_terms(operator.rows, seen[:, None]))], sketch_bins(operator))
        return Residual(squares, _replicates(lost), sketch, _shared_noise(squares))

    lost = residual(inside - reduced @ U.T, inside)
    along = directions[:, :1] @ V
    kept = _replicates(reduced), along, _shared_noise(reduced.square().sum(1))
    return Projection(reduced[:, None], lost.squares[:, None], lost, *kept), residual(beyond, beyond)


def _replicates(rows: Tensor) -> Tensor:
    """The mean product within a pair, and the same without each pair in turn."""
    products = (rows[::2] * rows[1::2]).sum(1)
    return torch.cat([products.mean()[None], (products.sum() - products) / (len(products) - 1)])


def _shared_noise(squares: Tensor) -> float:
    """What the variance of the mean of `squares` gains because each pair shares its direction."""
    by_pair = squares.unflatten(0, (-1, 2)).mean(1)
    return max(0.0, float(by_pair.var() / len(by_pair) - squares.var() / len(squares)))
