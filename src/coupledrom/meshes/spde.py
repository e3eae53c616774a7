"""A Matern field on a mesh, as the solution of a stochastic PDE (Lindgren, Rue and Lindstrom, 2011):

    (1 - Laplace / kappa^2)^beta u = white noise,    kappa = sqrt(2 nu) / length,    beta = nu / 2 + dimension / 4

With the lumped mass M, the operator is a sparse symmetric A, and the root of the covariance a multiple of
M^-1/2 A^-beta. The fractional part of that power is a short product of terms (A + zero) / (A + pole), after Oustaloup
and others (2000), so the root and its inverse each take a few sparse solves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.stats import t as student
from torch import Tensor

from coupledrom.meshes.cells import Simplices
from coupledrom.meshes.elements import boundary_areas, stiffness_matrix
from coupledrom.meshes.random_field import MaternField
from coupledrom.priors.factors import Factor
from coupledrom.priors.sparse import estimated_diagonal, extremes_by_products, on_columns

# The poles start here, and grow by this factor. The power is then right to about 1% on the eigenvalues of A.
FIRST_POLE, POLE_RATIO = 0.01, 20.0


def root(simplices: Simplices, field: MaternField, device: torch.device) -> Factor:
    """That of the covariance of `field`, whose nodes are those of `simplices`."""
    size, length, nu, t = len(field.positions), field.length, field.nu, simplices.dimension
    mass = np.bincount(simplices.nodes.ravel(), simplices.volumes.repeat(t + 1) / (t + 1), size)
    if not mass.all():
        raise ValueError(f"Node {mass.argmin()} is in no cell or repeats another, which method='spde' cannot take.")
    kappa = math.sqrt(2 * nu) / length
    edge = sp.diags_array(_robin_coefficient(nu) * kappa * boundary_areas(simplices, size))
    scaling = sp.diags_array(mass**-0.5 / kappa)
    operator = sp.csc_array(sp.eye_array(size) + scaling @ (stiffness_matrix(simplices, size) + edge) @ scaling)
    free_variance = math.gamma(nu) / math.gamma(nu + t / 2) * (kappa**2 / (4 * math.pi)) ** (t / 2)
    return PowerFactor(np.sqrt(field.variance / free_variance / mass), operator, nu / 2 + t / 4, device)


class PowerFactor(Factor):
    """L = diag(scale) A^-power, for a sparse symmetric `operator` A with no eigenvalue below 1."""

    def __init__(self, scale: np.ndarray, operator: sp.csc_array, power: float, device: torch.device) -> None:
        whole = math.floor(power + 1e-9)
        fraction, largest = power - whole, float(abs(operator).sum(1).max())
        terms = math.ceil(math.log(10 * largest / FIRST_POLE, POLE_RATIO)) * (fraction > 1e-6)
        poles, zeros = (FIRST_POLE * POLE_RATIO ** (np.arange(terms) + (1 + sign * fraction) / 2) for sign in (-1, 1))
        # The product is scaled to be exact at the eigenvalue 2, near which most of the variance lies.
        self._scale = (scale * 2**-fraction / np.prod((2 + zeros) / (2 + poles)))[:, None]
        self._operator, self._device, self.rank = operator, device, len(scale)
        self._poles, self._zeros = [*poles, *[0.0] * whole], [*zeros, *[None] * whole]
        self._factorisations: dict[float, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU cannot be copied or sent to a worker.
        return vars(self) | {"_factorisations": {}}

    def apply(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: self._scale * self._ratio(columns, self._zeros, self._poles), z)

    def apply_transpose(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._ratio(self._scale * columns, self._zeros, self._poles), x)

    def solve(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: self._ratio(columns / self._scale, self._poles, self._zeros), x)

    def solve_transpose(self, z: Tensor) -> Tensor:
        return on_columns(lambda columns: self._ratio(columns, self._poles, self._zeros) / self._scale, z)

    def diagonal(self) -> Tensor:
        return estimated_diagonal(self).to(self._device)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        return extremes_by_products(self)

    def _ratio(self, columns: np.ndarray, above: Sequence[float | None], below: Sequence[float | None]) -> np.ndarray:
        """`columns` times (A + a) / (A + b) for each pair of shifts. None stands for a factor of 1."""
        for upper, lower in zip(above, below, strict=True):
            columns = columns if upper is None else self._operator @ columns + upper * columns
            columns = columns if lower is None else self._factorised(lower).solve(columns)
        return columns

    def _factorised(self, shift: float) -> Any:
        if shift not in self._factorisations:
            shifted = sp.csc_array(self._operator + shift * sp.eye_array(self.rank))
            self._factorisations[shift] = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return self._factorisations[shift]


def _robin_coefficient(nu: float) -> float:
    """The g in du/dn + g kappa u = 0 under which a straight edge has the variance of the interior.

    An edge without flux would double it. Under this one, a wave that meets the edge with the normal wave number
    kappa w has its variance there multiplied by 2 w^2 / (w^2 + g^2), and w follows a scaled Student distribution.
    """
    squares = student.ppf((np.arange(2000) + 0.5) / 2000, 2 * nu) ** 2 / (2 * nu)
    return float(brentq(lambda g: np.mean(2 * squares / (squares + g**2)) - 1, 1e-6, 1e6))
