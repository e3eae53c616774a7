"""Several panels inside one pair of axes: painted fields, series, or labelled bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from coupledrom.reporting import canvas
from coupledrom.reporting.domain import Domain
from coupledrom.reporting.surfaces import Surface

# In inches: the room around a painted field, and the heights of a series and of a bar.
LEFT, GAP, TITLE, TICKS, COLOUR_BAR = 0.5, 0.14, 0.22, 0.38, 0.32
SERIES, BAR = 1.35, 0.19
FONT = 9
_SHORT = FuncFormatter(lambda value, _: f"{value:.3g}".replace("e-0", "e-").replace("e+0", "e"))


class Picture(NamedTuple):
    """One field to paint. Its colours span the values of `scale`, around 0 if it is `signed`."""

    title: str
    values: np.ndarray
    scale: np.ndarray
    signed: bool = False


def height_for(domain: Domain, columns: int, pictures: int, colour_bars: bool = True) -> float:
    """That of a figure with so many `pictures` of each quantity in `columns`."""
    if domain.surface is not None:
        rows = -(-pictures * domain.shown // columns)
        return (
            rows * (TITLE + _panel(domain.surface, canvas.SIZE[0], columns)[1] + TICKS + COLOUR_BAR * colour_bars) + 0.1
        )
    if domain.is_separate:
        return 0.95 + max(BAR * domain.layout.count, 0.7)
    return max(canvas.SIZE[1] - 0.4, 0.7 + SERIES * domain.shown)


def paint(ax: Axes, surface: Surface, pictures: Sequence[Picture], columns: int, colour_bars: bool = True) -> None:
    """`pictures` in rows of `columns`, each above its colour bar."""
    ax.set_axis_off()
    (width, height), rows = _inches(ax), -(-len(pictures) // columns)
    wide, tall = _panel(surface, width, columns)
    below = TICKS + COLOUR_BAR * colour_bars
    tall, bars = max(0.2, min(tall, height / rows - TITLE - below)), []
    wide = min(wide, tall / surface.shape) if surface.is_to_scale else wide
    start = LEFT + (width - LEFT - columns * (wide + GAP)) / 2
    for index, picture in enumerate(pictures):
        left, bottom = start + index % columns * (wide + GAP), height * (1 - index // columns / rows) - TITLE - tall
        panel = ax.inset_axes((left / width, bottom / height, wide / width, tall / height))
        finite = picture.scale[np.isfinite(picture.scale)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        low, high = (-max(-low, high), max(-low, high)) if picture.signed else (low, high)
        painted = surface.paint(
            panel, picture.values, cmap="RdBu_r" if picture.signed else "viridis", vmin=low, vmax=high
        )
        panel.set_aspect("equal" if surface.is_to_scale else "auto")
        panel.margins(0)
        panel.set_title(picture.title, fontsize=FONT + 1, pad=3)
        panel.tick_params(labelsize=FONT - 1, length=2, pad=1, labelleft=index % columns == 0)
        panel.set_xlabel(canvas.plain(surface.labels[0]), fontsize=FONT, labelpad=0)
        panel.set_ylabel(canvas.plain(surface.labels[1]) * (index % columns == 0), fontsize=FONT, labelpad=1)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(3, prune="upper" if axis is panel.xaxis else None))
            axis.set_major_formatter(_SHORT)
        bars.append(
            (
                painted,
                ((left + 0.12 * wide) / width, (bottom - TICKS - 0.07) / height, 0.76 * wide / width, 0.07 / height),
            )
        )
    for painted, box in bars if colour_bars else ():
        bar = ax.figure.colorbar(
            painted, ax.inset_axes(box), orientation="horizontal", ticks=MaxNLocator(2, min_n_ticks=2)
        )
        bar.ax.tick_params(labelsize=FONT - 1, length=2, pad=1)
        bar.ax.xaxis.get_offset_text().set_fontsize(FONT - 1)
    if surface.note:
        ax.text(0, 0, surface.note, fontsize=FONT - 1, color=canvas.GREY, transform=ax.transAxes, va="top")


def series(
    ax: Axes,
    domain: Domain,
    curves: Sequence[tuple[np.ndarray, Any]],
    y_label: str,
    bands: Sequence[Sequence[Any]] = (),
) -> None:
    """Each of the `curves`, (quantities, nodes), in its style, with a panel for each quantity.

    Each of the `bands` has two such curves and a style.
    """
    assert domain.places is not None
    count, order = domain.shown, np.argsort(domain.places, kind="stable")
    order, panels = order[:: -(-len(order) // canvas.MOST_POINTS)], [ax]
    if count > 1:
        ax.set_axis_off()
        panels = [ax.inset_axes((0, 1 - (index + 1) / count, 1, 0.78 / count)) for index in range(count)]
    for index, panel in enumerate(panels):
        last = panel is panels[-1]
        canvas.prepared(panel, canvas.plain(domain.label) * last, y_label)
        panel.set_title(domain.title(index, with_unit=y_label == "value"), fontsize=FONT + 1, loc="left", pad=3)
        for values, style in curves:
            marks: dict[str, Any] = {"linewidth": 1.4, "marker": "o" if len(order) < 12 else "", "markersize": 4}
            panel.plot(domain.places[order], values[index][order], **marks | style)
        for low, high, style in bands:
            panel.fill_between(domain.places[order], low[index][order], high[index][order], linewidth=0, **style)
        panel.tick_params(labelbottom=last)
        if domain.places.dtype.kind == "i":
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(curves) > 1:
        canvas.legend_above(panels[0], 3 if bands else len(curves), 0.16 * bool(domain.title(0)))


def bar_rows(ax: Axes, names: Sequence[str], x_label: str) -> np.ndarray:
    """Label a row of `ax` for each of the `names`, from the top, and return their places."""
    places = np.arange(len(names))
    canvas.prepared(ax, x_label)
    ax.set_yticks(places, map(canvas.plain, names), fontsize=FONT)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    for row in places[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f1f3f6", linewidth=0, zorder=0)
    return places


def _panel(surface: Surface, width: float, columns: int) -> tuple[float, float]:
    wide = min((width - LEFT) / columns - GAP, 2.6)
    return wide, min(wide * surface.shape, 2.6) if surface.is_to_scale else 0.8 * wide


def _inches(ax: Axes) -> tuple[float, float]:
    """About the size that `ax` has once the figure is laid out."""
    figure, place = ax.figure.figure, ax.get_subplotspec()
    if place is None or figure.get_layout_engine() is None:
        shares = np.array(ax.get_position().size)
    else:
        rows, columns = place.get_gridspec().get_geometry()
        shares = np.array([len(place.colspan) / columns, len(place.rowspan) / rows])
    width, height = figure.get_size_inches() * shares - 0.1
    return float(width), float(height)
