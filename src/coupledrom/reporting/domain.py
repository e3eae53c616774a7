"""What the entries of an input or an output are, which decides how they are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from coupledrom._names import shared_name
from coupledrom._parts import POSITIONS
from coupledrom.meshes import Field
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh
from coupledrom.reporting import canvas, surfaces
from coupledrom.reporting.surfaces import Surface
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.mapping import Interface

# Past these numbers, named entries make a curve, and series an image. Further fields are left out.
MOST_BARS, MOST_SERIES, MOST_FIELDS = 60, 8, 4
SHORTEST_IMAGE = 8


@dataclass(frozen=True, eq=False)
class Domain:
    """Fields on a `surface`, series along `places`, or with neither, separate entries.

    Attributes:
        layout: The quantities, and the nodes of each.
        names: Those of the entries, if they have any.
        label: That of `places`.
    """

    layout: Layout
    names: Sequence[str] | None
    surface: Surface | None = None
    places: np.ndarray | None = None
    label: str = ""

    @staticmethod
    def of(shape: tuple[int, ...], mesh: Mesh | None, names: Sequence[str] | None, side: str) -> "Domain":
        """That of the "input" or "output" `side`."""
        size = math.prod(shape)
        if mesh is not None:
            layout = mesh.layout(shape, f"The {side}")
            if mesh.dimension > 1:
                return Domain(layout, names, surfaces.of_mesh(mesh, layout.on))
            places, label = mesh.positions(layout.on)[:, 0], (mesh.labels or ("position",))[0]
            if layout.channels <= MOST_SERIES:
                return Domain(layout, names, places=places, label=label)
            return Domain(Layout((), shape, ()), names, _against(places, label, layout))
        if names is not None and size <= MOST_BARS:
            return Domain(Layout((), (size,), ()), names)
        sides = [one for one in Layout.choices(shape) if len(one.nodes) > 1 and min(one.nodes) >= SHORTEST_IMAGE]
        if sides:
            return Domain(sides[0], names, surfaces.of_array(sides[0].nodes))
        longest = max((one for one in Layout.choices(shape or (1,)) if len(one.nodes) == 1), key=lambda one: one.count)
        layout = longest if longest.channels <= MOST_SERIES else Layout((), (size,), ())
        return Domain(layout, names, places=np.arange(layout.count), label=f"index of the {side}")

    @property
    def is_separate(self) -> bool:
        """Whether its entries are named quantities, to be drawn as bars."""
        return self.surface is None and self.places is None

    @property
    def shown(self) -> int:
        """The quantities that get a panel."""
        return min(self.layout.channels, MOST_SERIES if self.surface is None else MOST_FIELDS)

    def quantities(self, field: Tensor) -> np.ndarray:
        """`field` as (quantities, nodes)."""
        return canvas.numbers(self.layout.split(field[None])[0].flatten(1))

    def name(self, quantity: int) -> tuple[str, str]:
        """What the names of a quantity's entries share, and their unit. Without that, its number."""
        fallback = f"quantity {quantity}" * (self.layout.channels > 1)
        if self.names is None:
            return fallback, ""
        own = self.layout.entries()[quantity].tolist()
        shared, unit = shared_name([self.names[index] for index in own])
        return shared or fallback, unit

    def title(self, quantity: int, with_unit: bool = True) -> str:
        """The same for a figure, such as "prey [kg]"."""
        name, unit = self.name(quantity)
        return canvas.plain(f"{name} [{unit}]".strip() if with_unit and unit else name)


@dataclass(frozen=True, eq=False)
class View:
    """The `entries` of an input or an output that are drawn together, under a `title` if there are other views.

    Attributes:
        positions: For a `Field`, the entries that say where it lies.
    """

    title: str
    entries: Tensor
    shape: tuple[int, ...]
    mesh: Mesh | None
    names: Sequence[str] | None
    positions: slice | None = None

    @staticmethod
    def of(surrogate: Surrogate | Interface, side: str) -> "list[View]":
        """Those of the "input" or the "output": one for each named array, and one for all the scalars."""
        shape, mesh, names, parts = (getattr(surrogate, f"{side}_{one}") for one in ("shape", "mesh", "names", "parts"))
        everything = torch.arange(math.prod(shape))
        if parts is None:
            return [View("", everything, shape, mesh, names)]
        views, scalars = [], [everything[parts.slices[part.name]] for part in parts if not part.shape]
        for part in (part for part in parts if part.shape and not part.name.endswith(POSITIONS)):
            entries, positions = everything[parts.slices[part.name]], parts.slices.get(part.name + POSITIONS)
            views.append(View(part.name, entries, part.shape, (mesh or {}).get(part.name), None, positions))
        if scalars:
            entries = torch.cat(scalars)
            views.append(View("scalars", entries, (len(entries),), None, [names[index] for index in entries]))
        return views

    def placed(self, row: Tensor) -> "View":
        """The same, where a `Field` lies as it does in the flat output `row`."""
        return self if self.positions is None else replace(self, mesh=Mesh(self._points(row)))

    def domain(self, side: str) -> Domain:
        """How it is drawn."""
        return Domain.of(self.shape, self.mesh, self.names, side)

    def values(self, rows: Tensor) -> Tensor:
        """Its entries of a batch."""
        return rows.flatten(1)[:, self.entries].reshape(-1, *self.shape)

    def beside(self, actual: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Its entries of two outputs. A `Field` that is `predicted` is read at the points of the `actual` one."""
        first, second = self.values(torch.stack([actual, predicted]))
        if self.positions is not None:
            second = Field(self._points(predicted), second).at(self._points(actual).cpu().numpy())
        return first, second

    def _points(self, row: Tensor) -> Tensor:
        return row[self.positions].reshape(self.shape[0], -1)


def _against(places: np.ndarray, label: str, layout: Layout) -> Surface:
    """Many series as one image, with a row for each."""
    order, rows = np.argsort(places), layout.entries().numpy()
    blocks = surfaces.Blocks(places[order], np.arange(len(rows)), rows[:, order])
    return Surface(*surfaces.of_blocks(blocks), math.inf, (label, "entry"))
