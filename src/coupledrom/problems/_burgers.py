"""Viscous Burgers' equation u_t + u u_x = D u_xx on a periodic interval, from an uncertain initial state."""

import math

import torch
from torch import Tensor

from coupledrom.meshes import Mesh
from coupledrom.models import ODEModel, ODESolver
from coupledrom.priors import Gaussian
from coupledrom.sampling import Problem

NODES = 100
VISCOSITY = 0.001
DT = 0.001
END = 0.1


def burgers() -> Problem:
    """The map from the initial state on 100 nodes to the state at T = 0.1, by first-order upwind and Euler.

    The prior is a periodic Matern 5/2 field of length 0.1 around a bump.
    """
    nodes = torch.arange(NODES, dtype=torch.float64) / NODES
    bump = torch.exp(-0.5 * ((nodes - 0.5) / 0.1) ** 2) / (0.1 * math.sqrt(2 * math.pi))
    model = ODEModel(velocity, END, solver=ODESolver("euler", step_size=DT))
    mesh = Mesh.grid(nodes, period=1.0)
    return Problem(model, Gaussian.matern_field(bump, length=0.1), input_mesh=mesh, output_mesh=mesh)


def velocity(t: Tensor, u: Tensor) -> Tensor:
    """du/dt at the nodes."""
    behind = u - u.roll(1, -1)
    ahead = behind.roll(-1, -1)
    return VISCOSITY * NODES**2 * (ahead - behind) - NODES * u * torch.where(u > 0, behind, ahead)
