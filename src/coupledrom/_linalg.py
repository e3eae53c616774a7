"""Orthonormal bases."""

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps


def orthonormal(columns: Tensor) -> Tensor:
    """As many orthonormal columns, whose leading spans hold those of `columns`, whatever their rank."""
    return torch.linalg.qr(columns).Q


def column_space(columns: Tensor, cutoff: float = 1e-10, sizes: Tensor | None = None) -> Tensor:
    """An orthonormal basis of the span of `columns`, without the directions that only rounding adds.

    `sizes` are those of the numbers that each column was computed from. By default, they are its own length.
    """
    lengths = columns.norm(dim=0)
    sizes = lengths if sizes is None else torch.maximum(sizes, lengths)
    kept = columns[:, lengths > cutoff * sizes] / sizes[lengths > cutoff * sizes]
    if kept.shape[1] == 0:
        return kept
    left, singular, _ = torch.linalg.svd(kept, full_matrices=False)
    rank = int((singular > cutoff * singular[0].clamp(min=1)).sum())
    # Gram-Schmidt keeps the order of the columns, and leaves unit vectors as they are.
    return with_fixed_signs(orthonormal(kept) if rank == kept.shape[1] else left[:, :rank])


def completion(basis: Tensor, candidates: Tensor) -> Tensor:
    """One new orthonormal column outside `basis` for each candidate, as far as the dimension allows."""
    return orthonormal(torch.cat([basis, candidates], 1))[:, basis.shape[1] :]


def outside(basis: Tensor, columns: Tensor) -> Tensor:
    """The part of `columns` orthogonal to the orthonormal `basis`."""
    return columns - basis @ (basis.T @ columns)


def with_fixed_signs(columns: Tensor) -> Tensor:
    """The same columns, each with its largest entry positive, since eigensolvers pick signs freely."""
    peaks = columns.gather(0, columns.abs().argmax(0, keepdim=True))
    return columns * torch.where(peaks < 0, -1.0, 1.0)


def descending_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a symmetric matrix, the algebraically largest first."""
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), with_fixed_signs(vectors.flip(1))


def sums_after(values: Tensor) -> Tensor:
    """At each place along the first axis, the sum of the entries after it."""
    return torch.cat([values[1:].flip(0).cumsum(0).flip(0), torch.zeros_like(values[:1])])


def identity(size: int, like: Tensor) -> Tensor:
    """The identity matrix, with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)
