"""Points that are all the combinations of a few values along each axis."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from coupledrom.meshes.cells import Simplices

# Coordinates that differ by less than this share of their range are the same, as after rounding to float32.
SAME = 2e-6
# A field is periodic if it bends at most this much more across the edge than anywhere else.
BEND_RATIO = 1.5
_CELLS = {
    1: ("line", [[0], [1]]),
    2: ("quad", [[0, 0], [1, 0], [1, 1], [0, 1]]),
    3: ("hexahedron", [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]),
}


@dataclass(frozen=True, eq=False)
class Grid:
    """The ascending values along each of the `axes`, and the `index` of the point at each combination."""

    axes: tuple[np.ndarray, ...]
    index: np.ndarray

    @staticmethod
    def of(points: np.ndarray) -> "Grid | None":
        """That of `points`, (k, dimensions), if they make one."""
        axes, ranks = [], []
        for values in points.T:
            ascending = np.sort(values)
            tolerance = SAME * np.ptp(values) if points.shape[1] > 1 else 0.0
            axes.append(ascending[np.diff(ascending, prepend=-np.inf) > tolerance])
            ranks.append(np.searchsorted(axes[-1], values, "right") - 1)
        sizes = tuple(map(len, axes))
        if math.prod(sizes) != len(points) or min(sizes) < 2:
            return None
        index = np.full(sizes, -1)
        index[tuple(ranks)] = np.arange(len(points))
        return Grid(tuple(axes), index) if index.min() == 0 else None

    @property
    def order(self) -> tuple[int, ...] | None:
        """The axes from the slowest to the fastest, if the points are listed as an array's entries are."""
        strides = [int(np.diff(self.index, axis=axis).flat[0]) for axis in range(self.index.ndim)]
        order = tuple(np.argsort(-np.abs(strides)).tolist())
        listed = self.index[tuple(slice(None, None, -1 if stride < 0 else 1) for stride in strides)].transpose(order)
        return order if (listed.ravel() == np.arange(listed.size)).all() else None

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of that array."""
        return None if (order := self.order) is None else tuple(self.index.shape[axis] for axis in order)

    def even_period(self, axis: int) -> float | None:
        """The length after which `axis` would repeat, if its steps are even."""
        steps = np.diff(self.axes[axis])
        return float(steps.mean() * len(self.axes[axis])) if np.ptp(steps) < 1e-3 * steps.mean() else None

    def simplices(self, periods: tuple[float | None, ...], every_division: bool) -> Simplices:
        """Those between the points, and across the edges that have a period."""
        pairs = zip(self.axes, periods, strict=True)
        axes = [values if period is None else np.append(values, values[0] + period) for values, period in pairs]
        index = np.pad(self.index, [(0, int(period is not None)) for period in periods], "wrap")
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(index.size, -1)
        kind, offsets = _CELLS[len(axes)]
        first = np.arange(index.size).reshape(index.shape)[(slice(-1),) * len(axes)].ravel()
        cells = first[:, None] + np.ravel_multi_index(tuple(np.transpose(offsets)), index.shape)
        found = Simplices.of(points, {kind: cells}, every_division)
        return Simplices(index.ravel()[found.nodes], found.corners, found.cells, found.shares)


def periodic_axes(fields: Tensor, if_rough: bool = True) -> tuple[bool, ...]:
    """For each axis of the grid of `fields`, (n, channels, *grid), whether they go on smoothly across its edge.

    Fields as rough as noise cannot tell, and give `if_rough`.
    """

    def is_smooth(axis: int) -> bool:
        bends = (fields.roll(1, axis) - 2 * fields + fields.roll(-1, axis)).square()
        by_channel = bends.movedim((1, axis), (0, 1)).flatten(2).mean(2)
        if not if_rough and bends.mean() > fields.var(axis).mean():
            return False
        return bool((by_channel[:, [0, -1]].mean(1) <= BEND_RATIO * by_channel[:, 1:-1].amax(1)).all())

    return tuple(fields.shape[axis] > 3 and is_smooth(axis) for axis in range(2, fields.ndim))
