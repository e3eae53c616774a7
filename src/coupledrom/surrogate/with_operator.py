"""What all the surrogates share whose `operator` goes around the bases."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from coupledrom.reduction import Bounds
from coupledrom.surrogate.mapping import Interface
from coupledrom.surrogate.model import Surrogate


class SurrogateWithOperator(Surrogate):
    """The bases do not confine it, so their lower bound does not hold for it."""

    is_low_rank = False

    def __init__(
        self, tensors: dict[str, Tensor], network: nn.Module, interface: Interface, bounds: Bounds, operator: Any
    ) -> None:
        super().__init__(tensors, network, interface, bounds)
        self.operator = operator
        self.state_bounds(bounds)

    def state_bounds(self, bounds: Bounds) -> None:
        self.bounds = replace(bounds, lower=0.0, lower_stderr=0.0, raw_lower=0.0)
