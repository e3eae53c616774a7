"""The Matern field that a user asks for on a mesh, and the check that a prior is that field."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_positive
from coupledrom._blocks import block_size
from coupledrom._random import random_stream
from coupledrom._warnings import warn
from coupledrom.priors import Gaussian
from coupledrom.priors.factors import Factor
from coupledrom.priors.gaussian import with_root
from coupledrom.priors.matern import as_smoothness, kernel
from coupledrom.priors.vecchia import VecchiaFactor

# The nodes that are checked, and the share of them that may be off.
CHECKED, OUTLIERS = 100, 0.05
# How far off they may be: the variance as a share, and the correlation.
VARIANCE_GAP, CORRELATION_GAP = 0.2, 0.1


class MaternField:
    """That at the `positions`, (n, dimensions), which repeats along the axes that have `periods`."""

    def __init__(
        self, positions: np.ndarray, periods: Sequence[float | None], length: float, nu: float, variance: float
    ) -> None:
        self.positions, self.length, self.nu = positions, as_positive(length, "length"), as_smoothness(nu)
        self.variance, self._periods = as_positive(variance, "variance"), periods

    def root(self, device: torch.device) -> Factor:
        """That of its covariance."""
        return VecchiaFactor(self._embedded, self._correlation, self.variance, device)

    def prior(self, mean: Tensor, root: Factor) -> Gaussian:
        """The Gaussian with this `root`. It warns if that is not the field."""
        nodes = random_stream(0, "checked nodes").permutation(len(self.positions))[:CHECKED]
        parts = np.array_split(nodes, -(-len(nodes) // block_size(2 * root.rank)))
        variances, gaps = np.concatenate([self._measured(root, part) for part in parts], 1)
        if np.mean(~(abs(variances - 1) <= VARIANCE_GAP)) > OUTLIERS or np.mean(gaps > CORRELATION_GAP) > OUTLIERS:
            warn(
                f"The Matern prior is not the one asked for. At {len(nodes)} nodes, its variance is from "
                f"{variances.min():.2g} to {variances.max():.2g} times that, and its correlation at about one length "
                f"is off by up to {gaps.max():.2g}. Gaussian(mean, matern(points, length)) is exact on a small mesh."
            )
        return with_root(mean, root, None)

    @property
    def _embedded(self) -> np.ndarray:
        """The positions, with each periodic axis bent into a circle."""
        axes = []
        for values, period in zip(self.positions.T, self._periods, strict=True):
            if period is None:
                axes.append(values)
            else:
                radius = period / (2 * math.pi)
                axes += [radius * np.cos(values / radius), radius * np.sin(values / radius)]
        return np.stack(axes, 1)

    def _correlation(self, distances: np.ndarray) -> np.ndarray:
        return kernel(math.sqrt(2 * self.nu) / self.length * distances, self.nu)

    def _measured(self, root: Factor, nodes: np.ndarray) -> np.ndarray:
        """At `nodes`: the variance over that asked for, and the miss of the correlation with a node one length off."""
        lags = abs(self.positions - self.positions[nodes, None])
        periods = np.array([period or np.inf for period in self._periods])
        distances = np.linalg.norm(np.minimum(lags, periods - lags), axis=2)
        others = abs(distances - self.length).argmin(1)
        units = torch.zeros(2 * len(nodes), root.rank, dtype=torch.float64, device="cpu")
        units[range(len(units)), np.concatenate([nodes, others])] = 1
        here, there = root.apply_transpose(units).chunk(2)
        gaps = torch.cosine_similarity(here, there, eps=0).numpy() - self._correlation(
            distances[range(len(nodes)), others]
        )
        return np.stack([here.square().sum(1).numpy() / self.variance, abs(gaps)])
