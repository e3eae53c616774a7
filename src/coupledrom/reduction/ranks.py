"""The smallest ranks that meet a tolerance on the validation rows.

The ranks double until it is met. The bases are ordered, so one measurement then gives the loss at every smaller pair
of ranks, and the search is repeated only at the smallest pair that is good enough.

Without a goal, the loss is the sharp bound over the variance. A goal leaves out most of G on purpose, so its loss is

    for an output goal:  C E||V^T J (I - U U^T)||^2 / Tr Cov V^T G
    for an input goal:   E||(I - V V^T) J U||^2 / E||J U||^2
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._warnings import warn
from coupledrom.reduction.alternation import Pair
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.candidates import Candidate, bounds_of, find_candidate, measure
from coupledrom.reduction.goal_response import goal_responses, share_lost
from coupledrom.reduction.plan import Settings
from coupledrom.reduction.residuals import variance_by_direction
from coupledrom.reduction.search import Held
from coupledrom.reduction.split import Split

FIRST_RANK = 8
# A doubling that leaves this share of the loss has stalled.
STALLED = 0.8
LARGEST_RANK = 512
# The first and the largest rank for a tolerance that is only an aim.
AIMED_RANKS = (32, 256)
# Multiples of the least s that the output part allows.
NARROWER = (1.0, 1.15, 1.4)
# With fewer validation rows, a region that holds a tenth of the prior is missed by all of them too often.
FEWEST_ROWS = 10


@dataclass(frozen=True)
class _Losses:
    """The squared relative loss of `candidate` at every smaller pair of ranks: from `inputs`, (r, s), and `outputs`."""

    candidate: Candidate
    inputs: Tensor
    outputs: Tensor

    @property
    def table(self) -> Tensor:
        return self.inputs + self.outputs

    @property
    def total(self) -> float:
        return float(self.table[-1, -1])


def meet_tolerance(
    split: Split, held: Held, settings: Settings, tol: float, r: int | None, s: int | None, strict: bool
) -> tuple[Candidate, Bounds]:
    """Choose whichever of r and s is None. Unless `strict`, the ranks are lower, and `tol` is only an aim."""
    operator, target = split.whole, tol**2
    largest, start = (LARGEST_RANK, FIRST_RANK) if strict else (AIMED_RANKS[1], AIMED_RANKS[0])
    sizes = operator.largest_r, operator.m if strict else min(operator.m, len(split.training.value_rows))
    limits = [
        rank or block_size(4 * size, settings.max_memory / 8, least=min(size, 2 * FIRST_RANK), most=min(size, largest))
        for rank, size in zip((r, s), sizes, strict=True)
    ]
    ranks = [rank or min(start, limit) for rank, limit in zip((r, s), limits, strict=True)]
    first, responses = find_candidate(split, held, settings, *ranks), None
    if operator.input_goal is not None and (operator.has_jvp or first.plan.strategy == "dense"):
        responses = goal_responses(split, settings.max_memory)

    def attempt(r: int, s: int, methods: tuple[str, ...] = settings.methods) -> _Losses:
        return _losses(split, find_candidate(split, held, replace(settings, methods=methods), r, s), responses)

    widest, previous = _losses(split, first, responses), math.inf
    while True:
        if widest.candidate.plan.strategy == "probes" and widest.total <= target and s is None:
            widest = _with_narrower_bases(split, held, widest, target)
        enough = widest.table <= target
        enough[: (r or 1) - 1] = enough[:, : (s or 1) - 1] = False
        if enough.any():
            fewest = _smallest(enough, widest.table, target)
            smallest = widest if list(fewest) == ranks else attempt(*fewest, (widest.candidate.pair.method,))
            if smallest.total > target:
                smallest = _losses(split, _truncated(split, held, widest.candidate, *fewest), responses)
            if not strict:
                return smallest.candidate, bounds_of(split, held, smallest.candidate)
            if smallest.total > (1 + 1e-9) * target and smallest.total > tol**2:
                # Other probes disagree, so these ranks met the target only by chance.
                target = 0.95 * float(widest.table[fewest[0] - 1, fewest[1] - 1])
                continue
            bounds = bounds_of(split, held, smallest.candidate)
            has_goal = operator.input_goal is not None or operator.output_goal is not None
            if has_goal or bounds.sharp <= max(tol**2 * bounds.variance, bounds.raw_sharp or 0.0):
                _warn_if_unsure(split, smallest.total, tol)
                return smallest.candidate, bounds
            # A more precise lower bound lies above the tolerance, so this pair met it only by chance.
            excess = bounds.sharp / (tol**2 * bounds.variance)
            target = 0.99 * float(widest.table[fewest[0] - 1, fewest[1] - 1]) / excess
        elif growing := _sides_to_grow(widest, ranks, limits, target, widest.total > STALLED * previous):
            ranks = [min(2 * rank, limits[side]) if side in growing else rank for side, rank in enumerate(ranks)]
            widest, previous = attempt(ranks[0], ranks[1]), widest.total
        elif not strict:
            # Ranks that gain little beside what even the widest bases lose are not worth having.
            target += widest.total / STALLED
        else:
            needs_jvp = operator.input_goal is not None and responses is None
            remedy = "Give the model a tangent" if needs_jvp else "Add samples, leave both ranks free"
            warn(
                f"tol={tol:g} was not reached: at r={ranks[0]} and s={ranks[1]}, the bases may lose "
                f"{math.sqrt(widest.total):.3g}. {remedy}, or raise max_memory or tol."
            )
            return widest.candidate, bounds_of(split, held, widest.candidate)


def _sides_to_grow(losses: _Losses, ranks: list[int], limits: list[int], target: float, stalled: bool) -> list[int]:
    """The sides, 0 for the inputs and 1 for the outputs, whose rank can rise and is worth raising."""
    parts = float(losses.inputs[-1, -1]), float(losses.outputs[-1])
    free = [side for side in (0, 1) if ranks[side] < limits[side]]
    reachable = all(parts[side] < target for side in (0, 1) if side not in free)
    large = [side for side in free if parts[side] > target / 2]
    # The sharp V leaves out outputs whose inputs are not in U, so a large output part can also call for a higher r.
    return free if (large and stalled) or (not large and reachable) else large


def _smallest(enough: Tensor, losses: Tensor, target: float) -> tuple[int, int]:
    """The pair of ranks with the least sum among those that are `enough`."""
    places = enough.nonzero()
    # The loss, scaled below 1, breaks ties between pairs of one size.
    r, s = (places[(places.sum(1) + losses[enough] / (2 * target + 1e-300)).argmin()] + 1).tolist()
    return r, s


def _truncated(split: Split, held: Held, wide: Candidate, r: int, s: int) -> Candidate:
    """The first r and s columns of the bases of `wide`."""
    pair = Pair(wide.pair.method, wide.pair.U[:, :r], wide.pair.V[:, :s], converged=wide.pair.converged)
    return measure(split, held, replace(wide.plan, r=r, s=s), pair)


def _with_narrower_bases(split: Split, held: Held, losses: _Losses, target: float) -> _Losses:
    """Probes give the input part for the whole of V alone, so it is measured again at a few promising values of s."""
    (r, s), fewest = losses.inputs.shape, int((losses.outputs > target).sum()) + 1
    if split.whole.input_goal is not None:
        return losses
    inputs = losses.inputs.clone()
    for width in sorted({math.ceil(fewest * factor) for factor in NARROWER} & set(range(s)), reverse=True):
        inputs[:, :width] = _losses(split, _truncated(split, held, losses.candidate, r, width), None).inputs
    return replace(losses, inputs=inputs)


def _losses(split: Split, candidate: Candidate, responses: tuple[Tensor, Tensor] | None) -> _Losses:
    inputs, outputs = candidate.input_table, candidate.output_table
    if split.whole.output_goal is not None:
        variance = variance_by_direction(split.whole, candidate.pair.V).along.mean(0).sum()
        return _Losses(candidate, inputs / variance, torch.zeros_like(outputs))
    if split.whole.input_goal is not None:
        return _Losses(candidate, torch.zeros_like(inputs), share_lost(split, candidate, responses))
    return _Losses(candidate, inputs / split.variance.value, outputs / split.variance.value)


def _warn_if_unsure(split: Split, loss: float, tol: float) -> None:
    n = len(split.validation.rows)
    if not split.held_out:
        warn(f"With holdout=0, tol={tol:g} was judged on the samples that chose the bases, so they may lose more.")
    elif n < FEWEST_ROWS and loss > 1e-20:
        warn(
            f"Only {n} held-out samples show that tol={tol:g} is met, so the bases may lose much more. Hold out at "
            f"least {FEWEST_ROWS} with derivatives."
        )
