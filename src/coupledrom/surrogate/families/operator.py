"""Operators between fields on a grid, ours or a user's: their grid, their scales and their fixed fields."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from coupledrom._random import seeded_torch
from coupledrom.meshes import Mesh
from coupledrom.meshes.grid import periodic_axes
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.pairing import SharedGrid, Side
from coupledrom.sampling.transform import to_log_scale
from coupledrom.surrogate import guard
from coupledrom.surrogate.families.assembly import FIELD_ROWS, assembled, feature_scale
from coupledrom.surrogate.families.contract import STEPS, Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.dense import DEPTH, WIDTHS, Gated, GatedNetwork, carry_over
from coupledrom.surrogate.families.own import same_weights
from coupledrom.surrogate.field_network import FieldNetwork
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.field_surrogate import FieldSurrogate
from coupledrom.surrogate.grid_operator import GridOperator
from coupledrom.surrogate.model import Surrogate

# The width is four times the channels, between these limits.
OPERATOR_WIDTHS = (16, 64)
# The blocks on a line, a plane and a volume. A line is cheap, and its fronts travel over more nodes.
DEPTHS = (4, 3, 3)
# Up to this many inputs and outputs, a step's time goes into calls, so a large operator's takes only twice as long.
SMALL_FIELD = 256
# The guard sets in at this multiple of the largest output in the data.
HEADROOM = 1.5
# A statistic counts as varying over the grid where its squared variation passes this many times its sampling noise.
SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Operator(Family):
    """The family of the `GridOperator`, or of a copy of the user's `module`.

    A `large` operator is twice as wide and as deep, and has free filters. None leaves that open.
    """

    name, regressors, is_low_rank = "operator", (GridOperator,), False

    vector_rate: float = 0.005
    steps_per_epoch: int = 250
    large: bool | None = None
    module: FieldNetwork | None = None

    def suits(self, data: TrainingData) -> bool:
        return data.samples.may_share_a_grid and not data.has_goal

    def variants(self, data: TrainingData) -> list[Self]:
        sizes = [replace(self, large=False)]
        if self.module is None and max(data.samples.input_dim, data.samples.output_dim) <= SMALL_FIELD:
            sizes.append(replace(self, large=True, penalty=1.5, pace=0.5))
        return [replace(one, derivative_weight=weight) for weight in (0.0, 0.3) for one in sizes]

    def steps(self, data: TrainingData) -> int:
        return round(2 * self.pace * min(max(STEPS[0], 70 * math.sqrt(len(data.training.features))), STEPS[1]))

    def continues(self, surrogate: Surrogate) -> bool:
        network = surrogate.regressor
        if self.module is not None:
            return same_weights(network, self.module)
        return isinstance(network, GridOperator) and self.large in (None, network.arguments["free_filters"])

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        r, s, zeros = data.reduction.width, data.reduction.s, data.reduction.V.new_zeros
        with seeded_torch(seed, "weights"):
            grid = _grid_for(self.module, *data.samples.fields, data.samples.x)
            body, path = GatedNetwork(r, s, WIDTHS[0], DEPTH), _field_path(data, grid, self.module, bool(self.large))
        if start is not None:
            path = _continued(path, start, data, grid)
        kind, scale = partial(FieldSurrogate, operator=path.to(zeros((), dtype=dtype))), feature_scale(data)
        surrogate = assembled(data, body, zeros(r, s), zeros(s), scale * Gated.input_size, zeros(()), dtype, kind)
        # The network's outputs will have a root mean square of about 1.
        surrogate.output_limit = surrogate.basis.new_tensor(guard.LADDER[0] ** 2 * math.sqrt(s))
        if not grid.is_whole:
            # What the grid leaves out can only pass through the bases.
            surrogate.network_scale.fill_(float(data.training.coefficients.square().mean().sqrt()))
        if start is not None and start.network_scale and _knows_more(start, data):
            surrogate.network_scale.copy_(start.network_scale)
            carry_over(start, surrogate.eval(), data.pool[: surrogate.free_draws(2000, 2 * r)])
        return surrogate.train()


def _knows_more(start: Surrogate, data: TrainingData) -> bool:
    return start.runs_seen >= data.samples.total


def _continued(path: FieldPath, start: Surrogate, data: TrainingData, grid: SharedGrid) -> FieldPath:
    """`path` with the weights of `start`. Its scales are kept too, if they come from more runs."""
    assert start.operator is not None
    encoder = data.reduction.encoder
    if _knows_more(start, data) and encoder.knots is None and start.encoder.knots is None:
        path = copy.deepcopy(start.operator).requires_grad_(True)
        path.background -= start.encoder.mean.add_to(-encoder.mean.add_to(0 * encoder.matrix[:, 0]))
        path.offset += start.mean.add_to(-data.reduction.mean)[... if grid.places is None else grid.places]
    elif same_weights(path.network, start.regressor):
        path.network.load_state_dict(start.regressor.state_dict())
    return path


def _field_path(data: TrainingData, grid: SharedGrid, network: FieldNetwork | None, large: bool) -> FieldPath:
    samples, reduction = data.samples, data.reduction
    inputs, outputs, rows = grid.input, grid.output, data.training_rows[:FIELD_ROWS]
    resampling = nn.Identity() if grid.resampling is None else grid.resampling.to(samples.x.device)
    given = inputs if grid.resampling is None else grid.resampling.source

    entries = reduction.encoder.entrywise(samples.x[rows].flatten(1))
    # A gaussianized input is its own z, which has no background.
    centre = reduction.encoder.mean.add_to(0 * entries[:1]) * ~reduction.encoder.is_knotted
    background, places = torch.zeros_like(centre), slice(None) if grid.places is None else grid.places
    for place, layout in [(slice(None), given)] if grid.places is None else grid.fields:
        background[:, place] = layout.join(_variation(layout.split(centre[:, place]).flatten(2)))
    seen = inputs.split(resampling(entries + background))

    y, n = to_log_scale(samples.y.flatten(1), reduction.log_outputs)[:, places], len(samples.from_prior)
    mean, variance = (outputs.split(one[None, places]).flatten(2) for one in (reduction.mean, data.output_variances))
    typical = variance.mean(2, keepdim=True)
    offset = _significant(mean, typical / n) - _variation(mean)
    # The squares of a normal variable have twice its squared variance. Fields have heavier tails.
    spread = _significant(variance, 3 * variance.square().mean(2, keepdim=True) / n)
    extremes = (
        outputs.split(to_log_scale(samples.output_range, reduction.log_outputs)[:, places]).flatten(2) - mean - offset
    )
    scale = typical[0].sqrt()
    tensors = {
        "background": background[0],
        "input_scale": _inverse(seen.flatten(2).square().mean((0, 2)).sqrt()[:, None]),
        "output_scale": scale,
        "limits": HEADROOM * extremes.abs().amax((0, 2))[:, None] * _inverse(scale),
        "offset": outputs.join(offset)[0],
    }
    if grid.places is not None:
        sources = torch.full((samples.output_dim,), count := len(grid.places))
        tensors["sources"] = sources.index_put_((grid.places,), torch.arange(count)).to(y.device)
    if network is not None:
        return FieldPath(copy.deepcopy(network), grid, tensors | {"context": seen.new_empty(0, *inputs.nodes)})

    periodic = [a and b for a, b in zip(periodic_axes(seen), periodic_axes(outputs.split(y[rows])), strict=True)]
    periodic = _stated_periods(samples.fields[1], outputs) or periodic
    statistics = [_variation(mean) + offset, (typical + spread).clamp(min=0).sqrt() - scale]
    known = [(one[0] * _inverse(scale)).unflatten(1, outputs.nodes) for one in statistics]
    # A mean that varies far more than the samples do would swamp the input.
    known = [one / one.flatten(1).std(1).clamp(min=1).view(-1, *[1] * len(outputs.nodes)) for one in known]
    axes = [torch.linspace(-1, 1, side).to(seen) for side in outputs.nodes]
    coordinates = [
        one[None] for one, wraps in zip(torch.meshgrid(axes, indexing="ij"), periodic, strict=True) if not wraps
    ]
    context = torch.cat([*known, *coordinates])
    width = min(max(OPERATOR_WIDTHS[0], 4 * max(inputs.channels, outputs.channels)), OPERATOR_WIDTHS[1])
    sizes = inputs.channels + len(context), outputs.channels, outputs.nodes, periodic
    factor = 1 + large
    operator = GridOperator(*sizes, factor * width, factor * DEPTHS[len(periodic) - 1], free_filters=large)
    return FieldPath(operator, grid, tensors | {"context": context})


def _variation(fields: Tensor) -> Tensor:
    """`fields`, (n, channels, nodes), less their means over the nodes."""
    return fields - fields.mean(2, keepdim=True)


def _significant(statistic: Tensor, noise: Tensor) -> Tensor:
    """The variation of a `statistic` over the nodes, shrunk to nothing where its sampling `noise` explains it.

    Noise would let the network tell the nodes apart, and learn by heart what it should share between them.
    """
    variation = _variation(statistic)
    return variation * (1 - SIGNIFICANT * noise * _inverse(variation.square().mean(2, keepdim=True))).clamp(min=0)


def _inverse(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, 1 / sizes, 0.0)


def _stated_periods(field: Side, layout: Layout) -> list[bool] | None:
    """Which axes of `layout` wrap around, if the field's mesh says that some do."""
    mesh = next(
        (piece.mesh for _, piece in field.pieces if any(one.nodes == layout.nodes for one in piece.layouts)), None
    )
    if (
        not isinstance(mesh, Mesh)
        or not any(mesh.periods)
        or (grid := mesh.as_grid) is None
        or grid.shape != layout.nodes
    ):
        return None
    return [mesh.periods[axis] is not None for axis in grid.order or ()]


def _grid_for(network: FieldNetwork | None, given: Side, made: Side, like: Tensor) -> SharedGrid:
    """The layouts in which `network`, or ours, maps the input `given` to the output `made`."""
    if network is None:
        return SharedGrid.of(given, made)
    by_part = SharedGrid.of(given, made) if given.parts or made.parts else None
    candidates = [
        list(dict.fromkeys(replace(one, on="points") for one in [*field.layouts, *Layout.choices(field.shape)]))
        for field in (given, made)
    ]
    candidates = [[by_part.input], [by_part.output]] if by_part else candidates
    failures = []
    for layout in candidates[0]:
        shape = (2, layout.channels, *layout.nodes)
        try:
            # A failed call may leave a wrong cache behind, so each is made on a copy.
            with torch.no_grad():
                result = copy.deepcopy(network).to(like.device).eval()(like.new_zeros(shape, dtype=torch.float32))
        except (RuntimeError, ValueError, TypeError, IndexError, AssertionError, AttributeError) as error:
            failures.append(f"On {shape} it failed: {str(error).strip() or type(error).__name__}")
            continue
        for other in candidates[1]:
            if result.shape == (2, other.channels, *other.nodes):
                return by_part or SharedGrid(layout, other)
        failures.insert(0, f"On {shape} it gave {tuple(result.shape)}.")
    raise ValueError(
        f"The FieldNetwork must map (n, channels, *grid) to the same form, for an input of shape {given.shape} and an "
        f"output of shape {made.shape}. {failures[0]}"
    )
