"""What the figures share: axes, colours and safe labels."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from coupledrom._warnings import ignoring

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#6B7280"
COLOURS = (BLUE, ORANGE, GREEN, PINK)
SIZE = (4.8, 3.2)
MOST_POINTS, MOST_NAMES, LONGEST_LABEL = 2000, 36, 32


def prepared(ax: Axes | None, x_label: str = "", y_label: str = "", height: float = SIZE[1]) -> Axes:
    """`ax`, or the axes of a new pyplot figure, labelled and without a box."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(SIZE[0], height), layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def render(draw: Callable[[Axes], Any], height: float = SIZE[1]) -> bytes:
    """A PNG of what `draw` puts on fresh axes. It leaves pyplot alone."""
    figure, image = Figure((SIZE[0], height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with ignoring("Glyph .* missing from"):
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return image.getvalue()


def plain(text: str) -> str:
    """A user's text, safe from being read as mathematics. A long one loses its middle, since a unit comes last."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 16]}…{text[-15:]}").replace("$", r"\$")


def numbers(values: Tensor | Sequence[float]) -> np.ndarray:
    """`values` for matplotlib."""
    return values.detach().cpu().double().numpy() if isinstance(values, Tensor) else np.asarray(values, dtype=float)


def log_scale(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers, which stays readable over less than a decade."""
    low, high = ax.dataLim.minposy, ax.dataLim.y1
    if not 0 < low < high / 2.5:
        return
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def entry_ticks(ax: Axes, count: int, names: Sequence[str] | None) -> None:
    """Name the entries along the x axis if there are few, and number them otherwise."""
    if names and count <= MOST_NAMES:
        angle = 90 if count > 16 else 60 * (sum(map(len, names)) > 36)
        ax.set_xticks(
            range(count), map(plain, names), rotation=angle, ha="right" if angle == 60 else "center", fontsize=8
        )
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def legend_above(ax: Axes, columns: int, raised: float = 0.0) -> None:
    """A legend that covers no data. It may be `raised` over a title, by a share of the height of `ax`."""
    ax.legend(
        frameon=False, ncols=columns, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1 + raised), columnspacing=1
    )
