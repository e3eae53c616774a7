"""The answers to the page. A setting comes as a URL's query, with any pinned one inside it."""

import io
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl

import torch
from torch import Tensor

from coupledrom._parts import table_columns
from coupledrom.io.writing import put_csv
from coupledrom.reporting.domain import View
from coupledrom.serving.controls import PINNED, Controls
from coupledrom.serving.panels import Panels, Shown
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.description import error_statement, output_bars, usual_coverage


class WhatIf:
    """Those for one surrogate."""

    def __init__(self, surrogate: Surrogate, title: str) -> None:
        self._surrogate, self._title, self._coverage = surrogate, title, usual_coverage(surrogate)
        self._controls = controls = Controls(surrogate)
        x = torch.cat([controls.input_at({})[None], controls.outline.draws])
        y = surrogate.physical(x)
        self._inputs = {title: Panels(view, "input", x) for title, view in controls.fields.items()}
        self._outputs = [Panels(view, "output", y) for view in View.of(surrogate, "output")]

    def controls(self) -> dict[str, Any]:
        """What the page shows that no setting changes."""
        listed = [
            {name: value for name, value in vars(one).items() if name not in ("entries", "mode")}
            for one in self._controls.by_key.values()
        ]
        return {
            "title": self._title,
            "error": error_statement(self._surrogate),
            "coverage": self._coverage,
            "controls": listed,
        }

    def view(self, query: Mapping[str, str]) -> dict[str, Any]:
        """The panels of the fields among the inputs, and of the outputs."""
        x, y, bars, outside = self._predicted(query)
        given, found = (
            Shown(x[0], None, *x[1:]),
            Shown(y[0], None if bars is None or outside[0] else bars[:, 0], *y[1:]),
        )
        return {
            "inputs": {title: panels(given) for title, panels in self._inputs.items()},
            "outputs": [panel for panels in self._outputs for panel in panels(found)],
            "outside": outside,
        }

    def table(self, query: Mapping[str, str]) -> bytes:
        """A CSV with a row for each input and output."""
        model, (x, y, bars, outside) = self._surrogate, self._predicted(query)
        inputs, outputs = (
            table_columns(x, model.input_names, "x", model.input_parts),
            table_columns(y, model.output_names, "y"),
        )
        ends = torch.full((2, *y.shape), torch.nan) if bars is None else bars
        triples = torch.stack([y, *ends], 2).transpose(0, 1).flatten(1).tolist()
        rows = [
            ["input", name, *(cell for one in own.tolist() for cell in (one, "", ""))] for name, own in inputs.items()
        ]
        rows += [
            ["output", name, *(one if one == one else "" for one in own)]
            for name, own in zip(outputs, triples, strict=True)
        ]
        rows.append(["flag", "outside_prior", *(cell for one in outside.tolist() for cell in (int(one), "", ""))])
        header = [prefix + name for prefix in ("", "pinned_")[: len(x)] for name in ("value", "low", "high")]
        put_csv(file := io.BytesIO(), ["kind", "name", *header], rows)
        return file.getvalue()

    def _predicted(self, query: Mapping[str, str]) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """The inputs of the setting and of any pinned one, their outputs, those bars, and whether they are outside."""
        settings = [{key: text for key, text in query.items() if key != PINNED}]
        settings += [dict(parse_qsl(query[PINNED], keep_blank_values=True))] if PINNED in query else []
        model, x = self._surrogate, torch.stack([self._controls.input_at(one) for one in settings])
        # In a batch, equal inputs may differ by rounding, which would be drawn as a change.
        y, outside = torch.cat([model.physical(row) for row in x.split(1)]), model.outside_prior(x)
        if self._coverage is None:
            return x, y, None, outside
        # No error bar holds outside the prior, so none is shown.
        return x, y, output_bars(model, x, y, self._coverage).masked_fill(outside[:, None], torch.nan), outside
