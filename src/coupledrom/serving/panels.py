"""What the page draws of one view: numbers, curves or fields, as the report has them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps, colors
from torch import Tensor

from coupledrom._names import numbered, split_unit
from coupledrom.reporting.canvas import MOST_POINTS
from coupledrom.reporting.domain import Domain, View
from coupledrom.serving.controls import FEW_ENTRIES
from coupledrom.serving.raster import Raster

Panel = dict[str, Any]


class Shown(NamedTuple):
    """A flat vector, and perhaps the ends of its error bars, (2, size), and the one that it is compared with."""

    values: Tensor
    bars: Tensor | None = None
    pinned: Tensor | None = None


class Panels:
    """Those of a `view` of one `side`. Their scales hold all the `usual` vectors, so that they seldom move."""

    def __init__(self, view: View, side: str, usual: Tensor) -> None:
        self._view, self._side, self._usual = view, side, usual[:, view.entries]
        self._domain = domain = view.placed(usual[0]).domain(side)
        self._raster = None if domain.surface is None else Raster.of(domain.surface)
        self._name, self._unit = split_unit(view.title)
        is_few = len(view.entries) <= FEW_ENTRIES and view.mesh is None and view.positions is None
        self._is_separate = domain.is_separate or is_few

    def __call__(self, shown: Shown) -> list[Panel]:
        """Those of `shown`."""
        own = Shown(*(None if one is None else one[..., self._view.entries] for one in shown))  # type: ignore[arg-type]
        if self._is_separate:
            return [self._numbers(own)]
        domain = pinned_domain = self._domain
        if self._view.positions is not None:
            domain = self._view.placed(shown.values).domain(self._side)
            pinned_domain = domain if shown.pinned is None else self._view.placed(shown.pinned).domain(self._side)
        panels = []
        for index in range(domain.shown):
            name, unit = domain.name(index)
            title = ", ".join(filter(None, (self._name, name))) or self._side
            usual, *rest = (None if one is None else _quantity(domain, one, index) for one in (self._usual, *own))
            draw = _curves if domain.surface is None else self._fields
            panel = draw((domain, pinned_domain), _span(usual, *rest), *rest)
            panels.append({"title": title, "unit": unit or self._unit} | panel)
        if (hidden := domain.layout.channels - domain.shown) > 0:
            panels[-1]["note"] = f"{panels[-1].get('note', '')} {hidden} more quantities are only in the CSV.".strip()
        return panels

    def _numbers(self, own: Shown) -> Panel:
        names = self._view.names or numbered(None, len(own.values), "y")
        names = (
            [f"{self._name}[{index}]" for index in range(len(names))] if self._name and not self._view.names else names
        )
        rows = []
        for index, whole in enumerate(names):
            value, bars, pinned = (None if one is None else one[..., index] for one in own)
            name, unit = split_unit(whole)
            span = _span(
                *(None if one is None else one.numpy() for one in (self._usual[:, index], value, bars, pinned))
            )
            row = {"name": name or whole, "unit": unit or self._unit * (not self._view.names), "span": span}
            rows.append(row | {"value": value, "bars": bars, "pinned": pinned})
        return {"kind": "numbers", "rows": rows}

    def _fields(self, domains: Sequence[Domain], span: list[float], values: Any, bars: Any, pinned: Any) -> Panel:
        surface, is_fixed = domains[0].surface, self._view.positions is None
        assert surface is not None and self._raster is not None
        raster = self._raster if is_fixed else Raster.of(surface)
        pictures = [_picture(raster, "prediction" if self._side == "output" else "", values, span, "viridis")]
        if pinned is not None and self._side == "output":
            # Where the nodes move, this is the change at each node, and not at a fixed place.
            reach = max(map(abs, _span(change := values - pinned)))
            pictures.append(_picture(raster, "change from pinned", change, [-reach, reach], "RdBu_r"))
        if bars is not None:
            half = (bars[1] - bars[0]) / 2
            pictures.append(_picture(raster, "error bar (±)", half, [0.0, _span(half)[1]], "Oranges"))
        about = {
            "box": raster.box,
            "labels": surface.labels,
            "note": surface.note.capitalize() + "." * bool(surface.note),
        }
        return {"kind": "fields", "pictures": pictures, "size": raster.nodes.shape[1::-1]} | about


def _curves(domains: Sequence[Domain], span: list[float], values: Any, bars: Any, pinned: Any) -> Panel:
    def curve(domain: Domain, y: np.ndarray | None) -> dict[str, Any] | None:
        assert domain.places is not None
        order = np.argsort(domain.places, kind="stable")[:: -(-len(domain.places) // MOST_POINTS)]
        return None if y is None else {"x": domain.places[order], "y": y[..., order]}

    curves = {"values": curve(domains[0], values), "bars": curve(domains[0], bars), "pinned": curve(domains[1], pinned)}
    return {"kind": "curves", "label": domains[0].label, "span": span} | curves


def _picture(raster: Raster, caption: str, values: np.ndarray, span: list[float], colours: str) -> dict[str, Any]:
    scale = [colors.to_hex(one) for one in colormaps[colours](np.linspace(0, 1, 9))]
    picture = {"caption": caption, "url": raster.picture(values, span[0], span[1], colours)}
    return picture | {"span": span, "extremes": _span(values), "colours": scale}


def _quantity(domain: Domain, rows: Tensor, index: int) -> np.ndarray:
    """Its values, (..., nodes), in flat `rows`."""
    return domain.layout.split(torch.atleast_2d(rows))[:, index].reshape(*rows.shape[:-1], -1).numpy()


def _span(*arrays: np.ndarray | None) -> list[float]:
    """The least and the greatest finite value."""
    values = np.concatenate([np.ravel(one) for one in arrays if one is not None])
    values = values[np.isfinite(values)]
    return [float(values.min()), float(values.max())] if len(values) else [0.0, 0.0]
