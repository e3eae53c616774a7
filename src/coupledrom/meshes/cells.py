"""The kinds of cell, and their division into simplices, on which all the geometry is done.

Names and node orders are those of VTK. A cell that can be divided in several ways lists them all, since only their
mean is sure to agree with a neighbour's on the face between them.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

# Runs of cells of one kind each.
Blocks: TypeAlias = list[tuple[str, np.ndarray]]
_HEXAHEDRON = np.array([[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]])
_WEDGE = np.array([[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]])
_QUAD = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])
_QUARTERS = np.array([[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]])
_CORNER_TETRAHEDRA = [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
_QUAD8_CORNERS = [[0, 4, 7], [4, 1, 5], [5, 2, 6], [7, 6, 3]]
# The middles of a hexahedron's edges: the three at each corner, and the four round each face.
_AT_CORNERS = [
    [8, 11, 16],
    [8, 9, 17],
    [9, 10, 18],
    [10, 11, 19],
    [12, 15, 16],
    [12, 13, 17],
    [13, 14, 18],
    [14, 15, 19],
]
_ROUND_FACES = [[8, 9, 10, 11], [14, 15, 12, 13], [8, 17, 12, 16], [14, 18, 10, 19], [9, 18, 13, 17], [11, 19, 15, 16]]


def _hexahedron20(apex: int, diagonals: list[int]) -> list[list[int]]:
    """Its corners are cut off. The rest is a cone from `apex`, over faces that are split along these `diagonals`."""
    halves = [
        np.take(face, half).tolist() for face, one in zip(_ROUND_FACES, diagonals, strict=True) for half in _QUAD[one]
    ]
    cone = [[apex, *face] for face in (*_AT_CORNERS, *halves) if apex not in face]
    return [*([corner, *face] for corner, face in enumerate(_AT_CORNERS)), *cone]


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
    "quad8": np.array([[*_QUAD8_CORNERS, *(4 + middle)] for middle in _QUAD]),
    "hexahedron20": np.array([_hexahedron20(8, [0, 1, 0, 1, 0, 0]), _hexahedron20(14, [1, 0, 1, 0, 1, 1])]),
}


def as_cells(cells: Any, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`cells` as checked indices into `points`, by kind, and the number that each of those had as it was given.

    `cells` is an array, a mapping from kinds to arrays, or a list of such pairs in which a kind may come again.
    """
    are_pairs = isinstance(cells, list | tuple) and all(
        isinstance(one, list | tuple) and len(one) == 2 and isinstance(one[0], str) for one in cells
    )
    pairs = list(cells.items()) if isinstance(cells, Mapping) else cells if are_pairs and cells else [(None, cells)]
    parts, numbers, first = defaultdict[str, list[np.ndarray]](list), defaultdict[str, list[int]](list), 0
    for kind, block in pairs:
        nodes = _as_nodes(block, len(points))
        kind = kind or _kind_of(nodes, points)
        if kind not in DIVISIONS:
            raise ValueError(f"Cells of the kind {kind!r} are not known. The kinds are {', '.join(DIVISIONS)}.")
        if nodes.shape[1] != DIVISIONS[kind].max() + 1 or dimension_of(kind) > points.shape[1]:
            raise ValueError(f"Cells with {nodes.shape[1]} nodes in {points.shape[1]}-D are not of the kind {kind!r}.")
        parts[kind].append(nodes)
        numbers[kind] += range(first, first := first + len(nodes))
    if len(set(map(dimension_of, parts))) != 1:
        raise ValueError(f"The cells must all have one dimension, but are {list(parts)}. Leave out the boundary's.")
    return {kind: np.concatenate(part) for kind, part in parts.items()}, np.concatenate(list(numbers.values()))


def in_order(blocks: Mapping[str, np.ndarray], numbers: np.ndarray) -> Blocks:
    """The inverse of `as_cells`: a pair for each run of cells of one kind."""
    runs, first = list[tuple[int, str, np.ndarray]](), 0
    for kind, block in blocks.items():
        own, first = numbers[first : first + len(block)], first + len(block)
        starts = np.flatnonzero(np.diff(own, prepend=-2) != 1)
        runs += [(own[start], kind, run) for start, run in zip(starts, np.split(block, starts[1:]), strict=True)]
    return [run[1:] for run in sorted(runs, key=lambda run: run[0])]


def repeats_in(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, whether it is the first on its points, and how many are."""
    _, first, which, counts = np.unique(np.sort(block, 1), True, True, True, axis=0)
    return first[which.ravel()] == np.arange(len(block)), counts[which.ravel()]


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
        shares: One over the number of divisions of that cell, and over the times that it is listed.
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
            parts.append((nodes, cells, 1 / (len(divisions) * repeats_in(block)[1][cells - first])))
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


def require_proper(points: np.ndarray, blocks: Mapping[str, np.ndarray], numbers: np.ndarray) -> None:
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
                f"Cell {numbers[first + bad.argmax()]}, a {kind} on the points {block[bad.argmax()].tolist()}, is flat "
                "or crosses itself. Its nodes must go round it, in the order of VTK."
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
    if kinds == ["hexahedron", "quad8"]:
        # The fifth node of a quadrilateral lies half way along its first edge.
        first, second, fifth = points[nodes[:, [0, 1, 4]]].swapaxes(0, 1)
        is_between = np.linalg.norm(2 * fifth - first - second, axis=1) < np.linalg.norm(second - first, axis=1) / 2
        return "quad8" if is_between.all() else "hexahedron"
    if kinds == ["triangle6", "wedge"]:
        raise ValueError(
            "Cells of 6 nodes in 3-D may be of two kinds. Give them as {'wedge': ...} or {'triangle6': ...}."
        )
    return kinds[0]


def _tile_a_surface(nodes: np.ndarray) -> bool:
    """Whether several cells of four nodes share edges but never a face, as tetrahedra would."""
    faces = np.sort(nodes[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3), 1)
    return len(nodes) > 1 and len(np.unique(faces, axis=0)) == len(faces)
