"""Roots of covariances on a grid that a fast transform diagonalises: L = T^T diag(deviations) T."""

import math
from abc import abstractmethod
from functools import reduce

import torch
from torch import Tensor

from coupledrom.priors.factors import Factor, reciprocal


class _SpectralFactor(Factor):
    def __init__(self, deviations: Tensor) -> None:
        self.deviations, self.rank = deviations, int((deviations > 0).sum())
        self._inverse = reciprocal(deviations)

    def apply(self, z: Tensor) -> Tensor:
        return self._filter(z.reshape(-1, *self.deviations.shape), self.deviations).reshape(z.shape)

    def solve(self, x: Tensor) -> Tensor:
        return self._filter(x.reshape(-1, *self.deviations.shape), self._inverse).reshape(x.shape)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        return float(self.deviations.min()) ** 2, float(self.deviations.max()) ** 2

    @abstractmethod
    def _filter(self, fields: Tensor, gains: Tensor) -> Tensor:
        """Scale each mode of the `fields`, (n, *shape), by its gain."""


class FourierFactor(_SpectralFactor):
    """A stationary field on a periodic grid. `deviations` is laid out as `torch.fft.fftn` lays out modes."""

    def __init__(self, deviations: Tensor) -> None:
        axes = tuple(range(deviations.ndim))
        mirrored = deviations.flip(axes).roll((1,) * len(axes), axes)
        if (deviations - mirrored).abs().max() > 1e-6 * deviations.max():
            raise ValueError(
                "A real field has the same variance at the wave numbers k and -k. Lay the variances out as "
                "torch.fft.fftfreq lays out the wave numbers."
            )
        super().__init__((deviations + mirrored) / 2)

    def diagonal(self) -> Tensor:
        return self.deviations.square().mean().expand(self.deviations.numel())

    def _filter(self, fields: Tensor, gains: Tensor) -> Tensor:
        axes = tuple(range(1, fields.ndim))
        modes = torch.fft.rfftn(fields, dim=axes)
        return torch.fft.irfftn(modes.mul_(gains[..., : modes.shape[-1]]), s=gains.shape, dim=axes)


class CosineFactor(_SpectralFactor):
    """A field on the orthonormal modes cos(pi i (k + 1/2) / n), applied as one small matrix an axis."""

    LONGEST_AXIS = 4096

    def __init__(self, deviations: Tensor) -> None:
        if max(deviations.shape) > self.LONGEST_AXIS:
            raise ValueError(f"The cosine basis takes {self.LONGEST_AXIS} points an axis. Use 'fourier'.")
        super().__init__(deviations)
        self._transforms = [_cosine_matrix(size).to(deviations) for size in deviations.shape]

    def diagonal(self) -> Tensor:
        squared = [transform.square() for transform in self._transforms]
        return _along_each_axis(self.deviations.square()[None], squared).flatten()

    def _filter(self, fields: Tensor, gains: Tensor) -> Tensor:
        modes = _along_each_axis(fields, [transform.T for transform in self._transforms])
        return _along_each_axis(modes * gains, self._transforms)


def _cosine_matrix(size: int) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    modes = torch.cos(math.pi * index[:, None] * (index + 0.5) / size)
    return modes / modes.norm(dim=1, keepdim=True)


def _along_each_axis(fields: Tensor, matrices: list[Tensor]) -> Tensor:
    # Each product moves its axis to the end, so the axes are in order again after the last.
    return reduce(lambda result, matrix: result.movedim(1, -1) @ matrix, matrices, fields)
