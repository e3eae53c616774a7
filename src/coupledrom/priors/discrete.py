"""Inputs that have no gradient: a choice among labels, and a whole number."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from coupledrom._arrays import ArrayLike, as_tensor, ordinary_mode
from coupledrom._parts import Label, Part, require_labels
from coupledrom.priors.base import Prior
from coupledrom.priors.factors import DiagonalFactor, dense_root

# The chance that is left out at each end of an endless range of whole numbers, and the most that a range may hold.
TAIL, MOST_LEVELS = 1e-10, 10**7


class Choice:
    """One of several `labels`, as a part of a `Joint`. Their `probabilities` are equal by default.

    >>> Choice(["oak", "steel"]).probabilities.tolist()
    [0.5, 0.5]
    """

    def __init__(self, labels: Sequence[Label], probabilities: ArrayLike | None = None) -> None:
        listed = [] if isinstance(labels, str | set | frozenset) else list(labels)
        self.labels = tuple(one.item() if isinstance(one, np.generic) else one for one in listed)
        if len(self.labels) < 2 or not all(isinstance(one, Label) for one in self.labels):
            raise ValueError(f"A Choice takes a list of two or more names or numbers, not {labels!r}.")
        require_labels(self.labels)
        weights = as_tensor([1.0] * len(listed) if probabilities is None else probabilities, "probabilities").cpu()
        if weights.shape != (len(listed),) or (weights <= 0).any():
            raise ValueError(f"probabilities must be {len(listed)} numbers above zero, one for each label.")
        self.probabilities = weights / weights.sum()

    def __repr__(self) -> str:
        return f"Choice({list(self.labels)})"


class Levels(Prior):
    """The flat entries of the discrete `part`, which are a row of `values`, (levels, d), with these `chances`.

    Its z has a unit covariance, which gives the levels a scale beside the other inputs. No bound rests on it.
    """

    @ordinary_mode()
    def __init__(self, part: Part, values: Tensor, chances: Tensor) -> None:
        self.part, self.values, self.chances = part, values, chances / chances.sum()
        centred = values - (mean := self.chances @ values)
        covariance = centred.T @ (self.chances[:, None] * centred)
        root = dense_root(covariance, part.name) if part.labels else DiagonalFactor(covariance[0].sqrt())
        super().__init__(mean, root, None)

    @staticmethod
    def of(name: str, given: Any) -> "Levels | None":
        """Those of a `Choice`, or of a distribution of whole numbers. None for anything else."""
        if isinstance(given, Choice):
            return Levels(Part(name, (), given.labels), torch.eye(len(given.labels)).double(), given.probabilities)
        if isinstance(given, Levels) or not (hasattr(given, "pmf") and hasattr(given, "ppf")):
            return given if isinstance(given, Levels) else None
        low, high = np.asarray(given.ppf(TAIL)), np.asarray(given.ppf(1 - TAIL))
        if low.ndim or not 0 < high - low < MOST_LEVELS or low % 1:
            raise ValueError(f"{name!r} must be one whole number with 2 to {MOST_LEVELS:,} values.")
        values = np.arange(float(low), float(high) + 1)
        return Levels(Part(name, is_integer=True), torch.tensor(values[:, None]), torch.tensor(given.pmf(values)))

    @property
    def directions(self) -> Tensor:
        """An orthonormal basis of the space in which z lies."""
        return torch.linalg.eigh(self.whiten(self.values).T.cov().reshape(self.dim, -1))[1][:, -self.factor.rank :]

    def from_normal(self, draws: Tensor) -> Tensor:
        levels = torch.searchsorted(self.chances.cumsum(0).to(draws), ndtr(draws[..., 0]).contiguous())
        return self.values.to(draws)[levels.clamp(max=len(self.values) - 1)]

    def plausible_range(self) -> tuple[Tensor, Tensor]:
        return self.values.amin(0), self.values.amax(0)

    def push(self, x: Tensor, directions: Tensor) -> Tensor:
        return torch.zeros_like(directions)

    def pull(self, x: Tensor, gradients: Tensor) -> Tensor:
        return torch.zeros_like(gradients)

    def marginal_poincare(self) -> Tensor:
        return torch.full_like(self.std, math.inf)
