"""Benchmark problems that the defaults were not developed on. Tune nothing on them, or they stop showing that."""

import math
import zlib

import numpy as np
import torch
from suite import zeros

import coupledrom as cr


def wing_weight():
    """The weight of a light aircraft's wing, a smooth product of powers of ten inputs."""

    def model(x):
        area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
        cosine = sweep.deg2rad().cos()
        shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
        structure = 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49
        return (structure + area * paint)[:, None]

    low = [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025]
    return cr.Problem(model, cr.Uniform(low, [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08]))


def robot_arm():
    """The reach of an arm of four segments, whose angles and lengths all interact."""

    def model(x):
        angles, lengths = x[:, :4].cumsum(1), x[:, 4:]
        return torch.hypot((lengths * angles.cos()).sum(1, True), (lengths * angles.sin()).sum(1, True))

    return cr.Problem(model, cr.Uniform(zeros(8), [*[2 * math.pi] * 4, *[1] * 4]))


def morris():
    """Morris's screening function of 20 inputs, with strong interactions of up to four."""

    def model(x):
        bent = torch.isin(torch.arange(20), torch.tensor([2, 4, 6]))
        w, signs = 2 * torch.where(bent, 1.1 * x / (x + 0.1), x) - 1, (-1.0) ** torch.arange(1, 21).double()
        first, second = signs.clone(), signs[:, None] * signs
        first[:10], second[:6, :6] = 20, -15
        third = w[:, torch.combinations(torch.arange(5), 3)].prod(2).sum(1)
        return (w @ first + (w @ second.triu(1) * w).sum(1) - 10 * third + 5 * w[:, :4].prod(1))[:, None]

    return cr.Problem(model, cr.Uniform(zeros(20), 1.0))


def noisy_circuit():
    """The midpoint voltage of a push-pull circuit, with noise of a twentieth of its deviation, and no derivatives."""

    def solve(x):
        first, second, feedback, collector, emitter, gain = x
        load, noise = gain * (emitter + 9), np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal()
        weighted = (
            (12 * second / (first + second) + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector
        )
        return weighted / (load + feedback) + 0.057 * noise

    return cr.Problem(cr.SolverModel(solve), cr.Uniform([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]))


def genz_jump():
    """Genz's discontinuous function of six inputs. Its derivatives know nothing of the jump."""
    rates = torch.tensor([0.9, 0.7, 0.5, 0.3, 0.2, 0.1], dtype=torch.float64)
    return cr.Problem(
        lambda x: ((x @ rates).exp() * (x[:, 0] < 0.8) * (x[:, 1] < 0.7))[:, None], cr.Uniform(zeros(6), 1.0)
    )


def spill():
    """A pollutant in a channel after two spills, at four places and 25 times (Bliznyuk and others, 2008)."""
    places, times = torch.linspace(0.5, 2, 4).double()[:, None], torch.linspace(2.4, 60, 25).double()

    def model(x):
        mass, diffusivity, site, start = x.T[..., None, None]

        def plume(distance, age):
            return mass * (-(distance**2) / (4 * diffusivity * age)).exp() / (diffusivity * age).sqrt()

        return plume(places, times) + plume(places - site, (times - start).clamp(min=1e-9)) * (times > start)

    return cr.Problem(model, cr.Uniform([7, 0.02, 0.01, 30.01], [13, 0.12, 3, 30.295]))


def wave_packet():
    """The density of a quantum wave packet on a ring of 64 nodes, after it has run through a random potential."""
    angles, waves = torch.arange(64, dtype=torch.float64) * math.pi / 32, torch.fft.fftfreq(64, 1 / 64).double()

    def model(potential):
        psi, kick = (4 * angles.cos() - 4 + 4j * angles).exp(), (-0.01j * potential).exp()
        for _ in range(60):
            psi = torch.fft.ifft((-0.005j * waves**2).exp() * torch.fft.fft(kick * psi))
        return psi.real**2 + psi.imag**2

    ring = torch.stack([angles.cos(), angles.sin()], 1)
    return cr.Problem(model, cr.Gaussian(zeros(64), 9 * cr.matern(ring, length=0.5)))


def invasion():
    """A Fisher-KPP front on 60 nodes, which has spread from one end through a habitat with a random growth rate."""
    nodes = torch.linspace(0, 1, 60, dtype=torch.float64)

    def model(log_rate):
        u, rate = (-((nodes / 0.05) ** 2)).exp().expand_as(log_rate), 0.1 * log_rate.exp()
        for _ in range(120):
            u = u + 0.25 * torch.cat([u[:, :1], u, u[:, -1:]], 1).diff(2)
            u = u / (u + (1 - u) * (-rate).exp())
        return u

    return cr.Problem(model, cr.Gaussian(zeros(60), 0.5 * cr.matern(nodes, length=0.1)))
