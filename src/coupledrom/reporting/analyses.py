"""Figures of sensors, sensitivities and posteriors."""

import numpy as np
from matplotlib.axes import Axes

from coupledrom.analysis import Placement, Posterior, SobolBounds, SobolIndices
from coupledrom.reporting import canvas
from coupledrom.reporting.canvas import BLUE, GREEN, ORANGE, numbers, prepared


def plot_sensors(placement: Placement, ax: Axes | None = None) -> Axes:
    """The information gain after each added sensor. Where it flattens, more are not worth buying."""
    ax, places = prepared(ax, "sensor added", "information gain (nats)"), np.arange(len(placement.indices))
    spread = 2 * np.nan_to_num(numbers(placement.gains_stderr))
    ax.errorbar(places, numbers(placement.gains), spread, fmt="o-", color=BLUE, markersize=4, capsize=2)
    ax.set_ylim(bottom=0)
    canvas.entry_ticks(ax, len(places), placement.names)
    return ax


def plot_sobol(bounds: SobolBounds, indices: SobolIndices | None = None, ax: Axes | None = None) -> Axes:
    """The bounds on each total index, with their bootstrap intervals, and the `indices` themselves if given."""
    ax, count = prepared(ax, "input", "total Sobol' index"), len(bounds.names)
    shown = slice(None, None, -(-count // canvas.MOST_POINTS))
    places = np.arange(count)[shown]
    for name, label, colour in (("total_upper", "upper bound", ORANGE), ("total_lower", "lower bound", GREEN)):
        values, (low, high) = numbers(getattr(bounds, name))[shown], numbers(bounds.intervals[name])[:, shown]
        if count <= canvas.MOST_NAMES:
            ax.vlines(places, low, high, colour, alpha=0.5)
            ax.plot(places, values, "v" if colour == ORANGE else "^", color=colour, label=label)
        else:
            ax.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(places, values, color=colour, linewidth=1.2, label=label)
    if indices is not None:
        ax.plot(places, numbers(indices.total)[shown], ".", color=BLUE, markersize=4, label="pick-freeze")
    canvas.entry_ticks(ax, count, bounds.names)
    ax.legend(frameon=False)
    return ax


def plot_posterior(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The posterior mean of each input, and the range of 90% of its draws."""
    ax, draws = prepared(ax, "input", "value"), posterior.samples
    if canvas.is_image(tuple(draws.shape[1:])):
        titles = ["posterior mean", f"deviation, up to {float(draws.std(0).max()):.2g}"]
        canvas.draw_images(ax, [draws.mean(0), draws.std(0)], titles, [False, False])
        return ax
    count = draws[0].numel()
    places = np.arange(count)[:: -(-count // canvas.MOST_POINTS)]
    values = numbers(draws.flatten(1)[:, places])
    low, high = np.quantile(values, (0.05, 0.95), axis=0)
    if count <= canvas.MOST_NAMES:
        ax.vlines(places, low, high, BLUE, alpha=0.4, linewidth=4, label="90% of draws")
    else:
        ax.fill_between(places, low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% of draws")
    ax.plot(places, values.mean(0), "o" if count <= canvas.MOST_NAMES else "-", color=BLUE, label="mean")
    canvas.entry_ticks(ax, count, posterior.names)
    ax.legend(frameon=False)
    return ax
