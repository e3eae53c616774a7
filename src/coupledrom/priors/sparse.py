"""Roots from the Cholesky factor of a sparse matrix: a mass matrix, or the precision of an SPDE prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._random import random_stream, standard_normal
from coupledrom.priors.factors import ROUNDING, Factor

VARIANCE_DRAWS = 256


def as_sparse(matrix: Any, name: str) -> sp.csc_array:
    """A SciPy, torch or dense matrix as a float64 SciPy one."""
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = sp.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape)
    elif not sp.issparse(matrix):
        matrix = as_tensor(matrix, name).cpu().numpy()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    as_tensor(sp.csc_array(matrix).data, name)
    return sp.csc_array(matrix, dtype=np.float64)


class SparseFactor(Factor):
    """L with L L^T = `matrix`, which is symmetric positive definite. Products run on the CPU."""

    def __init__(self, matrix: sp.csc_array, name: str) -> None:
        if abs(matrix - matrix.T).max() > ROUNDING * abs(matrix).max():
            raise ValueError(f"{name} is not symmetric. Check how it was assembled.")
        self.matrix, self.rank = sp.csc_array((matrix + matrix.T) / 2), matrix.shape[0]
        indefinite = f"{name} is not positive definite. Check its sign and its boundary rows."
        try:
            # Without pivoting, LU of a symmetric matrix is L D L^T. SciPy has no sparse Cholesky.
            self._lu = splu(self.matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise ValueError(indefinite) from error
        pivots = self._lu.U.diagonal()[self._lu.perm_r]
        if (self._lu.perm_r != self._lu.perm_c).any() or (pivots <= 1e-12 * abs(matrix.diagonal())).any():
            raise ValueError(indefinite)
        order = self._lu.perm_r
        self._root = sp.csr_array(sp.csr_array(self._lu.L)[order][:, order] @ sp.diags_array(np.sqrt(pivots)))

    def __reduce__(self) -> tuple[Any, ...]:
        # SuperLU cannot be copied or sent to a worker.
        return SparseFactor, (self.matrix, "matrix")

    def apply(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: self._root @ columns, z)

    def apply_transpose(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._root.T @ columns, x)

    def solve(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._root.T @ self._lu.solve(columns), x)

    def solve_transpose(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: self._lu.solve(self._root @ columns), z)

    def diagonal(self) -> Tensor:
        return torch.from_numpy(self.matrix.diagonal())

    def extreme_eigenvalues(self) -> tuple[float, float]:
        if self.rank < 3:
            values = np.linalg.eigvalsh(self.matrix.toarray())
            return float(values[0]), float(values[-1])
        return 1 / largest_eigenvalue(self._lu.solve, self.rank), largest_eigenvalue(self.matrix.dot, self.rank)


class InverseFactor(Factor):
    """The root of a covariance, from the root of its inverse."""

    def __init__(self, precision_root: Factor, device: torch.device) -> None:
        self._root, self._device, self.rank = precision_root, device, precision_root.rank

    def apply(self, z: Tensor) -> Tensor:
        return self._root.solve_transpose(z)

    def apply_transpose(self, x: Tensor) -> Tensor:
        return self._root.solve(x)

    def solve(self, x: Tensor) -> Tensor:
        return self._root.apply_transpose(x)

    def solve_transpose(self, z: Tensor) -> Tensor:
        return self._root.apply(z)

    def diagonal(self) -> Tensor:
        return estimated_diagonal(self).to(self._device)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        smallest, largest = self._root.extreme_eigenvalues()
        return 1 / largest, 1 / smallest


def estimated_diagonal(factor: Factor) -> Tensor:
    """That of L L^T: exact for a small matrix, and otherwise estimated from draws, to about a tenth."""
    if factor.rank <= VARIANCE_DRAWS:
        return factor.apply(torch.eye(factor.rank, dtype=torch.float64)).square().sum(0)
    stream = random_stream(0, "variances")
    total = torch.zeros(factor.rank, dtype=torch.float64)
    for _ in range(VARIANCE_DRAWS // 8):
        total += factor.apply(standard_normal(stream, 8, factor.rank)).square().sum(0)
    return total / VARIANCE_DRAWS


def extremes_by_products(factor: Factor) -> tuple[float, float]:
    """The smallest and the largest eigenvalue of L L^T, for an L of full rank."""

    def largest(outer: Callable[[Tensor], Tensor], inner: Callable[[Tensor], Tensor]) -> float:
        return largest_eigenvalue(lambda vector: outer(inner(torch.tensor(vector))).numpy(), factor.rank)

    return 1 / largest(factor.solve_transpose, factor.solve), largest(factor.apply, factor.apply_transpose)


def largest_eigenvalue(product: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """That of the symmetric matrix with this `product`."""
    if size == 1:
        return float(product(np.ones(1))[0])
    operator = LinearOperator((size, size), product, dtype=np.float64)
    return float(eigsh(operator, 1, v0=random_stream(0, "eigsh").standard_normal(size), tol=1e-8)[0][0])


def on_columns(operation: Callable[[np.ndarray], np.ndarray], vectors: Tensor) -> Tensor:
    """`operation`, which takes columns in NumPy, on the last axis of `vectors`."""
    columns = vectors.detach().reshape(-1, vectors.shape[-1]).cpu().numpy().T
    return torch.from_numpy(np.ascontiguousarray(operation(columns).T)).reshape(vectors.shape).to(vectors)
