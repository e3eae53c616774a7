"""One part of an input or an output, as channels at points."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._parts import POSITIONS
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh
from coupledrom.meshes.pairing import Side


@dataclass(frozen=True, eq=False)
class Placed:
    """The part `name`, which begins at `start` in the flat vector. A side without parts has the name "".

    Attributes:
        points: Where its nodes lie, (nodes, dimension). For a `Field`, where they lie on average.
        is_field: Whether it is a `Field`.
        axis: If the points are the times along one axis of its mesh, that axis.
    """

    name: str
    start: int
    layout: Layout
    points: np.ndarray
    is_field: bool = False
    axis: int | None = None

    @staticmethod
    def all_of(side: Side, rows: Tensor) -> "list[Placed]":
        """Those of `side` that lie on a mesh or are a `Field`. `rows` are some of its flat vectors."""
        found, slices = [], side.parts.slices if side.parts else {}
        for name, (place, piece) in zip(side.names, side.pieces, strict=True):
            if isinstance(piece.mesh, Mesh):
                layout = piece.mesh.layout(piece.shape, name)
                found.append(Placed(name, place.start, layout, piece.mesh.positions(layout.on)))
            elif name + POSITIONS in slices:
                points = rows[:, slices[name + POSITIONS]].mean(0).cpu().numpy().reshape(piece.shape[0], -1)
                found.append(Placed(name, place.start, Layout((), piece.shape[:1], piece.shape[1:]), points, True))
        return found

    @property
    def place(self) -> slice:
        """That in the flat vector."""
        return slice(self.start, self.start + self.layout.count * self.layout.channels)

    def of(self, rows: Tensor) -> Tensor:
        """Its values in a batch of flat vectors, (n, nodes, channels)."""
        return self.layout.split(rows[:, self.place]).flatten(2).mT

    def flat(self, values: Tensor) -> Tensor:
        """Its entries of the flat vectors, from `values`, (..., nodes, channels)."""
        return self.layout.join(values.mT).reshape(*values.shape[:-2], self.place.stop - self.start)

    def describe(self) -> dict[str, Any]:
        """All but the points, as plain values."""
        about = {name: value for name, value in vars(self).items() if name != "points"}
        return about | {"layout": asdict(self.layout)}

    @staticmethod
    def rebuild(info: dict[str, Any], points: Tensor) -> "Placed":
        """The one that was described."""
        layout = Layout.from_lists(**info["layout"])
        return Placed(info["name"], info["start"], layout, points.cpu().numpy(), info["is_field"], info["axis"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Placed":
        return self
