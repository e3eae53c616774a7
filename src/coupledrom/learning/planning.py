"""What the next round should buy, and when to stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from coupledrom.learning.study import SLOPES, Round, cost_for
from coupledrom.reduction.paired import FEWEST_PAIRS
from coupledrom.surrogate.advice import FEWEST_ROWS

# A budget below the second number cannot spare runs for an audit, so its study is sequential.
LEAST_BUDGET, AUDITED_BUDGET = 10, 100
# A sequential study spreads this share of its budget evenly. Each later round adds the second share of the runs so far.
FIRST_SHARE, NEXT_SHARE = 1 / 4, 1 / 3
# The most runs of a round that are picked one by one.
MOST_PICKED = 256
# The least cost of an audited round, the runs before the first one, and the cost of that.
LEAST_ROUND, FIRST_RUNS, FIRST_COST = 40, 6, 60
# Without a tolerance, the rounds end at these shares of the budget.
SHARES = (0.2, 0.5, 1.0)
# Towards a tolerance, the cost grows by between these factors a round, and aims this far below it, since the limit
# must meet it and not the estimate.
GROWTH, HEADROOM = (1.25, 2.0), 1.3
# The shares of the cost for the last audit of a budget, and for one that may meet a tolerance, which is trained on if
# it fails. Any audit has between these numbers of runs, in each of at most so many stages.
AUDIT_SHARES, AUDIT_RUNS, AUDIT_STAGES = (0.06, 0.1), (15, 100), 3
VALIDATION_SHARE, VALIDATION_RUNS = 0.15, (8, 300)
# The share of the cost for the products that measure the bounds.
BOUNDS_SHARE = 0.05
# Products up to this price are taken from the start, for one run's worth at each run.
CHEAP = 0.25
# An error that falls by less than the first factor while the cost grows by the second has stalled.
STALL = (1.12, 3.5)


@dataclass(frozen=True)
class Waves:
    """Runs go out `size` at a time. If that `is_strict`, even the last wave is a full one."""

    size: int = 1
    is_strict: bool = False

    def whole(self, runs: float) -> int:
        """`runs`, rounded up to full waves."""
        return math.ceil(runs / self.size - 1e-9) * self.size

    def within(self, runs: int, last: bool, checks: int) -> int:
        """`runs`, rounded down to full waves. The `checks` of the model so far may take a place in the `last` one."""
        return runs if last and (not self.is_strict or -runs % self.size <= checks) else runs - runs % self.size


@dataclass(frozen=True)
class Plan:
    """One round.

    Attributes:
        start: The place of its first plain run in the Sobol' sequence.
        plain: The runs to train on that are drawn from the prior.
        aimed: Those that go where the surrogate is least sure.
        validation: Those that choose the model.
        pairs: The pairs of runs that measure the bounds before training.
        audit: The runs of the audit, if the surrogate may be the study's last.
        k: The probes of each run.
        cost: That of the study at its end.
        last: Whether it ends the budget.
        effort: A factor on the training steps.
        target_error: The error that the ranks must allow.
        sequential: Whether all its runs are trained on.
    """

    start: int
    plain: int
    aimed: int
    validation: int
    pairs: int
    audit: int
    k: int
    cost: float
    last: bool
    effort: float
    target_error: float
    sequential: bool = False


@dataclass(frozen=True)
class Goals:
    """What the user asked for. `budget` is infinite if there is none. `checks` are runs spent on the model."""

    tol: float | None
    budget: float
    waves: Waves | None = None
    checks: int = 0

    @property
    def is_sequential(self) -> bool:
        """Whether the budget is too small for an audit."""
        return self.budget < max(AUDITED_BUDGET, 2 * self.waves.size if self.waves else 0)

    @property
    def first_runs(self) -> int:
        """Those before an audited study's first round. A wave has room for a repeat of one too."""
        return self.waves.whole(FIRST_RUNS + 1) if self.waves else FIRST_RUNS

    def affordable(self, spending: float, price: float = 1.0) -> int:
        """The runs at `price` each that may end the study with this `spending`."""
        spending = min(spending, 1e15)  # Without a budget it is infinite.
        return (self.waves or Waves()).within(max(0, math.floor(spending / price + 1e-9)), True, self.checks)

    def sequential_plan(
        self, previous: Plan | None, cost: float, runs: int, plain: int, k: int, price: float, can_aim: bool
    ) -> Plan:
        """The round after so many `runs`, of which `plain` are from the prior. A run with k probes has this `price`."""
        waves, left = self.waves or Waves(), self.affordable(self.budget - cost, price)
        count = waves.whole(max(2, round(NEXT_SHARE * runs)) if runs else max(FIRST_RUNS, FIRST_SHARE * self.budget))
        # Stored runs may be far more than the budget, and a last round of a few runs is not worth its training.
        count = min(count, waves.whole(max(FIRST_RUNS, FIRST_SHARE * self.budget)))
        count = left if left - count < count / 2 else count
        aimed = min(count - min(count, max(0, FIRST_RUNS - plain)), MOST_PICKED) * can_aim
        start, end = previous.start + previous.plain if previous else FIRST_RUNS, cost + count * price
        last = count == left
        return Plan(start, count - aimed, aimed, 0, 0, 0, k, self.budget if last else end, last, 1.0, 1.0, True)

    def next_cost(self, rounds: Sequence[Round], cost: float) -> float:
        """What the study should have cost by the end of the next round."""
        if self.tol is None:
            wanted = [max(share * self.budget, cost + FIRST_COST * (not rounds)) for share in SHARES]
            target = next((one for one in wanted if one > GROWTH[0] * cost), self.budget)
        elif not rounds:
            target = cost + FIRST_COST
        else:
            needed = cost_for(rounds, self.tol / HEADROOM) if rounds[-1].limit in ("values", "products") else 0
            # A round that would nearly do is stretched, since another would cost a further audit.
            target = needed if needed < GROWTH[0] * GROWTH[1] * cost else GROWTH[1] * cost
            target = max(target, GROWTH[0] * cost, cost + LEAST_ROUND)
        size = self.waves.size if self.waves else 0
        target = cost + self.waves.whole(target - cost) if self.waves and math.isfinite(target) else target
        return self.budget if max(GROWTH[0] * target + LEAST_ROUND, target + size) > self.budget else target

    def plan(
        self,
        rounds: Sequence[Round],
        previous: Plan | None,
        cost: float,
        target: float,
        k: int,
        prices: Sequence[float],
    ) -> Plan:
        """The round from `cost` to `target`.

        `prices` are those of a run with k probes, and of one that measures the bounds, or infinity if none is to.
        """
        last, error, effort = target >= self.budget, 1.0, previous.effort if previous else 1.0
        if rounds:
            error = rounds[-1].error * (rounds[-1].cost / max(target, 1)) ** max(rounds[-1].slope, 0.5)
            error /= 3 if rounds[-1].limit == "ranks" else 1
            effort = min(2 * effort, 4.0) if rounds[-1].limit == "training" else effort
        share = AUDIT_SHARES[0] if last else 0.0 if self.tol is None else AUDIT_SHARES[1]
        least = AUDIT_RUNS[0] if self.tol is None else FEWEST_ROWS
        # An audit that is sure to be trained on has probes too.
        audit_price = 1 if last or self.tol is not None else prices[0]
        audit = round(min(max(least, share * target), AUDIT_RUNS[1], max(target - cost, 0) / 2.5 / audit_price))
        pairs, spending = pairs_for(target, prices[1], (target - cost) / 3), target - cost - audit * audit_price
        # The runs that fill up the wave of the pairs are trained on too.
        filling = self.waves.whole(2 * pairs) - 2 * pairs if self.waves else 0
        pairs, filling = (pairs, filling) if filling <= spending / 3 else (0, 0)
        runs = max(0, math.floor((spending - filling - (pairs and 2 * pairs * prices[1])) / prices[0] + 1e-9))
        if self.waves:
            total = self.waves.within(runs + audit, last, self.checks)
            audit, runs = min(audit, total), max(0, total - audit)
        validation = min(max(VALIDATION_RUNS[0], round(VALIDATION_SHARE * runs)), VALIDATION_RUNS[1], runs // 2)
        aimed = (runs - validation) // 2 if rounds else 0
        start = previous.start + previous.plain if previous else self.first_runs
        return Plan(start, runs - validation - aimed, aimed, validation, pairs, audit, k, target, last, effort, error)

    def is_met(self, rounds: Sequence[Round]) -> bool:
        """Whether the last audit shows that the tolerance is met. Each earlier near miss was a chance to be lucky."""
        if self.tol is None:
            return False
        last, misses = rounds[-1], sum(abs(one.error / self.tol - 1) < 0.2 for one in rounds[:-1])
        return last.error_upper * (last.error_upper / max(last.error, 1e-300)) ** min(0.15 * misses, 0.6) <= self.tol

    def has_stalled(self, rounds: Sequence[Round]) -> bool:
        """Whether much more cost has gained next to nothing, or without a budget is not going to be enough."""
        gain, last = 1.0, rounds[-1]
        for earlier, later in zip(reversed(rounds[:-1]), reversed(rounds[1:]), strict=True):
            gain *= (later.cost / max(earlier.cost, 1)) ** later.slope
            if last.cost >= STALL[1] * earlier.cost:
                if gain < STALL[0] and earlier.error < STALL[0] ** 2 * last.error and last.error < 0.9:
                    return True
                break
        unbounded = self.tol is not None and math.isinf(self.budget) and last.cost >= 2000
        return unbounded and self.tol is not None and cost_for(rounds, self.tol) > 100 * last.cost


def allowed_loss(tol: float | None, expected: float, with_derivatives: bool) -> float:
    """The relative error that the bases may lose, where a model of the values is `expected` to reach some error."""
    small = expected / (20 if with_derivatives else 7)
    if tol is None:
        return small
    # What the fit leaves of the tolerance goes to lower ranks.
    return max(small, math.sqrt(max((tol / HEADROOM**2) ** 2 - expected**2, (tol / 3) ** 2)))


def pairs_for(cost: float, price: float, most: float) -> int:
    """The pairs of runs at `price` each that measure the bounds of a study of `cost`, and take at `most` so much."""
    # Their values are trained on, but come too late for the bases, so they must leave most of the round's runs.
    pairs = int(min(BOUNDS_SHARE * cost / (2 * max(price - 1, 1e-3)), 32, most / (5 * price)))
    return max(pairs, FEWEST_PAIRS) if 2 * FEWEST_PAIRS * price <= most else 0


def probes_for(product_cost: float, m: int) -> int:
    """The probes a run that are worth trying: one run's worth, and at least one."""
    return min(m, max(1, round(1 / max(product_cost, 0.01))))


def worth_trying_probes(inputs: int, outputs: int, price: float) -> bool:
    """Whether a VJP at `price` runs tells clearly more than they would.

    It has a number for each of the `inputs`, and a run has one for each of the `outputs` that matter.
    """
    return inputs >= 3 * price * outputs


def probes_after(k: int, gain: float, price: float, slope: float, product_cost: float) -> int:
    """The probes a run from now on.

    Args:
        k: Those so far.
        gain: The factor by which they lowered the error.
        price: The factor by which they raised the cost.
        slope: The power by which the error would have fallen if that had gone to values.
        product_cost: The runs that one costs.
    """
    if gain >= price ** min(max(slope, 0.4), SLOPES[1]):
        return k
    return k // 4 if product_cost <= CHEAP else 0
