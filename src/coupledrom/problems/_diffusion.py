"""Conditioned diffusion: the path of a particle in a double well, driven by white noise.

u' = u + dt beta u (1 - u^2) / (1 + u^2) + sqrt(dt) x_k,    u_0 = 0,    x ~ N(0, I)
"""

import math
from functools import partial

import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom.meshes import Mesh
from coupledrom.priors import Gaussian
from coupledrom.sampling import Problem

STEPS = 100
DT = 0.01


def diffusion(beta: float = 1.0) -> Problem:
    """The map from 100 noise increments to the particle's 100 positions. `beta` deepens the wells."""
    model = partial(_path, beta=float(as_tensor(beta, "beta")))
    times = Mesh(DT * torch.arange(1, STEPS + 1, dtype=torch.float64), labels="time")
    return Problem(model, Gaussian(torch.zeros(STEPS, dtype=torch.float64), 1.0), input_mesh=times, output_mesh=times)


def _path(x: Tensor, beta: float) -> Tensor:
    u = torch.zeros_like(x[..., 0])
    path = []
    for kick in (math.sqrt(DT) * x).unbind(-1):
        square = u * u
        u = u + DT * beta * u * (1 - square) / (1 + square) + kick
        path.append(u)
    return torch.stack(path, -1)
