"""The small results that every layer reports: simulator work, and Monte Carlo estimates."""

import math
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Counts:
    """Simulator work: forward runs, and products J u and J^T v, each counted once a sample."""

    values: int = 0
    jvps: int = 0
    vjps: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.values + other.values, self.jvps + other.jvps, self.vjps + other.vjps)

    def __sub__(self, other: "Counts") -> "Counts":
        return Counts(self.values - other.values, self.jvps - other.jvps, self.vjps - other.vjps)

    def cost(self, product_cost: float) -> float:
        """This work in runs, where a JVP or a VJP costs `product_cost` of them."""
        return self.values + product_cost * (self.jvps + self.vjps)

    def __str__(self) -> str:
        return f"{self.values:,} values, {self.jvps:,} JVPs, {self.vjps:,} VJPs"


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo `value`, its standard error `stderr`, and the simulator work `counts` that it took."""

    value: float
    stderr: float
    counts: Counts = field(default_factory=Counts)

    @staticmethod
    def from_terms(terms: Tensor, counts: Counts | None = None) -> "Estimate":
        """The mean of independent `terms`, of shape (n,)."""
        stderr = float(terms.std()) / math.sqrt(len(terms)) if len(terms) > 1 else math.inf
        return Estimate(float(terms.mean()), stderr, counts or Counts())

    def __float__(self) -> float:
        return self.value


def percent(share: float) -> str:
    """A relative error as people say it, to two digits.

    >>> percent(0.139), percent(0.00042), percent(2.46), percent(1e-16)
    ('14%', '0.042%', '246%', '0%')
    """
    return f"{100 * share:,.0f}%" if share < 1e-10 or share >= 0.0995 else f"{100 * share:.2g}%"
