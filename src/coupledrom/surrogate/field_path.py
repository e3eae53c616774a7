"""The path of a surrogate that goes around the bases: a network between whole fields, with its scales and its guard."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from coupledrom._blocks import block_size
from coupledrom._files import under_prefix
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.pairing import SharedGrid
from coupledrom.meshes.resampling import Resampling
from coupledrom.surrogate import guard
from coupledrom.surrogate.layouts import describe
from coupledrom.surrogate.precision import call_widened
from coupledrom.surrogate.regressor import Regressor

# The hidden fields of this many nodes stay in the processor's cache.
NODES_AT_ONCE = 2**14
# Convolutions are several times slower in float64. Only batches up to this size, as finite differences have, get it.
FLOAT64_ROWS = 32


class FieldPath(nn.Module):
    """Maps the inputs less their mean, (n, d), to a part of the outputs less theirs, (n, m).

    Attributes:
        background: The mean input less each channel's own mean, (d,). With it the network sees the physical field,
            on which a simulator acts alike everywhere.
        input_scale: (input channels, 1).
        context: Fixed fields that the network sees beside the input, (k, *grid).
        output_scale: (output channels, 1).
        limits: Those of the guard on the network's outputs, (output channels, 1).
        offset: Takes the sampling noise out of the mean output on the grid.
        sources: For outputs with parts, the entry on the grid that each takes, (m,). One past the last stands for 0.
    """

    NAMES = ("background", "input_scale", "context", "output_scale", "limits", "offset")

    background: Tensor
    input_scale: Tensor
    context: Tensor
    output_scale: Tensor
    limits: Tensor
    offset: Tensor
    sources: Tensor | None

    def __init__(self, network: nn.Module, grid: SharedGrid, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.network, self.resampling = network, grid.resampling
        self.input_layout, self.output_layout = grid.input, grid.output
        for name in self.NAMES:
            self.register_buffer(name, tensors[name])
        self.register_buffer("sources", tensors.get("sources"))

    @property
    def nodes(self) -> int:
        """The number of nodes that the network works on."""
        return max(self.input_layout.count, self.output_layout.count)

    def forward(self, entries: Tensor) -> Tensor:
        # An exported graph cannot loop over a batch of any size, and a batch norm must see a whole batch.
        if torch.compiler.is_compiling() or self.training or entries.device.type != "cpu":
            return self._outputs(entries, self.offset.dtype)
        if len(entries) == 0:
            return entries.new_empty(0, len(self.offset if self.sources is None else self.sources))
        widened = len(entries) <= FLOAT64_ROWS and isinstance(self.network, Regressor)
        dtype = torch.promote_types(entries.dtype, self.offset.dtype) if widened else self.offset.dtype
        return torch.cat([self._outputs(part, dtype) for part in entries.split(block_size(self.nodes, NODES_AT_ONCE))])

    def _outputs(self, entries: Tensor, dtype: torch.dtype) -> Tensor:
        rows = entries.to(dtype) + self.background
        fields = self.input_layout.split(rows if self.resampling is None else self.resampling(rows))
        fields = (fields.flatten(2) * self.input_scale).unflatten(2, self.input_layout.nodes)
        if len(self.context):
            fields = torch.cat([fields, self.context.expand(fields.shape[0], *self.context.shape)], 1)
        outputs = call_widened(self.network, fields, self.offset.dtype).flatten(2)
        outputs = guard.limit_entries(outputs, self.limits) * self.output_scale
        rows = (self.output_layout.join(outputs) + self.offset).to(entries.dtype)
        return rows if self.sources is None else pad(rows, (0, 1)).index_select(1, self.sources)

    def describe(self) -> dict[str, Any]:
        """What `rebuild` needs beside the state dict."""
        return {
            "network": describe(self.network),
            "layouts": [asdict(self.input_layout), asdict(self.output_layout)],
            "resampling": None if self.resampling is None else self.resampling.describe(),
        }

    @staticmethod
    def rebuild(info: dict[str, Any], state: dict[str, Tensor], network: nn.Module) -> "FieldPath":
        """The path that was described, around its `network`."""
        inputs, outputs = (Layout.from_lists(**layout) for layout in info["layouts"])
        resampling = Resampling.rebuild(info["resampling"], under_prefix("resampling", state))
        return FieldPath(network, SharedGrid(inputs, outputs, resampling), state)
