"""Figures of a reduction."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from coupledrom.meshes import Mesh
from coupledrom.priors import Prior
from coupledrom.reduction import Reduction
from coupledrom.reduction.stability import Stability
from coupledrom.reporting import canvas, panels
from coupledrom.reporting.canvas import BLUE, COLOURS, GREY, ORANGE, numbers, prepared
from coupledrom.reporting.domain import Domain
from coupledrom.reporting.panels import Picture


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
    *,
    mesh: Mesh | None = None,
    prior: Prior | None = None,
) -> Axes:
    """The leading columns of U or of V, on that side's `mesh`. U is whitened, unless the `prior` is given."""
    modes = reduction.modes(side, count, prior)
    return draw_modes(modes, Domain.of(tuple(modes.shape[1:]), mesh, names, side), ax)


def modes_height(modes: Tensor, domain: Domain) -> float:
    """That of the figure of `draw_modes`."""
    return panels.height_for(domain, _columns(modes, domain), len(modes), colour_bars=False)


def draw_modes(modes: Tensor, domain: Domain, ax: Axes | None) -> Axes:
    """`modes`, (count, ...), as fields, curves or bars."""
    ax, parts = prepared(ax, height=modes_height(modes, domain)), [domain.quantities(mode) for mode in modes]
    labels, colours = [f"mode {index + 1}" for index in range(len(modes))], itertools.cycle(COLOURS)
    if domain.surface is not None:
        pictures = [
            Picture(
                label if domain.shown == 1 else f"{domain.title(index, False)}: {label[5:]}",
                part[index],
                part[index],
                True,
            )
            for index in range(domain.shown)
            for label, part in zip(labels, parts, strict=True)
        ]
        panels.paint(ax, domain.surface, pictures, _columns(modes, domain), colour_bars=False)
    elif domain.is_separate:
        places, step = panels.bar_rows(ax, domain.names or (), ""), 2.1 * float(modes.abs().max())
        for index, part in enumerate(parts):
            ax.barh(places, part[0], 0.7, index * step, color=next(colours))
            ax.axvline(index * step, color=GREY, linewidth=0.6)
        ax.set_xticks(step * np.arange(len(parts)), labels, fontsize=9)
        ax.set_xlim(-step / 2, step * (len(parts) - 0.5))
        ax.tick_params(labeltop=True, labelbottom=False, bottom=False)
    else:
        styles = [{"color": next(colours), "label": label} for label in labels]
        panels.series(ax, domain, list(zip(parts, styles, strict=True)), "weight")
    return ax


def _columns(modes: Tensor, domain: Domain) -> int:
    return 2 if len(modes) == 4 and domain.shown == 1 else min(len(modes), 4)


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
