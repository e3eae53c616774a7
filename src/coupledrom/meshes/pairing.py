"""Finding a grid that an input and an output share."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._parts import POSITIONS, Parts
from coupledrom.meshes.layout import Layout, grid_layouts
from coupledrom.meshes.mesh import Mesh, Meshes
from coupledrom.meshes.resampling import Resampling

FEWEST_NODES, MOST_CHANNELS = 24, 16


@dataclass(frozen=True)
class Side:
    """The `shape` of one input or output, its `mesh` if it has one, and its `parts` if it has any."""

    shape: tuple[int, ...]
    mesh: Meshes | None
    parts: Parts | None = None

    @property
    def names(self) -> list[str]:
        """Those of its `pieces`."""
        return [""] if self.parts is None else list(self.parts.groups)

    @property
    def pieces(self) -> "list[tuple[slice, Side]]":
        """Each part with its place in the flat vector, or else the whole. A `Field` lies on no fixed mesh."""
        if self.parts is None:
            return [(slice(0, math.prod(self.shape)), self)]
        meshes = self.mesh if isinstance(self.mesh, Mapping) else {}
        shapes = {part.name: part.shape or (part.size,) for part in self.parts if not part.name.endswith(POSITIONS)}
        return [(self.parts.slices[name], Side(shape, meshes.get(name))) for name, shape in shapes.items()]

    @property
    def layouts(self) -> list[Layout]:
        """The ways to read it as channels on an array of nodes, from the likeliest."""
        if self.parts is not None:
            return [layout for _, piece in self.pieces for layout in piece.layouts]
        if not isinstance(self.mesh, Mesh):
            return grid_layouts(self.shape)
        layout = self.mesh.layout(self.shape, "The field")
        grid = self.mesh.grid_of(layout.on)
        own = [] if grid is None or grid.shape is None else [replace(layout, nodes=grid.shape)]
        # Beside the times of an ODE, other axes may be those of space.
        return own + grid_layouts(self.shape) * (self.mesh.dimension == 1 and layout.channels > 1)


@dataclass(frozen=True, eq=False)
class SharedGrid:
    """The layouts of the `input` and the `output` on one grid, and the `resampling` that brings the input there.

    Attributes:
        places: Where the values on the grid lie in the flat output, if it has parts.
        fields: Where each of the input's fields lies in it, and how.
        is_whole: Whether the grid holds all of both sides.
    """

    input: Layout
    output: Layout
    resampling: Resampling | None = None
    places: Tensor | None = None
    fields: tuple[tuple[slice, Layout], ...] = ()
    is_whole: bool = True

    @staticmethod
    def of(given: Side, made: Side) -> "SharedGrid":
        """That of the input `given` and the output `made`. It is the output's own."""
        if given.parts or made.parts:
            return _by_part(given, made)
        pairs = [(a, b) for a, b in itertools.product(given.layouts, made.layouts) if a.nodes == b.nodes]
        if pairs:
            return SharedGrid(*max(pairs, key=lambda pair: pair[0].count))
        if not made.layouts:
            where = f"has shape {made.shape}" if made.mesh is None else "has a mesh that is not a grid in array order"
            raise ValueError(f"The operator needs an output on a grid, but the output {where}.")
        target = made.layouts[0]
        if isinstance(given.mesh, Mesh) and isinstance(made.mesh, Mesh):
            old, new, source = given.mesh, made.mesh, given.mesh.layout(given.shape, "The input")
        elif given.layouts and len(given.layouts[0].nodes) == len(target.nodes) > 1:
            source = replace(given.layouts[0], on="points")
            old, new, target = _unit_grid(source), _unit_grid(target), replace(target, on="points")
        else:
            raise ValueError(
                f"The operator needs an input and an output on one grid, but their shapes are {given.shape} and "
                f"{made.shape}. If both are fields on one domain, give input_mesh and output_mesh."
            )
        moved = Layout((source.channels,), target.nodes, (), target.on)
        names = "the input's mesh", "the output's mesh"
        return SharedGrid(moved, target, Resampling.between(old, source, new, moved, names))


def may_share_a_grid(given: Side, made: Side) -> bool:
    """Whether an operator is worth trying unasked. On a few nodes, or on many channels, it shares too little."""
    if not any(one.count >= FEWEST_NODES for one in made.layouts):
        return False
    try:
        grid = SharedGrid.of(given, made)
    except ValueError:
        return False
    channels = sum(layout.channels for _, layout in grid.fields) if given.parts or made.parts else grid.input.channels
    return grid.output.count >= FEWEST_NODES and channels > 0 and max(channels, grid.output.channels) <= MOST_CHANNELS


def _by_part(given: Side, made: Side) -> SharedGrid:
    """The grid of the largest output part. Fields on it are channels, and so is each small input, at every node."""
    gridded = [piece for _, piece in made.pieces if piece.layouts]
    if not gridded:
        raise ValueError("The operator needs an output part on a grid, but there is none.")
    main = max(gridded, key=lambda piece: piece.layouts[0].count)
    nodes, on, count = main.layouts[0].nodes, main.layouts[0].on, main.layouts[0].count
    places, blocks, fields = list[Tensor](), list[tuple[slice, Resampling]](), list[tuple[slice, Layout]]()
    for place, piece in made.pieces:
        if layout := next((one for one in piece.layouts if one.nodes == nodes), None):
            places.append(layout.split(torch.arange(place.start, place.stop)[None]).flatten())
    for place, piece in given.pieces:
        if (size := place.stop - place.start) <= MOST_CHANNELS and piece.mesh is None:
            everywhere = torch.zeros(1, count, dtype=torch.int64)
            blocks.append(
                (place, Resampling.picking(Layout((size,), (1,), ()), Layout((size,), nodes, ()), everywhere))
            )
            continue
        with contextlib.suppress(ValueError):
            if (grid := SharedGrid.of(piece, main)).output.nodes == nodes:
                moved = grid.resampling or Resampling.picking(grid.input, Layout((grid.input.channels,), nodes, ()))
                blocks.append((place, moved))
                fields.append((place, moved.source))
    if not blocks:
        raise ValueError("The operator needs an input part that is a scalar, or a field on the output's domain.")
    reading, written = Resampling.joined(blocks, math.prod(given.shape)), torch.cat(places)
    layouts = (Layout((size // count,), nodes, (), on) for size in (reading.target.count, len(written)))
    is_whole = len(blocks) == len(given.pieces) and len(written) == math.prod(made.shape)
    return SharedGrid(*layouts, reading, written, tuple(fields), is_whole)  # type: ignore[call-arg,arg-type]


def _unit_grid(layout: Layout) -> Mesh:
    return Mesh.grid(*(torch.linspace(0, 1, side, dtype=torch.float64) for side in layout.nodes))
