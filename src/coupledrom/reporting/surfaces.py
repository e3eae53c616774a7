"""Painting one value a node: on a grid, on triangles, on the slice of a volume, or on bare points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from coupledrom.meshes.cells import Simplices
from coupledrom.meshes.mesh import Mesh

MOST_PIXELS, MOST_DOTS = 256, 20_000
# Past this ratio of its sides, a domain is stretched to fill its panel.
LONGEST = 3.0
# For a tetrahedron with 1, 2 or 3 corners below a plane, the edges that the corners of the cut's triangles lie on.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Blocks(NamedTuple):
    """A block for each of the `nodes`, (y, x), around these coordinates."""

    x: np.ndarray
    y: np.ndarray
    nodes: np.ndarray


class Dots(NamedTuple):
    """A dot for each node, at its one of the `places`, (n, 2)."""

    places: np.ndarray


class Triangles(NamedTuple):
    """Each has its `corners`, (t, 3, 2), whose values are the `weights`, (t, 3, k), of those at its `nodes`, (t, k)."""

    corners: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray


Geometry = Blocks | Dots | Triangles


@dataclass(frozen=True)
class Surface:
    """How the nodes are shown.

    Attributes:
        paint: Takes axes, the values, and `cmap`, `vmin` and `vmax`. It returns what a colour bar needs.
        geometry: What it paints.
        shape: The height over the width.
        labels: Those of the two axes.
        note: What is left out, if anything.
    """

    paint: Callable[..., Any]
    geometry: Geometry
    shape: float
    labels: tuple[str, str] = ("", "")
    note: str = ""

    @property
    def is_to_scale(self) -> bool:
        """Whether it is drawn with equal units on both axes."""
        return 1 / LONGEST <= self.shape <= LONGEST


def of_array(nodes: tuple[int, ...]) -> Surface:
    """An array of two or more axes, with no coordinates."""
    middle, step = math.prod(nodes[:-2]) // 2, math.ceil(max(nodes[-2:]) / MOST_PIXELS)
    rows, columns = (np.arange(0, side, step) for side in nodes[-2:])
    blocks = Blocks(columns, rows, (middle * nodes[-2] + rows[:, None]) * nodes[-1] + columns)

    def paint(ax: Axes, values: np.ndarray, **style: Any) -> Any:
        return ax.imshow(values.ravel()[blocks.nodes], origin="lower", **style)

    return Surface(paint, blocks, nodes[-2] / nodes[-1], note="the middle slice" * (math.prod(nodes[:-2]) > 1))


def of_blocks(blocks: Blocks) -> tuple[Callable[..., Any], Geometry]:
    """The first two fields of their `Surface`."""
    return lambda ax, values, **style: ax.pcolormesh(
        *blocks[:2], values[blocks.nodes], shading="nearest", **style
    ), blocks


def of_mesh(mesh: Mesh, on: str) -> Surface:
    """A mesh in a plane or in space. Space is cut, or seen, along its thinnest axis."""
    spans, labels = np.ptp(mesh.coordinates, axis=0), mesh.labels or ("x", "y", "z")
    # Of equal sides, the last is taken.
    depth = int(np.argmin(spans * [1.02, 1.01, 1.0])) if mesh.dimension == 3 else 2
    shown, note = [axis for axis in range(3) if axis != depth], ""
    if (grid := None if mesh.blocks else mesh.as_grid) is not None:
        index = grid.index
        if mesh.dimension == 3:
            middle = index.shape[depth] // 2
            index, note = index.take(middle, depth), f"the slice at {labels[depth]} = {grid.axes[depth][middle]:.3g}"
        painted = of_blocks(Blocks(grid.axes[shown[0]], grid.axes[shown[1]], index.T))
    elif not mesh.blocks or mesh.simplices.dimension == 1:
        # Triangles between scattered points might bridge a hole.
        painted = _dots(mesh.positions(on)[:, shown])
    else:
        simplices = mesh.divided()
        if simplices.dimension == 3:
            level = float(mesh.coordinates[:, depth].min() + 0.5001 * spans[depth])
            (owners, weights), note = _cut(simplices, depth, level), f"the slice at {labels[depth]} = {level:.3g}"
        else:
            # The far side of a curved surface is painted first.
            owners = np.argsort(simplices.corners[:, :, depth % mesh.dimension].mean(1))
            weights = np.broadcast_to(np.eye(3), (len(owners), 3, 3))
        painted = _triangles(simplices[owners], weights, shown, on)
    return Surface(*painted, spans[shown[1]] / max(spans[shown[0]], 1e-300), (labels[shown[0]], labels[shown[1]]), note)


def _dots(places: np.ndarray) -> tuple[Callable[..., Any], Geometry]:
    step = math.ceil(len(places) / MOST_DOTS)

    def paint(ax: Axes, values: np.ndarray, **style: Any) -> Any:
        size = min(40.0, 8000 * step / len(places))
        return ax.scatter(places[::step, 0], places[::step, 1], size, values[::step], linewidths=0, **style)

    return paint, Dots(places)


def _triangles(
    simplices: Simplices, weights: np.ndarray, shown: list[int], on: str
) -> tuple[Callable[..., Any], Geometry]:
    """Triangles whose corners are the `weights`, (triangles, 3, corners), of those of their `simplices`."""
    corners = (weights @ simplices.corners)[..., shown]
    x, y = corners.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))

    def paint(ax: Axes, values: np.ndarray, **style: Any) -> Any:
        if on == "cells":
            return ax.tripcolor(triangles, facecolors=values[simplices.cells], **style)
        return ax.tripcolor(triangles, (weights @ values[simplices.nodes, None]).ravel(), shading="gouraud", **style)

    if on == "cells":
        return paint, Triangles(corners, np.ones((len(corners), 3, 1)), simplices.cells[:, None])
    return paint, Triangles(corners, weights, simplices.nodes)


def _cut(tetrahedra: Simplices, axis: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The triangles in which a plane cuts: the tetrahedron of each, and the weights of its corners in that."""
    heights = tetrahedra.corners[:, :, axis] - level
    order, owners, weights = heights.argsort(1), [], []
    for below, triangles in _CUTS.items():
        chosen = np.flatnonzero((heights < 0).sum(1) == below)
        for edges in triangles:
            low, high = (order[chosen][:, ends] for ends in np.transpose(edges))
            under, over = (np.take_along_axis(heights[chosen], ends, 1)[..., None] for ends in (low, high))
            owners.append(chosen)
            weights.append((over * np.eye(4)[low] - under * np.eye(4)[high]) / (over - under))
    return np.concatenate(owners), np.concatenate(weights)
