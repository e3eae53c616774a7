"""A surrogate whose fields come from a decoder. Only the other parts of its output pass through V."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom._blocks import block_size, in_blocks
from coupledrom._files import with_prefix
from coupledrom._parts import POSITIONS
from coupledrom._warnings import warn
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh
from coupledrom.meshes.placed import Placed
from coupledrom.meshes.timeline import along
from coupledrom.priors.encoder import Offset
from coupledrom.reduction import Bounds
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate.decoder import MEMBERS, DecoderPath, Inputs, Points
from coupledrom.surrogate.field_surrogate import FieldSurrogate
from coupledrom.surrogate.mapping import Interface, Placements
from coupledrom.surrogate.precision import widest_dtype


class DecodedSurrogate(FieldSurrogate):
    """Its decoder works on the scale that the errors are stated on.

    Attributes:
        has_rest: Whether any output outside the decoder's targets varies.
        deviation: That of the outputs on that scale.
        floors: If `learn` has chosen logarithms unasked, the least that each output may be, (m,).
    """

    operator: DecoderPath  # type: ignore[assignment]
    deviation: Tensor
    floors: Tensor | None

    def __init__(
        self,
        tensors: dict[str, Tensor],
        network: nn.Module,
        interface: Interface,
        bounds: Bounds,
        operator: DecoderPath,
    ) -> None:
        super().__init__(tensors, network, interface, bounds, operator)
        for name in ("deviation", "floors"):
            self.register_buffer(name, tensors.get(name))
        self.has_rest = bool(self.network_scale)

    @property
    def members(self) -> int:
        return MEMBERS

    @property
    def own_bounds(self) -> dict[str, float]:
        through_U = self.operator.is_pointwise and self.bounds.available
        return self.operator.metrics | ({"bound/input": self.bounds.relative("input_part")} if through_U else {})

    @property
    def steps(self) -> int:
        return 0 if self.operator.is_pointwise else self.operator.network.arguments["clock"][2]

    def inputs_of(self, entries: Tensor) -> Inputs:
        """What the decoder reads of some `entries`."""
        path, mean, centred = self.operator, self.encoder.mean, self.encoder.centred(entries)
        fields = [
            source.of(centred) + _gap(mean, centre, source).to(centred.dtype)
            for source, centre in zip(path.sources, path.source_centres, strict=True)
        ]
        high, low = (one.index_select(0, path.others) for one in (mean.high, mean.low))
        shift = (high - path.constant_centre.high) + (low - path.constant_centre.low)
        features = entries @ self.encoder.matrix.to(entries.dtype) * self.feature_scale
        nodes = [one.points for one in path.sources]
        return Inputs(features, fields, nodes, centred.index_select(1, path.others) + shift)

    def change(self, entries: Tensor) -> Tensor:
        return self.changes(entries, averaged=True)[0]

    def changes(self, entries: Tensor, averaged: bool, known: tuple[Collection[int], Tensor] | None = None) -> Tensor:
        """Each member's `change`, or if `averaged` their mean, (members or 1, n, m).

        `known` has the indices of targets that need not be decoded, and a change to take their values from.
        """
        path, rest = self.operator, self._rest(entries)
        wanted = {index: one for index, one in enumerate(path.targets) if not (known and index in known[0])}
        decoded = path(self.inputs_of(entries), {index: self._nodes(one, rest) for index, one in wanted.items()})
        rest, pieces, done = rest.mean(0, True) if averaged else rest, list[Tensor](), 0
        for index, target in enumerate(path.targets):
            if index in decoded:
                own = self._less_mean(index, decoded[index].mean(0, True) if averaged else decoded[index])
            elif known is not None:
                own = known[1][:, target.place].expand(len(rest), -1, -1)
            pieces, done = [*pieces, rest[..., done : target.start], own], target.place.stop
        return torch.cat([*pieces, rest[..., done:]], 2)

    def on_stated_scale(self, change: Tensor) -> Tensor:
        """A `change` on the scale of the errors, but for a constant."""
        if self.physical_norm is None or self.log_outputs is None:
            return change
        return torch.where(self.log_outputs, (change + self.mean.high).where(self.log_outputs, 0.0).exp(), change)

    def uncertainty_signs(self, x: Tensor) -> Tensor:
        signs, norm = [], self.error_scale.norm
        for part in in_blocks(x.flatten(1), block_size(MEMBERS * max(math.prod(self.input_shape), len(self.basis)))):
            entries = self.entries(part, self.basis.dtype)
            changes = self.changes(entries, averaged=False).detach()
            stated = self.on_stated_scale(changes) - self.on_stated_scale(0 * changes[0, :1])
            members = (stated / self.deviation).to(self._seen.device).double()
            apart = torch.stack([norm.squared(one) for one in (members - members.mean(0)).unbind()]).mean(0)
            distance = self.inputs_of(entries).features.to(members).square().sum(1)
            signs.append(torch.stack([apart, distance, norm.squared(members.mean(0))], 1))
        return torch.cat(signs).to(torch.promote_types(x.dtype, self.basis.dtype)).to(x.device)

    def some_outputs(self, x: Tensor, indices: Tensor) -> Tensor:
        path, entries = self.operator, self.entries(x.flatten(1), self.basis.dtype)
        if not path.is_pointwise:
            return super().some_outputs(x, indices)
        rest, given = self._rest(entries), self.inputs_of(entries)
        found = from_log_scale(self.mean.add_to(rest.mean(0).to(x.dtype)), self.log_outputs)[:, indices]
        for index, target in enumerate(path.targets):
            inside = ((indices >= target.start) & (indices < target.place.stop)).nonzero().flatten()
            numbers = torch.arange(target.layout.count * target.layout.channels, device=indices.device)
            chosen = target.flat(numbers.view(target.layout.count, -1))[indices[inside] - target.start]
            nodes, channels = chosen // target.layout.channels, chosen % target.layout.channels
            points = torch.as_tensor(self._nodes(target, rest))
            values = self._physical(given, {index: points[..., nodes.to(points.device), :]}, x.dtype)[index]
            found = found.index_copy(1, inside, values[:, torch.arange(len(inside)), channels])
        return found

    def decode(self, rows: Tensor, name: str, points: np.ndarray) -> Tensor | None:
        path = self.operator
        index = next((index for index, one in enumerate(path.targets) if one.name == name), None)
        if index is None or not path.is_pointwise:
            return None
        if not path.targets[index].is_field:
            path.network.require_reach(path.sources, path.targets[index], points.reshape(-1, points.shape[-1]))
        return self._physical(self.inputs_of(self.entries(rows, None)), {index: points}, rows.dtype)[index]

    def placed_on(self, side: str, name: str, mesh: Mesh, layout: Layout) -> Placed | None:
        path = self.operator
        old = next((one for one in (path.sources if side == "input" else path.targets) if one.name == name), None)
        if old is None or (path.is_pointwise and side == "input"):
            return None
        if path.is_pointwise:
            return replace(old, layout=layout, points=mesh.positions(layout.on))
        meshes = getattr(self, f"{side}_mesh")
        trained = meshes if isinstance(meshes, Mesh) else meshes[name]
        new = next((one for one in along(name, 0, mesh, layout) if one.axis == old.axis), None)
        before, after = trained.grid_of(old.layout.on), mesh.grid_of(layout.on)
        if new is None or before is None or after is None or new.layout.channels != old.layout.channels:
            return None
        # Only the times may be others.
        axes = zip(before.axes, after.axes, strict=True)
        same = (one.shape == two.shape and np.allclose(one, two, 0, 1e-6 * np.ptp(one)) for one, two in axes)
        return new if all(one or axis == old.axis for axis, one in enumerate(same)) else None

    def outside_on(self, moved: Tensor, placed: Placed) -> Tensor:
        low, high = self.channel_limits(next(one for one in self.operator.sources if one.name == placed.name))
        values = placed.of(moved)
        return ~((values >= low) & (values <= high)).flatten(1).all(1)

    def channel_limits(self, source: Placed) -> Tensor:
        """The range, (2, channels), beyond which a value of `source` is outside the prior at every trained node."""
        low, high = source.of(self.encoder.mean.add_to(self.errors.limits.double()))
        return torch.stack([low.amin(0), high.amax(0)])

    def decode_on(
        self, rows: Tensor, moved: Tensor, placed: Placements, dtype: torch.dtype | None
    ) -> dict[str, Tensor]:
        path, given = self.operator, self.inputs_of(self.entries(rows, dtype))
        fields, nodes = list(given.fields), list(given.nodes)
        for index, (old, centre) in enumerate(zip(path.sources, path.source_centres, strict=True)):
            if (new := placed["input"].get(old.name)) is not None:
                fields[index], nodes[index] = centre.subtract_from(new.of(moved)).to(fields[index].dtype), new.points
        targets = {i: placed["output"][one.name] for i, one in enumerate(path.targets) if one.name in placed["output"]}
        points = {index: one.points for index, one in targets.items()}
        found = self._physical(given._replace(fields=fields, nodes=nodes), points, moved.dtype)
        return {one.name: one.flat(found[index]) for index, one in targets.items()}

    def require_reach(self, placed: Placements) -> None:
        path = self.operator
        sources = [placed["input"].get(one.name, one) for one in path.sources]
        for target in (one for one in path.targets if one.name in placed["output"]):
            path.network.require_reach(sources, target, placed["output"][target.name].points)
        trained, stepped = max(one.points.max() for one in path.targets), {one.name for one in path.targets}
        if not path.is_pointwise and any(one.points.max() > trained for one in placed["output"].values()):
            for name in (one for one in (self.output_parts.groups if self.output_parts else ()) if one not in stepped):
                warn(f"The output {name!r} is not stepped in time, so it is still that of runs until {trained:g}.")

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, info = super().pack()
        return tensors | with_prefix("operator", self.operator.points), info

    def _rest(self, entries: Tensor) -> Tensor:
        """Each member's change by the network between the bases, which holds outside the targets."""
        if not self.has_rest:
            return entries.new_zeros(()).expand(MEMBERS, entries.shape[0], len(self.basis))
        features = entries @ self.encoder.matrix.to(entries.dtype)
        return self.with_linear_path(features, self._guarded(features)) @ self.basis.to(features.dtype).T

    def _nodes(self, target: Placed, rest: Tensor) -> np.ndarray | Tensor:
        """Those of `target`. A `Field` lies where the `rest` puts it."""
        if not (target.is_field and self.operator.is_pointwise and self.output_parts):
            return target.points
        own = self.mean.add_to(rest.mean(0).to(widest_dtype(rest.device)))
        positions = from_log_scale(own, self.log_outputs)[:, self.output_parts.slices[target.name + POSITIONS]]
        return positions.reshape(-1, *target.points.shape)

    def _less_mean(self, index: int, values: Tensor) -> Tensor:
        """The decoder's `values` at the nodes of a target, as its entries of a change."""
        target, centre = self.operator.targets[index], self.operator.target_centres[index]
        change = values - _gap(self.mean, centre, target).to(values.dtype)
        if self.floors is not None and self.log_outputs is not None:
            floors, mean, logged = (target.of(one[None]) for one in (self.floors, self.mean.high, self.log_outputs))
            change = torch.where(logged, centre.add_to(values).maximum(floors).log() - mean, change)
        return target.flat(change)

    def _physical(self, given: Inputs, points: Points, dtype: torch.dtype) -> dict[int, Tensor]:
        return self.from_decoded(self.operator(given, points), dtype)

    def from_decoded(self, decoded: dict[int, Tensor], dtype: torch.dtype) -> dict[int, Tensor]:
        """The physical mean of the members that have been `decoded`, (n, k, channels), in at least `dtype`."""
        path, found, logged = self.operator, {}, self.error_scale.log_outputs
        for index, values in decoded.items():
            own = path.target_centres[index].add_to(values.mean(0).to(torch.promote_types(dtype, values.dtype)))
            channels = None if logged is None else path.targets[index].of(logged[None])[0, 0]
            found[index] = from_log_scale(own, channels)
        return found


def _gap(mean: Offset, centre: Offset, placed: Placed) -> Tensor:
    """`mean` less the `centre` of each channel, at the nodes of `placed`."""
    return (placed.of(mean.high[None]) - centre.high) + (placed.of(mean.low[None]) - centre.low)
