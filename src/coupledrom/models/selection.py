"""Leaving some of a model's outputs out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom.models.failures import Unavailable


@dataclass(frozen=True)
class Selection:
    """All the flat outputs but those `dropped`. Their number is known only once the model has run."""

    dropped: tuple[int, ...]

    def kept(self, m: int) -> Tensor:
        """The indices that remain of m outputs."""
        if max(self.dropped) >= m or len(self.dropped) == m:
            raise Unavailable(f"drop_outputs must leave some of the outputs 0 to {m - 1}, and name no other.")
        return torch.ones(m, dtype=torch.bool).index_fill(0, torch.tensor(self.dropped), False).nonzero().flatten()

    def of(self, y: Tensor) -> Tensor:
        """Those of a batch of outputs."""
        return y.flatten(1)[:, self.kept(y[0].numel())]
