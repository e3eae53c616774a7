"""A surrogate with an operator, which goes around the bases."""

import torch
from torch import Tensor, nn

from coupledrom._blocks import block_size
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.with_operator import SurrogateWithOperator

# An operator is slow beside a dense network, so it is looked at on free draws of about this many nodes in all.
FREE_NODES = 2**20


class FieldSurrogate(SurrogateWithOperator):
    """Adds the output of `operator` to that of the network between the bases, which starts with a scale of 0."""

    operator: FieldPath

    @property
    def members(self) -> int:
        return 1

    @property
    def regressor(self) -> nn.Module:
        return self.operator.network

    def free_draws(self, most: int, least: int) -> int:
        return block_size(self.operator.nodes, FREE_NODES, least=least, most=most)

    def change(self, entries: Tensor) -> Tensor:
        return super().change(entries) + self.operator(entries)

    def coefficients(self, features: Tensor) -> Tensor:
        # A network that never joined the training need not be run.
        if not (self.training or torch.compiler.is_compiling() or self.network_scale):
            return self.with_linear_path(features, features.new_zeros(()))
        return super().coefficients(features)

    def _squared_change(self, x: Tensor, features: Tensor, outputs: Tensor, deviation: float) -> Tensor:
        change = self.change(self.entries(x.flatten(1), self.basis.dtype)).detach().to(self._seen.device)
        return (self.norm.squared(change) / deviation**2).to(features.dtype).to(x.device)
