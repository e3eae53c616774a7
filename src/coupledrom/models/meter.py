"""Counting simulator work where it is done, so that the checks and the retries inside a model count too."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from coupledrom._results import Counts


class OverBudget(Exception):
    """The next call of the simulator would cost more than is left, so it was not made."""


@dataclass
class Meter:
    """The `counts` so far, which may cost at most `allowance` runs at `product_cost` runs a product.

    The `listener` is told of each piece of work before it is done.
    """

    allowance: float = math.inf
    product_cost: float = 0.0
    counts: Counts = field(default_factory=Counts)
    listener: Callable[[Counts], None] | None = None


_active: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Charge this thread's simulator work to `meter`."""
    token = _active.set(meter)
    try:
        yield
    finally:
        _active.reset(token)


def charge(work: Counts) -> Counts:
    """Announce `work` before it is done, and return it."""
    if (meter := _active.get()) is not None:
        if (meter.counts + work).cost(meter.product_cost) > meter.allowance + 1e-9:
            raise OverBudget
        meter.counts += work
        if meter.listener is not None:
            meter.listener(work)
    return work
