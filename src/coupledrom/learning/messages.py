"""Why a study stopped, and what more would cost, in words."""

from collections.abc import Sequence
from dataclasses import replace

from coupledrom._results import Counts, percent
from coupledrom.kernels.mixture import MOST_CENTRES
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.planning import HEADROOM, Goals
from coupledrom.learning.study import SLOPES, Round, cost_for
from coupledrom.sampling.faults import why_none_ran
from coupledrom.sampling.problem import join_outputs
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import NEGLIGIBLE, state_report

NOISY = "The model gave two answers for one input, so it is taken to be noisy. Only its values are used."


def outcome(stopped: str, rounds: Sequence[Round], goals: Goals, cost: float, noise: float | None) -> str:
    """The message of a `Study`."""
    tol, last = goals.tol, rounds[-1]
    if stopped == "tol":
        return f"tol={tol:g} is met{f', at a cost of {cost:,.0f} runs' * bool(cost)}. {_forecast(rounds, None)}".strip()
    missed = "" if tol is None else f", and tol={tol:g} is not met"
    if stopped == "outage":
        return f"Stopped at a cost of {cost:,.0f} runs{missed}."
    if noise and tol is not None and noise > tol:
        return (
            f"tol={tol:g} is below the model's own noise of about {percent(noise)}, so no number of runs can meet it. "
            f"It stopped at a cost of {cost:,.0f} runs. Raise tol, or make the model less noisy."
        )
    if last.error < NEGLIGIBLE:
        return f"The error is near the rounding of float32, so more runs would not lower it{missed}."
    spent = f" at a cost of {cost:,.0f} runs" * bool(cost)
    reasons = {
        "budget": f"The budget of {goals.budget:,.0f} runs is spent{missed}.",
        "stalled": f"Progress has stalled at a cost of {cost:,.0f} runs{missed}.",
        "interrupted": f"Interrupted{spent}{missed}.{' The same call resumes from a store.' * bool(cost)}",
        "waiting": f"The study is waiting for runs{spent}{missed}.",
        "time": f"max_time is used up{spent}{missed}.",
        "stored": f"That is the best that these {last.n:,} runs allow{missed}.",
    }
    limits = {
        "training": "Training, not data, was the limit: the network does hardly better on its own runs. Raise "
        + ("max_time." if stopped == "time" else "steps."),
        "ranks": "Over half of the squared error is lost by the bases, so raise r and s.",
    }
    if last.limit in limits:
        reason = f"These {last.n:,} runs allow better{missed}." if stopped == "stored" else reasons[stopped]
        return f"{reason} {limits[last.limit]}"
    if stopped == "time" and not cost:
        return f"{reasons[stopped]} More time may give a lower error."
    if last.network.endswith("kernel") and last.n > MOST_CENTRES:
        return f"{reasons[stopped]} A kernel model takes in only {MOST_CENTRES:,} of the runs, so more cannot help."
    return f"{reasons[stopped]} {_forecast(rounds, tol)}"


def advise(surrogate: Surrogate, message: str, counts: Counts) -> None:
    """Put `message` in the place of the advice that `fit` would give, whose arguments `learn` does not take."""
    assert surrogate.report is not None
    report = replace(surrogate.report, diagnosis=message, remedy={}, suggestions=(), tol=None, counts=counts)
    state_report(surrogate, report)


def is_broken(ledger: Ledger) -> bool:
    """Whether no run has succeeded, and an error or an output that is always NaN shows that none will."""
    partly = any(batch.y.isfinite().any() for batch in ledger.batches)
    return not ledger.succeeded and (partly or ledger.failures.first is not None)


def too_few_runs(ledger: Ledger) -> ValueError:
    """The error for a model that fails nearly everywhere. It has the finished runs as its `samples`."""
    batches, failures, ran = ledger.batches, ledger.failures, ledger.succeeded
    if (made := sum(len(batch.x) for batch in batches)) and not ran:
        cause = why_none_ran(join_outputs([batch.y for batch in batches]), ledger.problem.output_names, failures)
        error = ValueError(f"The model failed at all {made:,} draws. {cause}")
    else:
        kept = f"are in the store at {ledger.journal.store.path}" if ledger.journal else "are this error's `samples`"
        error = ValueError(
            f"The model failed on {made - ran:,} of {made:,} draws, which leaves too few runs to learn from. "
            f"Narrow the prior to where it runs. The {ran} finished runs {kept}.{failures.sentence}"
        )
    error.samples = ledger.samples if ran else None  # type: ignore[attr-defined]
    return error


def _forecast(rounds: Sequence[Round], tol: float | None) -> str:
    last = rounds[-1]
    if last.error < NEGLIGIBLE:
        return ""
    if last.slope < SLOPES[0]:
        return "The error has all but stopped falling, so more runs are unlikely to help. Look for noise or jumps."
    lower = last.error / 2 ** min(last.slope, SLOPES[1])
    doubled = f"Twice the {'cost' if last.cost else 'runs'} should give about {percent(lower)}"
    if tol is None:
        return f"{doubled}."
    needed = max(cost_for(rounds, tol / HEADROOM), HEADROOM * (last.cost or last.n))
    return f"{doubled}, and tol should take roughly {float(f'{needed:.2g}'):,.0f} runs in all."
