"""What the figures share: axes, colours, safe labels, and fields drawn as curves or images."""

import io
import math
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
MOST_POINTS, MOST_PIXELS, MOST_NAMES = 2000, 256, 24


def prepared(ax: Axes | None, x_label: str = "", y_label: str = "") -> Axes:
    """`ax`, or the axes of a new pyplot figure, labelled and without a box."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def render(draw: Callable[[Axes], Any], size: tuple[float, float] = SIZE) -> bytes:
    """A PNG of what `draw` puts on fresh axes. It leaves pyplot alone."""
    figure, image = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with ignoring("Glyph .* missing from"):
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return image.getvalue()


def plain(text: str) -> str:
    """A user's text, shortened, and safe from being read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")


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
        slanted = sum(map(len, names)) > 36
        ax.set_xticks(
            range(count), map(plain, names), rotation=60 * slanted, ha="right" if slanted else "center", fontsize=8
        )
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def is_image(shape: tuple[int, ...]) -> bool:
    """Whether a field of `shape` is better drawn as an image than as a curve."""
    return len(shape) >= 2 and min(shape[-2:]) >= 8


def draw_curve(ax: Axes, field: Tensor, separate: bool = False, **style: Any) -> None:
    """A field as a curve, or as points if its entries are `separate` quantities."""
    if field.ndim == 2 and min(field.shape) > 1 and not separate:
        # Series of a few quantities are drawn one after another, with a gap between them.
        series = numbers(field.T if field.shape[0] > field.shape[1] else field)
        values = np.pad(series, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    else:
        values = numbers(field.flatten())
    step = math.ceil(len(values) / MOST_POINTS)
    marks: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": "none"} if separate else {"linewidth": 1.4}
    ax.plot(np.arange(len(values))[::step], values[::step], **style | marks)


def draw_images(
    ax: Axes, fields: Sequence[Tensor], titles: Sequence[str], signed: Sequence[bool], shared: int = 0
) -> None:
    """Fields side by side, the first `shared` on one scale. Of a volume, the middle slice is drawn."""
    ax.set_axis_off()
    planes = [numbers(field.reshape(-1, *field.shape[-2:])[field.shape[:-2].numel() // 2]) for field in fields]
    columns = 2 if len(fields) == 4 else len(fields)
    rows = math.ceil(len(fields) / columns)
    for index, (plane, title, centred) in enumerate(zip(planes, titles, signed, strict=True)):
        box = (index % columns / columns + 0.01, 1 - (index // columns + 1) / rows, 1 / columns - 0.02, 1 / rows - 0.09)
        inset, scale = ax.inset_axes(box), np.stack(planes[:shared]) if index < shared else plane
        limits = (-abs(scale).max(), abs(scale).max()) if centred else (scale.min(), scale.max())
        step = math.ceil(max(plane.shape) / MOST_PIXELS)
        inset.imshow(
            plane[::step, ::step],
            "RdBu_r" if centred else "viridis",
            vmin=limits[0],
            vmax=limits[1],
            origin="lower",
            aspect="auto" if max(plane.shape) > 2 * min(plane.shape) else "equal",
        )
        inset.set(xticks=[], yticks=[])
        inset.set_title(title, fontsize=9, pad=3)
