"""A cantilever in plane stress under a load at its tip, with uneven stiffness and some ribs. Units are SI."""

import numpy as np
import skfem
from skfem.helpers import ddot, sym_grad, trace

import coupledrom as cr

# Young's modulus and Poisson's ratio.
MATERIALS = {"steel": (210e9, 0.30), "aluminium": (70e9, 0.33), "titanium": (114e9, 0.34), "iron": (100e9, 0.21)}
LENGTH, HEIGHT, THICKNESS, RIB_WIDTH, RIB_FACTOR = 1.0, 0.25, 0.01, 0.04, 3.0

grid = skfem.MeshQuad.init_tensor(np.linspace(0, LENGTH, 33), np.linspace(0, HEIGHT, 9))
basis = skfem.Basis(grid, skfem.ElementVector(skfem.ElementQuad1()))
along = grid.p[0, grid.t].mean(0)
wall, tip = basis.get_dofs(lambda x: x[0] == 0), basis.nodal_dofs[:, np.isclose(grid.p[0], LENGTH)]


@skfem.BilinearForm
def elasticity(u, v, w):
    return w.shear * (2 * ddot(sym_grad(u), sym_grad(v)) + w.ratio * trace(sym_grad(u)) * trace(sym_grad(v)))


def solve(x):
    """x has the log-stiffness of each cell, the load and its angle, the number of ribs, and the material."""
    modulus, poisson = MATERIALS[x["material"]]
    ribs = np.linspace(0, LENGTH, x["ribs"] + 2)[1:-1]
    thickness = THICKNESS * np.where((abs(along[:, None] - ribs) < RIB_WIDTH).any(1), RIB_FACTOR, 1.0)
    shear, ratio = modulus * np.exp(x["stiffness"]) / (2 + 2 * poisson), 2 * poisson / (1 - poisson)
    force = np.zeros(basis.N)
    force[tip] = x["load"] * np.array([[np.sin(x["angle"])], [-np.cos(x["angle"])]]) / tip.shape[1]
    matrix = elasticity.assemble(basis, shear=(shear * thickness)[:, None], ratio=ratio)
    u = skfem.solve(*skfem.condense(matrix, force, D=wall))
    strain = sym_grad(basis.interpolate(u)).mean(-1)
    (xx, xy), (_, yy) = shear * (2 * strain + ratio * trace(strain) * np.eye(2)[..., None])
    stress = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
    return {"deflection": u[basis.nodal_dofs[1]], "stress": stress, "energy": force @ u / 2}


model = cr.SolverModel(solve)
points = cr.Mesh(grid.p.T, {"quad": grid.t.T}, labels=["x [m]", "y [m]"])
cells = cr.Mesh(grid.p.T, {"quad": grid.t.T}, on="cells", labels=["x [m]", "y [m]"])
