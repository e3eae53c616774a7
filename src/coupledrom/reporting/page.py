"""The report: one HTML page that needs no network."""

import base64
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from torch import Tensor

from coupledrom._results import Counts
from coupledrom.reduction import Reduction
from coupledrom.reduction.stability import Stability
from coupledrom.reporting import bases, canvas, fits, panels, predictions
from coupledrom.reporting.domain import View
from coupledrom.sampling.transform import ON_SCALE
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import next_steps

MOST_ROWS, MODES = 12, 4
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the page shows beyond the reduction and the surrogate.

    Attributes:
        x: The inputs of some validation samples, among them the best, the median and the worst.
        y: Their outputs.
        predicted: The surrogate's.
        cases: Where those three are.
        stability: That of the subspaces, if it was measured.
        costs: The simulator work of each stage.
        notes: The warnings of the run.
        variance: That of the outputs on the scale of the errors, if it is not that of the bounds.
        study: The rounds and the outcome of `learn`, as in the metrics file.
        input_modes: The leading ones in physical units, which suit a field.
    """

    x: Tensor
    y: Tensor
    predicted: Tensor
    cases: list[int]
    stability: Stability | None
    costs: dict[str, Counts]
    notes: list[str]
    variance: float | None = None
    study: dict[str, Any] | None = None
    input_modes: Tensor | None = None


@dataclass(frozen=True)
class Section:
    """An analysis, with its figure as a PNG, any `more` of them, and for a posterior that of its `predictive`."""

    title: str
    summary: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    image: bytes
    predictive: bytes | None = None
    more: Sequence[bytes] = ()


def render_page(
    title: str, reduction: Reduction, surrogate: Surrogate, evidence: Evidence, sections: Sequence[Section]
) -> str:
    """The report's HTML. Every text in it is escaped."""
    environment = Environment(
        loader=PackageLoader("coupledrom.reporting"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {
        "png": lambda image: base64.b64encode(image).decode(),
        "number": _number,
        "percent": _percent,
        "unsaid": _unsaid,
    }
    bounds = reduction.bounds
    figures: dict[str, Callable[[Any], Any]] = {
        "summary": partial(bases.plot_summary, reduction, evidence.x, evidence.y),
        "parity": partial(predictions.plot_parity, evidence.y, evidence.predicted),
    }
    if evidence.study is not None and evidence.study["cost"]:
        figures["rounds"] = partial(fits.plot_rounds, evidence.study["rounds"], evidence.study["tol"])
    if surrogate.report is not None and len(surrogate.report.history.get("val/error", ())) > 1:
        figures["training"] = partial(fits.plot_training, surrogate)
    if bounds.available:
        figures |= {
            "spectra": partial(bases.plot_spectra, reduction),
            "ranks": partial(bases.plot_rank_bounds, reduction),
        }
    if evidence.stability is not None:
        figures["stability"] = partial(bases.plot_stability, evidence.stability)
    images = {name: canvas.render(draw) for name, draw in figures.items()}

    outputs, typical = View.of(surrogate, "output"), evidence.y[evidence.cases[1]]
    modes = dict[str, list[tuple[str, bytes, bool]]](inputs=[], outputs=[])
    for view in View.of(surrogate, "input"):
        # Parameters in different units can be compared only once they are whitened.
        is_field = view.mesh is not None or view.domain("input").surface is not None
        physical = evidence.input_modes if is_field else None
        shown = reduction.modes("input", MODES) if physical is None else physical
        modes["inputs"] += _modes(view, shown, "input", physical is not None)
    for view in outputs:
        modes["outputs"] += _modes(view.placed(typical), reduction.modes("output", MODES), "output", True)
    if surrogate.report is not None and surrogate.report.output_errors is not None and len(reduction.V) > 1:
        whole = outputs[0].domain("output")
        height = panels.height_for(whole, min(whole.shown, 2), 1) if surrogate.output_parts is None else canvas.SIZE[1]
        images["output_errors"] = canvas.render(partial(predictions.plot_output_errors, surrogate), height)
    cases, scale = [], surrogate.error_scale
    for name, row in zip(("Best", "Median", "Worst"), evidence.cases, strict=True):
        y, predicted = evidence.y[row], evidence.predicted[row]
        actual, found = scale.of(torch.stack([y, predicted]))
        error = math.sqrt(float(scale.norm.squared((found - actual)[None])) / (evidence.variance or bounds.variance))
        for view in (view.placed(y) for view in outputs):
            draw = partial(predictions.plot_prediction, *view.beside(y, predicted), view.names, mesh=view.mesh)
            domain = view.domain("output")
            cases.append((name, view.title, error, domain, canvas.render(draw, panels.height_for(domain, 3, 3))))
    return environment.get_template("report.html").render(
        title=title,
        reduction=reduction,
        bounds=bounds,
        on_scale=ON_SCALE,
        fit=surrogate.report,
        steps=surrogate.report and next_steps(surrogate.report, surrogate.output_names, scale.norm),
        said=set(),
        radius=surrogate.errors.usual_radius,
        evidence=evidence,
        figures=images,
        predictions=cases,
        modes=modes,
        sections=sections,
        most_rows=MOST_ROWS,
    )


def _modes(view: View, modes: Tensor, side: str, is_physical: bool) -> list[tuple[str, bytes, bool]]:
    """The title and the figure of what `modes` do in a `view`, unless that is nothing."""
    values, domain = view.values(modes), view.domain(side)
    if view.title and not values.any():
        return []
    image = canvas.render(partial(bases.draw_modes, values, domain), bases.modes_height(values, domain))
    return [(view.title, image, is_physical)]


@pass_context
def _unsaid(context: Any, text: str) -> str:
    """The sentences of `text` that the page has not yet said."""
    said = context["said"]
    fresh = [one for one in re.split(r"(?<=\.) (?=[A-Z\d])", text) if one not in said]
    said.update(fresh)
    return " ".join(fresh)


def _number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if math.isfinite(value) else "n/a"
    return "n/a" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _percent(value: float) -> str:
    if value < ROUNDING or value >= 0.995:
        return f"{100 * value:.0f}%"
    return f"{100 * value:.1f}%" if value >= 0.01 else f"{100 * value:.2g}%"
