"""The batches of a pointwise decoder, which hold some points of each field in the place of the whole."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from coupledrom._parts import POSITIONS
from coupledrom.meshes import Field
from coupledrom.meshes.placed import Placed
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.training.field_batches import Fields

# The points of a training step, over all its runs and targets.
POINTS_A_STEP = 768
# A `Field` is also trained on one in so many of its common nodes. That tames it where a run has no point, as in a hole.
COMMON_NODES = 8


@dataclass(frozen=True, eq=False)
class PointFields(Fields):
    """A batch has "points i", "values i" and "weights i" for each target i that is judged at points.

    Attributes:
        units: For each `Field` by name, what turns its mean square at its own points into a squared norm.
    """

    surrogate: DecodedSurrogate
    units: dict[str, float]

    def at(self, rows: Tensor) -> dict[str, Tensor]:
        """The whole fields, and each `Field` at all its own points."""
        batch = super().at(rows)
        for index, target in self._targets.items():
            if target.is_field:
                points, values = zip(*(self._own(index, row, False) for row in rows.tolist()), strict=True)
                weights = [one.new_full((len(one), 1), self._weight(target, one.numel())) for one in values]
                # A run is filled up with its first point, which then has no weight.
                filled = pad_sequence([one - one[0] for one in points], True) + torch.stack([p[:1] for p in points])
                batch |= _named(index, filled, pad_sequence(list(values), True), pad_sequence(weights, True))
        return batch

    def for_training(self, rows: Tensor, stream: np.random.Generator) -> dict[str, Tensor]:
        """Random points of each target."""
        batch, count = super().at(rows), math.ceil(POINTS_A_STEP / len(rows) / len(self._targets))
        for index, target in self._targets.items():
            shares = torch.from_numpy(stream.random((len(rows), count)))
            if target.is_field:
                pools = (self._own(index, row, True) for row in rows.tolist())
                picks = [
                    [one[(own * len(one)).long()] for one in pool] for pool, own in zip(pools, shares, strict=True)
                ]
                points, values = map(torch.stack, zip(*picks, strict=True))
                weights = values.new_full((1, 1, 1), self._weight(target, values[0].numel()))
            else:
                nodes = (shares * target.layout.count).long()
                entries = self._entries[index][nodes].flatten(1)
                values = (
                    self._stated(batch["y"].gather(1, entries), entries).view(*nodes.shape, -1) - self._centres[index]
                )
                points, share = torch.from_numpy(target.points[nodes]).to(values), target.layout.count / count
                weights = (self._diagonal[entries] * share).sqrt().view_as(values) / self._deviation
            batch |= _named(index, points, values, weights)
        return batch if self.surrogate.has_rest else {name: one for name, one in batch.items() if name != "y"}

    def _stated(self, change: Tensor, entries: Tensor) -> Tensor:
        """Some `entries` of the outputs on the scale of the errors, from their `change`."""
        own, logged = change + self.reduction.mean[entries], self.reduction.log_outputs
        return own if logged is None or self.surrogate.physical_norm is None else from_log_scale(own, logged[entries])

    def _own(self, index: int, row: int, with_common: bool) -> tuple[Tensor, Tensor]:
        """The points of a run's `Field`, and its values there less their centre."""
        if (key := (index, row, with_common)) not in self._pools:
            target, y, packing = self._targets[index], self.samples.y[row], self.samples.packing
            assert packing.parts is not None
            common = Field(
                y[packing.parts.slices[target.name + POSITIONS]].view(target.points.shape), target.of(y[None])[0]
            )
            own, more = packing.fields_of(y).get(target.name, common), slice(row % COMMON_NODES, None, COMMON_NODES)
            pool = [one.reshape(len(one), -1).to(y) for one in (own.points, own.values)]
            if with_common:
                pool = [torch.cat([pool[0], common.points[more]]), torch.cat([pool[1], common.values[more]])]
            logged = self.surrogate.error_scale.log_outputs
            values = (
                pool[1] if logged is None else pool[1].log().where(target.of(logged[None].to(y.device))[0, 0], pool[1])
            )
            self._pools[key] = pool[0], values - self._centres[index]
        return self._pools[key]

    def _weight(self, target: Placed, entries: int) -> float:
        return math.sqrt(self.units[target.name] / entries) / self._deviation

    @cached_property
    def _targets(self) -> dict[int, Placed]:
        return dict(enumerate(self.surrogate.operator.targets))

    @cached_property
    def _entries(self) -> list[Tensor]:
        numbers = torch.arange(self.samples.output_dim, device=self.reduction.mean.device)[None]
        return [target.of(numbers)[0] for target in self._targets.values()]

    @cached_property
    def _centres(self) -> list[Tensor]:
        like, centres = self.reduction.mean, self.surrogate.operator.target_centres
        return [one.high.to(like.device).to(like) + one.low.to(like.device).to(like) for one in centres]

    @cached_property
    def _diagonal(self) -> Tensor:
        return self.surrogate.error_scale.norm.factor.diagonal().to(self.reduction.mean)

    @cached_property
    def _deviation(self) -> float:
        return float(self.surrogate.deviation)

    @cached_property
    def _pools(self) -> dict[tuple[int, int, bool], tuple[Tensor, Tensor]]:
        return {}


def _named(index: int, points: Tensor, values: Tensor, weights: Tensor) -> dict[str, Tensor]:
    return {f"points {index}": points, f"values {index}": values, f"weights {index}": weights}
