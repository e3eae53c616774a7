"""Interpolation as a module, which autograd and the exports see through."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh


class Resampling(nn.Module):
    """Maps flat fields in the layout `source` to flat ones in `target`. `indices` and `weights` are (p, new nodes)."""

    indices: Tensor
    weights: Tensor

    def __init__(self, source: Layout, target: Layout, indices: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.source, self.target = source, target
        self.register_buffer("indices", indices)
        self.register_buffer("weights", weights)

    @staticmethod
    def between(old: Mesh, source: Layout, new: Mesh, target: Layout, names: tuple[str, str]) -> "Resampling":
        """That from the `old` mesh to the `new` one. `names` say which those are, in messages."""
        from coupledrom.meshes.interpolation import stencils

        found = stencils(old, source.on, new, target.on, names)
        return Resampling(source, target, *(torch.tensor(part).T.contiguous() for part in found))

    def forward(self, rows: Tensor) -> Tensor:
        values = self.source.split(rows).flatten(2)
        total = first = values.index_select(2, self.indices[0])
        # The weights sum to 1. Weighting the differences keeps that exact, under any offset and rounding.
        for term in range(1, len(self.indices)):
            total = total + self.weights[term].to(rows.dtype) * (values.index_select(2, self.indices[term]) - first)
        return self.target.join(total)

    def nearest(self, rows: Tensor) -> Tensor:
        """The same with each new node's value taken from the old one that weighs most."""
        chosen = self.indices.gather(0, self.weights.argmax(0, keepdim=True))[0]
        return self.target.join(self.source.split(rows).flatten(2).index_select(2, chosen.to(rows.device)))

    def describe(self) -> list[dict[str, Any]]:
        """What `rebuild` needs beside the state dict."""
        return [asdict(self.source), asdict(self.target)]

    @staticmethod
    def rebuild(layouts: list[dict[str, Any]] | None, state: dict[str, Tensor]) -> "Resampling | None":
        """The one that was described, if there was one."""
        if layouts is None:
            return None
        source, target = (Layout.from_lists(**layout) for layout in layouts)
        return Resampling(source, target, state["indices"], state["weights"])
