"""Telling an outage of the simulator from inputs at which it fails.

A failed run is kept only once a later one has succeeded. If more fail in a row than the runs so far make likely, an
input that ran before is run again. If that fails too, no input is to blame.
"""

from collections.abc import Callable

from torch import Tensor

from coupledrom.models.failures import Unavailable, tolerating
from coupledrom.sampling.faults import succeeded

# A streak is looked into from this length on, once its chance is below the second number.
SHORTEST, UNLIKELY = 3, 1e-3


class Outage(Unavailable):
    """The simulator has stopped working. `samples` has the runs that finished."""

    samples: object = None


class Streak:
    """The runs that have failed since the last success.

    Attributes:
        length: Their number.
        outage: The error to raise once the runs under way are in, if there is an outage.
    """

    def __init__(self) -> None:
        self.length, self._ran, self._failed = 0, 0, 0
        self.outage: Outage | None = None
        self._sound, self._held = list[Tensor](), list[Callable[[], None]]()

    def know(self, x: Tensor, y: Tensor) -> None:
        """Count runs that are kept already."""
        ran = succeeded(y)
        self._ran, self._failed = self._ran + int(ran.sum()), self._failed + int((~ran).sum())
        self._sound = [*self._sound, *x[ran][-2:]][-2:]

    def add(self, x: Tensor, y: Tensor, keep: Callable[[slice], None]) -> None:
        """Take runs that have just finished. `keep` stores some of them, now or later."""
        ran = succeeded(y)
        if self.outage:
            # A run that began before the outage may still succeed, which says nothing about the others.
            for row in ran.nonzero().flatten().tolist():
                keep(slice(row, row + 1))
            return
        if end := max(ran.nonzero().flatten().tolist(), default=-1) + 1:
            self.know(x[:end], y[:end])
            self.settle()
            keep(slice(end))
        if end < len(x):
            self._held.append(lambda: keep(slice(end, None)))
            self.length += len(x) - end

    @property
    def is_fruitless(self) -> bool:
        """Whether no run has ever succeeded."""
        return not self._ran

    def settle(self) -> None:
        """Put the failures down to their inputs, unless nothing shows that the simulator works."""
        if not (self.is_fruitless or self.outage):
            for keep in self._held:
                keep()
            self._held, self._failed, self.length = [], self._failed + self.length, 0

    def look_into(self, run: Callable[[Tensor], Tensor | None]) -> None:
        """If the streak is too long for chance, find out why. `run` gives None if it may not make a run."""
        rate = (self._failed + 1) / (self._ran + self._failed + 2)
        if self.outage or self.is_fruitless or self.length < SHORTEST or rate**self.length > UNLIKELY:
            return
        with tolerating() as failures:
            # One repeat may fail by chance, as by a time-out.
            for x in self._sound:
                if (y := run(x[None])) is None:
                    return
                if succeeded(y).all():
                    return self.settle()
        self.outage = Outage(
            f"The model has stopped working: {self.length} runs failed in a row, and it now fails at inputs where it "
            f"ran before.{failures.sentence or ' It gives NaN.'} Mend that. With a store, the same call then goes on, "
            "and runs those inputs again."
        )
