"""Figures of a reduction."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from coupledrom._arrays import as_choice, as_count
from coupledrom.reduction import Reduction
from coupledrom.reduction.stability import Stability
from coupledrom.reporting import canvas
from coupledrom.reporting.canvas import BLUE, COLOURS, ORANGE, numbers, prepared


def plot_spectra(reduction: Reduction, ax: Axes | None = None) -> Axes:
    """The eigenvalues of H_X(V) and H_Y(U). Those that the bases keep are filled."""
    ax = prepared(ax, "index", "eigenvalue")
    sides = (
        ("inputs", reduction.input_spectrum, reduction.r, BLUE),
        ("outputs", reduction.output_spectrum, reduction.s, ORANGE),
    )
    for name, spectrum, rank, colour in (side for side in sides if len(side[1])):
        values = numbers(spectrum[: max(2 * rank, rank + 10)])
        values = values[values > 1e-14 * values.max(initial=0)]
        places = np.arange(1, len(values) + 1)
        ax.plot(places, values, "o-", color=colour, markerfacecolor="white", markersize=4, linewidth=1)
        ax.plot(places[:rank], values[:rank], "o", color=colour, markersize=4, label=f"{name}, {rank} kept")
    canvas.log_scale(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def plot_rank_bounds(reduction: Reduction, ax: Axes | None = None) -> Axes:
    """The sharp bound, as a relative error, with only the first r and s columns of the bases."""
    if not reduction.bounds.available:
        raise ValueError("The reduction has no bounds, since its samples had no derivatives.")
    ax = prepared(ax, "input rank r", "output rank s")
    errors = np.sqrt(numbers(reduction.rank_bounds).T / reduction.bounds.variance).clip(1e-8)
    # At full rank the bound is rounding, which would use up the colour scale.
    errors = errors.clip(errors[errors > 1e-6].min(initial=errors.max()) / (2 if errors.min() <= 1e-6 else 1))
    extent = (0.5, reduction.r + 0.5, 0.5, reduction.s + 0.5)
    norm = LogNorm(errors.min(), max(errors.max(), 2 * errors.min()))
    image = ax.imshow(errors, "viridis_r", norm, aspect="auto", origin="lower", extent=extent)
    ticks = LogLocator(subs=(1, 2, 3, 5) if errors.max() < 100 * errors.min() else (1,))
    bar = ax.figure.colorbar(image, ax=ax, label="least relative error, at most", ticks=ticks, format="%g")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def plot_modes(
    reduction: Reduction,
    side: str = "input",
    count: int = 4,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The leading columns of U (in whitened coordinates) or of V, as curves or as 2-D fields."""
    is_input = as_choice(side, ("input", "output"), "side") == "input"
    basis, shape = (reduction.U, reduction.input_shape) if is_input else (reduction.V, reduction.output_shape)
    modes = [column.reshape(shape) for column in basis.T[: as_count(count, "count")]]
    labels = [f"mode {index + 1}" for index in range(len(modes))]
    ax = prepared(ax, side, "weight")
    if canvas.is_image(shape):
        canvas.draw_images(ax, modes, labels, [True] * len(modes))
        return ax
    named = names is not None and len(basis) <= canvas.MOST_NAMES
    for index, (mode, label) in enumerate(zip(modes, labels, strict=True)):
        colour = COLOURS[index % len(COLOURS)]
        if named:
            width = 0.8 / len(modes)
            ax.bar(
                np.arange(len(basis)) + width * (index + 0.5) - 0.4,
                numbers(mode.flatten()),
                width,
                color=colour,
                label=label,
            )
        else:
            canvas.draw_curve(ax, mode, color=colour, label=label)
    canvas.entry_ticks(ax, len(basis), names)
    ax.legend(frameon=False, ncols=4, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return ax


def plot_summary(reduction: Reduction, x: Tensor, y: Tensor, ax: Axes | None = None) -> Axes:
    """The first reduced output against the first reduced input. A thin curve means that one input suffices."""
    ax = prepared(ax, "first reduced input", "first reduced output")
    features, coefficients = (reduction.encode(x[: canvas.MOST_POINTS]), reduction.project(y[: canvas.MOST_POINTS]))
    ax.scatter(numbers(features[:, 0]), numbers(coefficients[:, 0]), 12, BLUE, alpha=0.6, linewidths=0)
    return ax


def plot_stability(stability: Stability, ax: Axes | None = None) -> Axes:
    """How far the span of the first k eigenvectors moves under the bootstrap: its median, and 80% of cases."""
    ax = prepared(ax, "leading directions k", "distance moved (0 to 1)")
    for name, distances, colour in (("inputs", stability.inputs, BLUE), ("outputs", stability.outputs, ORANGE)):
        if distances.shape[1]:
            low, middle, high = np.quantile(numbers(distances), (0.1, 0.5, 0.9), axis=0)
            places = np.arange(1, len(middle) + 1)
            ax.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(places, middle, "o-", color=colour, markersize=3, label=name)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=False)
    return ax
