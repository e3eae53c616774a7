"""Lotka-Volterra populations, with uncertain rates and an uncertain start."""

import torch

import coupledrom as cr


def rates(t, u, x):
    birth, predation, death, conversion = x[:, :4].unbind(1)
    prey, predators = u.unbind(1)
    return torch.stack([prey * (birth - predation * predators), predators * (conversion * prey - death)], 1)


def start(x):
    return x[:, 4:]


populations = cr.ODEModel(
    rates,
    times=torch.arange(1, 21) / 2,
    uncertain="parameters",
    initial=start,
    solver=cr.ODESolver("dopri5", rtol=1e-6, atol=1e-8),
)
