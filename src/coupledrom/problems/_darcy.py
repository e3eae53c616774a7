"""Darcy flow -div(exp(a) grad u) = 1 on the unit square, with u = 0 on the edge.

With D the differences across the faces and M the average onto them, the five-point stencil is
A(a) = D^T diag(exp(M a)) D. A is symmetric, so one factorisation serves tangents and adjoints alike:

    J p = -A^-1 D^T (flux * M p),    J^T v = -M^T (flux * D A^-1 v),    flux = exp(M a) * D u
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from coupledrom._arrays import as_count
from coupledrom.meshes import Mesh
from coupledrom.models import SolverModel
from coupledrom.priors import Gaussian
from coupledrom.sampling import Problem

# SuperLU gains nothing from BLAS threads, and they spin against those of torch between its calls.
_one_blas_thread = ThreadpoolController().select(internal_api="openblas").wrap(limits=1)


def darcy(n: int = 32) -> Problem:
    """The map from the log-permeability to the pressure, both on n x n interior nodes.

    The prior lies on the cosine modes, with deviations proportional to 1 / (pi^2 (i^2 + j^2) + 9), no
    constant mode, and a mean pointwise variance of 1.
    """
    n = as_count(n, "n", least=2)
    squares = torch.arange(n, dtype=torch.float64).square()
    variances = (math.pi**2 * (squares[:, None] + squares) + 9) ** -2
    variances[0, 0] = 0
    stencil = _Stencil(n)
    model = SolverModel(
        stencil.pressure, tangent=stencil.tangent, adjoint=stencil.adjoint, prepare=stencil.solve, blocks=True
    )
    prior = Gaussian.from_spectrum(0.0, variances / variances.mean(), basis="cosine")
    mesh = Mesh.grid(*[torch.arange(1, n + 1, dtype=torch.float64) / (n + 1)] * 2)
    return Problem(model, prior, input_mesh=mesh, output_mesh=mesh)


def darcy_mass_matrix(n: int = 32) -> sp.csc_array:
    """The mass matrix of bilinear elements on the grid of `darcy(n)`, for `reduce(output_norm=...)`."""
    n = as_count(n, "n", least=2)
    line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / (6 * (n + 1))
    return sp.csc_array(sp.kron(line, line))


class _Solution(NamedTuple):
    factors: Any
    pressure: np.ndarray
    flux: np.ndarray


class _Stencil:
    def __init__(self, n: int) -> None:
        across = sp.csr_array(sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1))
        # A face on the edge has one neighbour, and takes its value.
        onto = sp.diags_array(1 / abs(across).sum(1)) @ abs(across)
        same = sp.eye_array(n)
        self.n = n
        self.difference = sp.csr_array(sp.vstack([sp.kron(across, same), sp.kron(same, across)]) * (n + 1))
        self.average = sp.csr_array(sp.vstack([sp.kron(onto, same), sp.kron(same, onto)]))
        for matrix in (self.difference, self.average):
            matrix.eliminate_zeros()

    @_one_blas_thread
    def solve(self, a: np.ndarray) -> _Solution:
        permeability = np.exp(self.average @ a.ravel())
        matrix = sp.csc_array(self.difference.T @ sp.diags_array(permeability) @ self.difference)
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        pressure = factors.solve(np.ones(self.n**2))
        return _Solution(factors, pressure, (permeability * (self.difference @ pressure))[:, None])

    def pressure(self, solution: _Solution) -> np.ndarray:
        return solution.pressure.reshape(self.n, self.n)

    @_one_blas_thread
    def tangent(self, solution: _Solution, directions: np.ndarray) -> np.ndarray:
        columns = directions.reshape(len(directions), -1).T
        return -solution.factors.solve(self.difference.T @ (solution.flux * (self.average @ columns))).T

    @_one_blas_thread
    def adjoint(self, solution: _Solution, weights: np.ndarray) -> np.ndarray:
        columns = solution.factors.solve(weights.reshape(len(weights), -1).T)
        return -(self.average.T @ (solution.flux * (self.difference @ columns))).T
