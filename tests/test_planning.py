"""When a study stops, and that no plan passes its budget."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coupledrom.learning.planning import Goals
from coupledrom.learning.study import Round


def round_of(cost, error, upper=None, slope=1.0):
    return Round(cost, error, upper or 1.3 * error, int(cost), 0, 2, 2, "kernel", (), "values", slope)


@pytest.mark.parametrize(("error", "upper", "met"), [(0.05, 0.099, True), (0.05, 0.101, False), (0.2, 0.3, False)])
def test_a_tolerance_is_met_by_the_limit_and_not_by_the_estimate(error, upper, met):
    assert Goals(0.1, math.inf).is_met([round_of(100, 0.5), round_of(200, error, upper)]) == met


def test_after_near_misses_the_limit_must_be_further_within():
    goals, misses = Goals(0.1, math.inf), [round_of(cost, 0.09) for cost in (100, 130, 170)]
    assert goals.is_met([round_of(220, 0.07, 0.099)])
    assert not goals.is_met([*misses, round_of(220, 0.07, 0.099)])
    assert goals.is_met([*misses, round_of(220, 0.05, 0.07)])


@pytest.mark.parametrize(("slope", "stalled"), [(0.02, True), (0.3, False)])
def test_it_has_stalled_when_four_times_the_cost_gains_next_to_nothing(slope, stalled):
    rounds = [round_of(cost, 0.3 * (100 / cost) ** slope, slope=slope) for cost in (100, 200, 400)]
    assert Goals(0.01, 10_000).has_stalled(rounds) == stalled
    assert not Goals(0.01, 10_000).has_stalled(rounds[:2])


@given(st.floats(40, 1e5), st.floats(0, 0.7), st.floats(1, 11), st.floats(1.01, 9), st.sampled_from([None, 0.01]))
def test_no_round_plans_more_than_its_part_of_the_budget(budget, spent, price, bounds_price, tol):
    goals, cost = Goals(tol, budget), spent * budget
    rounds = [round_of(cost, 0.1)] * (cost > 50)
    target = goals.next_cost(rounds, cost)
    plan = goals.plan(rounds, None, cost, target, 1, (price, bounds_price))
    runs = (plan.plain + plan.aimed + plan.validation) * price + 2 * plan.pairs * bounds_price + plan.audit
    assert cost < target <= budget
    assert cost + runs <= target + 1e-6
    assert plan.last == (target == budget)
