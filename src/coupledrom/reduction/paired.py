"""Bounds from two products a run, at a few fresh runs.

One is along V, and one outside it, both with random signs. Neighbouring rows share their directions, since the lower
bound needs the product a_i . a_j of two samples' gradients. The pairs are independent, so their spread gives every
standard error.
"""

from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._linalg import outside
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.estimation import Measurements, TrainingTerms, estimate_bounds
from coupledrom.reduction.residuals import Projection, Residual, variance_by_direction
from coupledrom.reduction.result import Reduction
from coupledrom.reduction.split import Split
from coupledrom.reduction.unseen_inputs import sketch_bins, sketch_terms
from coupledrom.sampling import Samples

FEWEST_PAIRS = 2


def paired_directions(V: Tensor, pairs: int, seed: int) -> Tensor:
    """The directions of 2 `pairs` rows, (rows, 2, m), or (rows, 1, m) if nothing lies outside V."""
    (m, s), stream = V.shape, random_stream(seed, "paired directions")
    inside, anywhere = (standard_normal(stream, pairs, size, like=V).sign().T for size in (s, m))
    return torch.stack([V @ inside, outside(V, anywhere)][: 1 + (s < m)]).permute(2, 0, 1).repeat_interleave(2, 0)


def with_paired_bounds(reduction: Reduction, samples: Samples, rows: Tensor) -> Reduction:
    """`reduction`, with the bounds that the probes of `rows` measure, if enough of their pairs are whole.

    `samples` begin with those of `reduction`, and `rows` are later ones, whose probes are along `paired_directions`.
    """
    whole, U, V = reduction.operator(samples), reduction.U, reduction.euclidean_V
    parts = [part for part in whole.probes(rows) if part.directions.shape[1] == 1 + (reduction.s < len(V))]
    if not parts:
        return reduction
    rows, directions, gradients = map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True))
    sizes = directions[:, 0].norm(dim=1)
    # A run may have failed, or have been made for other bases before a resume.
    sound = (directions[:, 0] @ V).norm(dim=1) > (1 - 1e-6) * sizes
    firsts = list[int]()
    for place in (sound[:-1] & (directions[:, 0].diff(dim=0).norm(dim=1) < 1e-6 * sizes[1:])).nonzero().flatten():
        firsts += [int(place)] * (not firsts or place > firsts[-1] + 1)
    if len(firsts) < FEWEST_PAIRS:
        return reduction
    places = (torch.tensor(firsts)[:, None] + torch.arange(2)).flatten()
    rows, inside, beyond = rows[places], gradients[places, 0], gradients[places, 1:].sum(1)

    held = torch.zeros(len(samples), dtype=torch.bool).index_fill_(0, torch.cat([reduction.holdout.cpu(), rows]), True)
    split, reduced = Split.of(whole, held), inside @ U
    operator = split.validation.with_derivatives_on(rows)

    def residual(lost: Tensor, seen: Tensor) -> Residual:
        squares = lost.square().sum(1)
        (sketch,) = operator.sums([(rows, sketch_terms(rows, seen[:, None]))], sketch_bins(operator))
        return Residual(squares, _replicates(lost), sketch, _shared_noise(squares))

    lost = residual(inside - reduced @ U.T, inside)
    kept = _replicates(reduced), directions[places, :1] @ V, _shared_noise(reduced.square().sum(1))
    projection = Projection(reduced[:, None], lost.squares[:, None], lost, *kept)
    values, seen = variance_by_direction(operator, V), variance_by_direction(split.training, V).outside
    training = TrainingTerms(seen, seen[:0], seen[:0])
    measured = Measurements(operator, split.variance, values, projection, residual(beyond, beyond), training)
    bounds = estimate_bounds(measured)
    # The table keeps its shape, and moves to the measured bound at the full ranks.
    table = (reduction.rank_bounds + bounds.sharp - reduction.rank_bounds[-1, -1]).clamp(min=bounds.sharp)
    return replace(reduction, bounds=replace(bounds, scale=reduction.bounds.scale), rank_bounds=table)


def _replicates(rows: Tensor) -> Tensor:
    """The mean product within a pair, and the same without each pair in turn."""
    products = (rows[::2] * rows[1::2]).sum(1)
    return torch.cat([products.mean()[None], (products.sum() - products) / (len(products) - 1)])


def _shared_noise(squares: Tensor) -> float:
    """What the variance of the mean of `squares` gains because each pair shares its direction."""
    by_pair = squares.unflatten(0, (-1, 2)).mean(1)
    return max(0.0, float(by_pair.var() / len(by_pair) - squares.var() / len(squares)))
