"""Standard normal draws, random or from Sobol' points, in blocks that do not depend on how many are wanted.

Sample stores rely on these streams: draw i for a seed must stay the same in every release.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from coupledrom._arrays import as_choice
from coupledrom._random import random_stream, standard_normal

METHODS = ("random", "sobol", "sobol-plain")
SOBOL_DIMENSIONS = 21201
SOBOL_BITS = 30


def normal_blocks(n: int, dim: int, seed: int, method: str) -> Iterator[tuple[int, Tensor]]:
    """Yield (first row, draws) until n rows are covered. The last block may reach past n."""
    as_choice(method, METHODS, "The sampling method")
    rows = 2 ** max(0, min(8, 20 - dim.bit_length()))
    if method == "random":
        for start in range(0, n, rows):
            yield start, standard_normal(random_stream(seed, "prior", start), rows, dim)
        return
    if dim > SOBOL_DIMENSIONS:
        raise ValueError(f"Sobol' points have at most {SOBOL_DIMENSIONS} dimensions. Use method='random'.")
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=method == "sobol", bits=SOBOL_BITS, seed=random_stream(seed, "sobol"))
    if method == "sobol-plain":
        engine.fast_forward(1)  # The first point is a corner of the cube, where a Gaussian is infinite.
    for start in range(0, n, rows):
        points = torch.from_numpy(engine.random(rows))
        yield start, torch.special.ndtri(points.clamp(min=2.0 ** -(SOBOL_BITS + 1)))
