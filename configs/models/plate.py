"""An L-shaped plate, heated evenly and held at zero on its edge. The input is the log-conductivity of each triangle."""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

import coupledrom as cr

plate = skfem.MeshTri.init_lshaped().refined(3)
plate = plate.refined(plate.elements_satisfying(lambda x: np.hypot(*x) < 0.4))
basis, inner = skfem.Basis(plate, skfem.ElementTriP1()), plate.interior_nodes()
conduction = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
heat = unit_load.assemble(basis)


def solve(log_k):
    k = np.exp(log_k)
    factors = splu(conduction.assemble(basis, k=k[:, None])[inner][:, inner].tocsc())
    return k, factors, response(factors, heat)


def response(factors, load):
    field = np.zeros(basis.N)
    field[inner] = factors.solve(load[inner])
    return field


def temperature(state):
    return state[2]


def adjoint(state, weights):
    """The matrix is symmetric, so its factorisation serves the adjoint too."""
    k, factors, field = state
    gradients = (basis.interpolate(one).grad for one in (field, response(factors, weights)))
    return -k * (dot(*gradients) * basis.dx).sum(1)


model = cr.SolverModel(temperature, adjoint=adjoint, prepare=solve)
points = cr.Mesh(plate.p.T, plate.t.T, labels=["x [m]", "y [m]"])
cells = cr.Mesh(plate.p.T, plate.t.T, on="cells", labels=["x [m]", "y [m]"])
