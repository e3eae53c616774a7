"""Outputs at any points, and errors part by part and at each run's own points."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._names import places_of
from coupledrom._parts import POSITIONS, Parts
from coupledrom._warnings import warn
from coupledrom.meshes.field import Field
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh, Meshes
from coupledrom.meshes.resampling import Resampling
from coupledrom.models.packing import Packing
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate.errors import ErrorScale

# A point gets a warning if it lies outside a predicted field by this share of its extent.
FAR_OUTSIDE = 0.1


class Outputs(Protocol):
    """What is needed of a surrogate."""

    output_shape: tuple[int, ...]
    output_mesh: Meshes | None
    output_parts: Parts | None

    @property
    def error_scale(self) -> ErrorScale: ...

    def physical(self, rows: Tensor) -> Tensor: ...

    def decode(self, rows: Tensor, name: str, points: np.ndarray) -> Tensor | None: ...


def values_at(model: Outputs, rows: Tensor, batch: tuple[int, ...], points: Any) -> Any:
    """As `Surrogate.at`, for the flat inputs `rows` that came as a `batch`."""
    parts, meshes = model.output_parts, model.output_mesh
    meshes = {"": meshes} if isinstance(meshes, Mesh) else meshes or {}
    shapes = {part.name: part.shape for part in parts} if parts else {"": model.output_shape}
    fields = [name for name in shapes if name in meshes or name + POSITIONS in shapes]
    if not fields:
        raise ValueError("The surrogate does not know where its output lies. Give output_mesh, or return a Field.")
    wanted, found = dict.fromkeys(fields, points), dict[str, Any]()
    if isinstance(points, Mapping):
        places = places_of(list(points), fields, "Among the outputs that lie on points, the surrogate")
        wanted = {fields[place]: one for place, one in zip(places, points.values(), strict=True)}

    @functools.cache
    def predicted() -> dict[str, Tensor]:
        y = model.physical(rows).detach()
        return parts.split(y) if parts else {"": y.reshape(-1, *model.output_shape)}

    for name, where in wanted.items():
        if (mesh := meshes.get(name)) is not None:
            layout, sets = mesh.layout(shapes[name], "The output"), _as_points(where, mesh.dimension, len(rows))
            # An axis of length 1 is one of quantities, as it is in a `Field`.
            channels = (*layout.before, *(side for side in layout.nodes if side == 1), *layout.after)
        else:
            channels, sets = shapes[name][1:], _as_points(where, math.prod(shapes[name + POSITIONS][1:]), len(rows))
            _warn_if_outside(predicted()[name + POSITIONS], sets)
        if (values := model.decode(rows, name, sets)) is None and mesh is not None:
            values = _on_mesh(mesh, layout, predicted()[name], sets)
        elif values is None:
            own = map(Field, predicted()[name + POSITIONS], predicted()[name])
            values = torch.stack([field.at(sets[index % len(sets)]) for index, field in enumerate(own)])
        found[name] = values.detach().reshape(*batch, sets.shape[1], *channels)
    return found[fields[0]] if parts is None or parts.is_bare else found


def part_errors(model: Outputs, errors: Tensor, y: Tensor, weights: Tensor | None = None) -> dict[str, float]:
    """Those of the `errors`, over the deviation of the outputs `y`. Both are on its scale, and have any `weights`."""
    found, scale = {}, model.error_scale
    for name, place in model.output_parts.groups.items() if model.output_parts else ():
        variance = _mean(_squared_in(scale, y - _mean(y, weights), place), weights) * len(y) / max(len(y) - 1, 1)
        varies = variance > 1e-24 * _squared_in(scale, y, place).mean()
        found[name] = math.sqrt(_mean(_squared_in(scale, errors, place), weights) / variance) if varies else 0.0
    return found


def at_own_points(
    model: Outputs, packing: Packing, x: Tensor, y: Tensor, errors: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The `errors` at the runs `x` and `y`, with those of each `Field` scaled to what they are at its own points.

    There an error is a mean square over the run's points, and is relative to that of the mean field.
    """
    if (parts := packing.parts) is None or not packing.has_fields:
        return errors
    scale, errors, runs = model.error_scale, errors.clone(), list(map(packing.fields_of, y))
    scaled = scale.of(y)
    for name in (part.name for part in parts if part.nodes and all(part.name in own for own in runs)):
        place, fields, units = (
            parts.groups[name],
            [own[name] for own in runs],
            own_units(scale, packing, y, name, weights),
        )
        pairs = zip(x.flatten(1).split(1), fields, strict=True)
        decoded = [model.decode(row, name, field.coordinates[None]) for row, field in pairs]
        if decoded[0] is None:
            wanted = units * _misses(
                scale, parts, name, fields, _interpolated(scale, parts, name, fields, scaled - errors)
            )
        else:
            # A decoder's values do not depend on where it puts the field, so that error is added.
            wanted = units * _misses(scale, parts, name, fields, [one[0].detach() for one in decoded])  # type: ignore[index]
            wanted = wanted + _squared_in(scale, errors, parts.slices[name + POSITIONS])
        # An error of 0 on the common nodes has no direction to be scaled along.
        errors[:, place] += 1e-12 * (scaled - _mean(scaled, weights))[:, place]
        errors[:, place] *= (wanted / _squared_in(scale, errors, place).clamp(min=1e-300)).sqrt()[:, None]
    return errors


def own_units(scale: ErrorScale, packing: Packing, y: Tensor, name: str, weights: Tensor | None = None) -> float:
    """The factor from a mean square at the own points of the `Field` `name` to a squared norm, for the runs `y`."""
    parts, fields, scaled = packing.parts, [packing.fields_of(row).get(name) for row in y], scale.of(y)
    assert parts is not None
    if len(y) > 1 and len(own := list(filter(None, fields))) == len(y):
        mean = _mean(scaled, weights).expand_as(y)
        spread = _mean(_misses(scale, parts, name, own, _interpolated(scale, parts, name, own, mean)), weights)
        if spread > 0:
            return float(_mean(_squared_in(scale, scaled - mean, parts.groups[name]), weights) / spread)
    # A lone run has no deviation to go by, so then each node counts as it does in the norm.
    return float(scale.norm.factor.diagonal()[parts.slices[name]].sum())


def _interpolated(scale: ErrorScale, parts: Parts, name: str, fields: list[Field], rows: Tensor) -> list[Tensor]:
    """The physical values that the `rows` on `scale` have at the points of the `fields`."""
    values, logged = parts.split(from_log_scale(rows, scale.log_outputs)), _is_logged(scale, parts, name)
    held = map(Field, values[name + POSITIONS], values[name].log() if logged else values[name])
    found = (one.at(field.coordinates) for one, field in zip(held, fields, strict=True))
    return [one.exp() if logged else one for one in found]


def _misses(scale: ErrorScale, parts: Parts, name: str, fields: list[Field], found: list[Tensor]) -> Tensor:
    """The mean square on `scale` by which each of the physical values `found` misses its field's."""
    pairs = ((one.flatten().to(field.values), field.values.flatten()) for one, field in zip(found, fields, strict=True))
    gaps = (one.log() - true.log() if _is_logged(scale, parts, name) else one - true for one, true in pairs)
    return torch.stack([gap.square().mean() for gap in gaps]).nan_to_num(nan=1e100).to(found[0].device)


def _is_logged(scale: ErrorScale, parts: Parts, name: str) -> bool:
    return scale.log_outputs is not None and bool(scale.log_outputs[parts.slices[name]].any())


def _squared_in(scale: ErrorScale, rows: Tensor, place: slice) -> Tensor:
    """The squared norms of `rows` with all but the entries at `place` set to 0."""
    part = torch.zeros_like(rows)
    part[:, place] = rows[:, place]
    return scale.norm.squared(part)


def _mean(rows: Tensor, weights: Tensor | None) -> Tensor:
    return rows.mean(0) if weights is None else weights @ rows / weights.sum()


def _as_points(points: Any, dimension: int, n: int) -> np.ndarray:
    """`points` as (1 or n, k, dimension)."""
    given = as_tensor(points.points if isinstance(points, Mesh) else points, "points").cpu().numpy()
    found = given if given.shape[-1:] == (dimension,) and given.ndim > 1 else given[..., None]
    found = found.reshape(1, -1, 1) if found.ndim < 2 else found[None] if found.ndim == 2 else found
    if found.ndim != 3 or found.shape[2] != dimension or len(found) not in (1, n):
        shape = "k" if dimension == 1 else f"k, {dimension}"
        raise ValueError(f"points must have shape ({shape},), or ({n}, {shape}) for each input, not {given.shape}.")
    return found


def _on_mesh(mesh: Mesh, layout: Layout, fields: Tensor, sets: np.ndarray) -> Tensor:
    results, names = [], ("the output's mesh", "points")
    for where, rows in zip(sets, fields.chunk(len(sets)), strict=True):
        target = Layout((), (len(where),), (layout.channels,))
        results.append(Resampling.between(mesh, layout, Mesh(where), target, names).to(fields.device)(rows))
    return torch.cat(results)


def _warn_if_outside(positions: Tensor, sets: np.ndarray) -> None:
    """Warn of `sets` of points that lie far from the predicted `positions` of a batch of fields."""
    low, high = (one[:, None].cpu().numpy() for one in positions.reshape(*positions.shape[:2], -1).aminmax(dim=1))
    if (abs(sets - sets.clip(low, high)) > FAR_OUTSIDE * np.linalg.norm(high - low, axis=2, keepdims=True)).any():
        warn("Some points lie well outside the predicted field, so their values mean little.")
