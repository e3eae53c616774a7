"""Statistics and failure probabilities, with intervals that rest on real runs."""

from coupledrom.estimation.failure import failure_probability
from coupledrom.estimation.propagation import propagate

__all__ = ["failure_probability", "propagate"]
