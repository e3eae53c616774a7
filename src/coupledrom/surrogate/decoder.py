"""A path around V, whose network gives some parts of the output at whatever points it is asked for.

It knows nothing of the outputs' mean, which a few runs leave rough and which ends where the runs do.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom._files import under_prefix
from coupledrom.meshes.placed import Placed
from coupledrom.priors.encoder import Offset
from coupledrom.surrogate import guard
from coupledrom.surrogate.layouts import describe
from coupledrom.surrogate.regressor import Regressor

MEMBERS = 2
# For some of the targets, by their index: (k, dimension), or for a pointwise decoder also (n, k, dimension).
Points = Mapping[int, np.ndarray | Tensor]


class Inputs(NamedTuple):
    """What a decoder may read of n inputs.

    Attributes:
        features: The scaled reduced inputs, (n, r).
        fields: Each source less its centre, (n, nodes, channels).
        nodes: Where those lie.
        constants: All the other entries less their centre, (n, k).
    """

    features: Tensor
    fields: Sequence[Tensor]
    nodes: Sequence[np.ndarray]
    constants: Tensor

    def rows(self, chosen: slice) -> "Inputs":
        """Those of some runs."""
        return Inputs(self.features[chosen], [one[chosen] for one in self.fields], self.nodes, self.constants[chosen])


class Decoder(Regressor):
    """Maps `Inputs` and `Points` to each member's outputs there less their centre, (members, n, k, channels).

    Attributes:
        is_pointwise: Whether the value at a point is found without those at any other.
    """

    members, stacked = MEMBERS, True
    is_pointwise: ClassVar[bool]

    def forward(self, given: Inputs, points: Points) -> dict[int, Tensor]:
        raise NotImplementedError

    def require_reach(self, sources: Sequence[Placed], trained: Placed, points: np.ndarray) -> None:
        """Refuse `points` for the target `trained` at which it knows nothing, given these `sources`."""


class DecoderPath(nn.Module):
    """A decoder from the `sources` and the other inputs to the `targets`, with its centres and its guard.

    Attributes:
        source_centres: One for each channel of each source. So are `target_centres`.
        constant_centre: That of the inputs at the indices `others`.
        largest: The largest distance of each target's channels from their centre among the runs, end to end.
        metrics: What its family adds to the logs.
    """

    network: Decoder
    source_centres: Sequence[Offset]
    target_centres: Sequence[Offset]
    others: Tensor
    largest: Tensor

    def __init__(
        self,
        network: Decoder,
        sources: Sequence[Placed],
        targets: Sequence[Placed],
        tensors: dict[str, Tensor],
        metrics: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.network, self.sources, self.targets, self.metrics = network, tuple(sources), tuple(targets), dict(metrics)

        def offset(name: str) -> Offset:
            found = Offset(tensors[f"{name}.high"])
            found.load_state_dict(under_prefix(name, tensors))
            return found

        for name, placed in (("source_centres", sources), ("target_centres", targets)):
            self.add_module(name, nn.ModuleList(offset(f"{name}.{index}") for index in range(len(placed))))
        self.constant_centre = offset("constant_centre")
        for name in ("others", "largest"):
            self.register_buffer(name, tensors[name])

    @property
    def nodes(self) -> int:
        """The nodes that its members work on together."""
        return MEMBERS * sum(one.layout.count for one in self.targets)

    @property
    def is_pointwise(self) -> bool:
        """As its decoder is."""
        return self.network.is_pointwise

    def forward(self, given: Inputs, points: Points) -> dict[int, Tensor]:
        return self.guarded(self.network(given, points))

    def guarded(self, decoded: dict[int, Tensor]) -> dict[int, Tensor]:
        """The decoder's outputs, held near the range of the runs."""
        limits, found = self.largest.split([one.layout.channels for one in self.targets]), {}
        for index, values in decoded.items():
            unit = limits[index].to(values.dtype)
            shares = values * torch.where(unit > 0, 1 / unit, 0.0)
            found[index] = guard.limit_entries(shares, torch.full_like(unit, guard.LADDER[0])) * unit
        return found

    def describe(self) -> dict[str, Any]:
        """What `rebuild` needs beside the state dict and the `points`."""
        placed = {side: [one.describe() for one in getattr(self, side)] for side in ("sources", "targets")}
        return {"network": describe(self.network), "metrics": self.metrics, **placed}

    @property
    def points(self) -> dict[str, Tensor]:
        """Those of the sources and the targets. They stay float64, whatever the module is cast to."""
        sides = {"sources": self.sources, "targets": self.targets}
        return {f"{side}.{i}": torch.tensor(one.points) for side, own in sides.items() for i, one in enumerate(own)}

    @staticmethod
    def rebuild(info: dict[str, Any], state: dict[str, Tensor], network: Decoder) -> "DecoderPath":
        """The path that was described, around its `network`."""
        sources, targets = (
            [Placed.rebuild(one, state[f"{side}.{index}"]) for index, one in enumerate(info[side])]
            for side in ("sources", "targets")
        )
        return DecoderPath(network, sources, targets, state, info["metrics"])
