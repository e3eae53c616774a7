"""Figures of sensors, sensitivities and posteriors."""

import numpy as np
from matplotlib.axes import Axes

from coupledrom.analysis import Placement, Posterior, SobolBounds, SobolIndices
from coupledrom.meshes import Mesh
from coupledrom.reporting import canvas, panels
from coupledrom.reporting.canvas import BLUE, GREEN, ORANGE, numbers, prepared
from coupledrom.reporting.domain import Domain
from coupledrom.reporting.panels import Picture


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


def plot_posterior(posterior: Posterior, ax: Axes | None = None, *, mesh: Mesh | None = None) -> Axes:
    """The posterior mean of each input and the range of 90% of its draws, or of a field its mean and deviation."""
    ax, draws = prepared(ax, "input", "value"), posterior.samples
    domain = Domain.of(tuple(draws.shape[1:]), mesh, posterior.names, "input")
    if domain.surface is not None:
        mean, deviation = (domain.quantities(one)[0] for one in (draws.mean(0), draws.std(0)))
        pictures = [Picture("posterior mean", mean, mean), Picture("deviation", deviation, deviation)]
        panels.paint(ax, domain.surface, pictures, 2)
        return ax
    count = draws[0].numel()
    shown = places = np.arange(count)[:: -(-count // canvas.MOST_POINTS)]
    if mesh is not None and domain.places is not None and domain.shown == 1:
        shown = shown[np.argsort(domain.places[shown])]
        places = domain.places[shown]
    values = numbers(draws.flatten(1)[:, shown])
    (low, high), separate = np.quantile(values, (0.05, 0.95), axis=0), count <= canvas.MOST_NAMES and places is shown
    if separate:
        ax.vlines(places, low, high, BLUE, alpha=0.4, linewidth=4, label="90% of draws")
    else:
        ax.fill_between(places, low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% of draws")
    ax.plot(places, values.mean(0), "o" if separate else "-", color=BLUE, label="mean")
    if places is shown:
        canvas.entry_ticks(ax, count, posterior.names)
    else:
        ax.set_xlabel(canvas.plain(domain.label))
    ax.legend(frameon=False)
    return ax


def plot_predictive(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """Each reading less the posterior's prediction of it, in deviations, with the band that should hold 90% of them."""
    check = posterior.predictive
    if check is None:
        raise ValueError("This posterior has no predictive draws. Those of infer do.")
    ax, count = prepared(ax, "sensor", "reading less prediction (deviations)"), len(check.names)
    # The readings themselves would hide a noise that is small beside their range.
    mean, deviation = check.draws.mean(0), check.draws.std(0)
    gaps, places = numbers((check.observed - mean) / deviation), np.arange(count)
    low, high = np.quantile(numbers((check.draws - mean) / deviation), (0.05, 0.95), axis=0)
    few, faulty = count <= canvas.MOST_NAMES, np.isin(check.names, check.disagreeing)
    if few:
        ax.vlines(places, low, high, BLUE, alpha=0.25, linewidth=7, label="90% predicted")
    else:
        ax.fill_between(places, low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% predicted")
    ax.plot(places[~faulty], gaps[~faulty], "o", color=BLUE, markersize=4 if few else 1.5, label="read")
    if faulty.any():
        ax.plot(places[faulty], gaps[faulty], "X", color=ORANGE, markersize=7 if few else 4, label="disagrees")
    canvas.entry_ticks(ax, count, check.names)
    canvas.legend_above(ax, 3)
    return ax
