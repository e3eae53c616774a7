"""The kinds of cell, and their division into simplices, on which all the geometry is done.

Names and node orders are those of VTK. A cell that can be divided in several ways lists them all, since only their
mean is sure to agree with a neighbour's on the face between them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

_HEXAHEDRON = np.array([[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]])
_WEDGE = np.array([[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]])
_QUAD = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])
_QUARTERS = np.array([[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]])
_CORNER_TETRAHEDRA = [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
# For each kind: (divisions, simplices, their nodes).
DIVISIONS = {
    "line": np.array([[[0, 1]]]),
    "triangle": np.array([[[0, 1, 2]]]),
    "tetra": np.array([[[0, 1, 2, 3]]]),
    "quad": _QUAD,
    "pyramid": np.pad(_QUAD, ((0, 0), (0, 0), (0, 1)), constant_values=4),
    "triangle6": np.array([[[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]),
    "wedge": np.stack([_WEDGE, (_WEDGE + 3) % 6]),
    "hexahedron": np.stack([_HEXAHEDRON // 4 * 4 + (_HEXAHEDRON + turn) % 4 for turn in range(4)]),
    "quad9": _QUARTERS[:, _QUAD].swapaxes(0, 1).reshape(2, 8, 3),
    "tetra10": np.array([[*_CORNER_TETRAHEDRA, [6, 8, 4, 5], [6, 8, 5, 9], [6, 8, 9, 7], [6, 8, 7, 4]]]),
    "line3": np.array([[[0, 2], [2, 1]]]),
}


def as_cells(cells: Any, points: np.ndarray) -> dict[str, np.ndarray]:
    """`cells`, an array or a mapping from kinds to arrays, as checked indices into `points`, by kind."""
    blocks = {}
    for kind, block in cells.items() if isinstance(cells, Mapping) else [(None, cells)]:
        nodes = _as_nodes(block, len(points))
        kind = kind or _kind_of(nodes, points)
        if kind not in DIVISIONS:
            raise ValueError(f"Cells of the kind {kind!r} are not known. The kinds are {', '.join(DIVISIONS)}.")
        if nodes.shape[1] != DIVISIONS[kind].max() + 1 or dimension_of(kind) > points.shape[1]:
            raise ValueError(f"Cells with {nodes.shape[1]} nodes in {points.shape[1]}-D are not of the kind {kind!r}.")
        blocks[kind] = nodes
    if len(set(map(dimension_of, blocks))) != 1:
        raise ValueError(f"The cells must all have one dimension, but are {list(blocks)}. Leave out the boundary's.")
    return blocks


def dimension_of(kind: str) -> int:
    """1 for a line, 2 for a triangle, and so on."""
    return int(DIVISIONS[kind].shape[2] - 1)


@dataclass(frozen=True, eq=False)
class Simplices:
    """Lines, triangles or tetrahedra, of t + 1 nodes each.

    Attributes:
        nodes: (c, t + 1).
        corners: Where those are, (c, t + 1, space dimensions). Across a periodic edge, that is beyond the points.
        cells: The cell that each is a part of.
        shares: One over the number of divisions of that cell.
    """

    nodes: np.ndarray
    corners: np.ndarray
    cells: np.ndarray
    shares: np.ndarray

    @staticmethod
    def of(points: np.ndarray, blocks: Mapping[str, np.ndarray], every_division: bool = True) -> "Simplices":
        """Those of the cells in `blocks`."""
        parts, first = [], 0
        for kind, block in blocks.items():
            divisions = DIVISIONS[kind][: None if every_division else 1]
            nodes = block[:, divisions].reshape(-1, divisions.shape[2])
            cells = first + np.arange(len(block)).repeat(len(nodes) // len(block))
            parts.append((nodes, cells, np.full(len(nodes), 1 / len(divisions))))
            first += len(block)
        nodes, cells, shares = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Simplices(nodes, points[nodes], cells, shares)

    def __getitem__(self, chosen: np.ndarray) -> "Simplices":
        return Simplices(self.nodes[chosen], self.corners[chosen], self.cells[chosen], self.shares[chosen])

    @property
    def dimension(self) -> int:
        """t."""
        return int(self.nodes.shape[1] - 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each one's length, area or volume, times its share."""
        edges = self._edges
        square = edges.shape[1] == edges.shape[2]
        size = abs(np.linalg.det(edges)) if square else np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        return np.asarray(self.shares * size / math.factorial(self.dimension))

    @cached_property
    def gradients(self) -> np.ndarray:
        """Those of the barycentric coordinates, (c, t + 1, space dimensions)."""
        others = np.linalg.pinv(self._edges).swapaxes(1, 2)
        return np.concatenate([-others.sum(1, keepdims=True), others], 1)

    @cached_property
    def diameters(self) -> np.ndarray:
        """The diagonal of each one's bounding box."""
        return np.asarray(np.linalg.norm(np.ptp(self.corners, axis=1), axis=1))

    @property
    def is_flat(self) -> np.ndarray:
        """Which have no volume, but for rounding."""
        return np.asarray(self.volumes <= 1e-12 * self.diameters**self.dimension)

    @property
    def _edges(self) -> np.ndarray:
        return self.corners[:, 1:] - self.corners[:, :1]


def require_proper(points: np.ndarray, blocks: Mapping[str, np.ndarray]) -> None:
    """Refuse cells that have no volume, or whose nodes are so ordered that they cross themselves."""
    first = 0
    for kind, block in blocks.items():
        simplices = Simplices.of(points, {kind: block}, every_division=False)
        bad = np.bincount(simplices.cells, ~simplices.is_flat) == 0
        if kind in ("quad", "hexahedron") and dimension_of(kind) == points.shape[1]:
            signed = np.linalg.det(simplices.corners[:, 1:] - simplices.corners[:, :1]).reshape(len(block), -1)
            bad |= abs(signed.sum(1)) < 0.9 * abs(signed).sum(1)
        if bad.any():
            raise ValueError(
                f"Cell {first + int(bad.argmax())}, a {kind} on the points {block[bad.argmax()].tolist()}, is flat or "
                "crosses itself. Its nodes must go round it, in the order of VTK."
            )
        first += len(block)


def _as_nodes(block: Any, count: int) -> np.ndarray:
    try:
        nodes = np.asarray(block.cpu() if isinstance(block, Tensor) else block)
    except ValueError:
        raise ValueError(
            "cells has rows of different lengths. Give a mapping, as {'triangle': ..., 'quad': ...}."
        ) from None
    if nodes.ndim != 2 or nodes.size == 0 or nodes.dtype.kind not in "iuf" or (nodes % 1 != 0).any():
        raise ValueError(f"cells must hold a row of whole numbers for each cell, but has shape {nodes.shape}.")
    if nodes.min() < 0 or nodes.max() >= count:
        hint = " If they count from 1, subtract 1." * bool(nodes.min() == 1 and nodes.max() == count)
        wrong = int(nodes.min() if nodes.min() < 0 else nodes.max())
        raise ValueError(f"cells holds the index {wrong}, but the points run from 0 to {count - 1}.{hint}")
    return nodes.astype(np.int64)


def _kind_of(nodes: np.ndarray, points: np.ndarray) -> str:
    kinds = [
        kind
        for kind, divisions in DIVISIONS.items()
        if divisions.max() + 1 == nodes.shape[1] and dimension_of(kind) <= points.shape[1]
    ]
    if not kinds:
        hint = " If each column is a cell, as in scikit-fem, transpose it." * (len(nodes) <= 10)
        raise ValueError(f"No kind of cell in {points.shape[1]}-D has {nodes.shape[1]} nodes.{hint}")
    if kinds == ["tetra", "quad"]:
        # Quadrilaterals on a curved surface are nearly flat as tetrahedra.
        solid = Simplices.of(points, {"tetra": nodes})
        return "quad" if np.median(solid.volumes / solid.diameters**3) < 1e-6 or _tile_a_surface(nodes) else "tetra"
    if kinds == ["triangle6", "wedge"]:
        raise ValueError(
            "Cells of 6 nodes in 3-D may be of two kinds. Give them as {'wedge': ...} or {'triangle6': ...}."
        )
    return kinds[0]


def _tile_a_surface(nodes: np.ndarray) -> bool:
    """Whether several cells of four nodes share edges but never a face, as tetrahedra would."""
    faces = np.sort(nodes[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3), 1)
    return len(nodes) > 1 and len(np.unique(faces, axis=0)) == len(faces)
