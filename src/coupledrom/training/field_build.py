"""An untrained operator: the grid that it works on, its scales, and the fixed fields that it sees."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from coupledrom.meshes.grid import periodic_axes
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.pairing import Field, SharedGrid
from coupledrom.sampling.transform import to_log_scale
from coupledrom.surrogate import FieldNetwork
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.operator import GridOperator
from coupledrom.training.data import SurrogateData

# The width is 16, or this many times the channels.
WIDTH, WIDTH_A_CHANNEL, WIDEST = 16, 4, 64
# The blocks on a line, a plane and a volume. A line is cheap, and its fronts travel over more nodes.
DEPTHS = (4, 3, 3)
# A large operator has free filters, and is this many times as wide and as deep, so its stencils reach further.
LARGE_FACTOR = 2
# The rows that show the scales and the periods.
ROWS = 64
# The guard sets in at this multiple of the largest output in the data.
HEADROOM = 1.5
# A statistic counts as varying over the grid where its squared variation passes this many times its sampling noise.
SIGNIFICANT = 3.0


def field_path(data: SurrogateData, network: FieldNetwork | None, large: bool) -> FieldPath:
    """The path for a copy of the user's `network`, or for our own operator, which may be `large`."""
    samples, reduction = data.samples, data.reduction
    grid = SharedGrid.of(*samples.fields) if network is None else _grid_for(network, *samples.fields, samples.x)
    inputs, outputs, rows = grid.input, grid.output, data.training_rows[:ROWS]
    resampling = nn.Identity() if grid.resampling is None else grid.resampling.to(samples.x.device)
    given = inputs if grid.resampling is None else grid.resampling.source

    entries = reduction.encoder.entrywise(samples.x[rows].flatten(1))
    # A gaussianized input is its own z, which has no background.
    centre = reduction.encoder.mean.add_to(0 * entries[:1]) * (reduction.encoder.knots is None)
    background = given.join(_variation(given.split(centre).flatten(2)))
    seen = inputs.split(resampling(entries + background))

    y, n = to_log_scale(samples.y.flatten(1), reduction.log_outputs), len(samples.from_prior)
    mean, variance = (outputs.split(one[None]).flatten(2) for one in (reduction.mean, data.output_variances))
    typical = variance.mean(2, keepdim=True)
    offset = _significant(mean, typical / n) - _variation(mean)
    # The squares of a normal variable have twice its squared variance. Fields have heavier tails.
    spread = _significant(variance, 3 * variance.square().mean(2, keepdim=True) / n)
    extremes = outputs.split(torch.stack(y.aminmax(dim=0))).flatten(2) - mean - offset
    scale = typical[0].sqrt()
    tensors = {
        "background": background[0],
        "input_scale": _inverse(seen.flatten(2).square().mean((0, 2)).sqrt()[:, None]),
        "output_scale": scale,
        "limits": HEADROOM * extremes.abs().amax((0, 2))[:, None] * _inverse(scale),
        "offset": outputs.join(offset)[0],
    }
    if network is not None:
        return FieldPath(copy.deepcopy(network), grid, tensors | {"context": seen.new_empty(0, *inputs.nodes)})

    periodic = [a and b for a, b in zip(periodic_axes(seen), periodic_axes(outputs.split(y[rows])), strict=True)]
    periodic = _stated_periods(samples.fields[1], outputs) or periodic
    statistics = [_variation(mean) + offset, (typical + spread).clamp(min=0).sqrt() - scale]
    known = [(one[0] * _inverse(scale)).unflatten(1, outputs.nodes) for one in statistics]
    # A mean that varies far more than the samples do would swamp the input.
    known = [one / one.flatten(1).std(1).clamp(min=1).view(-1, *[1] * len(outputs.nodes)) for one in known]
    axes = [torch.linspace(-1, 1, side).to(seen) for side in outputs.nodes]
    places = [one[None] for one, wraps in zip(torch.meshgrid(axes, indexing="ij"), periodic, strict=True) if not wraps]
    context = torch.cat([*known, *places])
    width = min(max(WIDTH, WIDTH_A_CHANNEL * max(inputs.channels, outputs.channels)), WIDEST)
    sizes = inputs.channels + len(context), outputs.channels, outputs.nodes, periodic
    factor = LARGE_FACTOR if large else 1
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


def _stated_periods(field: Field, layout: Layout) -> list[bool] | None:
    """Which axes of `layout` wrap around, if the field's mesh says that some do."""
    mesh = field.mesh
    if mesh is None or not any(mesh.periods) or (grid := mesh.as_grid) is None or grid.shape != layout.nodes:
        return None
    return [mesh.periods[axis] is not None for axis in grid.order or ()]


def _grid_for(network: FieldNetwork, given: Field, made: Field, like: Tensor) -> SharedGrid:
    """The layouts in which `network` maps the input `given` to the output `made`."""
    candidates = [
        list(dict.fromkeys(replace(one, on="points") for one in [*field.layouts, *Layout.choices(field.shape)]))
        for field in (given, made)
    ]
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
                return SharedGrid(layout, other)
        failures.insert(0, f"On {shape} it gave {tuple(result.shape)}.")
    raise ValueError(
        f"The FieldNetwork must map (n, channels, *grid) to the same form, for an input of shape {given.shape} and an "
        f"output of shape {made.shape}. {failures[0]}"
    )
