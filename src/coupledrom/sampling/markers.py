"""Outputs that stand for a failed run, such as -999, 1e30 or one row many times over."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_tensor
from coupledrom._blocks import evenly_spaced
from coupledrom._random import random_stream
from coupledrom.models.failures import note_failure
from coupledrom.sampling.consistency import label

# Distances from all other values, in units of their range. From the first, a row of nines such as -999 is suspect,
# from the second any round value, and from the third any value.
NEAR, APART, ABSURD = 0.2, 5.0, 1e12
# A row is suspect if it occurs this many times as often as any other.
OFTEN = 4
# The outputs that are looked at, and the distinct values that the other runs must have there.
MOST_OUTPUTS, FEWEST_VALUES = 64, 5


@dataclass(frozen=True)
class Markers:
    """The suspect `rows`, `what` they hold in words, and the `failure_marker` that would leave them out, if any."""

    rows: Tensor
    what: str
    failure_marker: str | None


def as_marker(marker: ArrayLike | None) -> Tensor | None:
    """The argument `failure_marker`, as one number or a row."""
    value = None if marker is None else as_tensor(marker, "failure_marker")
    return value if value is None or value.ndim == 0 else value.flatten()


def without_marker(y: Tensor, marker: Tensor | None) -> Tensor:
    """`y`, with NaN for the runs in which any output is the number `marker`, or all are the row `marker`."""
    if marker is None or y.isnan().all():
        return y
    if marker.numel() not in (1, y[0].numel()):
        raise ValueError(f"failure_marker has {marker.numel()} numbers, but a run has {y[0].numel()} outputs.")
    # The value may have passed through float32.
    same = torch.isclose(y.flatten(1), marker.to(y), rtol=1e-6, atol=0)
    if (marked := same.all(1) if marker.ndim else same.any(1)).any():
        note_failure(f"this: it gave failure_marker={marker.tolist()}.")
    return y.masked_fill(marked.view(-1, *[1] * (y.ndim - 1)), torch.nan)


def find_markers(y: Tensor, distinct: Tensor, names: Sequence[str] | None) -> Markers | None:
    """What looks like one among the finite outputs `y`, (n, m). The rows `distinct` have different inputs."""
    return _lone_value(y, names) or _frequent_row(y, distinct)


def _lone_value(y: Tensor, names: Sequence[str] | None) -> Markers | None:
    extremes = torch.cat(y.aminmax(dim=0))
    largest = extremes.abs().topk(min(len(extremes), MOST_OUTPUTS)).indices.cpu()
    for place in torch.cat([largest, evenly_spaced(torch.arange(len(extremes)), MOST_OUTPUTS)]).tolist():
        value, column = float(extremes[place]), y[:, place % y.shape[1]].contiguous()
        if len(rest := column[column != value]) < FEWEST_VALUES:
            continue
        ends, digits = torch.stack(rest.aminmax()), f"{abs(value):.6e}"
        gap = float((ends - value).abs().min() / (ends[1] - ends[0]))
        is_nines = abs(value) >= 999 and re.match(r"9\.99+(25)?0*e", digits)
        least = NEAR if is_nines else APART if re.match(r"\d\.0+e", digits) else ABSURD
        if gap > least and len(rest.unique()) >= FEWEST_VALUES:
            what = f"{value:.7g} as {label(names, place % y.shape[1], 'output')}, far from all other runs"
            marker, rows = f"{value:.7g}", column == value
            # A front may reach a node in one run alone, at the level that most runs have elsewhere.
            if value != 0 and torch.isclose(y[~rows], y.new_tensor(value)).any(1).double().mean() > 0.5:
                continue
            # Sound runs may have zeros too, as on a fixed edge.
            if value == 0 and (y[~rows] == 0).any():
                return Markers(rows.nonzero().flatten().cpu(), what, None if y[rows].any() else "[0]")
            return Markers(rows.nonzero().flatten().cpu(), what, marker)
    return None


def _frequent_row(y: Tensor, distinct: Tensor) -> Markers | None:
    some = y[:, evenly_spaced(torch.arange(y.shape[1]), MOST_OUTPUTS)]
    # Sorting a checksum of each row's bits is far quicker than sorting the rows. Adding zero turns -0 into 0.
    weights = torch.from_numpy(random_stream(0, "markers").integers(2**62, size=2 * some.shape[1]))
    bits = (some.cpu().double()[distinct] + 0.0).contiguous().view(torch.int32).long()
    keys = (bits * weights).sum(1)
    _, kinds, counts = keys.unique(return_inverse=True, return_counts=True)
    if len(counts) < FEWEST_VALUES or counts.max() < OFTEN * counts.topk(2).values[1]:
        return None
    first = int(distinct[(kinds == counts.argmax()).cpu()][0])
    if (same := (y == y[first]).all(1))[distinct].sum() < OFTEN:
        return None
    # A response may level off at 0 or at the end of its range. Other runs then come close to that level.
    offsets = (some[~same] - some[first]) / some[~same].std(0).clamp(min=1e-300)
    is_level = not y[first].any() or bool(((offsets >= 0).all(0) | (offsets <= 0).all(0)).all())
    if is_level and (y.shape[1] == 1 or offsets.abs().amax(1).min() < NEAR):
        return None
    values = y[first, :1] if (y[first] == y[first, 0]).all() else y[first]
    marker = f"[{', '.join(f'{one:.8g}' for one in values[:8].tolist())}{', ...' * (len(values) > 8)}]"
    return Markers(same.nonzero().flatten().cpu(), "the very same outputs, though their inputs differ", marker)
