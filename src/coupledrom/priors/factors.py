"""Square roots L of a positive semidefinite matrix C = L L^T, as operators on the last axis."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from coupledrom._linalg import EPS

# Wide enough for a matrix that was computed in float32 or printed with six digits.
ROUNDING = 1e-5


class Factor(ABC):
    """A square matrix L that need not be stored. Inverses are taken on its range."""

    rank: int

    @abstractmethod
    def apply(self, z: Tensor) -> Tensor:
        """L z."""

    @abstractmethod
    def solve(self, x: Tensor) -> Tensor:
        """L^-1 x."""

    def apply_transpose(self, x: Tensor) -> Tensor:
        """L^T x. Factors that are not symmetric override it."""
        return self.apply(x)

    def solve_transpose(self, z: Tensor) -> Tensor:
        """L^-T z. Factors that are not symmetric override it."""
        return self.solve(z)

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal of C."""

    @abstractmethod
    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue of C."""

    def is_diagonal(self) -> bool:
        """Whether L is known to be diagonal."""
        return False


class DiagonalFactor(Factor):
    """L = diag(scale)."""

    def __init__(self, scale: Tensor) -> None:
        self.scale, self.rank = scale, int((scale > 0).sum())
        self._inverse = reciprocal(scale)
        self._is_identity = bool((scale == 1).all())

    def apply(self, z: Tensor) -> Tensor:
        return z if self._is_identity else z * self.scale

    def solve(self, x: Tensor) -> Tensor:
        return x if self._is_identity else x * self._inverse

    def diagonal(self) -> Tensor:
        return self.scale.square()

    def extreme_eigenvalues(self) -> tuple[float, float]:
        return float(self.scale.min()) ** 2, float(self.scale.max()) ** 2

    def is_diagonal(self) -> bool:
        return True


class ModalFactor(Factor):
    """L = diag(scale) Q diag(roots) Q^T, with Q (d, k) orthonormal.

    The root is taken of the correlation matrix, so inputs in very different units lose no digits. A
    symmetric root does not depend on the signs of the modes, and keeps each z_i beside its x_i.

    A `floor` is the root along every direction outside Q.
    """

    def __init__(self, scale: Tensor, modes: Tensor, roots: Tensor, floor: float = 0.0) -> None:
        self.scale, self.modes, self.roots, self.floor = scale, modes, roots, floor
        self.rank = int((scale > 0).sum()) if floor else len(roots)
        self._inverse = reciprocal(scale)

    def apply(self, z: Tensor) -> Tensor:
        return self._filter(z, 1) * self.scale

    def apply_transpose(self, x: Tensor) -> Tensor:
        return self._filter(x * self.scale, 1)

    def solve(self, x: Tensor) -> Tensor:
        return self._filter(x * self._inverse, -1)

    def solve_transpose(self, z: Tensor) -> Tensor:
        return self._filter(z, -1) * self._inverse

    def diagonal(self) -> Tensor:
        return self.scale.square()

    def extreme_eigenvalues(self) -> tuple[float, float]:
        values = torch.linalg.svdvals(self.scale[:, None] * self.modes * self.roots).square()
        least = float(values[-1]) if len(self.roots) == len(self.scale) else float(self.floor * self.scale.min()) ** 2
        return least, float(values[0] + (self.floor * self.scale.max()) ** 2)

    def _filter(self, vectors: Tensor, power: int) -> Tensor:
        rest = self.floor and self.floor**power
        within = ((vectors @ self.modes) * (self.roots**power - rest)) @ self.modes.T
        return within.add_(vectors, alpha=rest) if rest else within


class BlockFactor(Factor):
    """L = B `inner`. B has the factor of each of the `blocks` on its entries and its device, and is 1 elsewhere.

    `inner` must leave the variances as they are.
    """

    def __init__(self, blocks: list[tuple[Any, Factor, torch.device]], size: int, inner: Factor | None = None) -> None:
        self._blocks, self._inner, self.rank = blocks, inner, size

    def apply(self, z: Tensor) -> Tensor:
        return self._by_block("apply", self._inner.apply(z) if self._inner else z)

    def apply_transpose(self, x: Tensor) -> Tensor:
        z = self._by_block("apply_transpose", x)
        return self._inner.apply_transpose(z) if self._inner else z

    def solve(self, x: Tensor) -> Tensor:
        z = self._by_block("solve", x)
        return self._inner.solve(z) if self._inner else z

    def solve_transpose(self, z: Tensor) -> Tensor:
        return self._by_block("solve_transpose", self._inner.solve_transpose(z) if self._inner else z)

    def diagonal(self) -> Tensor:
        return torch.cat([factor.diagonal().to(self._blocks[0][2]) for _, factor, _ in self._blocks])

    def extreme_eigenvalues(self) -> tuple[float, float]:
        raise ValueError("The parts of a Joint have units of their own, so it must be whitened.")

    def _by_block(self, method: str, vectors: Tensor) -> Tensor:
        result = vectors.clone() if self._blocks else vectors
        for place, factor, device in self._blocks:
            result[..., place] = getattr(factor, method)(vectors[..., place].to(device)).to(result)
        return result


def reciprocal(values: Tensor) -> Tensor:
    """1 / values, and 0 where they are 0."""
    return torch.where(values > 0, 1 / values, 0.0)


def diagonal_root(variances: Tensor, name: str) -> DiagonalFactor:
    """The root of diag(`variances`)."""
    if (variances < 0).any():
        index = int(variances.argmin())
        raise ValueError(f"{name} is {float(variances[index]):g} for entry {index}. It cannot be negative.")
    return DiagonalFactor(variances.sqrt())


def dense_root(matrix: Tensor, name: str) -> Factor:
    """The root of a dense matrix, which may be singular."""
    plain = diagonal_root(matrix.diagonal(), f"The diagonal of {name}")
    if matrix.count_nonzero() == plain.rank:
        return plain
    divisor = torch.where(plain.scale > 0, plain.scale, 1.0)
    correlation = matrix / divisor / divisor[:, None]
    if (correlation - correlation.T).abs().max() > ROUNDING:
        raise ValueError(f"{name} is not symmetric. If it is a factor F, pass F @ F.T.")
    values, modes = torch.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -ROUNDING * values[-1]:
        raise ValueError(
            f"{name} is not positive semidefinite: scaled to a unit diagonal, it has the eigenvalue "
            f"{float(values[0]):.3g}. Check how it was built."
        )
    # A negative eigenvalue shows how large the rounding noise among the positive ones is.
    kept = values > max(len(values) * EPS * float(values[-1]), -2 * float(values[0]))
    return ModalFactor(plain.scale, modes[:, kept], values[kept].sqrt())


def low_rank_root(columns: Tensor) -> ModalFactor:
    """The root of F F^T for `columns` F, (d, k), with no d x d array."""
    scale = columns.norm(dim=1)
    modes, roots, _ = torch.linalg.svd(columns * reciprocal(scale)[:, None], full_matrices=False)
    kept = roots > math.sqrt(EPS) * roots[0]
    return ModalFactor(scale, modes[:, kept], roots[kept])
