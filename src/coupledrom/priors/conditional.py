"""Draws of z given U^T z, for priors where they have no closed form."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coupledrom._warnings import warn

MOST_STEPS = 2**15


def walk_within_slice(
    log_density: Callable[[Tensor], Tensor], z: Tensor, basis: Tensor, stream: np.random.Generator
) -> Tensor:
    """Metropolis steps that leave basis^T z alone, until each row has forgotten where it started.

    The rows start as exact draws, so every step is one too. The walk doubles in length until its mean
    squared distance from the start stops growing.
    """
    n, d = z.shape
    start, density, rows = z, log_density(z), torch.arange(n, device=z.device)
    steps, taken, previous = 16 * d, 0, 0.0
    while taken < max(MOST_STEPS, 128 * d):
        for _ in range(steps):
            # Steps follow one coordinate axis, less its part along the basis. A random direction would move every
            # input at once, and nearly always leave a bounded support.
            axes = torch.from_numpy(stream.integers(d, size=n)).to(z.device)
            direction = -basis[axes] @ basis.T
            direction[rows, axes] += 1
            size = stream.standard_normal(n) * 2 ** stream.uniform(-2, 2, n)
            proposal = z + torch.from_numpy(size).to(z)[:, None] * direction
            proposed = log_density(proposal)
            accepted = proposed - density > -torch.from_numpy(stream.exponential(size=n)).to(z)
            z, density = torch.where(accepted[:, None], proposal, z), torch.where(accepted, proposed, density)
        steps = taken = taken + steps
        distance = float((z - start).square().sum(1).mean())
        if distance <= 1.05 * previous:
            return z
        previous = distance
    warn("Conditional draws had not mixed, so the estimate may be too low. Use gaussianize=True in the prior.")
    return z
