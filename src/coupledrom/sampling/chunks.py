"""Which rows go to the model together.

A backward pass works on every row of its tape, wanted or not. So a tape should not mix the rows that `reduce` will hold
out with the others.
"""

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor

from coupledrom._blocks import split_rows
from coupledrom._random import random_stream

USUAL_HOLDOUT = 0.2
# Under another holdout, a pass wastes its work on at most this share of the rows at each end of the block.
SECTIONS = 4


def section_edges(n: int, seeds: Iterable[int]) -> list[int]:
    """Where to cut n rows: evenly, and around the block that `reduce` holds out by default for each of `seeds`."""
    shifts = [int(random_stream(seed, "holdout").integers(n)) for seed in seeds] if n else []
    wanted = [(end - shift) % n for shift in shifts for end in (0, max(2, round(USUAL_HOLDOUT * n)))]
    edges = {0, n}
    for edge, gap in (*((edge, 2) for edge in wanted), *((n * i // SECTIONS, n // 8 + 2) for i in range(SECTIONS))):
        if all(abs(edge - other) >= gap for other in edges):
            edges.add(edge)
    return sorted(edges)


def chunks_within(rows: Tensor, edges: list[int], size: int) -> list[Tensor]:
    """`rows` in chunks of at most `size` that cross none of the `edges`. A row's companions do not depend on `rows`."""
    if size == 1 or len(rows) == 0:
        return list(split_rows(rows, 1))
    sections = itertools.pairwise(sorted({*edges, max(edges[-1], int(rows.max()) + 1)}))
    starts = torch.tensor([int(part[0]) for ends in sections for part in split_rows(torch.arange(*ends), size)])
    places, order = torch.bucketize(rows, starts, right=True).sort(stable=True)
    return list(rows[order].split(places.unique_consecutive(return_counts=True)[1].tolist()))
