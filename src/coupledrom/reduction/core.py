"""The diagnostic matrices H_X(V) = E[J^T V V^T J] and H_Y(U) = E[J U U^T J^T], from few products.

A core is Q^T J_i for an orthonormal output basis Q. While V stays inside Q, it gives both matrices with no further
model call. With Q = I it is the dense Jacobians. Where there is no room to hold it, it is streamed.
"""

import copy
from functools import cached_property

import torch
from torch import Tensor

from coupledrom._blocks import CACHE, block_size
from coupledrom._linalg import identity
from coupledrom.reduction.eigen import Eigen
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling.derivatives import Blocks


class Core:
    """Streams the products from the model, on every pass.

    Args:
        operator: The source of the products, and the rows to average over.
        basis: Q, (m, q). With None, V is free, and H_Y comes from JVPs.
    """

    held = False

    def __init__(self, operator: JacobianOperator, basis: Tensor | None = None) -> None:
        self.operator, self.basis = operator, basis

    def on(self, rows: Tensor) -> "Core":
        """The same core, averaged over some of its rows."""
        return Core(self.operator.on(rows), self.basis)

    def adjoints(self, V: Tensor) -> Blocks:
        """V^T J_i, (rows, s, d)."""
        return self.operator.adjoints(V)

    def is_free(self, V: Tensor) -> bool:
        """Whether `adjoints` calls no model."""
        return self.held

    def energies_along(self, V: Tensor) -> Tensor:
        """||J_i||^2 for each of the rows, as far as it is seen along V, or along the whole of a held basis."""
        return self.operator.per_row((rows, block.square().sum((1, 2))) for rows, block in self.adjoints(V))

    def input_eigen(self, V: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        """The leading eigenpairs of H_X(V)."""
        return self.operator.leading_eigen(lambda: self.adjoints(V), self.operator.d, rank, start, passes)

    def output_eigen(self, U: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        """The leading eigenpairs of H_Y(U), within the basis if there is one."""
        if self.basis is not None:
            return self.eigen_in_basis(self.output_matrix(U))
        return self.operator.leading_eigen(lambda: self.operator.tangents(U), self.operator.m, rank, start, passes)

    def output_matrix(self, U: Tensor) -> Tensor:
        """Q^T H_Y(U) Q."""
        assert self.basis is not None
        parts = ((rows, (block @ U).mT) for rows, block in self.adjoints(self.basis))
        return self.operator.second_moment(parts, self.basis.shape[1])

    def input_residual_matrix(self, U: Tensor) -> Tensor:
        """Q^T (H_Y(I) - H_Y(U)) Q: the gradient energy that U leaves out, by output direction."""
        assert self.basis is not None
        parts = ((rows, (block - (block @ U) @ U.T).mT) for rows, block in self.adjoints(self.basis))
        return self.operator.second_moment(parts, self.basis.shape[1])

    def covariance(self) -> Tensor:
        """Q^T Cov G Q."""
        assert self.basis is not None
        coefficients = torch.cat([block @ self.basis for block in self.operator.deviations()])
        return coefficients.T @ coefficients / max(1, len(coefficients) - 1)

    def eigen_in_basis(self, matrix: Tensor) -> Eigen:
        """The eigenpairs of a q x q matrix, with the vectors carried to the output space."""
        assert self.basis is not None
        eigen = self.operator.solver.of_matrix(matrix)
        return Eigen(eigen.values, self.basis @ eigen.vectors, eigen.trace)


class HeldCore(Core):
    """Holds Q^T J_i in memory. It starts empty, and grows in place, since it may be the largest array of a job."""

    held = True
    basis: Tensor

    def __init__(self, operator: JacobianOperator) -> None:
        super().__init__(operator)
        self._rows = operator.local_rows
        self._slots = torch.zeros(len(operator.x), dtype=torch.int64)
        self._slots[self._rows] = torch.arange(len(self._rows))
        self.reset(0)

    @property
    def complete(self) -> bool:
        """Whether the basis spans every output."""
        return self.basis.shape[1] == self.operator.m

    @property
    def capacity(self) -> int:
        """The columns of Q that there is room for."""
        return len(self._data)

    def on(self, rows: Tensor) -> "HeldCore":
        """A view on some of the rows, for reading only."""
        view = copy.copy(self)
        view.operator = self.operator.on(rows)
        view._rows = view.operator.local_rows
        view._set_basis(self.basis)
        return view

    def reset(self, capacity: int) -> None:
        """Drop what is held, and make room for `capacity` columns."""
        like = self._data = self.operator.x.new_empty(0)  # Frees the old array before the new one is made.
        # With the basis on the first axis, each contraction is one matrix product.
        self._data = like.new_empty(capacity, len(self._rows), self.operator.d)
        self._set_basis(like.new_empty(self.operator.m, 0))

    def fill_densely(self) -> None:
        """Hold the whole Jacobians."""
        self.reset(self.operator.m)
        self._append(identity(self.operator.m, self._data), self.operator.jacobians())

    def extend(self, columns: Tensor) -> None:
        """Add orthonormal `columns` that lie outside the basis, at one VJP a column and sample."""
        if columns.shape[1]:
            self._append(columns, self.operator.adjoints(columns))

    def adjoints(self, V: Tensor) -> Blocks:
        mixing = V.T @ self.basis
        for rows, block in self._slices():
            yield rows, (mixing @ block.flatten(1)).unflatten(1, block.shape[1:]).transpose(0, 1)

    def energies_along(self, V: Tensor) -> Tensor:
        return self.row_energies

    def output_matrix(self, U: Tensor) -> Tensor:
        parts = ((rows, (block @ U).permute(1, 2, 0)) for rows, block in self._slices())
        return self.operator.second_moment(parts, self.basis.shape[1])

    def input_residual_matrix(self, U: Tensor) -> Tensor:
        return self.energy - self.output_matrix(U)

    @cached_property
    def energy(self) -> Tensor:
        """Q^T H_Y(I) Q."""
        parts = ((rows, block.permute(1, 2, 0)) for rows, block in self._slices())
        return self.operator.second_moment(parts, self.basis.shape[1])

    @cached_property
    def row_energies(self) -> Tensor:
        """||Q^T J_i||^2 for each of the rows."""
        sums = ((rows, torch.linalg.vector_norm(block, dim=2).square().sum(0)) for rows, block in self._slices())
        return self.operator.per_row(sums)

    def _slices(self) -> Blocks:
        """Q^T J_i as (q, rows, d), a few rows at a time."""
        q = self.basis.shape[1]
        step = block_size(q * self.operator.d, 2 * CACHE)
        whole = len(self._rows) == self._data.shape[1]
        for start in range(0, len(self._rows), step):
            rows = self._rows[start : start + step]
            yield rows, self._data[:q, start : start + step] if whole else self._data[:q, self._slots[rows]]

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
