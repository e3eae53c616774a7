"""Stored runs that belong together, and must never fall on both sides of a split: repeats of one input, and groups."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._random import random_stream, standard_normal

# Inputs that agree to this share of their spread are the same run, printed with fewer digits.
SAME = 1e-4
PROJECTIONS = 4
# Groups are looked for in this many inputs, and taken as such from this number on.
MOST_INPUTS, FEWEST_GROUPS = 64, 5
# An input with fewer levels than this is sampled too coarsely to show what lies between them.
FINE_LEVELS = 8


def first_occurrences(x: Tensor) -> Tensor:
    """For each row of `x`, (n, d), the first row with the same input."""
    from scipy.spatial import KDTree

    (n, d), spread = x.shape, x.std(0, correction=0)
    weights = standard_normal(random_stream(0, "repeats"), d, PROJECTIONS, like=x) / d**0.5
    points = ((x - x[0]) @ (weights * torch.where(spread > 0, 1 / spread, 0.0)[:, None])).cpu()
    # Exact repeats are merged first, since thousands of them would make millions of pairs.
    distinct, place = points.unique(dim=0, return_inverse=True)
    # Along a single input, honest draws come within about 1 / n of each other.
    pairs = KDTree(distinct.numpy()).query_pairs(min(SAME, 1e-3 / n ** (1 / d)), output_type="ndarray")
    return first_places(_components(torch.from_numpy(pairs.T), len(distinct))[place])


def first_places(labels: Tensor) -> Tensor:
    """For each entry, the place of the first one that equals it."""
    n, group = len(labels), labels.unique(return_inverse=True)[1]
    return torch.full((n,), n).scatter_reduce_(0, group, torch.arange(n), "amin")[group]


def linked(labellings: Sequence[Tensor]) -> Tensor:
    """For each row, the first one that it is joined to by a chain of rows that share any of their labels."""
    rows = torch.arange(len(labellings[0]))
    pairs = torch.cat([torch.stack([rows, first_places(labels)]) for labels in labellings], 1)
    return first_places(_components(pairs, len(rows)))


def as_groups(groups: Any, ran: Tensor) -> Tensor:
    """The user's labels as numbers, for the runs that `ran`. A label may be a row of several."""
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups, dtype=object)
    if labels.ndim not in (1, 2) or len(labels) != len(ran):
        raise ValueError(f"groups must hold a label for each of the {len(ran)} runs, but has shape {labels.shape}.")
    numbers, found = dict[tuple[Any, ...], int](), list[int]()
    for row in ran.nonzero().flatten().tolist():
        if any(str(one).strip() in ("", "nan", "None", "<NA>", "NaT") for one in np.atleast_1d(labels[row])):
            raise ValueError(f"groups has no label for row {row}. Give every run one.")
        found.append(numbers.setdefault(tuple(np.atleast_1d(labels[row])), len(numbers)))
    return torch.tensor(found)


def find_groups(x: Tensor, first: Tensor) -> tuple[Tensor, list[int]] | None:
    """The group of each row of `x`, (n, d), and the inputs that show it, if the runs share far more than draws would.

    `first` are the rows' first occurrences.
    """
    rows, back = first.unique(return_inverse=True)
    columns = _with_few_values(x := x[rows].cpu()).tolist()
    if not columns:
        return None
    values, codes = zip(*(x[:, column].unique(return_inverse=True) for column in columns), strict=True)
    drawn = list(map(_look_drawn, values))
    stream = random_stream(0, "groups")
    # Sums of these tell the combinations of several inputs apart.
    pairs = zip(values, codes, strict=True)
    keys = torch.stack([torch.from_numpy(stream.integers(2**55, size=len(one)))[code] for one, code in pairs])
    shuffled = torch.from_numpy(stream.permuted(keys.numpy(), axis=1))
    # A group fixes what one input does, or all of them, or all but one that is swept.
    guesses, best = [*keys, keys.sum(0), *(keys.sum(0) - keys)], None
    for labels in map(first_places, guesses):
        fixed = (keys == keys[:, labels]).all(1)
        count, by_chance = len(labels.unique()), len(shuffled[fixed].sum(0).unique())
        is_evident = 2 * count <= by_chance or any(drawn[place] for place in fixed.nonzero().flatten())
        if is_evident and _is_usable(labels) and (best is None or fixed.sum() > best[1].sum()):
            best = labels, fixed
    # In a design for Sobol' indices, the runs of a group share most of their inputs, but no one of them.
    if any(drawn) and _is_usable(chained := linked([one for one, kept in zip(codes, drawn, strict=True) if kept])):
        best = (chained, torch.tensor(drawn)) if best is None or sum(drawn) > best[1].sum() else best
    return best and (best[0][back], [columns[place] for place in best[1].nonzero().flatten()])


def coarsest_axis(x: Tensor, first: Tensor) -> tuple[int, int] | None:
    """If the rows of `x`, (n, d), fill a coarse grid: the input with the fewest levels, and their number."""
    if x.shape[1] > MOST_INPUTS:
        return None
    x = x[first.unique()]
    levels = {index: count for index, column in enumerate(x.T) if (count := len(column.unique())) > 1}
    if len(levels) < 2 or math.prod(levels.values()) > 1.25 * len(x) or min(levels.values()) >= FINE_LEVELS:
        return None
    return min(levels.items(), key=lambda item: item[1])


def _with_few_values(x: Tensor) -> Tensor:
    """Some of the inputs that have each value twice or more, on average. Those that only switch show nothing."""
    counts = torch.cat([(part.sort(0).values.diff(dim=0) != 0).sum(0) + 1 for part in x.split(1024, 1)])
    return evenly_spaced(((counts > 2) & (2 * counts <= len(x))).nonzero().flatten(), MOST_INPUTS)


def _look_drawn(values: Tensor) -> bool:
    """Whether these sorted, distinct values are unevenly spaced. Levels that were chosen or rounded are not."""
    gaps = values.diff()
    # Rounding to a number of digits has another step in each decade, so only neighbouring gaps are compared.
    is_even = torch.isclose(gaps[1:], gaps[:-1], rtol=0.01, atol=0).double().mean() > 0.25
    return len(values) >= FINE_LEVELS and bool(gaps.mean() > 3 * gaps.min() and not is_even)


def _is_usable(labels: Tensor) -> bool:
    sizes = labels.unique(return_counts=True)[1]
    return FEWEST_GROUPS <= len(sizes) <= len(labels) / 2 and 3 * int(sizes.max()) <= len(labels)


def _components(pairs: Tensor, n: int) -> Tensor:
    """A label for each of n nodes, which the `pairs`, (2, k), join."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs.numpy())), (n, n))
    return torch.from_numpy(connected_components(graph, directed=False)[1]).long()
