"""Steady transport from a source in a square, with clean air on its left edge."""

import numpy as np
import skfem
from skfem.helpers import grad
from skfem.models.poisson import laplace, mass

import coupledrom as cr

basis = skfem.Basis(skfem.MeshTri.init_symmetric().refined(5), skfem.ElementTriP1())
points, masses, stiffness = basis.mesh.p.T, mass.assemble(basis), laplace.assemble(basis)
winds = [skfem.BilinearForm(lambda u, v, w, k=k: grad(u)[k] * v).assemble(basis) for k in (0, 1)]


def concentration(x):
    width, wind, diffusivity = x[2:]
    source = np.exp(-np.square(points - x[:2]).sum(1) / (2 * width**2)) / width
    matrix = diffusivity * stiffness + np.cos(wind) * winds[0] + np.sin(wind) * winds[1]
    return skfem.solve(*skfem.condense(matrix, masses @ source, D=np.flatnonzero(points[:, 0] == 0)))


model = cr.SolverModel(concentration)
mesh = cr.Mesh(points, basis.mesh.t.T, labels=["east [km]", "north [km]"])
