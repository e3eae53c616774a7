"""What a surrogate keeps of its prior, so that a page or an FMU can offer inputs without it."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Outline:
    """Flat physical inputs, in float64.

    Attributes:
        centre: The mean, (d,).
        ranges: The least and the greatest usual value of each entry, (2, d).
        draws: Some from the prior, (k, d).
        modes: The leading coupled directions within each part, for one deviation, (k, d). Older files have none.
    """

    centre: Tensor
    ranges: Tensor
    draws: Tensor
    modes: Tensor

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "Outline":
        """The same after a `linear` map of batches, which must keep the order of values."""
        rest = (getattr(self, one.name) for one in fields(self)[1:])
        return Outline(linear(self.centre[None])[0], *(linear(one) if len(one) else one for one in rest))
