"""Finding stored runs that were made at the same input, which must never fall on both sides of a split."""

import torch
from torch import Tensor

from coupledrom._random import random_stream, standard_normal

# Inputs that agree to this share of their spread are the same run, printed with fewer digits.
SAME = 1e-4
PROJECTIONS = 4


def first_occurrences(x: Tensor) -> Tensor:
    """For each row of `x`, (n, d), the first row with the same input."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    (n, d), spread = x.shape, x.std(0, correction=0)
    weights = standard_normal(random_stream(0, "repeats"), d, PROJECTIONS, like=x) / d**0.5
    points = ((x - x[0]) @ (weights * torch.where(spread > 0, 1 / spread, 0.0)[:, None])).cpu()
    # Exact repeats are merged first, since thousands of them would make millions of pairs.
    distinct, place = points.unique(dim=0, return_inverse=True)
    # Along a single input, honest draws come within about 1 / n of each other.
    pairs = KDTree(distinct.numpy()).query_pairs(min(SAME, 1e-3 / n ** (1 / d)), output_type="ndarray")
    graph = coo_array((torch.ones(len(pairs)).numpy(), tuple(pairs.T)), (len(distinct),) * 2)
    group = torch.from_numpy(connected_components(graph, directed=False)[1]).long()[place]
    return torch.full((n,), n).scatter_reduce_(0, group, torch.arange(n), "amin")[group]
