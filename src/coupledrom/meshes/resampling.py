"""Interpolation as a module, which autograd and the exports see through."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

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

    @staticmethod
    def picking(source: Layout, target: Layout, indices: Tensor | None = None) -> "Resampling":
        """That which copies to each new node the old one of `indices`, (1, new nodes), by default its own."""
        indices = torch.arange(source.count)[None] if indices is None else indices
        return Resampling(source, target, indices, torch.ones(indices.shape, dtype=torch.float64))

    @staticmethod
    def joined(blocks: "list[tuple[slice, Resampling]]", size: int) -> "Resampling":
        """One on flat vectors of `size`, which gives what each of the `blocks` makes of its place, end to end."""
        terms, indices, weights = max(len(one.indices) for _, one in blocks), [], []
        for place, one in blocks:
            old, room = (
                one.source.split(torch.arange(place.start, place.stop)[None])[0].flatten(1),
                terms - len(one.indices),
            )
            indices.append(one.target.join(old[:, pad(one.indices, (0, 0, 0, room))].transpose(0, 1)))
            weights.append(one.target.join(pad(one.weights, (0, 0, 0, room))[:, None].expand(-1, len(old), -1)))
        joined = torch.cat(indices, 1)
        return Resampling(Layout((), (size,), ()), Layout((), (joined.shape[1],), ()), joined, torch.cat(weights, 1))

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
