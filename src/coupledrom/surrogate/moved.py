"""A surrogate on other nodes than those that it was trained on."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom._blocks import block_size
from coupledrom._names import places_of
from coupledrom._parts import Parts
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh, Meshes, as_mesh
from coupledrom.meshes.placed import Placed
from coupledrom.meshes.resampling import Resampling
from coupledrom.priors import Prior
from coupledrom.reduction import OutputNorm
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate.errors import ErrorModel
from coupledrom.surrogate.mapping import Placements
from coupledrom.surrogate.outline import Outline
from coupledrom.surrogate.statements import MapWithErrors

SIDES = ("input", "output")


class MovedMap(MapWithErrors):
    """Interpolates its input onto the nodes of `source`, and the output of that onto the new `meshes`.

    Its errors include those of the interpolation and of another discretisation, so it has no report until an audit.
    """

    is_low_rank = False

    def __init__(self, source: MapWithErrors, meshes: dict[str, Meshes]) -> None:
        nn.Module.__init__(self)
        self.source, self._meshes, self.bounds, self.report = source, meshes, replace(source.bounds, lower=0.0), None
        self.reading: Resampling | None = None
        self.writing: Resampling | None = None
        self._failure_region = None
        self._placed: Placements = {side: {} for side in SIDES}
        for side in SIDES:
            for name in (f"{side}_shape", f"{side}_names", f"{side}_mesh", f"{side}_parts"):
                setattr(self, name, getattr(source, name))
            if side in meshes:
                self._move(side, meshes[side])
        source.require_reach(self._placed)
        # What is decoded has no use for V, which on a million points would fill the memory.
        columns = source.basis.T[: 1 if self._placed["output"] else None]
        self.register_buffer("basis", self._written(columns).T.contiguous(), persistent=False)
        self.log_outputs, self.physical_norm, self.norm, self._seen = None, None, self._norm(), source._seen[:0]
        blank = self.basis.new_zeros(1, len(self.basis))
        nothing = dict.fromkeys(ErrorModel.NAMES, blank[0, :0])
        self.errors = ErrorModel(nothing | {"factor": blank, "variances": blank[0]})

    @property
    def network(self) -> nn.Module:  # type: ignore[override]
        return self.source.network

    @property
    def steps(self) -> int:
        return max((one.layout.count for one in self._placed["output"].values()), default=1) * (self.source.steps > 0)

    def free_draws(self, most: int, least: int) -> int:
        return self.source.free_draws(most, least)

    def on_own_scale(self, x: Tensor) -> Tensor:
        parts = x.flatten(1).split(block_size(max(len(self.basis), len(self.source.basis)), most=4096))
        dtype = None if self.source.is_low_rank else self.basis.dtype
        return torch.cat([self._on_own_scale(part, dtype) for part in parts])

    def decode(self, rows: Tensor, name: str, points: np.ndarray) -> Tensor | None:
        return self.source.decode(self._read(rows), name, points)

    def features(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.source.features(self._read(x), dtype)

    def coefficients(self, features: Tensor) -> Tensor:
        return self.source.coefficients(features)

    def uncertainty_signs(self, x: Tensor) -> Tensor:
        return self.source.uncertainty_signs(self._read(x))

    def outside_prior(self, x: Any) -> Tensor:
        rows, batch = self._rows(x)
        outside = self.source.outside_prior(self._read(rows))
        # A drive also acts between and after the trained times, where the source does not look.
        for placed in self._placed["input"].values():
            outside = outside | self.source.outside_on(rows, placed)
        return outside.reshape(batch)

    def failure_chance(self, x: Tensor) -> Tensor | None:
        return self.source.failure_chance(self._read(x))

    def learn_failures(self, sound: Tensor, failed: Tensor) -> None:
        self.source.learn_failures(self._read(sound), self._read(failed))

    def was_made_under(self, prior: Prior) -> bool:
        return self.reading is None and self.source.was_made_under(prior)

    def outline(self) -> Outline:
        return self.source.outline() if self.reading is None else self.source.outline().mapped(self._unread)

    def _move(self, side: str, new: Meshes) -> None:
        old, shape, parts = (getattr(self.source, f"{side}_{name}") for name in ("mesh", "shape", "parts"))
        as_mesh(new, side)
        if old is None:
            fields = any(part.nodes for part in parts or ())
            remedy = "Use at(x, points) for a Field." if fields else f"Give {side}_mesh to its Problem."
            raise ValueError(
                f"The surrogate has no fixed mesh for its {side}. {remedy}"
                if fields
                else f"The surrogate does not know where its {side} lies. {remedy}"
            )
        placed = dict[str, Placed]()

        def between(name: str, old: Mesh, shape: tuple[int, ...], new: Meshes) -> tuple[Resampling, Meshes]:
            resampling, new, own = _between(self.source, side, name, old, shape, new)
            placed.update({} if own is None else {name: own})
            return resampling, new

        if parts is None:
            resampling, new = between("", old, shape, new)
            shape = (resampling.source if side == "input" else resampling.target).shape
        else:
            wanted = new if isinstance(new, Mapping) else dict.fromkeys(old, new)
            resampling, new, parts = _by_part(side, old, parts, wanted, between)
            shape = (parts.size,)
        self._placed[side] = {n: replace(one, start=parts.slices[n].start if parts else 0) for n, one in placed.items()}
        setattr(self, "reading" if side == "input" else "writing", resampling.to(self.source.basis.device))
        for name, value in (("shape", shape), ("names", parts and parts.names), ("mesh", new), ("parts", parts)):
            setattr(self, f"{side}_{name}", value)

    def _norm(self) -> OutputNorm:
        """The norm of the source's errors, on the new nodes and the physical scale."""
        scale = self.source.error_scale
        plain = OutputNorm({"weights": self.source._seen.new_ones(math.prod(self.output_shape))})
        if scale.log_outputs is not None:
            return plain
        if self.writing is None:
            return scale.norm
        if self.output_parts is not None and self.source.output_parts is not None:
            # Each part keeps its whole weight, whatever its number of nodes.
            diagonal, places = scale.norm.factor.diagonal(), self.source.output_parts.slices
            shares = [(diagonal[places[part.name]].sum() / part.size).expand(part.size) for part in self.output_parts]
            return OutputNorm({"weights": torch.cat(shares)})
        if "weights" in scale.norm.state:
            return OutputNorm({"weights": self.writing.nearest(scale.norm.state["weights"][None])[0]})
        try:
            return OutputNorm.of_mesh(self.output_mesh, self.output_shape)
        except ValueError:
            return plain  # A few points, such as sensors, enclose nothing to integrate over.

    def _warn_of_inputs(self, rows: Tensor, narrow: torch.dtype | None) -> None:
        if narrow or len(self.source.errors.covered):
            self.source._warn_of_inputs(self._read(rows), narrow)

    def _read(self, x: Tensor) -> Tensor:
        return x.flatten(1) if self.reading is None else self.reading(x.flatten(1))

    def _unread(self, x: Tensor) -> Tensor:
        """Each new node takes the mean of the old ones that read it, and of the whole field if none does."""
        reading = self.reading
        assert reading is not None
        old, totals = reading.target.split(x).flatten(2), x.new_full((reading.source.count,), 1e-9)
        sums = old.mean(2, keepdim=True) * totals
        for indices, weights in zip(reading.indices, reading.weights.abs().to(x), strict=True):
            sums, totals = sums.index_add(2, indices, old * weights), totals.index_add(0, indices, weights)
        return reading.source.join(sums / totals)

    def _written(self, rows: Tensor) -> Tensor:
        return rows if self.writing is None else self.writing(rows)

    def _on_own_scale(self, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        source, read, placed = self.source, self._read(rows), self._placed["output"]
        decoded = source.decode_on(read, rows, self._placed, dtype) if placed else {}
        if sum(one.shape[1] for one in decoded.values()) == len(self.basis):
            return torch.cat([decoded[name] for name in sorted(placed, key=lambda name: placed[name].start)], 1)
        y = self._written(from_log_scale(source._on_own_scale(read, dtype), source.log_outputs))
        for name, values in decoded.items():
            y = y.slice_scatter(values.to(y.dtype), 1, placed[name].start, placed[name].place.stop)
        return y


def _between(
    source: MapWithErrors, side: str, name: str, old: Mesh, shape: tuple[int, ...], new: Meshes
) -> tuple[Resampling, Meshes, Placed | None]:
    """The interpolation of the part `name` of `shape` from or to the `new` mesh, and that mesh with its periods.

    The last is the part on that mesh, if `source` needs no interpolation for it.
    """
    if not isinstance(new, Mesh):
        raise ValueError(f"{side}_mesh is a dict, but the {side} has no named parts. Give the Mesh itself.")
    trained, new = old.layout(shape, f"The {side}"), new.with_periods(old.periods)
    on = new.on or (trained.on if new.blocks else "points")
    nodes = new.shape_of(on) if len(trained.nodes) > 1 else (new.count(on),)
    layout, names = Layout(trained.before, nodes, trained.after, on), (f"the {side}'s trained mesh", f"{side}_mesh")
    placed = source.placed_on(side, name, new, layout) if new.dimension == old.dimension else None
    if side == "input":
        return Resampling.between(new, layout, old, trained, names[::-1]), new, placed
    if placed is None:
        return Resampling.between(old, trained, new, layout, names), new, None
    from scipy.spatial import KDTree

    # Then it only carries the weights of the norm.
    nearest = KDTree(old.positions(trained.on)).query(new.positions(on))[1]
    return Resampling.picking(trained, layout, torch.from_numpy(nearest)[None]), new, placed


def _by_part(
    side: str, old: Mapping[str, Mesh], parts: Parts, new: Mapping[str, Mesh], between: Callable[..., Any]
) -> tuple[Resampling, Meshes, Parts]:
    """What `between` gives for some of the `parts`, as one, and the parts as they then are."""
    names = (list(old)[place] for place in places_of(list(new), list(old), f"The surrogate's {side}_mesh"))
    new, meshes, members, blocks = dict(zip(names, new.values(), strict=True)), dict[str, Any](old), [], []
    for part in parts:
        block = Resampling.picking(flat := Layout((), (part.size,), ()), flat)
        if part.name in new:
            block, meshes[part.name] = between(part.name, old[part.name], part.shape, new[part.name])
        shape = (block.source if side == "input" else block.target).shape
        members.append(replace(part, shape=shape) if part.name in new else part)
        blocks.append(block)
    moved = Parts(tuple(members), parts.is_bare)
    read = moved if side == "input" else parts
    return Resampling.joined(list(zip(read.slices.values(), blocks, strict=True)), read.size), meshes, moved
