"""Our neural operator, whose weights are shared over a grid. Each block is a step of a learnt time integrator:

    spread    a few channels are filtered on the lowest modes, which reaches across the domain as a Poisson solve does
    react     a gated stencil of three points an axis, which makes and sharpens fronts
    advect    half the channels are read at displaced points, which moves a front over many nodes at once

Hidden fields are held as (n * nodes, channels), the order in which a processor convolves fastest.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d, linear

from coupledrom.surrogate.regressor import Regressor

# The channels that are filtered, and the modes that they keep along each axis.
FILTERED, MODES = 4, 13
# The same for free filters, and a factor by which the gains of single wave numbers learn faster.
FREE_FILTERED, FREE_MODES, FREE_RATE = 16, 25, 3.0
# A filter is a sum of |k| to minus these powers, and of the mean.
POWERS = (0.0, 1.0, 2.0, 3.0)
# The filters start as these terms of that sum.
FIRST_FILTERS = (1, 2, 2, 4)
# A displacement of 1 is this share of the longest side.
REACH = 0.1
# The first block's stencil spans about this share of the longest side, and each later one half as much.
FIRST_SPAN = 1 / 16


class GridOperator(Regressor):
    """Maps (n, `inputs`, *grid) to (n, `outputs`, *grid), and starts as zero. `periodic` has an entry for each axis.

    With `free_filters`, each wave number has a gain of its own too. Powers of |k| cannot pick out a band, as waves that
    disperse need.
    """

    kind = "operator"
    shapes: Tensor

    def __init__(
        self,
        inputs: int,
        outputs: int,
        grid: Sequence[int],
        periodic: Sequence[bool],
        width: int,
        depth: int,
        free_filters: bool = False,
    ) -> None:
        super().__init__()
        self.arguments = {"inputs": inputs, "outputs": outputs, "grid": list(grid), "periodic": list(periodic)}
        self.arguments |= {"width": width, "depth": depth, "free_filters": free_filters}
        self.grid, self.periodic, axes = tuple(grid), tuple(periodic), len(grid)
        self._dilations = [
            [max(1, min(round(FIRST_SPAN * max(grid) / 2**block), side // 3)) for side in grid]
            for block in range(depth)
        ]
        filtered, most_modes = (FREE_FILTERED, FREE_MODES) if free_filters else (FILTERED, MODES)
        squares = torch.zeros((), dtype=torch.float64)
        for axis, (side, wraps) in enumerate(zip(grid, periodic, strict=True)):
            modes, waves = _modes(side, wraps, most_modes)
            self.register_buffer(f"modes{axis}", modes.float())
            squares = squares[..., None] + (waves * max(grid) / side) ** 2
        decays = [torch.where(squares > 0, squares.clamp(min=1) ** (-power / 2), 0.0) for power in POWERS]
        bands = [FREE_RATE * (squares == square) for square in squares.unique()] if free_filters else []
        self.register_buffer("shapes", torch.stack([*decays, squares == 0, *bands]).flatten(1).float())

        # Each parameter holds all the blocks on its first axis.
        taps, gates = 3**axes * width, width // 2
        self.stem, self.stem_bias = _uniform(inputs, 1, width, inputs), _uniform(inputs, width)
        self.pick, self.spread = _uniform(width / 3, depth, filtered, width), _uniform(filtered, depth, filtered, width)
        first_filters = torch.eye(len(self.shapes))[FIRST_FILTERS, :].flatten()
        self.filters = nn.Parameter(first_filters.repeat(depth * filtered // len(FIRST_FILTERS)))
        self.stencils, self.gate_biases = _uniform(taps / 3, depth, 2 * gates, taps), _uniform(taps, depth * 2 * gates)
        self.mixers, self.displacements = _uniform(gates, depth, gates, width), _zeros((depth - 1) * axes * gates)
        self.head, self.skip, self.bias = _zeros(outputs * width), _zeros(outputs * inputs), _zeros(outputs)

    def forward(self, fields: Tensor) -> Tensor:
        (depth, gates), outputs = self.mixers.shape[:2], len(self.bias)
        filters, biases = self.filters.view(depth, -1, len(self.shapes)), self.gate_biases.view(depth, -1)
        displacements, given = self.displacements.view(depth - 1, -1, gates), fields.movedim(1, -1).flatten(0, -2)
        hidden = linear(given, self.stem[0], self.stem_bias)
        for block in range(depth):
            filtered = self._filtered(self.pick[block] @ hidden.T, filters[block] @ self.shapes)
            hidden = torch.addmm(hidden, filtered.T, self.spread[block])
            gated = _gated(self._convolved(hidden, self.stencils[block], biases[block], self._dilations[block]))
            if block < depth - 1:
                moving, resting = hidden.chunk(2, 1)
                hidden = torch.cat([self._advected(moving, displacements[block] @ gated.T), resting], 1)
            hidden = torch.addmm(hidden, gated, self.mixers[block])
        direct = torch.addmm(self.bias[:, None], self.skip.view(outputs, -1), given.T)
        return torch.addmm(direct, self.head.view(outputs, -1), hidden.T).view(outputs, -1, *self.grid).transpose(0, 1)

    def _filtered(self, channels: Tensor, gains: Tensor) -> Tensor:
        """`channels`, (filtered, n * nodes), with each of their lowest modes scaled by its entry of `gains`."""
        # Products with the few modes of each axis are quicker than a whole FFT, and any runtime has them.
        bases = [self.get_buffer(f"modes{axis}") for axis in range(len(self.grid))]
        fields = channels.view(len(gains), -1, *self.grid)
        for basis in reversed(bases):
            fields = (fields @ basis).movedim(-1, 2).contiguous()
        fields = fields * gains.view(len(gains), 1, *fields.shape[2:])
        for basis in bases:
            fields = fields.movedim(2, -1).contiguous() @ basis.T
        return fields.view(len(gains), -1)

    def _convolved(self, rows: Tensor, stencils: Tensor, bias: Tensor, dilations: list[int]) -> Tensor:
        fields = rows.view(-1, *self.grid, rows.shape[1])
        for axis, (wraps, reach) in enumerate(zip(self.periodic, dilations, strict=True), 1):
            if wraps:
                fields = torch.cat([fields.narrow(axis, -reach, reach), fields, fields.narrow(axis, 0, reach)], axis)
        padding = [0 if wraps else reach for wraps, reach in zip(self.periodic, dilations, strict=True)]
        fields, weights = fields.movedim(-1, 1), stencils.view(len(bias), *[3] * len(self.grid), -1).movedim(-1, 1)
        if len(self.grid) == 1:
            # conv1d would reorder the fields.
            result = conv2d(fields[:, :, None], weights[:, :, None], bias, 1, (0, *padding), (1, *dilations))[:, :, 0]
        else:
            result = (conv2d if len(self.grid) == 2 else conv3d)(fields, weights, bias, 1, padding, dilations)
        return result.movedim(1, -1).flatten(0, -2)

    def _advected(self, rows: Tensor, displacements: Tensor) -> Tensor:
        """`rows` at each node plus its displacement, by linear interpolation. grid_sample has no second derivative."""
        axes, shifts = len(self.grid), displacements.view(len(self.grid), -1, *self.grid)
        corners, fractions = [torch.arange(shifts.shape[1], device=rows.device).view(-1, *[1] * axes)], []
        for axis, (side, wraps) in enumerate(zip(self.grid, self.periodic, strict=True)):
            nodes = torch.arange(side, device=rows.device, dtype=rows.dtype).view(-1, *[1] * (axes - axis - 1))
            place = nodes + REACH * max(self.grid) * shifts[axis]
            place = place - side * (place.detach() / side).floor() if wraps else place.clamp(0, side - 1)
            # The bounds keep an index valid even where the input is not finite.
            first = place.detach().long().clamp(0, side - 2 + wraps)
            pair = first, torch.where(first == side - 1, 0, first + 1) if wraps else first + 1
            corners = [corner + index for corner, index in itertools.product([one * side for one in corners], pair)]
            fractions.append((place - first).reshape(-1, 1))
        rows = rows.contiguous()
        values = [rows.index_select(0, corner.flatten()) for corner in corners]
        for fraction in reversed(fractions):
            values = [torch.lerp(low, high, fraction) for low, high in zip(values[::2], values[1::2], strict=True)]
        return values[0]


def _gated(rows: Tensor) -> Tensor:
    """The first half of each row times the sigmoid of the second. torch's glu is twice as slow on rows this short."""
    values, gates = rows.chunk(2, 1)
    return values * gates.contiguous().sigmoid()


def _modes(side: int, periodic: bool, most: int) -> tuple[Tensor, Tensor]:
    """The lowest orthonormal modes of an axis, (side, k), and their wave numbers: sines and cosines, or cosines."""
    order = torch.arange(min(most, side - (periodic and side % 2 == 0)), dtype=torch.float64)
    nodes = (torch.arange(side, dtype=torch.float64)[:, None] + 0.5) / side
    waves = (order + 1) // 2 if periodic else order
    modes = torch.cos(math.pi * (2 * waves * nodes - order % 2 / 2 if periodic else waves * nodes))
    return modes / modes.norm(dim=0), waves


def _uniform(fan_in: float, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))


def _zeros(size: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(size))
