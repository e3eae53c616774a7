"""The matrices of linear finite elements on simplices."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, QhullError

from coupledrom.meshes.cells import Simplices
from coupledrom.meshes.layout import Layout

# A point in no cell gets this share of the usual mass, since a norm must be positive definite.
UNUSED_MASS = 1e-9


def mass_matrix(simplices: Simplices, size: int, on: str) -> sp.csc_array:
    """The integrals of the products of the nodes' hat functions, or of the cells' indicator functions."""
    if on == "cells":
        return sp.csc_array(sp.diags_array(np.bincount(simplices.cells, simplices.volumes, size)))
    nodes = simplices.dimension + 1
    mass = assembled(simplices, simplices.volumes[:, None, None] * (1 + np.eye(nodes)) / (nodes * (nodes + 1)), size)
    if (unused := (diagonal := mass.diagonal()) == 0).any():
        return sp.csc_array(mass + sp.diags_array(UNUSED_MASS * np.median(diagonal[~unused]) * unused))
    return mass


def field_mass_matrix(simplices: Simplices, layout: Layout) -> sp.csc_array:
    """The same over all the entries of a field, whose channels count alike."""
    before, after = (sp.eye_array(math.prod(sides)) for sides in (layout.before, layout.after))
    return sp.csc_array(sp.kron(sp.kron(before, mass_matrix(simplices, layout.count, layout.on), "csc"), after, "csc"))


def stiffness_matrix(simplices: Simplices, size: int) -> sp.csc_array:
    """The integrals of the products of the hat functions' gradients."""
    gradients = simplices.gradients
    return assembled(simplices, simplices.volumes[:, None, None] * gradients @ gradients.swapaxes(1, 2), size)


def boundary_areas(simplices: Simplices, size: int) -> np.ndarray:
    """Each node's share of the area of the boundary."""
    t = simplices.dimension
    faces = np.stack([np.delete(simplices.nodes, opposite, 1) for opposite in range(t + 1)], 1).reshape(-1, t)
    faces, which = np.unique(np.sort(faces, 1), axis=0, return_inverse=True)
    # A face's normal, times its area, cancels that of the same face seen from the other side.
    normals = (t * simplices.volumes[:, None, None] * simplices.gradients).reshape(which.size, -1)
    net = np.linalg.norm([np.bincount(which.ravel(), column) for column in normals.T], axis=0)
    outer = net > 0.9 * np.bincount(which.ravel(), np.linalg.norm(normals, axis=1))
    return np.bincount(faces[outer].ravel(), net[outer].repeat(t) / t, size).astype(float)


def assembled(simplices: Simplices, local: np.ndarray, size: int) -> sp.csc_array:
    """The sum of the `local` matrices, (simplices, nodes, nodes)."""
    rows, columns = np.broadcast_arrays(simplices.nodes[:, :, None], simplices.nodes[:, None])
    return sp.csc_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def delaunay(points: np.ndarray) -> Simplices:
    """Simplices that fill the convex hull of scattered `points`."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        blocks = {"line": np.stack([order[:-1], order[1:]], 1)}
    else:
        try:
            blocks = {"triangle" if points.shape[1] == 2 else "tetra": Delaunay(points - points.mean(0)).simplices}
        except QhullError:
            raise ValueError("The points fill no area or volume, so the mesh needs its cells.") from None
    if len(points) < 2:
        raise ValueError("A mesh of one point has no volume.")
    found = Simplices.of(points, blocks)
    return found[~found.is_flat]


def between_cells(middles: np.ndarray, own: Simplices) -> Simplices:
    """Simplices whose nodes are the `middles` of the cells. They bridge no hole or bay of the mesh's `own`."""
    found = delaunay(middles)
    owners = own.cells.repeat(own.dimension + 1)
    incidence = sp.csr_array((np.ones(len(owners)), (owners, own.nodes.ravel())))
    pairs = np.broadcast_arrays(found.nodes[:, :, None], found.nodes[:, None])
    touching = (incidence @ incidence.T)[pairs[0].ravel(), pairs[1].ravel()] > 0
    kept = touching.reshape(len(found.nodes), -1).all(1)
    for lonely in np.setdiff1d(found.nodes, found.nodes[kept]):
        kept[np.where((found.nodes == lonely).any(1), found.diameters, np.inf).argmin()] = True
    return found[kept]
