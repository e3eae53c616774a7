"""What the next round should buy, and when to stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from coupledrom._blocks import RESIDENT, block_size
from coupledrom.learning.study import SLOPES, Round, cost_for
from coupledrom.surrogate.advice import FEWEST_ROWS

LEAST_BUDGET = 40
FIRST_RUNS = 6
# The first round's cost for a tolerance, and its least cost for a budget.
FIRST_COST, LEAST_FIRST_COST = 120, 60
# Without a tolerance, the rounds end at these shares of the budget.
SHARES = (0.2, 0.5, 1.0)
# Towards a tolerance, the cost grows by between these factors a round, and aims this far below it, since the limit
# must meet it and not the estimate.
GROWTH, HEADROOM = (1.3, 3.0), 1.3
# The audit that may end a study takes this share of the cost, between these numbers of runs. Any other takes the least.
AUDIT_SHARE, AUDIT_RUNS = 0.06, (15, 100)
# If it fails, the audit for a tolerance is trained on, so it can be larger. It is never too small to tell.
TOL_AUDIT_SHARE = 0.15
VALIDATION_SHARE, VALIDATION_RUNS = 0.15, (8, 300)
AIMED_SHARE = 0.5
# The most by which the training steps are multiplied.
MOST_EFFORT = 4.0
# The share of the cost that may go to measuring the bounds, and the most pairs of runs for that.
BOUNDS_SHARE, MOST_PAIRS = 0.05, 32
# Products up to this price are taken from the start, for this many runs' worth at each run.
CHEAP, PROBE_SPENDING = 0.25, 1.0
# Dearer ones are not tried at above this many runs for each run.
DEAREST_PROBES = 10
# An error that falls by less than this factor while the cost grows by that one has stalled.
STALL_GAIN, STALL_GROWTH = 1.12, 3.5
# Without a budget, a tolerance is given up once it is forecast to cost this many times a study of at least that cost.
OUT_OF_REACH, PATIENCE = 100, 2000


@dataclass(frozen=True)
class Plan:
    """One round.

    Attributes:
        start: The place of its first plain run in the Sobol' sequence.
        plain: The runs to train on that are drawn from the prior.
        aimed: Those that go where the surrogate is least sure.
        validation: Those that choose the model.
        pairs: The pairs among those that also measure the bounds.
        audit: The runs of the audit.
        k: The probes of each run.
        cost: That of the study at its end.
        final: Whether its surrogate may be the last, and so gets the long training.
        last: Whether it ends the budget.
        effort: A factor on the training steps.
        hope: The error that the ranks must allow.
    """

    start: int
    plain: int
    aimed: int
    validation: int
    pairs: int
    audit: int
    k: int
    cost: float
    final: bool
    last: bool
    effort: float
    hope: float


@dataclass(frozen=True)
class Goals:
    """What the user asked for. `budget` is infinite if there is none."""

    tol: float | None
    budget: float

    def next_cost(self, rounds: Sequence[Round], cost: float) -> float:
        """What the study should have cost by the end of the next round."""
        if self.tol is None:
            wanted = [max(share * self.budget, LEAST_FIRST_COST) for share in SHARES]
            target = next((one for one in wanted if one > GROWTH[0] * cost), self.budget)
        elif not rounds:
            target = cost + FIRST_COST
        else:
            needed = cost_for(rounds, self.tol / HEADROOM) if rounds[-1].limit in ("values", "products") else 0
            # A round that would nearly do is stretched, since another would cost a further audit.
            target = max(GROWTH[0] * cost, needed if needed < 1.3 * GROWTH[1] * cost else GROWTH[1] * cost)
        return self.budget if GROWTH[0] * target + LEAST_BUDGET > self.budget else target

    def plan(
        self, rounds: Sequence[Round], previous: Plan | None, cost: float, k: int, prices: tuple[float, float]
    ) -> Plan:
        """The next round. `prices` are those of a run with k probes, and of the products for a run's bounds."""
        target, price = self.next_cost(rounds, cost), prices[0]
        last, hope, effort = target >= self.budget, 1.0, previous.effort if previous else 1.0
        if rounds:
            hope = rounds[-1].error * (rounds[-1].cost / max(target, 1)) ** max(rounds[-1].slope, 0.5)
            hope /= 3 if rounds[-1].limit == "ranks" else 1
            effort = min(2 * effort, MOST_EFFORT) if rounds[-1].limit == "training" and self.tol is not None else effort
        final = last or (self.tol is not None and bool(rounds) and hope < 2 * self.tol)
        share = AUDIT_SHARE if last else TOL_AUDIT_SHARE if final else 0.0
        least = AUDIT_RUNS[0] if self.tol is None else FEWEST_ROWS
        audit = round(min(max(least, share * target), AUDIT_RUNS[1], (target - cost) / 3))
        pairs = min(MOST_PAIRS, int(BOUNDS_SHARE * target / (2 * prices[1]))) if final and k else 0
        # An audit that is sure to be trained on has probes too.
        spending = target - cost - audit * (1 if final or self.tol is not None else price)
        runs = max(0, math.floor((spending - 2 * pairs * prices[1]) / price + 1e-9))
        validation = min(
            max(VALIDATION_RUNS[0], round(VALIDATION_SHARE * runs), 2 * pairs), VALIDATION_RUNS[1], runs // 2
        )
        aimed = round(AIMED_SHARE * (runs - validation)) if rounds else 0
        start = previous.start + previous.plain if previous else FIRST_RUNS
        plain, pairs = runs - validation - aimed, min(pairs, validation // 2)
        return Plan(start, plain, aimed, validation, pairs, audit, k, target, final, last, effort, hope)

    def is_met(self, rounds: Sequence[Round]) -> bool:
        """Whether the last audit shows that the tolerance is met. Each earlier near miss was a chance to be lucky."""
        if self.tol is None:
            return False
        last, misses = rounds[-1], sum(one.error < 1.2 * self.tol for one in rounds[:-1])
        return last.error_upper * (last.error_upper / max(last.error, 1e-300)) ** min(0.15 * misses, 0.6) <= self.tol

    def has_stalled(self, rounds: Sequence[Round]) -> bool:
        """Whether much more cost has gained next to nothing, or without a budget is not going to be enough."""
        gain, last = 1.0, rounds[-1]
        for earlier, later in zip(reversed(rounds[:-1]), reversed(rounds[1:]), strict=True):
            gain *= (later.cost / max(earlier.cost, 1)) ** later.slope
            if last.cost >= STALL_GROWTH * earlier.cost:
                if gain < STALL_GAIN and earlier.error < STALL_GAIN**2 * last.error and last.error < 0.9:
                    return True
                break
        unbounded = self.tol is not None and math.isinf(self.budget) and last.cost >= PATIENCE
        return unbounded and self.tol is not None and cost_for(rounds, self.tol) > OUT_OF_REACH * last.cost


def first_probes(product_cost: float, m: int) -> int:
    """The probes a run to begin with. Dear ones wait until the values have shown that they learn slowly."""
    return min(m, round(PROBE_SPENDING / max(product_cost, 0.01))) if product_cost <= CHEAP else 0


def worth_trying_probes(slope: float, d: int, outputs_needed: int) -> bool:
    """A VJP gives d numbers and a run one for each output that matters. Fast convergence is harder to beat."""
    return d >= (3 if slope < 1 else 10) * outputs_needed


def next_probes(k: int, gain: float, price: float, slope: float, m: int, product_cost: float) -> int:
    """The probes a run from now on.

    Args:
        k: Those so far.
        gain: The factor by which they lowered the error.
        price: The factor by which they raised the cost.
        slope: The power by which the error would have fallen if that had gone to values.
        m: The number of outputs.
        product_cost: The runs that one costs.
    """
    otherwise = price ** min(max(slope, 0.4), SLOPES[1])
    if gain < otherwise:
        return k // 4 if product_cost <= CHEAP else 0
    return min(m, 2 * k) if gain > otherwise**2 and 2 * k * product_cost <= PROBE_SPENDING else k


def probes_in_memory(k: int, runs: float, d: int) -> int:
    """k, or fewer if the probes of so many runs would not fit."""
    return block_size(runs * d, RESIDENT, most=k) if k else 0
