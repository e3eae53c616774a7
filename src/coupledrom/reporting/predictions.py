"""Figures of a surrogate's outputs beside the simulator's."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._names import split_unit
from coupledrom._random import random_stream
from coupledrom.meshes import Mesh
from coupledrom.reporting import canvas, panels
from coupledrom.reporting.canvas import BLUE, GREY, numbers, prepared
from coupledrom.reporting.domain import Domain, View
from coupledrom.reporting.panels import Picture
from coupledrom.surrogate import Surrogate

# Bars share an axis if they share a unit and none is this many times another.
ALIKE = 100
LIGHT = "#b4bac4"


def plot_prediction(
    y: Tensor,
    predicted: Tensor,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    mesh: Mesh | None = None,
) -> Axes:
    """One output `y` of the simulator, beside the one that the surrogate `predicted`, on the output's `mesh`."""
    actual = as_tensor(y, "y")
    domain = Domain.of(tuple(actual.shape), mesh, names, "output")
    ax = prepared(ax, height=panels.height_for(domain, 3, 3))
    true, found = map(
        domain.quantities, (actual, as_tensor(predicted, "predicted", finite=False).reshape(actual.shape))
    )
    if domain.surface is not None:
        pictures = []
        for index, (a, b) in enumerate(zip(true[: domain.shown], found, strict=False)):
            both, title = np.stack([a, b]), domain.title(index) or "simulator"
            pictures += [Picture(title, a, both), Picture("surrogate", b, both), Picture("error", b - a, b - a, True)]
        panels.paint(ax, domain.surface, pictures, 3)
    elif domain.is_separate:
        _paired_bars(ax, names or (), true[0], found[0])
    else:
        styles = {"color": LIGHT, "linewidth": 3, "label": "simulator"}, {"color": BLUE, "label": "surrogate"}
        panels.series(ax, domain, list(zip((true, found), styles, strict=True)), "value")
    return ax


def plot_parity(y: Tensor, predicted: Tensor, ax: Axes | None = None) -> Axes:
    """Every output of a batch, `predicted` against `y`. Outputs of unlike sizes are each scaled by their deviation."""
    true = as_tensor(y, "y").reshape(len(y), -1)
    found, unit = as_tensor(predicted, "predicted", finite=False).reshape(true.shape).to(true), ""
    if len(true) > 1 and true.shape[1] > 1:
        mean, spread = true.mean(0), true.std(0)
        if max(spread.max(), mean.std()) > 3 * spread.median():
            varies, unit = spread > 1e-13 * mean.abs(), ", in deviations from its mean"
            true, found = (((one - mean) / spread)[:, varies] for one in (true, found))
    ax, (true, found) = prepared(ax, f"simulator{unit}", "surrogate"), (one.flatten() for one in (true, found))
    # The worst points are always among those that are drawn.
    drawn = torch.from_numpy(random_stream(0, "parity").permutation(len(true))[: canvas.MOST_POINTS])
    shown = torch.cat([drawn, (found - true).abs().topk(min(20, len(true))).indices.cpu()]).unique()
    ax.scatter(numbers(true[shown]), numbers(found[shown]), 9, BLUE, alpha=0.5, linewidths=0)
    ax.locator_params(nbins=6)
    ax.axline((float(true.mean()),) * 2, slope=1, color=GREY, linewidth=1, zorder=0)
    return ax


def plot_output_errors(surrogate: Surrogate, ax: Axes | None = None) -> Axes:
    """The error of each output over its own deviation, from the surrogate's report. With parts, that of each part."""
    if surrogate.report is None or surrogate.report.output_errors is None:
        raise ValueError("The surrogate's report has no error for each output. Audit it.")
    by_part, by_entry = surrogate.report.part_errors, surrogate.report.output_errors
    if by_part:
        domain, by_entry = Domain.of((len(by_part),), None, list(by_part), "output"), torch.tensor([*by_part.values()])
    else:
        domain = View.of(surrogate, "output")[0].domain("output")
    ax = prepared(ax, height=panels.height_for(domain, min(domain.shown, 2), 1))
    errors = 100 * domain.quantities(by_entry)
    if domain.surface is not None:
        # A few nodes that hardly vary would take up the whole scale of colours.
        unit, errors = "in %" + ", cut off at 100" * bool((errors > 100).any()), errors.clip(max=100)
        titles = (f"{domain.title(index, with_unit=False) or 'error'}, {unit}" for index in range(domain.shown))
        pictures = [Picture(title, one, np.append(one, 0)) for title, one in zip(titles, errors, strict=False)]
        panels.paint(ax, domain.surface, pictures, min(domain.shown, 2))
    elif domain.is_separate:
        ax.barh(
            panels.bar_rows(ax, domain.names or (), "error over the output's deviation"), errors[0], 0.7, color=BLUE
        )
        ax.xaxis.set_major_formatter("{x:g}%")
    else:
        panels.series(ax, domain, [(errors, {"color": BLUE})], "error")
        for panel in ax.child_axes or [ax]:
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_formatter("{x:g}%")
    return ax


def _paired_bars(ax: Axes, names: Sequence[str], true: np.ndarray, found: np.ndarray) -> None:
    sizes, units = np.fmax(abs(true), abs(found)), {split_unit(name)[1] for name in names}
    alike = len(units) == 1 and sizes.max() <= ALIKE * sizes.min()
    places = panels.bar_rows(ax, names, canvas.plain(units.pop() or "value") if alike else "each on its own scale")
    scales = 1.0 if alike else np.where(sizes > 0, sizes, 1.0)
    ax.barh(places, true / scales, 0.75, color=LIGHT, label="simulator")
    ax.barh(places, found / scales, 0.3, color=BLUE, label="surrogate")
    if not alike:
        ax.set_xticks([0])
    values = ax.secondary_yaxis("right")
    values.set_yticks(
        places, [f"{a:.4g} | {b:.4g}" for a, b in zip(true, found, strict=True)], fontsize=panels.FONT - 1
    )
    values.tick_params(length=0)
    values.spines["right"].set_visible(False)
    canvas.legend_above(ax, 2)
