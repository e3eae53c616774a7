"""Figures of statistics and of failure probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import Tensor

from coupledrom.analysis import FailureProbability, Statistics
from coupledrom.analysis.statistics.result import CURVE_LEVELS
from coupledrom.reporting import canvas, panels
from coupledrom.reporting.canvas import BLUE, GREY, ORANGE, numbers
from coupledrom.reporting.domain import Domain, View
from coupledrom.reporting.panels import FONT, Picture

# In inches, the height of one distribution function.
CURVE = 1.7
MOST_DRIVERS, MOST_MODES = 8, 4


def plot_statistics(statistics: Statistics, ax: Axes | None = None, *, part: str | None = None) -> Axes:
    """Bands along a series, maps on a mesh, or the distribution of a scalar, with their intervals.

    Args:
        part: For outputs with parts, the array to draw, or "scalars". By default, the first.
    """
    views = {view.title: view for view in views_of(statistics)}
    if part is not None and part not in views:
        raise ValueError(f"part must be one of {', '.join(map(repr, filter(None, views))) or 'None'}, not {part!r}.")
    view = next(iter(views.values())) if part is None else views[part]
    ax, domain = canvas.prepared(ax, height=height_of(statistics, view)), view.domain("output")
    table = statistics._table[..., view.entries]
    if _has_curves(statistics, view):
        _distributions(ax, statistics, view)
    elif domain.surface is not None:
        _maps(ax, statistics, domain, table)
    elif domain.is_separate:
        _ranges(ax, statistics, domain, numbers(table))
    else:
        _bands(ax, statistics, domain, table)
    if titles := [canvas.plain(view.title)] * (view.title not in ("", "scalars")) + ["unverified"] * (
        not statistics.verified
    ):
        ax.set_title(", ".join(titles), loc="right", fontsize=FONT + 1, color=GREY if statistics.verified else ORANGE)
    return ax


def views_of(statistics: Statistics) -> list[View]:
    """The parts that each get a figure. A `Field` lies where it does on average."""
    return [view.placed(statistics._table[0, 0]) for view in View.of(statistics._interface, "output")]


def height_of(statistics: Statistics, view: View) -> float:
    """That of the figure of a `view`."""
    if _has_curves(statistics, view):
        return max(canvas.SIZE[1], 0.4 + CURVE * -(-len(view.entries) // 2))
    return 0.2 + panels.height_for(view.domain("output"), 2, len(_map_titles(statistics)))


def plot_failure(risk: FailureProbability, ax: Axes | None = None) -> Axes:
    """The probability with its interval and that of each mode, above the inputs that drive the modes."""
    ax, modes = canvas.prepared(ax, height=failure_height(risk)), risk.modes[:MOST_MODES]
    ax.set_axis_off()
    names, (low, high) = _drivers(risk), risk.interval
    share = (len(modes) + 4) / (len(modes) + 4 + (len(names) + 3) * bool(names))
    top = ax.inset_axes((0, 1 - 0.55 * share, 1, 0.55 * share))
    rows = panels.bar_rows(
        top, ["all", *(f"mode {number + 1}" for number in range(len(modes)))], "probability of failure"
    )
    least = min(low or risk.value / 10, *(risk.value * mode.share for mode in modes), risk.value) / 3
    top.hlines(0, max(low, least), high, ORANGE if risk.lost else GREY, linewidth=5, alpha=0.5, label="95% interval")
    top.plot([risk.value], [0], "o", color="black", fillstyle="full" if risk.failures else "none")
    for row, mode, colour in zip(rows[1:], modes, canvas.COLOURS, strict=False):
        top.plot([risk.value * mode.share], [row], "o", color=colour)
    top.set(xscale="log", xlim=(least, min(1.0, 3 * high)))
    top.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * least else (1,)))
    top.xaxis.set_major_formatter("{x:.0e}")
    top.tick_params(axis="x", which="minor", labelbottom=False)
    top.set_title(f"{risk.value:.3g} ({low:.2g} to {high:.2g})" if risk.failures else f"at most {high:.2g}", loc="left")
    if names:
        bottom = ax.inset_axes((0, 0, 1, 1 - share))
        rows, height = panels.bar_rows(bottom, names, "importance for each mode"), 0.8 / len(modes)
        for place, (mode, colour) in enumerate(zip(modes, canvas.COLOURS, strict=False)):
            shares = [mode.drivers.get(name, 0.0) for name in names]
            bottom.barh(rows - 0.4 + (place + 0.5) * height, shares, height, color=colour)
    return ax


def failure_height(risk: FailureProbability) -> float:
    """That of its figure."""
    names = _drivers(risk)
    return 0.3 + 0.26 * (min(len(risk.modes), MOST_MODES) + 5 + (len(names) + 3) * bool(names))


def _drivers(risk: FailureProbability) -> list[str]:
    pairs = sorted((-share, name) for mode in risk.modes[:MOST_MODES] for name, share in mode.drivers.items())
    return list(dict.fromkeys(name for _, name in pairs))[:MOST_DRIVERS]


def _has_curves(statistics: Statistics, view: View) -> bool:
    return all(index in statistics._curves for index in view.entries.tolist())


def _distributions(ax: Axes, statistics: Statistics, view: View) -> None:
    count, names = len(view.entries), statistics._names
    rows = -(-count // 2)
    if count > 1:
        ax.set_axis_off()
    for place, index in enumerate(view.entries.tolist()):
        box = (
            0.54 * (place % 2),
            1 - (place // 2 + 1 - 0.3 * (place // 2 < rows - 1 or rows > 1)) / rows,
            0.46,
            (0.68 if rows > 1 else 1) / rows,
        )
        panel = canvas.prepared(
            ax.inset_axes(box) if count > 1 else ax, canvas.plain(names[index]), "share below" * (place % 2 == 0)
        )
        value, low, high = np.sort(numbers(statistics._curves[index]), 1)
        panel.plot(value, CURVE_LEVELS, color=BLUE, label="distribution")
        panel.axvline(float(statistics._table[0, 0, index]), color=ORANGE, linewidth=1, label="mean")
        margin = 0.15 * (value[-1] - value[0]) or 1.0
        ends = value[0] - margin, value[-1] + margin
        if statistics.verified:
            panel.fill_betweenx(
                CURVE_LEVELS, *np.clip([low, high], *ends), color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
            )
            panel.axvspan(*statistics._table[1:, 0, index].tolist(), color=ORANGE, alpha=0.2, linewidth=0)
        panel.set(xlim=ends, ylim=(0, 1))
        panel.tick_params(labelsize=FONT, labelleft=place % 2 == 0)
        if place == 0:
            panel.legend(frameon=False, fontsize=FONT - 1, loc="lower right")


def _map_titles(statistics: Statistics) -> dict[str, int]:
    """Those of the maps, and their rows of the table. The last ones are of the widths of intervals."""
    figures = {"mean": 0, "deviation": 1} | {
        f"{100 * level:g}% quantile": 2 + row for row, level in enumerate(statistics.levels[:4])
    }
    return figures | ({"mean: interval width": 0, "deviation: interval width": 1} if statistics.verified else {})


def _maps(ax: Axes, statistics: Statistics, domain: Domain, table: Tensor) -> None:
    assert domain.surface is not None
    pictures = []
    for quantity in range(domain.shown):
        for place, (title, row) in enumerate(_map_titles(statistics).items()):
            is_width = place >= 2 + len(statistics.levels[:4])
            values = domain.quantities(table[2, row] - table[1, row] if is_width else table[0, row])[quantity]
            pictures.append(Picture(f"{domain.title(quantity) * (place == 0)} {title}".strip(), values, values))
    panels.paint(ax, domain.surface, pictures, 2)


def _bands(ax: Axes, statistics: Statistics, domain: Domain, table: Tensor) -> None:
    rows = [np.stack([domain.quantities(one) for one in row]) for row in table.unbind(1)]
    mean, levels = rows[0], ", ".join(f"{100 * level:g}%" for level in statistics.levels)
    others = rows[2:] or [mean[:1] + side * rows[1][:1] for side in (-1, 1)]
    label = f"quantiles at {levels}" if levels else "a deviation off"
    curves: list[tuple[np.ndarray, Any]] = [(mean[0], {"color": ORANGE, "label": "mean"})]
    curves += [(one[0], {"color": BLUE, "label": label * (place == 0) or None}) for place, one in enumerate(others)]
    spread = np.stack([one[0] for one in others])
    bands: list[Sequence[Any]] = [(spread.min(0), spread.max(0), {"color": BLUE, "alpha": 0.08})]
    if statistics.verified:
        bands += [(*mean[1:], {"color": ORANGE, "alpha": 0.3, "label": "95% intervals"})]
        bands += [(*one[1:], {"color": BLUE, "alpha": 0.3}) for one in rows[2:]]
    panels.series(ax, domain, curves, "value", bands)


def _ranges(ax: Axes, statistics: Statistics, domain: Domain, table: np.ndarray) -> None:
    rows = panels.bar_rows(ax, domain.names or (), "value")
    spread = table[0, 2:] if statistics.levels else table[0, 0] + np.outer([-1, 1], table[0, 1])
    label = "the outer quantiles" if statistics.levels else "a deviation off"
    ax.hlines(rows, spread.min(0), spread.max(0), BLUE, alpha=0.3, linewidth=6, label=label)
    if statistics.verified:
        ax.hlines(rows, table[1, 0], table[2, 0], ORANGE, linewidth=2, label="95% interval")
    ax.plot(table[0, 0], rows, "|", color=ORANGE, markersize=9, label="mean")
    canvas.legend_above(ax, 3)
