"""`Mesh`: the points and cells that a field lives on."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_choice, as_positive, as_tensor, ordinary_mode
from coupledrom._files import PathLike, under_prefix, with_prefix
from coupledrom._names import places_of
from coupledrom._parts import POSITIONS, Parts
from coupledrom.meshes.cells import Simplices, as_cells, in_order, require_proper
from coupledrom.meshes.files import implied_cells, read_mesh, write_mesh
from coupledrom.meshes.grid import SAME, Grid, periodic_axes
from coupledrom.meshes.layout import Layout
from coupledrom.priors import Gaussian

if TYPE_CHECKING:
    import scipy.sparse as sp


class Mesh:
    """Points, and the cells between them. A field on it has one value, or several, for each point or for each cell.

    Args:
        points: (k,), (k, 2) or (k, 3). Times are points too.
        cells: The indices of each cell's points, counted from 0, as (cells, nodes), as a mapping from meshio's kinds,
            such as "triangle", to such arrays, or as a list of such pairs, where kinds take turns. Without them
            the points are a grid, or else scattered.
        on: "points" or "cells". By default, whichever fits the size of the field, and "points" where there is none.
        labels: The name of each axis, such as "time [s]", for figures.

    Attributes:
        points: As given, in float64.
        cells: As given, or None. Those of several kinds are gathered by kind, in a mapping.

    >>> float(Mesh([[0, 0], [2, 0], [0, 1]], [[0, 1, 2]]).mass_matrix().sum().round(12))
    1.0
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike | Mapping[str, ArrayLike] | Sequence[tuple[str, ArrayLike]] | None = None,
        *,
        on: str | None = None,
        labels: Sequence[str] | str | None = None,
    ) -> None:
        self.points = as_tensor(points, "points").cpu().clone()
        shape = tuple(self.points.shape)
        if len(shape) not in (1, 2) or 0 in shape or shape[1:] > (3,):
            hint = " If each column is a point, as in scikit-fem, transpose it." * (len(shape) == 2 and shape[0] <= 3)
            raise ValueError(f"points must have shape (k,), (k, 2) or (k, 3), not {shape}.{hint}")
        self.coordinates = self.points.numpy().reshape(shape[0], -1)
        # The cells are held by kind, and `_numbers` has the place of each in a field.
        self._numbers: np.ndarray
        self.blocks, self._numbers = ({}, np.arange(0)) if cells is None else as_cells(cells, self.coordinates)
        require_proper(self.coordinates, self.blocks, self._numbers)
        # The last coordinates of a flat mesh in a file are set aside, and written back.
        self._constants = [0.0] * (3 - self.dimension)
        tensors = {kind: torch.from_numpy(block) for kind, block in self.blocks.items()}
        self.cells = tensors if len(tensors) > 1 else next(iter(tensors.values()), None)
        self.on = on if on is None else as_choice(on, ("points", "cells"), "on")
        if on == "cells" and cells is None:
            raise ValueError("on='cells' needs the cells.")
        self.labels = None if labels is None else (labels,) if isinstance(labels, str) else tuple(map(str, labels))
        if self.labels is not None and len(self.labels) != self.dimension:
            raise ValueError(f"labels has {len(self.labels)} names for {self.dimension} axes.")
        self.periods: tuple[float | None, ...] = (None,) * self.dimension

    @staticmethod
    def grid(
        *axes: ArrayLike, period: float | Sequence[float | None] | None = None, labels: Sequence[str] | None = None
    ) -> "Mesh":
        """The grid with these coordinates along one to three `axes`, for a field with the axes in that order.

        `period` is the length after which the field repeats: one for all axes, or one or None for each.
        """
        lines = [as_tensor(axis, "An axis").cpu() for axis in axes]
        if not 1 <= len(lines) <= 3 or any(line.ndim != 1 for line in lines):
            raise ValueError("A grid takes one to three axes, each a list of coordinates.")
        mesh = Mesh(torch.cartesian_prod(*lines), labels=labels)
        if mesh.as_grid is None or mesh.as_grid.order is None:
            raise ValueError("Each axis of a grid needs at least two coordinates, which rise or fall strictly.")
        periods = list(period) if isinstance(period, Sequence) else [period] * len(lines)
        mesh.periods = tuple(one if one is None else as_positive(one, "period") for one in periods)
        spans = np.ptp(mesh.coordinates, axis=0)
        if len(periods) != len(lines) or any(one and one <= span for one, span in zip(periods, spans, strict=True)):
            raise ValueError(f"period must exceed the span of each axis, {spans.tolist()}. Leave out the last point.")
        return mesh

    @staticmethod
    def read(path: PathLike, on: str | None = None) -> "Mesh":
        """The mesh in a file that meshio reads, such as .vtu, .msh or .xdmf. Cells of its boundary are left out."""
        points, cells = read_mesh(path)
        varying = points.shape[1]
        while varying > 1 and np.ptp(points[:, varying - 1]) <= 1e-12 * np.ptp(points, axis=0).max():
            varying -= 1
        mesh = Mesh(points[:, 0] if varying == 1 else points[:, :varying], cells or None, on=on)
        mesh._constants[: points.shape[1] - varying] = points[0, varying:].tolist()
        return mesh

    def write(self, path: PathLike, fields: Mapping[str, ArrayLike] | None = None) -> None:
        """Write the mesh, and `fields` on it by name, as .vtu for ParaView. It needs meshio."""
        arrays = {name: as_tensor(field, name, finite=False) for name, field in (fields or {}).items()}
        placed = {name: (self.layout(tuple(array.shape), repr(name)), array) for name, array in arrays.items()}
        cells = in_order(self.blocks, self._numbers) or [implied_cells(self.coordinates, self.as_grid)]
        write_mesh(path, np.hstack([self.coordinates, np.tile(self._constants, (len(self.points), 1))]), cells, placed)

    def mass_matrix(self) -> "sp.csc_array":
        """The sparse M for which u^T M u is the integral of u^2, with u linear between points or constant on cells."""
        from coupledrom.meshes.elements import mass_matrix

        return mass_matrix(self.simplices, self.count(on := self.on or "points"), on)

    @ordinary_mode()
    def matern_prior(
        self, mean: ArrayLike, length: float, nu: float = 2.5, variance: float = 1.0, *, method: str = "vecchia"
    ) -> Gaussian:
        """A Gaussian field with the covariance of `matern` between the nodes, held as a sparse factor.

        Its variance and its correlation at one length are checked, with a warning if they are off.

        Args:
            mean: A number, or a field with one value for each point or for each cell.
            length: The correlation length.
            nu: The smoothness.
            variance: That at each node.
            method: "vecchia" suits any shape. "spde" measures distances within the domain, so that the two sides of a
                slit are apart, but needs a domain that is several lengths thick, and cells well below one.
        """
        from coupledrom.meshes import random_field, spde
        from coupledrom.meshes.elements import between_cells

        centre = as_tensor(mean, "mean")
        if centre.ndim == 0:
            centre = centre.expand(self.shape_of(self.on or "points"))
        if (layout := self.layout(tuple(centre.shape), "mean")).channels > 1:
            raise ValueError(f"A Matern prior has one value at each node, but mean has {layout.channels}.")
        field = random_field.MaternField(self.positions(layout.on), self.periods, length, nu, variance)
        if as_choice(method, ("vecchia", "spde"), "method") == "vecchia":
            return field.prior(centre.clone(), field.root(centre.device))
        simplices = self.simplices if layout.on == "points" else between_cells(field.positions, self.simplices)
        return field.prior(centre.clone(), spde.root(simplices, field, centre.device))

    def __repr__(self) -> str:
        return f"Mesh({self._sizes}, in {self.dimension}-D)"

    @property
    def dimension(self) -> int:
        """That of the space."""
        return int(self.coordinates.shape[1])

    @cached_property
    def as_grid(self) -> Grid | None:
        """The grid that the points make, if they do."""
        return Grid.of(self.coordinates)

    @cached_property
    def simplices(self) -> Simplices:
        """Those of the cells, or of the grid, or Delaunay's."""
        if self.blocks:
            return self.divided(every_division=True)
        if self.as_grid is not None:
            # The cubes of a grid agree on their faces under one division, which is a quarter of the work.
            return self.as_grid.simplices(self.periods, every_division=self.dimension < 3)
        from coupledrom.meshes.elements import delaunay

        return delaunay(self.coordinates)

    def divided(self, every_division: bool = False) -> Simplices:
        """The simplices of the cells, from one way of dividing each, or from all."""
        found = Simplices.of(self.coordinates, self.blocks, every_division)
        return replace(found, cells=self._numbers[found.cells])[~found.is_flat]

    def count(self, on: str) -> int:
        """The number of points or of cells."""
        return len(self.points) if on == "points" else sum(map(len, self.blocks.values()))

    def positions(self, on: str) -> np.ndarray:
        """The points, or the middles of the cells."""
        if on == "points":
            return self.coordinates
        middles = np.concatenate([self.coordinates[block].mean(1) for block in self.blocks.values()])
        return np.asarray(middles[np.argsort(self._numbers)])

    def grid_of(self, on: str) -> Grid | None:
        """The grid that those make, if they do."""
        return self.as_grid if on == "points" else Grid.of(self.positions(on))

    def shape_of(self, on: str) -> tuple[int, ...]:
        """The shape of a field of one channel: an array for a grid without cells, and otherwise a list."""
        grid = None if self.blocks else self.as_grid
        return (grid and grid.shape) or (self.count(on),)

    def layout(self, shape: tuple[int, ...], name: str) -> Layout:
        """How a field of `shape` lies on the mesh. `name` is the field's, for messages."""
        places = [self.on] if self.on else ["points", "cells"]
        fitting = [replace(one, on=on) for one in Layout.choices(shape) for on in places if one.count == self.count(on)]
        if not fitting:
            raise ValueError(
                f"{name} has shape {shape}, which does not fit a mesh of {self._sizes}"
                f"{f' with values on its {self.on}' if self.on else ''}. A field needs an axis with an entry for each, "
                "and another axis if it has several quantities."
            )
        best = min(fitting, key=lambda one: one.channels)
        if self.on is None and self.count("points") == self.count("cells"):
            raise ValueError(f"The mesh has as many points as cells. Say where {name} lies, with on=.")
        sides = tuple(side for side in best.nodes if side > 1)
        if len(sides) > 1 and (grid := self.grid_of(best.on)) is not None and grid.shape not in (None, sides):
            raise ValueError(
                f"{name} has shape {shape}, but the mesh lists its {best.on} as an array of shape {grid.shape}. With "
                "meshgrid, use indexing='ij'."
            )
        return best

    def with_periods_of(self, fields: Tensor) -> "Mesh":
        """The mesh with the periods that a batch of `fields` on it show, if it is a grid and has none of its own."""
        grid = None if self.blocks or any(self.periods) else self.as_grid
        if grid is None or grid.order is None or grid.shape is None:
            return self
        layout = self.layout(tuple(fields.shape[1:]), "The field")
        arrays = replace(layout, nodes=grid.shape).split(fields)
        smooth = dict(zip(grid.order, periodic_axes(arrays, if_rough=False), strict=True))
        return self.with_periods([grid.even_period(axis) if smooth[axis] else None for axis in range(self.dimension)])

    def with_periods(self, periods: Sequence[float | None]) -> "Mesh":
        """The mesh with those of `periods` that exceed its spans, if it is a grid and has none of its own."""
        if self.blocks or any(self.periods) or self.as_grid is None or len(periods) != self.dimension:
            return self
        other, spans = copy.copy(self), np.ptp(self.coordinates, axis=0)
        other.__dict__.pop("simplices", None)
        other.periods = tuple(
            one if one and one > (1 + SAME) * span else None for one, span in zip(periods, spans, strict=True)
        )
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mesh":
        # It never changes, so the copies of a surrogate can share it.
        return self

    @property
    def _sizes(self) -> str:
        return f"{len(self.points):,} points" + f" and {self.count('cells'):,} cells" * bool(self.blocks)


# Where a field lies, or by name where each part does.
Meshes: TypeAlias = Mesh | Mapping[str, Mesh]


def as_mesh(mesh: Any, name: str, shape: tuple[int, ...] | None = None, parts: Parts | None = None) -> Meshes | None:
    """`mesh`, once it is known to be None, or to fit the `shape` of the "input" or "output" `name`.

    With `parts` it is a dict, and one mesh serves every part that fits it.
    """
    for one in mesh.values() if isinstance(mesh, Mapping) else () if mesh is None else (mesh,):
        if not isinstance(one, Mesh):
            raise ValueError(
                f"{name}_mesh must be a coupledrom Mesh, not a {type(one).__name__}. Pass Mesh(points, cells)."
            )
    if mesh is None or shape is None:
        return mesh
    if parts is None:
        if not isinstance(mesh, Mesh):
            raise ValueError(f"{name}_mesh is a dict, but the {name} has no named parts. Give the Mesh itself.")
        mesh.layout(shape, f"The {name}")
        return mesh
    arrays = {part.name: part.shape for part in parts if not (part.nodes or part.name.endswith(POSITIONS))}
    if isinstance(mesh, Mesh):
        counts = [mesh.count(on) for on in ("points", "cells") if mesh.on in (None, on)]
        fitting = [part for part, shape in arrays.items() if any(one.count in counts for one in Layout.choices(shape))]
        if not fitting:
            raise ValueError(f"{name}_mesh is a {mesh}, which fits no part of the {name}.")
        mesh = dict.fromkeys(fitting, mesh)
    places = places_of(list(mesh), list(arrays), f"For {name}_mesh, the {name}") if mesh else []
    meshes = {list(arrays)[place]: one for place, one in zip(places, mesh.values(), strict=True)}
    for part, one in meshes.items():
        one.layout(arrays[part], f"The {name} {part!r}")
    return meshes or None


def pack_meshes(meshes: Mapping[str, Meshes | None]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Named meshes as tensors and plain values, for a file."""
    tensors, info = dict[str, Tensor](), dict[str, Any]()
    for name, mesh in meshes.items():
        if isinstance(mesh, Mapping):
            # A part's name may hold any character, so its tensors go by its place.
            own, about = pack_meshes({str(place): one for place, one in enumerate(mesh.values())})
            tensors, info[name] = tensors | with_prefix(name, own), {"parts": list(mesh), "meshes": about}
        elif mesh is not None:
            cells = {kind: torch.from_numpy(block) for kind, block in mesh.blocks.items()}
            if (np.diff(mesh._numbers) != 1).any():
                cells["numbers"] = torch.from_numpy(mesh._numbers)
            tensors |= with_prefix(name, {"points": mesh.points} | cells)
            info[name] = {"kinds": list(mesh.blocks), "on": mesh.on, "labels": mesh.labels, "periods": mesh.periods}
            info[name] |= {"constants": mesh._constants} if any(mesh._constants) else {}
    return tensors, info


def unpack_meshes(tensors: Mapping[str, Tensor], info: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `pack_meshes`."""
    meshes = dict[str, Any]()
    for name, about in info.items():
        own = under_prefix(name, tensors)
        if "parts" in about:
            by_place = unpack_meshes(own, about["meshes"])
            meshes[name] = {part: by_place[str(place)] for place, part in enumerate(about["parts"])}
            continue
        blocks = {kind: own[kind].cpu().numpy() for kind in about["kinds"]}
        cells = in_order(blocks, own["numbers"].cpu().numpy()) if "numbers" in own else blocks or None
        meshes[name] = mesh = Mesh(own["points"], cells, on=about["on"], labels=about["labels"])
        mesh.periods, mesh._constants = tuple(about["periods"]), about.get("constants", mesh._constants)
    return meshes
