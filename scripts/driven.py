"""Driven systems for the benchmarks. Each takes a factor on its horizon, and its steps stay as they are."""

import numpy as np
import torch

import coupledrom as cr


def steps(count, size):
    return size * torch.arange(count, dtype=torch.float64)


def drive(times, length, std):
    """A stationary process with one derivative."""
    distances = 3**0.5 * (times[:, None] - times).abs() / length
    return cr.Gaussian(0 * times, std**2 * (1 + distances) * (-distances).exp())


def at(knots, values, times):
    """The piecewise linear `values`, (n, knots), at `times`."""
    return values @ torch.tensor(np.array([np.interp(times, knots, one) for one in np.eye(len(knots))]))


def problem(model, prior, knots, times):
    return cr.Problem(model, prior, input_mesh=cr.Mesh(knots), output_mesh=cr.Mesh(times))


def diffusion(horizon=1):
    """The paper's, at beta 10."""
    own, times = cr.problems.diffusion(10), steps(100 * horizon, 0.01) + 0.01

    def model(x):
        path = [0 * x[:, 0]]
        for kick in 0.1 * x.T:
            u = path[-1]
            path.append(u + 0.1 * u * (1 - u * u) / (1 + u * u) + kick)
        return torch.stack(path[1:], 1)

    return own if horizon == 1 else problem(model, cr.Gaussian(0 * times, 1.0), times, times)


def duffing(horizon=1):
    """The displacement of a hardening oscillator under a random force."""
    times, fine = steps(100 * horizon + 1, 0.2), steps(400 * horizon, 0.05) + 0.025

    def model(x):
        u = v = 0 * x[:, 0]
        path = [u]
        for force in at(times, x, fine).T:
            middle = u + 0.025 * v
            v = (v * (1 - 0.0075) + 0.05 * (force - middle - 0.5 * middle**3)) / (1 + 0.0075)
            path.append(u := middle + 0.025 * v)
        return torch.stack(path[::4], 1)

    return problem(model, drive(times, 0.8, 0.6), times, times)


def hysteretic(horizon=1):
    """A Bouc-Wen oscillator under a ground motion, with an uncertain stiffness, damping and yield."""
    times, fine = steps(100 * horizon + 1, 0.2), steps(400 * horizon, 0.05) + 0.025

    def solve(ground, constants):
        (stiffness, damping, yields), path = (0.2 * constants).exp().T, [0 * ground[:, 0]]
        u = v = z = path[0]
        for force in at(times, ground, fine).T:
            v = v + 0.05 * (force - 0.2 * damping * v - 2 * stiffness * (0.3 * u + 0.7 * z))
            z = z + 0.05 * (v - (v.abs() * z + v * z.abs()) / yields)
            path.append(u := u + 0.05 * v)
        return torch.stack(path[::4], 1)

    ground, constants = drive(times, 0.6, 0.8), cr.Gaussian(torch.zeros(3, dtype=torch.float64), 1.0)
    if not hasattr(cr, "Joint"):
        # Release 0.2.0 takes one array.
        root = torch.block_diag(*(one.pull(None, torch.eye(one.dim).double()) for one in (ground, constants)))
        prior = cr.Gaussian(0 * root[0], root @ root.T)
        return cr.Problem(lambda x: solve(x[:, :-3], x[:, -3:]), prior, output_mesh=cr.Mesh(times))
    prior, mesh = cr.Joint({"ground": ground, "constants": constants}), cr.Mesh(times)
    return cr.Problem(lambda x: solve(**x), prior, input_mesh={"ground": mesh}, output_mesh=mesh)


def enzyme(horizon=1):
    """Substrate and complex in a stirred tank, whose binding is a thousand times as fast as its outflow.

    The logarithm of the feed is given at coarse knots, and the output at uneven steps.
    """
    knots, fine = steps(25 * horizon + 1, 0.4), steps(500 * horizon, 0.02) + 0.02
    ends = np.random.default_rng(0).integers(2, 11, 500).cumsum()
    ends = torch.from_numpy(ends[ends < len(fine)])

    def model(x):
        total, path = 0 * x[:, 0], []
        bound = total
        for feed in at(knots, x, fine).exp().T:
            # The binding takes a backward Euler step, which solves a quadratic.
            total = total + 0.02 * (feed - 0.5 * (total - bound) - 1.5 * bound)
            linear, constant = 1 + 10 * (total + 1 + 0.1), bound + 10 * total
            bound = 2 * constant / (linear + (linear**2 - 40 * constant).sqrt())
            path.append(torch.stack([total - bound, 3 * bound], 1))
        return torch.stack(path, 1)[:, ends]

    return problem(model, drive(knots, 1.0, 0.7), knots, fine[ends])


def heated_rod(horizon=1):
    """The temperature in 32 cells of a rod that conducts better when hot, under a heat flux at one end."""
    times, fine = steps(60 * horizon + 1, 0.05), steps(600 * horizon, 0.005) + 0.0025

    def model(x):
        u, path = x.new_zeros(len(x), 32), []
        for flux in at(times, x, fine).T:
            inner = -0.04 * (1 + 0.9 * (u[:, 1:] + u[:, :-1]).tanh()) * u.diff(dim=1) * 32
            fluxes = torch.cat([flux[:, None], inner, 0 * flux[:, None]], 1)
            path.append(u := u - 0.005 * (32 * fluxes.diff(dim=1) + u + u**3))
        return torch.stack(path[9::10], 1)

    return problem(model, drive(times, 0.3, 0.3), times, times[1:])


PROBLEMS = {one.__name__.replace("_", " "): one for one in (diffusion, duffing, hysteretic, enzyme, heated_rod)}
