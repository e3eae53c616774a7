"""A surrogate of a cheap model, with a correction that is fitted to the runs of the dear one.

    y = mean + gain (L(x) - E L) + B g(A^T x, C^T (L(x) - E L))

L is the cheap surrogate on the dear model's scale, and g a kernel model of what that leaves of the dear runs. Since g
sees the leading components of L too, it can learn any smooth relation between the two models.
"""

from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike
from coupledrom._blocks import block_size, in_blocks
from coupledrom._files import with_prefix
from coupledrom.priors.encoder import Offset
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import guard
from coupledrom.surrogate.layouts import describe
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.with_operator import SurrogateWithOperator


def cheap_outputs(low: Surrogate, rows: Tensor, floors: Tensor | None, dtype: torch.dtype | None = None) -> Tensor:
    """Those of `low` at flat inputs, with the logarithms of those whose `floors` are above 0."""
    own = low._on_own_scale(rows, dtype)
    y = from_log_scale(own, low.log_outputs)
    return (
        y
        if floors is None
        else torch.where(floors > 0, y.maximum(torch.where(floors > 0, floors, 1.0).to(y.dtype)).log(), y)
    )


class Correction(nn.Module):
    """The formula on top, less its mean.

    Attributes:
        gain: One for each cheap output. It is 0 if the two models have other outputs.
        input_axes: A, for the entries of the input.
        low_axes: C.
        directions: B^T.
        floors: For the cheap outputs whose logarithms are taken, their least values, and 0 for the others. Or None.
    """

    NAMES = ("gain", "input_axes", "low_axes", "directions")

    gain: Tensor
    input_axes: Tensor
    low_axes: Tensor
    directions: Tensor
    floors: Tensor | None

    def __init__(self, low: Surrogate, network: nn.Module, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.low, self.network, self.low_mean = low, network, Offset(tensors["low_mean.high"])
        self.low_mean.load_state_dict({name: tensors[f"low_mean.{name}"] for name in self.low_mean.state_dict()})
        for name in (*self.NAMES, "floors"):
            self.register_buffer(name, tensors.get(name))

    def forward(self, rows: Tensor, entries: Tensor) -> Tensor:
        cheap, features = self.parts(rows, entries)
        change = self.network(features) @ self.directions.to(features.dtype)
        return change + self.gain * cheap if cheap.shape[1] == change.shape[1] else change

    def parts(self, rows: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        """L(x) - E L, and the inputs of g, from flat inputs and their `entries`."""
        cheap = self.low_mean.subtract_from(cheap_outputs(self.low, rows, self.floors, entries.dtype)).to(entries.dtype)
        return cheap, torch.cat([entries @ self.input_axes.to(entries.dtype), cheap @ self.low_axes.to(cheap.dtype)], 1)

    def describe(self) -> dict[str, Any]:
        """What a file needs beside the tensors."""
        return {"network": describe(self.network), "low": self.low.pack()[1]}


class CorrectedSurrogate(SurrogateWithOperator):
    """Its `operator` is the `Correction`. The bases describe it, but nothing passes through them."""

    operator: Correction  # type: ignore[assignment]

    @property
    def regressor(self) -> nn.Module:
        return self.operator

    def free_draws(self, most: int, least: int) -> int:
        return self.operator.low.free_draws(most, least)

    def uncertainty_signs(self, x: Tensor) -> Tensor:
        path, signs = self.operator, self.operator.low.uncertainty_signs(x)
        parts = in_blocks(x.flatten(1), block_size(max(len(self.basis), len(path.low.basis)), most=2048))
        features = (path.parts(part, self.entries(part, self.basis.dtype))[1] for part in parts)
        apart = torch.cat([guard.disagreement(path.network(one[None])) for one in features])
        # The directions are orthogonal and of one length in the norm.
        size = self.norm.squared(path.directions[:1].to(self._seen)) / self.bounds.variance
        return torch.cat([signs[:, :1] + (size.to(signs) * apart.to(signs))[:, None], signs[:, 1:]], 1)

    def outside_prior(self, x: ArrayLike) -> Tensor:
        # A few dear runs cover little, and it is the cheap ones that the surrogate rests on.
        rows, batch = self._rows(x)
        outside, chance = self.operator.low.outside_prior(rows), self.failure_chance(rows)
        return (outside if chance is None else outside | (chance > 0.5)).reshape(batch)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, info = super().pack()
        own = {name: one for name, one in tensors.items() if not name.startswith("operator.low.")}
        return own | with_prefix("low", self.operator.low.pack()[0]), info

    def _warn_of_inputs(self, rows: Tensor, narrow: torch.dtype | None) -> None:
        self.operator.low._warn_of_inputs(rows, narrow)

    def _on_own_scale(self, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        change = self.operator(rows, self.entries(rows, dtype))
        return self.mean.add_to(change.to(torch.promote_types(rows.dtype, change.dtype)))
