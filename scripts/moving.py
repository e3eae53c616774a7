"""Problems with moving features for the benchmarks, and two smooth ones. They have no derivatives."""

import runpy
from pathlib import Path

import numpy as np
import skfem
import torch
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, mass

import coupledrom as cr


def triangles(points):
    return skfem.Basis(skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy()), skfem.ElementTriP1())


def disc(count):
    """Points on a sunflower's spiral, within a ring of others."""
    places, ring = np.arange(count) + 0.5, np.linspace(0, 2 * np.pi, round(3.5 * count**0.5), endpoint=False)
    radii = np.append((places / count) ** 0.5 * (1 - 0.8 / count**0.5), 1 + 0 * ring)
    angles = np.append(2.399963 * places, ring)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def plume():
    """That of configs/plume.yaml."""
    own = runpy.run_path(Path(__file__).parents[1] / "configs/models/plume.py")
    prior = cr.Uniform([0.15, 0.25, 0.025, -0.6, 0.004], [0.45, 0.75, 0.05, 0.6, 0.012])
    return cr.Problem(own["model"], prior, output_mesh=own["mesh"])


def ignition():
    """The temperature of a cooled reactor at 300 times, with its rate, activation energy and loss of heat."""
    times = np.linspace(0, 1, 300)

    def solve(x):
        def rhs(t, u):
            rate = x[0] * u[1] * np.exp(x[1] * u[0] / (1 + 0.5 * u[0]))
            return [rate - x[2] * u[0], -rate]

        return solve_ivp(rhs, (0, 1), [0.0, 1.0], "LSODA", times, rtol=1e-8, atol=1e-10).y[0]

    prior = cr.Uniform([0.2, 9.0, 0.2], [0.6, 12.0, 0.7])
    return cr.Problem(cr.SolverModel(solve), prior, output_mesh=cr.Mesh(times))


def around_a_hole(x):
    """The points and the temperature of a plate with a hot elliptic hole, on a mesh that is made for it."""
    ring = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    axes, lattice = x[2] * np.array([x[3], 1 / x[3]]), np.mgrid[0:1:28j, 0:1:28j].reshape(2, -1).T
    rings = [x[:2] + (axes + 0.012 * k) * np.column_stack([np.cos(ring), np.sin(ring)]) for k in range(4)]
    points = np.vstack([*rings, lattice[np.square((lattice - x[:2]) / (axes + 0.055)).sum(1) > 1]])
    cells = Delaunay(points).simplices
    mesh = skfem.MeshTri(points.T.copy(), cells[(cells >= 48).any(1)].T.copy())
    form = skfem.BilinearForm(lambda u, v, w: x[4] ** 2 * dot(grad(u), grad(v)) + u * v)
    matrix, hot = form.assemble(skfem.Basis(mesh, skfem.ElementTriP1())), 1.0 * (np.arange(len(points)) < 48)
    return points, skfem.solve(*skfem.condense(matrix, x=hot, D=np.arange(48)))


def hole():
    """The inputs are its middle, its size, its aspect and the length over which the heat is lost."""
    prior = cr.Uniform([0.3, 0.3, 0.08, 0.75, 0.04], [0.7, 0.7, 0.16, 1.33, 0.08])
    return cr.Problem(cr.SolverModel(lambda x: cr.Field(*around_a_hole(x))), prior)


def phases():
    """Allen-Cahn on a disc of triangles. The fronts form where a random initial field changes its sign."""
    basis = triangles(points := disc(1000))
    lumped = np.asarray(mass.assemble(basis).sum(1)).ravel()
    matrix = laplace.assemble(basis) * 0.1 * 0.002
    matrix.setdiag(matrix.diagonal() + lumped)
    factors = splu(matrix.tocsc())

    def solve(u):
        for _ in range(30):
            u = factors.solve(lumped * u / np.sqrt(u**2 + (1 - u**2) * np.exp(-0.2)))
        return u

    distances = 5**0.5 * torch.cdist(*[torch.tensor(points)] * 2) / 0.3
    prior = cr.Gaussian(0 * distances[0], 0.25 * (1 + distances + distances**2 / 3) * (-distances).exp())
    mesh = cr.Mesh(points, basis.mesh.t.T)
    return cr.Problem(cr.SolverModel(solve), prior, input_mesh=mesh, output_mesh=mesh)


def pendulum():
    """Its angle at 100 times, with its first angle, its length and its damping."""
    times = np.linspace(0, 6, 100)

    def solve(x):
        def rhs(t, u):
            return [u[1], -np.sin(u[0]) / x[1] - x[2] * u[1]]

        return solve_ivp(rhs, (0, 6), [x[0], 0.0], "DOP853", times, rtol=1e-9, atol=1e-11).y[0]

    return cr.Problem(cr.SolverModel(solve), cr.Uniform([0.5, 0.5, 0.1], [2.0, 1.0, 0.5]), output_mesh=cr.Mesh(times))


def membrane():
    """The sag of a loaded disc, whose tension has a quadratic logarithm with six uncertain coefficients."""
    basis = triangles(points := disc(500))
    load = np.asarray(mass.assemble(basis).sum(1)).ravel()

    def solve(x):
        def form(u, v, w):
            return np.exp(np.tensordot(x, [w.x[0] ** 0, *w.x, *w.x**2, w.x.prod(0)], 1)) * dot(grad(u), grad(v))

        return skfem.solve(*skfem.condense(skfem.BilinearForm(form).assemble(basis), load, D=basis.get_dofs()))

    prior = cr.Uniform([-0.5] * 6, [0.5] * 6)
    return cr.Problem(cr.SolverModel(solve), prior, output_mesh=cr.Mesh(points, basis.mesh.t.T))


PROBLEMS = {one.__name__: one for one in (plume, ignition, hole, phases)}
