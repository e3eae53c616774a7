"""A cantilever under an even load, whose stiffness varies along it."""

import torch

import coupledrom as cr

NODES = 60
POSITIONS = (torch.arange(NODES, dtype=torch.float64) + 0.5) / NODES

log_stiffness = cr.Gaussian(torch.zeros(NODES), cr.matern(POSITIONS, length=0.2, variance=0.1))


def deflection(log_stiffness):
    """The deflection at each node, (n, 60), as the curvature integrated twice."""
    curvature = (1 - POSITIONS) ** 2 / 2 / log_stiffness.exp()
    return curvature.cumsum(1).cumsum(1) / NODES**2
