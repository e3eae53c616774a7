"""The time that long fits may take, and a word now and then to show that they go on."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

# The seconds before the first word. Each later pause is longer by as much, up to the second figure.
PAUSES = (3.0, 30.0)


@dataclass
class Pace:
    """That of one call of `fit` or `learn`.

    Attributes:
        was_cut: Whether a fit has stopped early for lack of time.
    """

    seconds_left: Callable[[], float] = lambda: math.inf
    is_shown: bool = False
    was_cut: bool = False
    _reserve: float = 0.0
    _began: float = field(default_factory=lambda: time.monotonic())
    _pause: float = PAUSES[0]
    _next_word: float = PAUSES[0]

    def say(self, activity: str) -> None:
        """Name what is going on, if nothing has been said for a while."""
        if self.is_shown and (elapsed := time.monotonic() - self._began) > self._next_word:
            self._pause = min(self._pause + PAUSES[0], PAUSES[1])
            self._next_word = elapsed + self._pause
            print(f"{elapsed:,.0f} s: {activity}", file=sys.stderr, flush=True)

    def is_late(self) -> bool:
        """Whether the present work must end now."""
        self.was_cut |= (late := self.seconds_left() <= self._reserve)
        return late

    @contextmanager
    def taking(self, share: float) -> Iterator[None]:
        """Let the work inside have this `share` of the time that is left for it."""
        before, left = self._reserve, self.seconds_left()
        self._reserve = left - share * (left - before) if math.isfinite(left) else before
        try:
            yield
        finally:
            self._reserve = before


_active: ContextVar[Pace | None] = ContextVar("pace", default=None)


def pace() -> Pace:
    """The one in force. Outside any, there is no limit and nothing is said."""
    return _active.get() or Pace()


@contextmanager
def paced(given: Pace) -> Iterator[None]:
    """Put one in force."""
    token = _active.set(given)
    try:
        yield
    finally:
        _active.reset(token)
