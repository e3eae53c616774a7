"""Smooth limits that keep a surrogate near the range of its training data. Inside them, they change nothing."""

import torch
from torch import Tensor

# Past its limit, a network's output may still grow by this share of it.
OUTPUT_SLACK = 0.25
# Past its limit, a gaussianized input may still grow by this many deviations.
INPUT_SLACK = 0.4
# The limit of an input that has none.
UNLIMITED = 1e30
# Limits on the output to choose from, in units of the largest output that the network was trained to give.
LADDER = (3.0, 2.0, 1.3)
# A limit is worth it if it moves the mean of the members by less than this times the disagreement that it removes.
SHIFT_WORTH = 3.0


def limit_norm(vectors: Tensor, limit: Tensor) -> Tensor:
    """`vectors`, (..., s), with those longer than `limit` shortened."""
    length = (vectors * vectors).sum(-1, keepdim=True).maximum(limit * limit).sqrt()
    slack = OUTPUT_SLACK * limit
    return vectors * (limit.addcmul(slack, torch.tanh((length - limit) / slack)) / length)


def limit_entries(z: Tensor, limits: Tensor) -> Tensor:
    """`z`, (n, d), with each entry held near the range from -`limits` to `limits`.

    On the faces of a gaussianized box z is infinite, though x has all but stopped changing long before.
    """
    inside = z.minimum(limits).maximum(-limits)
    return inside + INPUT_SLACK * torch.tanh((z - inside) / INPUT_SLACK)


def choose_limit(members: Tensor, loosest: Tensor, largest_target: Tensor) -> Tensor:
    """The limit that free prior draws speak for, from the unlimited outputs there of two `members`, (2, n, s).

    Members that agree beyond the data have learnt how to extrapolate, and a limit would only spoil that. Where they
    disagree about as much as they overshoot, the overshoot is noise.
    """
    reference = limit_norm(members, loosest).mean(0)

    def risk(limit: Tensor) -> float:
        limited = limit_norm(members, limit)
        return float((limited.mean(0) - reference).square().sum() + SHIFT_WORTH * disagreement(limited).sum())

    return min([loosest, *(loosest.minimum(factor * largest_target) for factor in LADDER)], key=risk)


def disagreement(members: Tensor) -> Tensor:
    """The mean squared distance, (n,), of `members`, (members, n, s), from their mean. For one member it is 0."""
    return (members - members.mean(0)).square().sum(2).mean(0)
