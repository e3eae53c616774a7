"""The result of `failure_probability`."""

from dataclasses import dataclass
from typing import Any

from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.reliability.modes import FailureMode


@dataclass(frozen=True, eq=False, repr=False)
class FailureProbability:
    """The chance that the limit state is at most 0. Printing it gives a summary.

    Attributes:
        value: The estimate. Runs that crashed count as failures. If no run has failed, it is the surrogate's own.
        interval: Its 95% interval. The lower end counts crashes as safe. If no run has failed, it goes from 0 to a
            limit that rests on the runs alone.
        cost: The simulator's work in runs, with that of any surrogate that was learnt.
        counts: The same, as values and products.
        failures: The runs that failed.
        crashes: Those that gave no result.
        lost: Whether the runs did not bear out where the failures were expected. The interval is then wider.
        modes: The ways to fail, the most frequent first.
        message: The outcome, in a few sentences.
        study: The `Study` of the surrogate, if one was learnt.
    """

    value: float
    interval: tuple[float, float]
    cost: float
    counts: Counts
    failures: int
    crashes: int
    lost: bool
    modes: tuple[FailureMode, ...]
    message: str
    study: Any = None

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return "\n".join([self.message, *(f"Mode {number}: {mode}." for number, mode in enumerate(self.modes, 1))])


def outcome(
    value: float, interval: tuple[float, float], cost: float, failures: int, crashes: int, lost: bool, cause: str
) -> str:
    """The `message`. What is doubtful in it is a warning too. `cause` is that of any crashes."""
    (low, high), doubts = interval, []
    found = f"{value:.3g}, and with 95% confidence {low:.3g} to {high:.3g}"
    if not (failures or crashes):
        found = f"at most {high:.2g}, with 95% confidence"
        doubts.append(
            "No run has failed, so the upper limit rests on the runs alone. The surrogate puts the probability at "
            f"{value:.2g} or less, which no run could verify. A limit state that falls as failure comes nearer guides "
            "the search best."
        )
    elif lost and failures:
        doubts.append(
            "The limit state has been lost: the last runs did not bear out where the failures were expected. So the "
            "interval is widened, and may still be too narrow. Raise the budget, or give a better surrogate."
        )
    if crashes:
        doubts.append(
            f"{crashes:,} runs gave no result. They count as failures, and only in the interval's lower end as safe."
            f"{' No other run has failed.' * (not failures)}{cause}"
        )
    for doubt in doubts:
        warn(doubt)
    return " ".join([f"The probability of failure is {found}, at a cost of {cost:,.0f} runs.", *doubts])
