"""Figures of a training and of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coupledrom.reporting import canvas
from coupledrom.reporting.canvas import BLUE, GREEN, GREY, ORANGE, prepared
from coupledrom.surrogate import Surrogate


def plot_training(surrogate: Surrogate, ax: Axes | None = None) -> Axes:
    """The validation error at every epoch, beside the bounds on the error of the best surrogate on the bases."""
    if surrogate.report is None:
        raise ValueError("The surrogate has not been trained.")
    ax, bounds = prepared(ax, "epoch", "relative error"), surrogate.bounds
    errors = np.array(surrogate.report.history.get("val/error") or [surrogate.report.error])
    ax.plot(np.arange(1, len(errors) + 1), errors, ".-", color=BLUE, markersize=4, label="surrogate, on validation")
    lines = (
        ("upper", "bound from gradients alone", GREY, ":"),
        ("sharp", "sharp upper bound", ORANGE, "--"),
        ("lower", "lower bound", GREEN, "-."),
    )
    for name, label, colour, style in lines if bounds.available else ():
        if bounds.relative(name) > 1e-4 * errors.min():
            ax.plot([1, max(2, len(errors))], [bounds.relative(name)] * 2, style, color=colour, label=label)
    canvas.log_scale(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, ncols=2, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_rounds(rounds: Sequence[Mapping[str, Any]], tol: float | None, ax: Axes | None = None) -> Axes:
    """The audited error of each round of a study, and its limit, against the cost."""
    ax = prepared(ax, "cost in runs of the simulator", "relative error")
    costs, errors, limits = (
        np.array([one[name] for one in rounds], float) for name in ("cost", "error", "error_upper")
    )
    errors, limits = errors.clip(1e-12), limits.clip(1e-12)
    ax.plot(costs, errors, "o-", color=BLUE, label="error")
    ax.errorbar(costs, errors, [0 * errors, limits - errors], fmt="none", color=BLUE, capsize=3, label="95% limit")
    if tol is not None:
        ax.axhline(tol, color=ORANGE, linestyle="--", label="tol")
    canvas.log_scale(ax)
    ax.set_xlim(0, 1.08 * costs.max())
    ax.legend(frameon=False, ncols=3, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
