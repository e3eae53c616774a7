"""What a prior is: a way to draw inputs, and whitened coordinates z with known constants."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_count, as_names, ordinary_mode, require_memory
from coupledrom._linalg import EPS, column_space
from coupledrom._names import key, labels_of
from coupledrom._random import standard_normal
from coupledrom.priors.draws import normal_blocks
from coupledrom.priors.encoder import Encoder
from coupledrom.priors.factors import DiagonalFactor, Factor

# A Gaussian input lies this many deviations from its mean twice in a billion draws.
FAR = 6.0


class Prior:
    """A distribution of inputs. Methods other than `sample` take and return flat rows, (..., d).

    Attributes:
        mean: The mean, in the shape of one input.
        shape: The shape of one input.
        dim: The number d of entries of one input.
        names: A name for each entry, or None.
        poincare: The constant C of the upper bounds, in whitened coordinates.
        cramer_rao: The constant c of the lower bound, or 0 where there is none.
        certified: Whether both constants are proven for every subspace.
        affine: Whether x = mean + L z.
        normal: Whether z is standard normal.
    """

    poincare: float = 1.0
    cramer_rao: float = 1.0
    certified: bool = True
    affine: bool = True
    normal: bool = True

    def __init__(self, mean: Tensor, factor: Factor, names: Sequence[str] | None) -> None:
        if mean.numel() == 0 or factor.rank == 0:
            raise ValueError("The prior has no uncertain input. Give at least one a variance above zero.")
        self.mean, self.factor = mean, factor
        self.shape, self.dim = tuple(mean.shape), mean.numel()
        self.names = as_names(names, self.dim, "names")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, certified={self.certified})"

    @ordinary_mode()
    def sample(self, n: int, seed: int = 0, method: str = "random") -> Tensor:
        """Draw n inputs, (n, *shape). Draw i does not depend on n.

        Args:
            n: The number of draws.
            seed: Picks the draws.
            method: "random", "sobol" (scrambled Sobol' points) or "sobol-plain" (unscrambled).
        """
        require_memory((n := as_count(n, "n")) * self.dim, f"With n = {n:,}, the draws")
        x = self.mean.new_empty(n, self.dim)
        for start, block in normal_blocks(n, self.dim, seed, method):
            x[start : start + len(block)] = self.from_normal(block.to(x.device))[: n - start]
        return x.reshape(n, *self.shape)

    @cached_property
    def std(self) -> Tensor:
        """The deviation of each input, (d,)."""
        with ordinary_mode():
            return self.factor.diagonal().sqrt()

    @property
    def independent(self) -> bool:
        """Whether the inputs are independent of one another."""
        return self.factor.is_diagonal()

    def plausible_range(self) -> tuple[Tensor, Tensor]:
        """Limits, each (d,), that an input passes about once in a billion draws, or never."""
        return self.mean.flatten() - FAR * self.std, self.mean.flatten() + FAR * self.std

    @property
    def bounded(self) -> Tensor:
        """Whether each input has both a least and a greatest value, (d,)."""
        return torch.zeros_like(self.std, dtype=torch.bool)

    def whiten(self, x: Tensor) -> Tensor:
        """The whitened coordinates z of physical inputs."""
        return self.factor.solve(x - self.mean.flatten())

    def unwhiten(self, z: Tensor) -> Tensor:
        """The physical inputs at whitened coordinates z."""
        return self.factor.apply(z) + self.mean.flatten()

    def from_normal(self, draws: Tensor) -> Tensor:
        """Carry standard normal draws to draws of this prior."""
        return self.unwhiten(draws)

    def push(self, x: Tensor, directions: Tensor) -> Tensor:
        """Whitened directions, (n or 1, k, d), as physical ones at the inputs `x`, (n, d)."""
        return self.factor.apply(directions)

    def pull(self, x: Tensor, gradients: Tensor) -> Tensor:
        """Physical gradients, (n, k, d), at the inputs `x`, (n, d), as whitened ones."""
        return self.factor.apply_transpose(gradients)

    def encoder(self, basis: Tensor) -> Encoder:
        """The map x -> basis^T z."""
        return Encoder(self.mean.flatten(), self.factor.solve_transpose(basis.T).T)

    def subspace_of(self, functionals: Tensor) -> Tensor:
        """An orthonormal basis U such that U^T z says just what `functionals`^T x says. Constants are left out."""
        # Each is judged against its deviation under independent inputs, so that units do not matter.
        sizes = (self.std[:, None] * functionals).norm(dim=0)
        return column_space(self.factor.apply_transpose(functionals.T).T, math.sqrt(EPS), sizes)

    def functionals_of(self, encoder: Encoder) -> Tensor:
        """The matrix F with encoder(x) = F^T z + a constant. Both must be affine, or `encoder` this prior's own."""
        matrix = encoder.matrix.to(self.mean)
        return self.factor.apply_transpose(matrix.T).T if self.affine else matrix

    def innovations(self, x: Tensor) -> Tensor:
        """For each input, a multiple of the part of it that the other inputs do not explain."""
        return self.factor.solve_transpose(self.whiten(x))

    def redraw(self, x: Tensor, basis: Tensor, stream: np.random.Generator) -> Tensor:
        """Fresh draws from the prior, given that basis^T z stays as it is at each row of `x`."""
        z = self.whiten(x)
        fresh = standard_normal(stream, *z.shape, like=z)
        return self.unwhiten(fresh + ((z - fresh) @ basis) @ basis.T)

    def marginal_poincare(self) -> Tensor:
        """The one-dimensional Poincare constant of each input, (d,). Infinite where none is proven."""
        return self.std.square()

    def gaussianized(self) -> "Prior":
        """The same distribution, in whitened coordinates that are standard normal."""
        return self

    def whitened_like(self, encoder: Encoder) -> "Prior":
        """The same distribution, gaussianized if the prior of `encoder` was, and otherwise whitened affinely."""
        return self

    def unwhitened(self) -> "Prior":
        """The same distribution in the coordinates z = x - mean, with the constants that hold there."""
        return _RawCoordinates(self)


def names_among(names: Any, *values: Any) -> tuple[str, ...] | None:
    """`names`, or without them those of the first of `values` that is labelled."""
    if names is not None:
        return as_names(names, 1 if isinstance(names, str) else int(np.size(list(names))), "names")
    labelled = list(filter(None, map(labels_of, values)))
    if extra := [label for other in labelled[1:] for label in other if key(label) not in map(key, labelled[0])]:
        raise ValueError(f"{extra[0]!r} is in some of the prior's arguments, but not in all.")
    return labelled[0] if labelled else None


class _RawCoordinates(Prior):
    """`source` without whitening. Its constants scale with the extreme eigenvalues of the covariance."""

    def __init__(self, source: Prior) -> None:
        super().__init__(source.mean, DiagonalFactor(source.mean.new_ones(source.dim)), source.names)
        self.source, self.certified, self.normal = source, source.certified, False
        self.std = source.std

    @cached_property
    def poincare(self) -> float:  # type: ignore[override]
        return self.source.poincare * self._extremes[1]

    @cached_property
    def cramer_rao(self) -> float:  # type: ignore[override]
        return self.source.cramer_rao * self._extremes[0]

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return self.source.factor.extreme_eigenvalues()

    def from_normal(self, draws: Tensor) -> Tensor:
        return self.source.from_normal(draws)

    def subspace_of(self, functionals: Tensor) -> Tensor:
        varies = self.source.subspace_of(functionals).shape[1] > 0
        return column_space(functionals) if varies else functionals[:, :0]

    def innovations(self, x: Tensor) -> Tensor:
        return self.source.innovations(x)
