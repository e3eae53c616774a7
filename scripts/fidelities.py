"""Pairs of a cheap and a dear model for the benchmarks."""

import math

import numpy as np
import skfem
import suite
import torch
from skfem.helpers import dot, grad

import coupledrom as cr


def pair(low, high, prior):
    return tuple(cr.Problem(cr.TorchModel(one, batched=True), prior) for one in (low, high))


def forrester():
    """Forrester, Sobester and Keane (2007)."""

    def high(x):
        return (6 * x - 2) ** 2 * (12 * x - 4).sin()

    return pair(lambda x: high(x) / 2 + 10 * (x - 0.5) - 5, high, cr.Uniform([0.0], 1.0))


def currin():
    """Currin's exponential function, and the mean of it around each point (Xiong, Qian and Wu, 2013)."""

    def high(x):
        a, b = x.T
        ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
        return (1 - (-0.5 / b.clamp(min=1e-12)).exp()) * ratio

    def low(x):
        return sum(high(x + x.new_tensor([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)) / 4

    return pair(low, high, cr.Uniform([0.0, 0.0], 1.0))


def park():
    """Park's first function, and its variant by the same three authors."""

    def high(x):
        a, b, c, d = x.T
        return ((a**2 + (b + c**2) * d).sqrt() - a) / 2 + (a + 3 * d) * (1 + c.sin()).exp()

    def low(x):
        return (1 + x[:, 0].sin() / 10) * high(x) - 2 * x[:, 0] + x[:, 1] ** 2 + x[:, 2] ** 2 + 0.5

    return pair(low, high, cr.Uniform([0.0] * 4, 1.0))


def borehole():
    """The borehole, and its variant by the same three authors."""

    def flow(x, factor, constant):
        radius, influence, upper, upper_head, lower, lower_head, length, conductivity = x.T
        log_ratio = (influence / radius).log()
        resistance = constant + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
        return factor * upper * (upper_head - lower_head) / (log_ratio * resistance)

    return pair(lambda x: flow(x, 5, 1.5), lambda x: flow(x, 2 * math.pi, 1), suite.borehole().prior)


def darcy():
    """On 8 x 8 and on 24 x 24 nodes. The dear one has no derivatives."""
    fine = cr.problems.darcy(24)
    # A model that calls another model would be charged for both.
    solver = fine.simulator._functions
    values = cr.SolverModel(lambda a: solver["solve"](solver["prepare"](a)))
    return cr.problems.darcy(8), cr.Problem(
        values, fine.prior, input_mesh=fine.input_mesh, output_mesh=fine.output_mesh
    )


def cooled_plate(refinements):
    """The temperature of an L-shaped plate with a source of heat, in a flow, on linear triangles.

    The inputs are the conductivities of its three squares, the place of the source, and the velocity.
    """
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)

    def solve(x):
        def transport(u, v, w):
            conductivity = np.exp(np.where(w.x[0] > 0, x[0], np.where(w.x[1] > 0, x[1], x[2])))
            return conductivity * dot(grad(u), grad(v)) + (x[5] * grad(u)[0] + x[6] * grad(u)[1]) * v

        source = skfem.LinearForm(lambda v, w: np.exp(-((w.x[0] - x[3]) ** 2 + (w.x[1] - x[4]) ** 2) / 0.08) * v)
        matrix = skfem.BilinearForm(transport).assemble(basis)
        return skfem.solve(*skfem.condense(matrix, source.assemble(basis), D=mesh.boundary_nodes()))

    prior = cr.Uniform([-1, -1, -1, -0.7, -0.7, -3, -3], [1, 1, 1, -0.1, -0.1, 3, 3])
    return cr.Problem(cr.SolverModel(solve), prior, output_mesh=cr.Mesh(mesh.p.T, mesh.t.T))


def plate():
    """On 65 and on 833 nodes."""
    return cooled_plate(2), cooled_plate(4)


def useless(problem):
    """A model of the same form as the dear `problem`, whose outputs have nothing to do with those."""
    x = problem.prior.draws(50, 7)
    y, stream = problem.values(x), torch.Generator().manual_seed(0)
    waves = torch.randn(problem.prior.dim, 4, generator=stream, dtype=torch.float64) / problem.prior.std[:, None]
    waves = waves / ((x - problem.prior.mean).flatten(1) @ waves).std(0)

    def model(x):
        weights = (2 * (x - problem.prior.mean).flatten(1) @ waves).cos() / 2
        return y.mean(0) + torch.tensordot(weights, y[:4] - y.mean(0), 1)

    meshes = {name: getattr(problem, name) for name in ("input_mesh", "output_mesh")}
    return cr.Problem(cr.TorchModel(model, batched=True), problem.prior, **meshes)
