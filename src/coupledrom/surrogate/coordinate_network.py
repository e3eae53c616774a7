"""Our coordinate network. It decodes each point from the reduced inputs, its position, and the input fields near it."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from coupledrom._blocks import block_size
from coupledrom.meshes.placed import Placed
from coupledrom.priors.encoder import Offset
from coupledrom.surrogate.decoder import MEMBERS, Decoder, Inputs, Points
from coupledrom.surrogate.families.dense import GatedNetwork
from coupledrom.surrogate.precision import widest_dtype

# The hidden values of this many points stay in the processor's cache.
POINTS_AT_ONCE = 2**11
# A point may lie this many of the nodes' mean spacings outside their box.
SLACK = 1.5
# The widths of the Gaussians that smooth an input field, in cells of its grid.
BLURS = (1.0, 2.0, 4.0, 8.0)


class CoordinateNetwork(Decoder):
    """Input fields are brought to a grid over the box of the outputs, and smoothed there at several widths.

    Args:
        r: The number of reduced inputs.
        outputs: The channels of each target.
        fields: For each input field, its channels and the nodes that a point of the grid is interpolated from.
        grid: The sides of that grid. Its length is the dimension of the space.
        sizes: The width and the depth.
    """

    kind, is_pointwise = "coordinate", True
    half_sides: Tensor
    scales: Tensor
    local_scale: Tensor
    output_scale: Tensor

    def __init__(
        self, r: int, outputs: Sequence[int], fields: Sequence[Sequence[int]], grid: Sequence[int], sizes: Sequence[int]
    ) -> None:
        super().__init__()
        self.arguments = {"r": r, "outputs": outputs, "fields": fields, "grid": grid, "sizes": sizes}
        self._grid, cells = tuple(grid), int(np.prod(grid))
        local = sum(channels for channels, _ in fields) * (1 + len(BLURS) * (1 + len(grid)))
        self.middle = Offset(torch.zeros(len(grid)))
        for name, size in (("half_sides", len(grid)), ("scales", 1 + len(grid)), ("local_scale", local)):
            self.register_buffer(name, torch.ones(size))
        self.register_buffer("output_scale", torch.ones(sum(outputs)))
        for index, (_, terms) in enumerate(fields):
            self.register_buffer(f"indices{index}", torch.zeros(terms, cells, dtype=torch.int64))
            self.register_buffer(f"weights{index}", torch.zeros(terms, cells))
        self.body = GatedNetwork(r + len(grid) + len(outputs) - 1 + local, sum(outputs), *sizes)

    def forward(self, given: Inputs, points: Points) -> dict[int, Tensor]:
        like, found = given.features, {}
        for index, own in points.items():
            own = torch.as_tensor(own).to(widest_dtype(like.device)).to(like.device)
            centred = self.middle.subtract_from(pad(own, (0, len(self._grid) - own.shape[-1])))
            shares = (centred / self.half_sides).to(like).expand(like.shape[0], -1, -1)
            # An exported graph cannot loop over a batch of any size.
            if torch.compiler.is_compiling() or self.training or like.device.type != "cpu" or shares.numel() == 0:
                found[index] = self._decoded(index, like, self.smoothed(given), shares)
                continue
            blocks, size = [], block_size(shares.shape[1], POINTS_AT_ONCE)
            for rows in (slice(first, first + size) for first in range(0, len(like), size)):
                fields, parts = self.smoothed(given.rows(rows)), shares[rows].split(POINTS_AT_ONCE, 1)
                blocks.append(torch.cat([self._decoded(index, like[rows], fields, part) for part in parts], 2))
            found[index] = torch.cat(blocks, 1)
        return found

    def smoothed(self, given: Inputs) -> Tensor | None:
        """What a point sees of the input fields, on the grid, (n, k, cells): the gain and the slopes at each width."""
        if not given.fields:
            return None
        parts = []
        for index, field in enumerate(given.fields):
            indices, weights = self.get_buffer(f"indices{index}"), self.get_buffer(f"weights{index}").to(field)
            parts.append((field.mT.index_select(2, indices.flatten()).unflatten(2, indices.shape) * weights).sum(2))
        fine = torch.cat(parts, 1).unflatten(2, self._grid)
        seen = [fine]
        for width in BLURS:
            blurs = [fine.new_tensor(_blur(side, width)) for side in self._grid]
            values = [fine]
            for axis, (blur, slope) in enumerate(blurs, 2):
                first = _along(values[0], slope, axis)
                values = [*(_along(one, blur, axis) for one in values), first]
            seen += [values[0] - fine, *values[1:]]
        return torch.cat(seen, 1).flatten(2)

    def require_reach(self, sources: Sequence[Placed], trained: Placed, points: np.ndarray) -> None:
        nodes = trained.points
        if points.shape[1] != nodes.shape[1]:
            raise ValueError(f"The points are in {points.shape[1]}-D, but the output's mesh is {nodes.shape[1]}-D.")
        slack = SLACK * np.ptp(nodes, axis=0).max() / len(nodes) ** (1 / nodes.shape[1])
        if (outside := ((points < nodes.min(0) - slack) | (points > nodes.max(0) + slack)).any(1)).any():
            raise ValueError(
                f"The point {points[outside.argmax()].round(6).tolist()} lies outside the output's trained mesh, which "
                f"spans {nodes.min(0).round(6).tolist()} to {nodes.max(0).round(6).tolist()}."
            )

    def _decoded(self, index: int, features: Tensor, fields: Tensor | None, shares: Tensor) -> Tensor:
        """Target `index` at points that are these `shares` of the box, (n, k, dimension)."""
        outputs, scales, size = self.arguments["outputs"], self.scales.to(shares), shares.shape[:2]
        flags = shares.new_tensor([float(other == index) for other in range(1, len(outputs))])
        seen = [(features * scales[0])[:, None].expand(*size, -1), shares * scales[1:], flags.expand(*size, -1)]
        seen += [] if fields is None else [self._read(fields, shares) * self.local_scale.to(shares)]
        place = slice(sum(outputs[:index]), sum(outputs[: index + 1]))
        values = self.body(torch.cat(seen, 2).flatten(0, 1).expand(MEMBERS, -1, -1))[..., place]
        return values.unflatten(1, size) * self.output_scale[place].to(values)

    def _read(self, fields: Tensor, shares: Tensor) -> Tensor:
        """`fields` on the grid at those points, by linear interpolation."""
        corners, fractions = [torch.zeros_like(shares[..., :1], dtype=torch.int64)], []
        for side, share in zip(self._grid, shares.split(1, 2), strict=True):
            place = ((share + 1) * ((side - 1) / 2)).clamp(0, side - 1)
            first = place.detach().long().clamp(0, side - 2)
            corners = [corner * side + first + step for corner, step in itertools.product(corners, (0, 1))]
            fractions.append(place - first)
        values = [fields.gather(2, corner.mT.expand(-1, fields.shape[1], -1)).mT for corner in corners]
        for fraction in reversed(fractions):
            values = [torch.lerp(low, high, fraction) for low, high in zip(values[::2], values[1::2], strict=True)]
        return values[0]


def _along(fields: Tensor, matrix: Tensor, axis: int) -> Tensor:
    return (fields.movedim(axis, -1).contiguous() @ matrix).movedim(-1, axis)


@functools.lru_cache(32)
def _blur(side: int, width: float) -> np.ndarray:
    """The matrices that smooth along an axis, and that give the slope of the result, (2, side, side)."""
    weights = np.exp(-(np.subtract.outer(np.arange(side), np.arange(side)) ** 2) / (2 * width**2))
    weights /= weights.sum(0)
    return np.stack([weights, np.gradient(weights, axis=1)])
