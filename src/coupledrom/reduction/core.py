"""The diagnostic matrices H_X(V) = E[J^T V V^T J] and H_Y(U) = E[J U U^T J^T], from few products.

A core is Q^T J_i for an output basis Q. While V stays inside Q, it gives both matrices with no further
model call. With Q = I it is the dense Jacobians. Where there is no room to hold it, it is streamed.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom.reduction.eigen import Eigen, Eigensolver
from coupledrom.reduction.gradients import Gradients
from coupledrom.sampling.derivatives import Blocks

SLICE_ENTRIES = 2**19


class Core:
    """Streams the products of `rows` from the model, on every pass.

    Args:
        gradients: The source of the products.
        rows: The samples to average over.
        solver: The eigensolver.
        basis: Q, (m, q). With None, V is free, and H_Y comes from JVPs.
        weights: The weight of each sample in the average, indexed by row. By default they are equal.
    """

    held = False

    def __init__(
        self,
        gradients: Gradients,
        rows: Tensor,
        solver: Eigensolver,
        basis: Tensor | None,
        weights: Tensor | None = None,
    ) -> None:
        self.gradients, self.rows, self.solver, self.basis, self.weights = (gradients, rows, solver, basis, weights)
        self._share = 1 / len(rows) if weights is None else 1.0

    def adjoints(self, V: Tensor) -> Blocks:
        """V^T J_i, (rows, s, d)."""
        return self.gradients.adjoints(self.rows, V)

    def input_eigen(self, V: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        """The leading eigenpairs of H_X(V)."""
        return self._leading(lambda: self.adjoints(V), self.gradients.d, rank, start, passes)

    def output_eigen(self, U: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        """The leading eigenpairs of H_Y(U), within the basis if there is one."""
        if self.basis is not None:
            return self.within_basis(self.output_matrix(U))
        return self._leading(lambda: self.gradients.tangents(self.rows, U), self.gradients.m, rank, start, passes)

    def output_matrix(self, U: Tensor, remainder: bool = False) -> Tensor:
        """Q^T H_Y(U) Q, or with `remainder`, Q^T (H_Y(I) - H_Y(U)) Q."""
        assert self.basis is not None
        blocks = self.adjoints(self.basis)
        parts = ((rows, block - (block @ U) @ U.T if remainder else block @ U) for rows, block in blocks)
        factors = self._factors((rows, part.mT) for rows, part in parts)
        return self.solver.assemble(factors, self.basis.shape[1]) * self._share

    def within_basis(self, matrix: Tensor) -> Eigen:
        """The eigenpairs of a q x q matrix, with the vectors carried to the output space."""
        assert self.basis is not None
        eigen = self.solver.of_matrix(matrix)
        return Eigen(eigen.values, self.basis @ eigen.vectors, eigen.trace)

    def _factors(self, blocks: Blocks) -> Iterator[Tensor]:
        """Blocks F whose F^T F add up to the weighted sum. Equal weights are left to `_share`."""
        for rows, block in blocks:
            scaled = block if self.weights is None else block * self.weights[rows, None, None].sqrt()
            # Either order of the first two axes gives the same sum, so take the one that needs no copy.
            yield (scaled if scaled.is_contiguous() else scaled.transpose(0, 1)).reshape(-1, block.shape[2])

    def _leading(self, blocks: Callable[[], Blocks], size: int, rank: int, start: Tensor | None, passes: int) -> Eigen:
        eigen = self.solver.leading(lambda: self._factors(blocks()), size, rank, start, passes)
        return Eigen(eigen.values * self._share, eigen.vectors, eigen.trace * self._share)


class HeldCore(Core):
    """Holds Q^T J_i for up to `capacity` columns of Q. It starts empty."""

    held = True
    basis: Tensor

    def __init__(
        self, gradients: Gradients, rows: Tensor, solver: Eigensolver, capacity: int, weights: Tensor | None = None
    ) -> None:
        super().__init__(gradients, rows, solver, gradients.x.new_empty(gradients.m, 0), weights)
        self.capacity, self._mine = capacity, gradients.samples.local(rows)
        self._slots = torch.zeros(len(gradients.x), dtype=torch.int64)
        self._slots[self._mine] = torch.arange(len(self._mine))
        # With the basis on the first axis, each contraction is one matrix product.
        self._data = gradients.x.new_empty(capacity, len(self._mine), gradients.d)

    @property
    def complete(self) -> bool:
        """Whether the basis spans every output."""
        return self.basis.shape[1] == self.gradients.m

    def fill_densely(self) -> None:
        """Take the whole Jacobians."""
        self._append(identity(self.gradients.m, self._data), self.gradients.jacobians(self.rows))

    def extend(self, columns: Tensor) -> None:
        """Add orthonormal `columns` that lie outside the basis, at one VJP a column and sample."""
        if columns.shape[1]:
            self._append(columns, self.gradients.adjoints(self.rows, columns))

    def shrink(self, columns: Tensor) -> None:
        """Keep only the orthonormal `columns`, which lie inside the basis."""
        for rows, block in self.adjoints(columns):
            self._data[: columns.shape[1], self._slots[rows]] = block.transpose(0, 1)
        self._set_basis(columns)

    def adjoints(self, V: Tensor) -> Blocks:
        mixing = V.T @ self.basis
        for rows, block in self._slices():
            yield rows, (mixing @ block.flatten(1)).unflatten(1, block.shape[1:]).transpose(0, 1)

    def output_matrix(self, U: Tensor, remainder: bool = False) -> Tensor:
        along = self._gram((rows, block @ U) for rows, block in self._slices())
        return self.energy - along if remainder else along

    @cached_property
    def energy(self) -> Tensor:
        """Q^T H_Y(I) Q."""
        return self._gram(self._slices())

    @cached_property
    def row_energies(self) -> Tensor:
        """||Q^T J_i||^2 for each of the rows."""
        sums = ((rows, torch.linalg.vector_norm(block, dim=2).square().sum(0)) for rows, block in self._slices())
        return self.gradients.samples.gather(self.rows, sums, ())

    def total_energy(self) -> float:
        """E||Q^T J||^2."""
        weights = self._share if self.weights is None else self.weights[self.rows]
        return float((weights * self.row_energies).sum())

    def _gram(self, blocks: Blocks) -> Tensor:
        if self.weights is not None:
            blocks = ((rows, block * self.weights[rows, None].sqrt()) for rows, block in blocks)
        gram = self.solver.assemble((block.flatten(1).T for _, block in blocks), self.basis.shape[1])
        return gram * self._share

    def _slices(self) -> Blocks:
        q = self.basis.shape[1]
        step = max(1, SLICE_ENTRIES // (q * self.gradients.d))
        for start in range(0, len(self._mine), step):
            yield self._mine[start : start + step], self._data[:q, start : start + step]

    def _append(self, columns: Tensor, blocks: Blocks) -> None:
        first = self.basis.shape[1]
        added = self._data[first : first + columns.shape[1]]
        for rows, block in blocks:
            added.index_copy_(1, self._slots[rows].to(added.device), block.transpose(0, 1))
        self._set_basis(torch.cat([self.basis, columns], 1))

    def _set_basis(self, basis: Tensor) -> None:
        self.basis = basis
        for stale in ("energy", "row_energies"):
            self.__dict__.pop(stale, None)
