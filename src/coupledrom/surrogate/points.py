"""Outputs at any points, and errors part by part and at each run's own points."""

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


def values_at(model: Outputs, y: Tensor, points: Any) -> Any:
    """As `Surrogate.at`, from the predictions `y`."""
    parts, meshes = model.output_parts, model.output_mesh
    batch = y.shape[: y.ndim - len(model.output_shape)]
    y, found = y.reshape(-1, *model.output_shape), dict[str, Any]()
    if parts is None and isinstance(meshes, Mesh):
        return _in_batch(_on_mesh(meshes, y, points), batch)
    meshes = meshes if isinstance(meshes, Mapping) else {}
    fields = [part.name for part in parts or () if part.nodes or part.name in meshes]
    if parts is None or not fields:
        raise ValueError("The surrogate does not know where its output lies. Give output_mesh, or return a Field.")
    values, wanted = parts.split(y), dict.fromkeys(fields, points)
    if isinstance(points, Mapping):
        places = places_of(list(points), fields, "Among the outputs that lie on points, the surrogate")
        wanted = {fields[place]: one for place, one in zip(places, points.values(), strict=True)}
    for name, where in wanted.items():
        if name in meshes:
            found[name] = _in_batch(_on_mesh(meshes[name], values[name], where), batch)
        else:
            found[name] = _in_batch(_on_fields(list(map(Field, values[name + POSITIONS], values[name])), where), batch)
    return found[fields[0]] if parts.is_bare else found


def part_errors(model: Outputs, errors: Tensor, y: Tensor, weights: Tensor | None = None) -> dict[str, float]:
    """Those of the `errors`, over the deviation of the outputs `y`. Both are on its scale, and have any `weights`."""
    found, norm = {}, model.error_scale.norm
    for name, place in model.output_parts.groups.items() if model.output_parts else ():
        mask = torch.zeros_like(y[0]).index_fill_(0, torch.arange(place.start, place.stop, device=y.device), 1)
        variance = _mean(norm.squared((y - _mean(y, weights)) * mask), weights) * len(y) / max(len(y) - 1, 1)
        varies = variance > 1e-24 * norm.squared(y * mask).mean()
        found[name] = math.sqrt(_mean(norm.squared(errors * mask), weights) / variance) if varies else 0.0
    return found


def at_own_points(model: Outputs, packing: Packing, y: Tensor, errors: Tensor, weights: Tensor | None = None) -> Tensor:
    """The `errors` at the physical outputs `y`, with those of each `Field` scaled to what they are at its own points.

    There an error is a mean square over the run's points, and is relative to that of the mean field.
    """
    if (parts := packing.parts) is None or not packing.has_fields:
        return errors
    scale, errors, runs = model.error_scale, errors.clone(), list(map(packing.fields_of, y))
    scaled = scale.of(y)
    mean = _mean(scaled, weights)

    def misses(rows: Tensor, name: str) -> Tensor:
        values, squares = parts.split(from_log_scale(rows, scale.log_outputs)), []
        logged = scale.log_outputs is not None and bool(scale.log_outputs[parts.slices[name]].any())
        for own, points, found in zip(runs, values[name + POSITIONS], values[name], strict=True):
            found = Field(points, found.log() if logged else found).at(own[name].coordinates)
            squares.append((found - (own[name].values.log() if logged else own[name].values).to(found)).square().mean())
        return torch.stack(squares).nan_to_num(nan=1e100)

    for name in (part.name for part in parts if part.nodes and all(part.name in own for own in runs)):
        place, mask = parts.groups[name], torch.zeros_like(mean)
        mask[place] = 1
        # A lone run has no deviation to go by, so then each node counts as it does in the norm.
        units = scale.norm.factor.diagonal()[parts.slices[name]].sum()
        if len(y) > 1 and (spread := _mean(misses(mean.expand_as(y), name), weights)) > 0:
            units = _mean(scale.norm.squared((scaled - mean) * mask), weights) / spread
        wanted = units * misses(scaled - errors, name)
        # An error of 0 on the common nodes has no direction to be scaled along.
        errors[:, place] += 1e-12 * (scaled - mean)[:, place]
        errors[:, place] *= (wanted / scale.norm.squared(errors * mask).clamp(min=1e-300)).sqrt()[:, None]
    return errors


def _mean(rows: Tensor, weights: Tensor | None) -> Tensor:
    return rows.mean(0) if weights is None else weights @ rows / weights.sum()


def _in_batch(values: Tensor, batch: torch.Size) -> Tensor:
    return values.reshape(*batch, *values.shape[1:])


def _as_points(points: Any, dimension: int, n: int) -> np.ndarray:
    """`points` as (1 or n, k, dimension)."""
    given = as_tensor(points.points if isinstance(points, Mesh) else points, "points").cpu().numpy()
    found = given if given.shape[-1:] == (dimension,) and given.ndim > 1 else given[..., None]
    found = found.reshape(1, -1, 1) if found.ndim < 2 else found[None] if found.ndim == 2 else found
    if found.ndim != 3 or found.shape[2] != dimension or len(found) not in (1, n):
        shape = "k" if dimension == 1 else f"k, {dimension}"
        raise ValueError(f"points must have shape ({shape},), or ({n}, {shape}) for each input, not {given.shape}.")
    return found


def _on_mesh(mesh: Mesh, fields: Tensor, points: Any) -> Tensor:
    source, results = mesh.layout(tuple(fields.shape[1:]), "The output"), []
    sets = _as_points(points, mesh.dimension, len(fields))
    # An axis of length 1 is one of quantities, as it is in a `Field`.
    channels = (*source.before, *(side for side in source.nodes if side == 1), *source.after)
    for where, rows in zip(sets, fields.chunk(len(sets)), strict=True):
        target, names = Layout((), (len(where),), channels), ("the output's mesh", "points")
        resampling = Resampling.between(mesh, source, Mesh(where), target, names).to(fields.device)
        results.append(resampling(rows).reshape(-1, *target.shape))
    return torch.cat(results)


def _on_fields(fields: list[Field], points: Any) -> Tensor:
    sets = _as_points(points, fields[0].coordinates.shape[1], len(fields))
    pairs = [(field, sets[index % len(sets)]) for index, field in enumerate(fields)]
    for field, where in pairs:
        low, high = field.coordinates.min(0), field.coordinates.max(0)
        if (abs(where - where.clip(low, high)) > FAR_OUTSIDE * np.linalg.norm(high - low)).any():
            warn("Some points lie well outside the predicted field, so they get the value at its nearest point.")
            break
    return torch.stack([field.at(where) for field, where in pairs])
