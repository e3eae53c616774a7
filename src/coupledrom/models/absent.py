"""The model of a problem whose runs are made elsewhere."""

from typing import Any

from torch import Tensor

from coupledrom._parts import Parts
from coupledrom.models.base import Linearization, Model, Traits
from coupledrom.models.failures import Unavailable
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection

_REFUSAL = "This needs to run the simulator, but its runs are made elsewhere and told."


class AbsentModel(Model):
    """It only knows the parts of its outputs."""

    def __init__(self, packing: Packing | None = None) -> None:
        self._packing = packing or Packing()

    def with_parts(self, parts: Parts | None, packing: Packing) -> Model:
        return AbsentModel(packing)

    @property
    def packing(self) -> Packing:
        return self._packing

    def selecting(self, selection: Selection) -> Model:
        raise ValueError("Without a model, there are no outputs to drop. Name those to keep as output_names.")

    def definition(self) -> Any:
        return None

    def values(self, x: Tensor) -> Tensor:
        raise Unavailable(_REFUSAL)

    def linearize(self, x: Tensor, y: Tensor | None = None) -> Linearization:
        raise Unavailable(_REFUSAL)

    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        raise Unavailable(_REFUSAL)
