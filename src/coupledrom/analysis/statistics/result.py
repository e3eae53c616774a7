"""The result of `propagate`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._names import dataframe, numbered
from coupledrom._results import Counts
from coupledrom.surrogate.mapping import Interface

# The entries that are printed, and that may each get a distribution function.
FEW_ENTRIES = 6
CURVE_LEVELS = (0.01, *(step / 40 for step in range(1, 40)), 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """Those of the outputs or of a goal. Each has their shape, or is a dict of their parts.

    Attributes:
        mean: The mean.
        std: The deviation.
        quantiles: One for each of the `levels`, on a first axis.
        levels: Those that were asked for.
        intervals: The 95% intervals of "mean", "std" and "quantiles", each with its two ends on a first axis. An end
            is infinite if the runs are too few to bound it, and NaN if there are none.
        verified: Whether there were runs. If not, the figures are the surrogate's own.
        cost: The simulator's work in runs, with that of any surrogate that was learnt.
        counts: The same, as values and products.
        message: What the figures rest on, in a few sentences.
        study: The `Study` of the surrogate, if one was learnt.
    """

    mean: Any
    std: Any
    quantiles: Any
    levels: tuple[float, ...]
    intervals: dict[str, Any]
    verified: bool
    cost: float
    counts: Counts
    message: str
    study: Any
    # All the figures with their ends, (3, 2 + levels, entries), and what those entries are.
    _table: Tensor
    _interface: Interface
    # For some entries, the quantiles at the `CURVE_LEVELS`, (3, levels).
    _curves: dict[int, Tensor]

    def __repr__(self) -> str:
        lines, table = [self.message], self._table[..., :FEW_ENTRIES].permute(2, 1, 0).tolist()
        for name, figures in zip(self._names, table, strict=False):
            shown = (f"{value:.4g}" + f" ({low:.4g} to {high:.4g})" * self.verified for value, low, high in figures)
            lines.append(f"{name}: {', '.join(map(' '.join, zip(self._titles, shown, strict=True)))}")
        return "\n".join(lines + [f"to_dataframe() has all {len(self._names):,}."] * (len(self._names) > FEW_ENTRIES))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each entry. Each figure has the columns of its interval beside it."""
        return dataframe(self._columns).set_index("output")

    @property
    def _columns(self) -> dict[str, Any]:
        names = [title + end for title in self._titles for end in ("", "_from", "_to")]
        values = torch.flatten(self._table.transpose(0, 1), 0, 1).tolist()
        return {"output": list(self._names)} | dict(zip(names, values, strict=True))

    @property
    def _titles(self) -> list[str]:
        return ["mean", "std", *(f"q{100 * level:02.10g}" for level in self.levels)]

    @property
    def _names(self) -> Any:
        return numbered(self._interface.output_names, self._table.shape[2], "y")
