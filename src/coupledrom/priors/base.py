"""What a prior is: a way to draw inputs, and whitened coordinates z with known constants."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_count, as_names, ordinary_mode, require_memory
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._linalg import EPS, column_space, orthonormal
from coupledrom._names import key, labels_of
from coupledrom._parts import Parts
from coupledrom._random import random_stream, standard_normal
from coupledrom.priors.draws import normal_blocks
from coupledrom.priors.encoder import Encoder
from coupledrom.priors.factors import DiagonalFactor, Factor, reciprocal

# A Gaussian input lies this many deviations from its mean twice in a billion draws.
FAR = 6.0
MOST_MODES = 256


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
        normal: Whether z is standard normal, but for any discrete inputs.
    """

    poincare: float = 1.0
    cramer_rao: float = 1.0
    certified: bool = True
    affine: bool = True
    normal: bool = True
    parts: Parts | None = None
    # Whether it was guessed from stored runs.
    is_fitted: bool = False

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

    def draws(self, n: int, seed: int = 0, method: str = "random") -> Tensor:
        """The same as one tensor, even if the input has parts."""
        return self.sample(n, seed, method)

    @cached_property
    def std(self) -> Tensor:
        """The deviation of each input, (d,)."""
        with ordinary_mode():
            return self.factor.diagonal().sqrt()

    @cached_property
    def leading_modes(self) -> tuple[Tensor, Tensor]:
        """Those of the standardised inputs, (k, d), and their variances, by subspace iteration."""
        with ordinary_mode():
            scales, factor = reciprocal(self.std), self.factor
            count = block_size(self.dim, RESIDENT // 8, most=min(self.dim, MOST_MODES))
            rows = standard_normal(random_stream(0, "modes"), count, self.dim, like=scales)
            for _ in range(2):
                rows = factor.apply_transpose(orthonormal((factor.apply(rows) * scales).T).T * scales)
            _, roots, modes = torch.linalg.svd(factor.apply(orthonormal(rows.T).T) * scales, full_matrices=False)
            return modes, roots.square()

    @property
    def discrete(self) -> Tensor:
        """Whether each entry belongs to an integer or a choice, (d,)."""
        mask = torch.zeros(self.dim, dtype=torch.bool) if self.parts is None else self.parts.discrete
        return mask.to(self.mean.device)

    @property
    def smooth_std(self) -> Tensor:
        """`std`, with 0 for those. No finite difference may move them."""
        return self.std * ~self.discrete

    @property
    def level_directions(self) -> Tensor:
        """An orthonormal basis, (d, k), of the space in which their z lies."""
        return self.mean.new_empty(self.dim, 0)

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

    def entrywise(self, x: Tensor) -> Tensor:
        """The first step of `whiten`, which acts on each input alone: x - mean, or its normal score."""
        return x - self.mean.flatten() if self.affine else self.whiten(x)

    @property
    def entry_std(self) -> Tensor:
        """The deviation of each of those, (d,)."""
        return self.std if self.affine else (self.std > 0).to(self.std)

    @property
    def linear_part(self) -> Factor:
        """The L for which `entrywise` gives L z."""
        return self.factor if self.affine else DiagonalFactor(self.entry_std)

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
        sizes = (self.entry_std[:, None] * functionals).norm(dim=0)
        return column_space(self.linear_part.apply_transpose(functionals.T).T, math.sqrt(EPS), sizes)

    def functionals_of(self, encoder: Encoder) -> Tensor:
        """The matrix F with encoder(x) = F^T z + a constant. Both must be affine, or `encoder` this prior's own."""
        return self.linear_part.apply_transpose(encoder.matrix.to(self.mean).T).T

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
        self.std, self.parts = source.std, source.parts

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
