"""What a model is: values, and products with its Jacobian J at a batch of inputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Counts:
    """Simulator work: forward runs, and products J u and J^T v, each counted once a sample."""

    values: int = 0
    jvps: int = 0
    vjps: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.values + other.values, self.jvps + other.jvps, self.vjps + other.vjps)

    def __sub__(self, other: "Counts") -> "Counts":
        return Counts(self.values - other.values, self.jvps - other.jvps, self.vjps - other.vjps)

    def __str__(self) -> str:
        return f"{self.values:,} values, {self.jvps:,} JVPs, {self.vjps:,} VJPs"


@dataclass(frozen=True)
class Traits:
    """What planning needs to know of a model. No entry depends on a clock, so that plans repeat.

    Attributes:
        output_shape: The shape of one output.
        jvp: Whether `Linearization.jvp` works.
        vjp: Whether `Linearization.vjp` works.
        dense: Whether the whole Jacobian costs no more than a few products.
        batch: The most rows worth passing in one call. 1 for a solver that takes a point at a time.
        held_bytes: The memory that a linearization holds for one row.
        work: Roughly the array entries that one product on one row touches. Infinite when unknown.
        description: Where the derivatives come from, in words.
    """

    output_shape: tuple[int, ...]
    jvp: bool
    vjp: bool
    dense: bool = False
    batch: int = 1
    held_bytes: int = 0
    work: float = float("inf")
    description: str = ""


class Linearization(ABC):
    """A model at n inputs, holding whatever its derivatives can reuse: a tape, or factorisations.

    All tensors are flat, physical and float64. Directions with a leading 1 are shared by every row.

    Attributes:
        x: The inputs, (n, d).
        y: The values, (n, m). A row that failed holds NaN.
        counts: The simulator work spent on this linearization so far, its values included.
    """

    def __init__(self, x: Tensor, y: Tensor, traits: Traits) -> None:
        self.x, self.y, self.traits = x, y, traits
        self.counts = Counts(values=len(x))

    @abstractmethod
    def jvp(self, u: Tensor) -> Tensor:
        """J u for k directions a row: (n or 1, k, d) -> (n, k, m). Adds to `counts`."""

    @abstractmethod
    def vjp(self, v: Tensor) -> Tensor:
        """J^T v for k directions a row: (n or 1, k, m) -> (n, k, d). Adds to `counts`."""

    def jacobian(self) -> Tensor:
        """The dense Jacobians, (n, m, d), from whichever side takes fewer products."""
        d, m = self.x.shape[1], self.y.shape[1]
        if self.traits.vjp and (m <= d or not self.traits.jvp):
            return self.vjp(torch.eye(m, dtype=self.x.dtype, device=self.x.device)[None])
        return self.jvp(torch.eye(d, dtype=self.x.dtype, device=self.x.device)[None]).mT


class Model(ABC):
    """A simulator G. Subclass it to connect one that no shipped adapter fits.

    Inputs arrive as float64 tensors of shape (n, *input_shape), in physical units.
    """

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """G(x) in float64, (n, *output_shape). A row that failed holds NaN."""

    @abstractmethod
    def linearize(self, x: Tensor) -> Linearization:
        """Run the model at `x`, keeping what derivative products there can reuse."""

    @abstractmethod
    def inspect(self, x: Tensor) -> Traits:
        """Find out what the model offers, and check its derivatives, at a few typical inputs `x`.

        `Problem` calls this before it first asks for a derivative. Later calls may return the first answer.
        """

    def __call__(self, x: Tensor) -> Tensor:
        return self.values(x)
