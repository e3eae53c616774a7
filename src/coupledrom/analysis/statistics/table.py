"""The figures of every entry of a quantity, in blocks that fit in memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import BLOCK, RESIDENT, block_size
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.quantity import Quantity
from coupledrom.analysis.statistics.result import CURVE_LEVELS, FEW_ENTRIES, Statistics
from coupledrom.surrogate.mapping import Interface

# Gives the figures and their ends, (3, 2 + levels, k), from the surrogate's values at the draws, levels and entries.
Figures = Callable[[Tensor, Sequence[float], slice], Tensor]


def statistics_of(
    quantity: Quantity,
    x: Tensor,
    levels: tuple[float, ...],
    figures: Figures,
    message: str,
    cost: float,
    counts: Counts,
    study: Any,
) -> Statistics:
    """Those of `quantity`, from the draws `x`. Without a `cost`, they are unverified."""
    size, parts, tables, curves = torch.Size(quantity.shape).numel(), quantity.parts, [], {}
    scalars = [parts.slices[part.name].start for part in parts if not part.shape] if parts else range(size)
    for entries, free in _blocks(quantity, x):
        tables.append(figures(free, levels, entries))
        for index in (one for one in scalars if len(scalars) <= FEW_ENTRIES and entries.start <= one < entries.stop):
            column = free[:, index - entries.start, None]
            curves[index] = figures(column, CURVE_LEVELS, slice(index, index + 1))[:, 2:, 0]
    table = torch.cat(tables, 2)
    if unbounded := [level for level, rows in zip(levels, table[:, 2:].unbind(1), strict=True) if rows.isinf().any()]:
        finding = (
            f"The runs are too few to bound the quantile at {unbounded[0]:g}, so an end of its interval is infinite. "
            "Raise the budget, or for the chance of passing a level use failure_probability."
        )
        warn(finding)
        message += f" {finding}"
    places: dict[str, int | slice] = {"mean": 0, "std": 1, "quantiles": slice(2, None)}
    mean, std, quantiles = (quantity.shaped(table[0, place]) for place in places.values())
    intervals = {name: quantity.shaped(table[1:, place]) for name, place in places.items()}
    names = None if quantity.names is None else tuple(quantity.names)
    shown = table, Interface((), quantity.shape, None, names, None, quantity.mesh, None, parts), curves
    return Statistics(mean, std, quantiles, levels, intervals, cost > 0, cost, counts, message, study, *shown)


def _blocks(quantity: Quantity, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The surrogate's values at the draws `x`, for a few entries at a time. They are NaN where it expects no result."""
    size, chance = torch.Size(quantity.shape).numel(), quantity.surrogate.failure_chance(x)
    wide, narrow = (block_size(len(x), room) for room in (RESIDENT // 2, BLOCK // 4))
    for start in range(0, size, wide):
        free = quantity.predicted(x, slice(start, start + wide))
        free = free.nan_to_num_(torch.nan, torch.nan, torch.nan)
        if chance is not None and (chance <= 0.5).double().mean() > 0.01:
            free[chance > 0.5] = torch.nan
        for first in range(0, free.shape[1], narrow):
            yield slice(start + first, min(start + first + narrow, start + wide)), free[:, first : first + narrow]
