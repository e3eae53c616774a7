"""Finding a grid that an input and an output share."""

import itertools
from dataclasses import dataclass, replace

import torch

from coupledrom.meshes.layout import Layout, grid_layouts
from coupledrom.meshes.mesh import Mesh
from coupledrom.meshes.resampling import Resampling

FEWEST_NODES, MOST_CHANNELS = 24, 16


@dataclass(frozen=True)
class Field:
    """The `shape` of one input or output, and its `mesh` if it has one."""

    shape: tuple[int, ...]
    mesh: Mesh | None

    @property
    def layouts(self) -> list[Layout]:
        """The ways to read it as channels on an array of nodes, from the likeliest."""
        if self.mesh is None:
            return grid_layouts(self.shape)
        layout = self.mesh.layout(self.shape, "The field")
        grid = self.mesh.grid_of(layout.on)
        own = [] if grid is None or grid.shape is None else [replace(layout, nodes=grid.shape)]
        # Beside the times of an ODE, other axes may be those of space.
        return own + grid_layouts(self.shape) * (self.mesh.dimension == 1 and layout.channels > 1)


@dataclass(frozen=True, eq=False)
class SharedGrid:
    """The layouts of the `input` and the `output` on one grid, and the `resampling` that brings the input there."""

    input: Layout
    output: Layout
    resampling: Resampling | None = None

    @staticmethod
    def of(given: Field, made: Field) -> "SharedGrid":
        """That of the input `given` and the output `made`. It is the output's own."""
        pairs = [(a, b) for a, b in itertools.product(given.layouts, made.layouts) if a.nodes == b.nodes]
        if pairs:
            return SharedGrid(*max(pairs, key=lambda pair: pair[0].count))
        if not made.layouts:
            where = f"has shape {made.shape}" if made.mesh is None else "has a mesh that is not a grid in array order"
            raise ValueError(f"The operator needs an output on a grid, but the output {where}.")
        target = made.layouts[0]
        if given.mesh is not None and made.mesh is not None:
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


def may_share_a_grid(given: Field, made: Field) -> bool:
    """Whether an operator is worth trying unasked. On a few nodes, or on many channels, it shares too little."""
    if not any(one.count >= FEWEST_NODES for one in made.layouts):
        return False
    try:
        grid = SharedGrid.of(given, made)
    except ValueError:
        return False
    return grid.output.count >= FEWEST_NODES and max(grid.input.channels, grid.output.channels) <= MOST_CHANNELS


def _unit_grid(layout: Layout) -> Mesh:
    return Mesh.grid(*(torch.linspace(0, 1, side, dtype=torch.float64) for side in layout.nodes))
