"""Leading eigenpairs of H = sum of F^T F over a stream of blocks F.

A small H is assembled. A large one is only applied: a pass computes Y = H W for a block W, and takes the
eigenpairs of the Nystrom approximation Y (W^T Y)^+ Y^T. That is exact on W and never above H, so with the
last vectors as W, no pass loses ground. Y is a sum over samples, so any process may hold any of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._linalg import completion, descending_eigh, orthonormal, with_fixed_signs
from coupledrom._random import random_stream, standard_normal
from coupledrom.sampling.group import Group

# Matrices up to this size are assembled.
ASSEMBLED = 384
# With at most this many samples, principal axes come from their Gram matrix.
FEW_ROWS = 1024
# Passes stop once one gains less than this share of the tail.
SETTLED = 1e-5


@dataclass(frozen=True)
class Eigen:
    """Descending `values`, their `vectors` as columns, and the `trace` of the whole matrix."""

    values: Tensor
    vectors: Tensor
    trace: float

    @property
    def exact(self) -> bool:
        """Whether these are all the eigenpairs, and so come from no iteration."""
        return len(self.values) == len(self.vectors)

    def tail(self, rank: int) -> float:
        """The sum of the eigenvalues after the first `rank`."""
        return max(0.0, self.trace - float(self.values[:rank].sum()))


@dataclass(frozen=True)
class Eigensolver:
    """Solves for matrices whose blocks lie with the processes of `group`, on the device of `like`.

    Unlike processors round a factorisation differently, so every process takes the first one's result.
    """

    like: Tensor
    seed: int
    group: Group

    def assemble(self, blocks: Iterable[Tensor], size: int) -> Tensor:
        """H itself."""
        gram = self.like.new_zeros(size, size)
        for block in blocks:
            gram.addmm_(block.T, block)
        return self.group.sum(gram)

    def of_matrix(self, matrix: Tensor) -> Eigen:
        """All the eigenpairs of a symmetric matrix."""
        values, vectors = map(self.group.agree, descending_eigh(matrix))
        return Eigen(values, vectors, float(matrix.trace()))

    def leading(
        self, blocks: Callable[[], Iterable[Tensor]], size: int, rank: int, start: Tensor | None, passes: int
    ) -> Eigen:
        """At least `rank` eigenpairs, from at most `passes` calls of `blocks` and the guess `start`."""
        if size <= max(ASSEMBLED, 2 * rank):
            return self.of_matrix(self.assemble(blocks(), size))

        def apply(probe: Tensor) -> tuple[Tensor, float]:
            image, trace = probe.new_zeros(probe.T.shape), probe.new_zeros(())
            for block in blocks():
                image.addmm_((block @ probe).T, block)
                trace += torch.linalg.vector_norm(block) ** 2
            return self.group.sum(image).T, float(self.group.sum(trace))

        return self.iterate(apply, size, rank, start, passes)

    def iterate(
        self, apply: Callable[[Tensor], tuple[Tensor, float]], size: int, rank: int, start: Tensor | None, passes: int
    ) -> Eigen:
        """The same, where `apply` gives H W and the trace of H."""
        width = min(size, oversampled(rank))
        probe = self.like.new_empty(size, 0) if start is None else start[:, :width]
        if probe.shape[1] < width:
            extra = standard_normal(random_stream(self.seed, "eigen"), width - probe.shape[1], size, like=probe)
            probe = orthonormal(torch.cat([probe, extra.T], 1))
        previous = 0.0
        for _ in range(passes):
            image, trace = apply(probe)
            values, probe = map(self.group.agree, nystrom(probe, image))
            eigen, captured = Eigen(values, probe, trace), float(values[:rank].sum())
            if captured - previous <= SETTLED * eigen.tail(rank) + 1e-13 * captured:
                break
            previous = captured
        return eigen

    def principal_axes(self, blocks: Callable[[], Iterable[Tensor]], shape: tuple[int, int], rank: int) -> Tensor:
        """The first `rank` right singular vectors of the matrix of `shape` that every process streams whole."""
        n, size = shape
        if size <= ASSEMBLED or n > FEW_ROWS:
            alone = Eigensolver(self.like, self.seed, Group())
            return self.group.agree(alone.leading(blocks, size, rank, None, 8).vectors[:, :rank])
        matrix, filled = self.like.new_empty(shape), 0
        for block in blocks():
            matrix[filled : filled + len(block)] = block
            filled += len(block)
        axes = descending_eigh(matrix @ matrix.T)[1][:, : min(rank, n - 1)].T @ matrix
        extra = standard_normal(random_stream(self.seed, "pca"), rank - len(axes), size, like=axes)
        return self.orthonormal(torch.cat([axes, extra]).T)

    def orthonormal(self, columns: Tensor) -> Tensor:
        """Orthonormal columns whose leading spans hold those of `columns`."""
        return self.group.agree(with_fixed_signs(orthonormal(columns)))

    def completion(self, basis: Tensor, candidates: Tensor) -> Tensor:
        """One new orthonormal column outside `basis` for each candidate, as far as the dimension allows."""
        return self.group.agree(completion(basis, candidates))


def oversampled(rank: int) -> int:
    """The vectors to carry along, so that the first `rank` converge quickly."""
    return rank + max(8, rank // 2)


def nystrom(probe: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenpairs of the Nystrom approximation of H, from `image` = H `probe`."""
    values, vectors = torch.linalg.eigh(probe.T @ image)
    inverse_roots = torch.where(values > 1e-14 * values[-1].abs(), values.rsqrt(), 0.0)
    basis, triangle = torch.linalg.qr(image)
    left, singular, _ = torch.linalg.svd(triangle @ (vectors * inverse_roots))
    return singular.square(), with_fixed_signs(basis @ left)
