"""Carrying a field to other nodes. Each new value is a weighted sum of a few old ones.

Within cells it is linear, as the finite element function is. On a grid it is cubic, and among scattered points it is a
polyharmonic spline through the nearest ones.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from coupledrom._blocks import block_size
from coupledrom.meshes.cells import Simplices
from coupledrom.meshes.grid import SAME, Grid
from coupledrom.meshes.mesh import Mesh

# How far outside a point may lie. Beside cells, in their sizes: a finer mesh follows a curved edge more closely.
CELL_SLACK = 0.15
# Without cells, in spacings: the outermost nodes often lie up to one spacing inside the domain.
GRID_SLACK, SCATTERED_SLACK = 0.8, 1.5
CUBIC = 4
CANDIDATES = (12, 200)


class Stencils(NamedTuple):
    """For each new node, the `indices` of some old ones and their `weights`, both (new nodes, p)."""

    indices: np.ndarray
    weights: np.ndarray


def stencils(source: Mesh, source_on: str, target: Mesh, target_on: str, names: tuple[str, str]) -> Stencils:
    """Those from values on `source` to values on `target`. `names` say which those are, in messages."""
    positions = target.positions(target_on)
    if source.dimension != target.dimension:
        raise ValueError(
            f"The points of {names[1]} are in {target.dimension}-D, but {names[0]} is {source.dimension}-D."
        )
    if source.blocks:
        found, inside = _within_cells(source, source_on, positions)
    elif source.as_grid is not None:
        found, inside = _on_grid(source.as_grid, source.periods, positions)
    else:
        found, inside = _among_points(source.coordinates, positions)
    if not inside.all():
        first = int(inside.argmin())
        raise ValueError(
            f"{target_on[:-1].capitalize()} {first} of {names[1]}, at {positions[first].round(6).tolist()}, lies "
            f"outside {names[0]}, which spans {source.coordinates.min(0).round(6).tolist()} to "
            f"{source.coordinates.max(0).round(6).tolist()}. Both must cover one domain, in the same units."
        )
    return _averaged(found, source, target) if source_on == target_on == "cells" else found


def stencils_or_nearest(nodes: np.ndarray, points: np.ndarray) -> Stencils:
    """Those from scattered `nodes` to any `points`. Outside the nodes, the nearest one's value is held."""
    (indices, weights), inside = _among_points(nodes, points)
    weights[~inside] = np.arange(weights.shape[1]) == 0
    return Stencils(indices, weights)


def locate(simplices: Simplices, points: np.ndarray, give_up: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simplex that each point is in or nearest to, its barycentric coordinates, and how far outside it lies.

    The simplices with the nearest middles are tried first, and all of them only for points that those miss. With
    `give_up`, that search ends at the first point that is in none.
    """
    count, tree = len(simplices.nodes), KDTree(simplices.corners.mean(1))
    homes, gaps = np.zeros(len(points), int), np.full(len(points), np.inf)
    for tried in (*(one for one in CANDIDATES if one < count), count):
        missed = np.flatnonzero(gaps > (CELL_SLACK if tried == count else 1e-9))
        for rows in np.array_split(missed, -(-len(missed) // block_size(16 * tried)) or 1):
            every = np.broadcast_to(np.arange(count), (len(rows), count))
            near = every if tried == count else tree.query(points[rows], tried)[1]
            found = _barycentric(simplices, near, points[rows, None])[1]
            homes[rows], gaps[rows] = near[np.arange(len(rows)), found.argmin(1)], found.min(1)
            if give_up and tried == count and (gaps[rows] > CELL_SLACK).any():
                return homes, _barycentric(simplices, homes, points)[0], gaps
    return homes, _barycentric(simplices, homes, points)[0], gaps


def _barycentric(simplices: Simplices, which: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of `points` in the simplices `which`, and their distances from them, in their sizes."""
    corners = simplices.corners[which]
    weights = np.einsum("...ij,...j->...i", simplices.gradients[which], points - corners[..., 0, :])
    weights[..., 0] += 1
    # On a surface, a point may also lie off the simplex's plane.
    off = np.linalg.norm(np.einsum("...i,...ij->...j", weights, corners) - points, axis=-1) / simplices.diameters[which]
    return weights, np.maximum(-weights.min(-1), 0) + off


def _within_cells(mesh: Mesh, on: str, points: np.ndarray) -> tuple[Stencils, np.ndarray]:
    simplices = mesh.divided()
    homes, weights, gaps = locate(simplices, points, give_up=True)
    if on == "cells":
        return Stencils(simplices.cells[homes, None], np.ones((len(points), 1))), gaps <= CELL_SLACK
    return Stencils(simplices.nodes[homes], weights), gaps <= CELL_SLACK


def _averaged(containing: Stencils, source: Mesh, target: Mesh) -> Stencils:
    """A cell that holds the middles of several smaller ones takes their mean."""
    coarse, shape = target.divided(), (target.count("cells"), source.count("cells"))
    homes, _, gaps = locate(coarse, source.positions("cells"), give_up=False)
    inside, volumes = np.flatnonzero(gaps <= CELL_SLACK), np.bincount(source.simplices.cells, source.simplices.volumes)
    matrix = sp.csr_array((volumes[inside], (coarse.cells[homes[inside]], inside)), shape=shape)
    counts = np.diff(matrix.indptr)
    places = np.repeat(np.arange(shape[0]), counts), np.arange(matrix.nnz) - matrix.indptr[:-1].repeat(counts)
    indices = containing.indices.repeat(max(1, counts.max()), 1)
    weights = np.zeros(indices.shape)
    weights[counts == 0, 0] = 1
    indices[places], weights[places] = matrix.indices, matrix.data
    return Stencils(indices, weights / weights.sum(1, keepdims=True))


def _on_grid(grid: Grid, periods: tuple[float | None, ...], points: np.ndarray) -> tuple[Stencils, np.ndarray]:
    flat, weights, inside = np.zeros((len(points), 1), int), np.ones((len(points), 1)), np.ones(len(points), bool)
    for axis, period, values in zip(grid.axes, periods, points.T, strict=True):
        size, (low, high) = len(axis), GRID_SLACK * np.diff(axis)[[0, -1]]
        end = axis[-1] + high if period is None else axis[0] + (1 + SAME) * period
        inside &= (values >= axis[0] - low) & (values <= end)
        nodes = axis if period is None else np.concatenate([axis - period, axis, axis + period])
        width = min(CUBIC, size)
        near = (np.searchsorted(nodes, values) - width // 2).clip(0, len(nodes) - width)[:, None] + np.arange(width)
        lagrange = np.ones(near.shape)
        for own, other in itertools.permutations(range(width), 2):
            lagrange[:, own] *= (values - nodes[near[:, other]]) / (nodes[near[:, own]] - nodes[near[:, other]])
        flat = (flat[:, :, None] * size + near[:, None] % size).reshape(len(points), -1)
        weights = (weights[:, :, None] * lagrange[:, None]).reshape(len(points), -1)
    return _without_zeros(Stencils(grid.index.ravel()[flat], weights)), inside


def _among_points(nodes: np.ndarray, points: np.ndarray) -> tuple[Stencils, np.ndarray]:
    dimension, tree = nodes.shape[1], KDTree(nodes)
    powers = np.array([one for one in itertools.product(range(3), repeat=dimension) if sum(one) <= 2])
    count = min(len(nodes), 3 * len(powers))
    powers = powers if count >= 2 * len(powers) else powers[powers.sum(1) <= 1]
    distances, near = tree.query(points, list(range(1, count + 1)))
    spacings = tree.query(nodes, [min(len(nodes), 2 * dimension + 1)])[0][:, 0]
    weights = np.empty(near.shape)
    for rows in np.array_split(np.arange(len(points)), -(-len(points) // block_size(4 * count**2))):
        offsets = (nodes[near[rows]] - points[rows, None]) / distances[rows, -1, None, None].clip(1e-300)
        monomials = (offsets[:, :, None] ** powers).prod(3)
        splines = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=3) ** 3
        system = np.block([[splines, monomials], [monomials.swapaxes(1, 2), np.zeros((len(rows), *[len(powers)] * 2))]])
        wanted = np.hstack([np.linalg.norm(offsets, axis=2) ** 3, np.tile(powers.sum(1) == 0, (len(rows), 1))])
        weights[rows] = (np.linalg.pinv(system, 1e-12, hermitian=True) @ wanted[..., None])[:, :count, 0]
    inside = distances[:, 0] <= SCATTERED_SLACK * np.median(spacings[near], axis=1)
    return _without_zeros(Stencils(near, weights)), inside


def _without_zeros(found: Stencils) -> Stencils:
    """Where every new node is an old one, one term is enough."""
    largest = abs(found.weights).argmax(1)[:, None]
    if abs(abs(found.weights).sum(1) - 1).max() > 1e-9 or found.weights.max(1).min() < 1 - 1e-9:
        return found
    return Stencils(np.take_along_axis(found.indices, largest, 1), np.ones(largest.shape))
