"""A Monte Carlo estimate with its standard error."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo `value` and its standard error `stderr`."""

    value: float
    stderr: float

    @staticmethod
    def from_terms(terms: Tensor) -> "Estimate":
        """The mean of independent `terms`, of shape (n,)."""
        n = len(terms)
        return Estimate(float(terms.mean()), float(terms.std()) / math.sqrt(n) if n > 1 else math.inf)

    def __float__(self) -> float:
        return self.value
