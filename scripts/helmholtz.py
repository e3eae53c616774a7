"""The Helmholtz problem of de Hoop, Huang, Qian and Stuart (2022), on bilinear elements.

    -Laplace u - (1000 / c)^2 u = 0 on the unit square,    c = 20 + tanh a

The flux is 1 on the top edge from 0.35 to 0.65, and 0 elsewhere. The inputs are the weights of the 100 lowest
non-constant cosine modes of a. With q = (1000 / c)^2 at the elements' centres, the matrix K - M(q) is symmetric, so one
factorisation serves tangents and adjoints alike.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

import coupledrom as cr

MODES = 100


def modes_at(points):
    """The orthonormal modes times their deviations, on the grid `points` x `points`, as (MODES, len(points)^2)."""
    waves = sorted(((i, j) for i in range(16) for j in range(16)), key=lambda k: (k[0] ** 2 + k[1] ** 2, k))
    line = [np.cos(np.pi * k * points) * (2**0.5 if k else 1) for k in range(16)]
    shapes = [np.outer(line[i], line[j]) / (np.pi**2 * (i * i + j * j) + 9) for i, j in waves[1 : MODES + 1]]
    return np.reshape(shapes, (MODES, -1))


class Solver:
    def __init__(self, n):
        self.n, self.modes, h = n, modes_at((np.arange(n) + 0.5) / n), 1 / n
        first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).ravel()
        self.corners = first[:, None] + [0, 1, n + 1, n + 2]
        mass, stiffness = np.array([[2, 1], [1, 2]]) * h / 6, np.array([[1, -1], [-1, 1]]) / h
        self.mass, self.stiffness = np.kron(mass, mass), np.kron(mass, stiffness) + np.kron(stiffness, mass)
        loaded = np.abs((np.arange(n) + 0.5) * h - 0.5) < 0.15
        self.load = np.zeros((n + 1, n + 1))
        self.load[:, -1] = np.convolve(loaded, [h / 2, h / 2])

    def prepare(self, weights):
        shift = np.tanh(weights @ self.modes)
        q = (1000 / (20 + shift)) ** 2
        entries = (self.stiffness - q[:, None, None] * self.mass).ravel()
        places = np.repeat(self.corners, 4, 1).ravel(), np.tile(self.corners, 4).ravel()
        factors = splu(sp.csc_array((entries, places)), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        u = factors.solve(self.load.ravel())
        # How the load M(q) u changes with a on each element.
        slopes = (u[self.corners] @ self.mass) * (-2 * q / (20 + shift) * (1 - shift**2))[:, None]
        columns = np.arange(0, self.corners.size + 1, 4)
        return factors, u, sp.csc_array((slopes.ravel(), self.corners.ravel(), columns))

    def solve(self, state):
        return state[1].reshape(self.n + 1, self.n + 1)

    def tangent(self, state, directions):
        return state[0].solve(state[2] @ (directions @ self.modes).T).T

    def adjoint(self, state, weights):
        return (self.modes @ (state[2].T @ state[0].solve(weights.reshape(len(weights), -1).T))).T


def helmholtz(n=100):
    solver = Solver(n)
    model = cr.SolverModel(
        solver.solve, tangent=solver.tangent, adjoint=solver.adjoint, prepare=solver.prepare, blocks=True
    )
    return cr.Problem(model, cr.Gaussian(torch.zeros(MODES, dtype=torch.float64), 1.0))
