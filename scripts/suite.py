"""Small problems for the benchmarks: few inputs or many, one output or a field, tame or heavy-tailed."""

import math
import zlib

import numpy as np
import torch
from scipy import stats

import coupledrom as cr


def zeros(n):
    return torch.zeros(n, dtype=torch.float64)


def three_sines():
    """Products of sines and inputs, on which polynomial growth goes far wrong."""

    def model(x):
        return (torch.sin(2 * x[:, 0]) * x[:, 1] + torch.cos(2 * x[:, 2]) * x[:, 0])[:, None]

    return cr.Problem(model, cr.Gaussian(zeros(3), 1.0))


def kinetics(gaussianize=False):
    """A <-> B -> C -> D beside 2 B -> D and A -> D, with log-normal rates over four decades, at ten times."""
    times = torch.logspace(-3, 1, 40, dtype=torch.float64)

    def model(k):
        k1, k2, k3, k4, k5, k6 = k.T
        a, b, c, d = torch.ones_like(k1), *[torch.zeros_like(k1)] * 3
        states = []
        for h in times.diff(prepend=zeros(1)):
            # Backward Euler. With a eliminated, b solves a quadratic.
            decay = 1 + h * (k1 + k6)
            linear, constant = 1 + h * (k2 + k3) - h * h * k1 * k2 / decay, b + h * k1 * a / decay
            b = 2 * constant / (linear + (linear**2 + 8 * h * k5 * constant).sqrt())
            a, c = (a + h * k2 * b) / decay, (c + h * k3 * b) / (1 + h * k4)
            d = d + h * (k4 * c + 2 * k5 * b**2 + k6 * a)
            states.append(torch.stack([a, b, c, d], 1))
        return torch.stack(states[3::4], 1)

    rates = [stats.lognorm(1.0, scale=median) for median in (5.0, 50.0, 10.0, 0.5, 300.0, 0.05)]
    return cr.Problem(model, cr.Independent(rates, gaussianize))


def frequency_response():
    """The log amplitude at the tip of a damped chain of eight masses and springs, at 48 frequencies."""
    frequencies = torch.linspace(0.05, 2.0, 48, dtype=torch.float64)

    def model(x):
        masses, springs = (0.08 * x[..., None]).exp().chunk(2, 1)
        # The receptance of the chain so far, from the wall outwards, as real and imaginary parts.
        real = imaginary = torch.zeros_like(masses[:, 0] * frequencies)
        for mass, spring in zip(masses.unbind(1), springs.unbind(1), strict=True):
            real = real + 1 / spring
            size = real**2 + imaginary**2
            real, imaginary = real / size - mass * frequencies**2, -imaginary / size + 0.08 * frequencies
            size = real**2 + imaginary**2
            real, imaginary = real / size, -imaginary / size
        return (real**2 + imaginary**2).log() / 2

    return cr.Problem(model, cr.Gaussian(zeros(16), 1.0))


def food_chain():
    """Three species under Lotka-Volterra dynamics, with 12 uncertain rates and 3 uncertain starts, at 20 times."""
    growth = torch.tensor([1.0, -0.4, -0.3], dtype=torch.float64)
    interaction = torch.tensor([[-0.2, -0.9, -0.05], [0.7, -0.05, -0.6], [0.05, 0.4, -0.05]], dtype=torch.float64)

    def model(x):
        factors = (0.1 * x).exp()
        u, rates, matrix = factors[:, :3], growth * factors[:, 3:6], interaction * factors[:, 6:].reshape(-1, 3, 3)
        states, h = [], 0.25
        for _ in range(40):
            middle = u + h / 2 * u * (rates + (matrix * u[:, None]).sum(2))
            u = u + h * middle * (rates + (matrix * middle[:, None]).sum(2))
            states.append(u)
        return torch.stack(states[1::2], 1)

    return cr.Problem(model, cr.Gaussian(zeros(15), 1.0))


def borehole():
    """The flow of water through a borehole, on the usual box of eight inputs."""

    def model(x):
        radius, influence, upper, upper_head, lower, lower_head, length, conductivity = x.T
        log_ratio = (influence / radius).log()
        resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
        return (2 * math.pi * upper * (upper_head - lower_head) / (log_ratio * resistance))[:, None]

    low, high = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    return cr.Problem(model, cr.Uniform(low, high))


def piston():
    """The cycle time of a piston, on the usual box of seven inputs (Kenett and Zacks, 1998)."""

    def model(x):
        mass, area, volume, spring, pressure, ambient, gas = x.T
        force, heat = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
        room = area / (2 * spring) * ((force**2 + 4 * spring * heat).sqrt() - force)
        return 2 * math.pi * (mass / (spring + area**2 * heat / room**2)).sqrt()[:, None]

    low, high = [30, 0.005, 0.002, 1000, 90000, 290, 340], [60, 0.02, 0.01, 5000, 110000, 296, 360]
    return cr.Problem(model, cr.Uniform(low, high))


def g_function():
    """Sobol's g-function of twelve inputs, which has a kink along each."""
    weights = torch.tensor([0, 1, 2, 4, 8, 16, *[99] * 6], dtype=torch.float64)
    return cr.Problem(
        lambda x: (((4 * x - 2).abs() + weights) / (1 + weights)).prod(1, True), cr.Uniform(zeros(12), 1.0)
    )


def noisy_friedman():
    """Friedman's function of five among 30 inputs, with noise of a fifth of its deviation, and no derivatives."""

    def solve(x):
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal()
        return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4] + noise

    return cr.Problem(cr.SolverModel(solve), cr.Uniform(zeros(30), 1.0))


def rough_and_noisy(d, noise):
    """Kinks along all of d inputs of falling weight, a jump and a kink across them, and noise. No derivatives."""
    stream = np.random.default_rng(d)
    weights, phases = stream.permutation(1 / np.arange(1, d + 1)), stream.uniform(0, 6, d)
    ridges = stream.standard_normal((d, 3)) * weights[:, None]

    def solve(x):
        u, draw = x @ ridges, np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal()
        return weights @ np.abs(np.sin(1.2 * x + phases)) + np.exp(0.6 * u[0]) * (u[1] > 0) + abs(u[2]) + noise * draw

    return cr.Problem(cr.SolverModel(solve), cr.Uniform(zeros(d) - 1, 1.0))


def forced_oscillator():
    """A Duffing oscillator under a random force of 60 Fourier terms, at its last five of 120 steps."""
    h, waves = 0.1, torch.arange(1, 31, dtype=torch.float64) / 10
    phases = (h * torch.arange(120))[:, None] * waves
    forcing = 0.08 * torch.cat([phases.cos(), phases.sin()], 1)

    def model(x):
        u = v = torch.zeros_like(x[:, 0])
        path = []
        for force in (x @ forcing.T).unbind(1):
            v = v + h * (force - 0.3 * v - u - 0.3 * u**3)
            u = u + h * v
            path.append(u)
        return torch.stack(path[-25::6], 1)

    return cr.Problem(model, cr.Gaussian(zeros(60), 1.0))


def elliptic_line():
    """-(exp(a) u')' = 1 on 64 cells, with u = 0 at both ends, and a Matern field a."""
    centres = (torch.arange(64, dtype=torch.float64) + 0.5) / 64

    def model(a):
        resistance = (-a).exp() / 64
        flux = (resistance * centres).sum(1, True) / resistance.sum(1, True) - centres
        return (resistance * flux).cumsum(1) - resistance * flux / 2

    return cr.Problem(model, cr.Gaussian(zeros(64), 0.5 * cr.matern(centres, length=0.2)))


def lorenz_96():
    """The chaotic ring of 40 variables, half a unit of time after an uncertain start."""

    def rate(u):
        return (u.roll(-1, 1) - u.roll(2, 1)) * u.roll(1, 1) - u + 8

    def model(u):
        for _ in range(25):
            u = u + 0.02 * rate(u + 0.01 * rate(u))
        return u

    return cr.Problem(model, cr.Gaussian(zeros(40) + 2, 1.0))


def allen_cahn():
    """Phases that separate on 100 nodes between insulated ends, from a Matern field."""
    nodes = torch.linspace(0, 1, 100, dtype=torch.float64)

    def model(u):
        for _ in range(60):
            padded = torch.cat([u[:, :1], u, u[:, -1:]], 1)
            u = u + 0.05 * (4 * padded.diff(2) + u - u**3)
        return u

    return cr.Problem(model, cr.Gaussian(zeros(100), 0.1 * cr.matern(nodes, length=0.1)))


def korteweg_de_vries():
    """Waves that steepen and disperse on a ring of 64 nodes, from a smooth random start."""
    angles, waves = torch.arange(64, dtype=torch.float64) * math.pi / 32, torch.arange(33, dtype=torch.float64)
    half_turn, slope = (0.005 * 0.02j * waves**3).exp(), -0.5j * waves * (waves < 22)

    def rate(modes):
        return slope * torch.fft.rfft(torch.fft.irfft(modes) ** 2)

    def model(u):
        modes = torch.fft.rfft(u)
        for _ in range(100):
            modes = half_turn * (half_turn * modes + 0.01 * rate(half_turn * (modes + 0.005 * rate(modes))))
        return torch.fft.irfft(modes)

    ring = torch.stack([angles.cos(), angles.sin()], 1)
    return cr.Problem(model, cr.Gaussian(zeros(64), 0.5 * cr.matern(ring, length=1.0)))


def string():
    """A pulse on a string of 80 nodes, after it has crossed a random medium and met the ends."""
    nodes = torch.linspace(0, 1, 80, dtype=torch.float64)

    def model(log_speed):
        u = (-(((nodes - 0.3) / 0.08) ** 2)).exp().expand_as(log_speed)
        v, stiffness = torch.zeros_like(u), (0.3 * log_speed.exp()) ** 2
        for _ in range(150):
            v = v + stiffness * torch.nn.functional.pad(u, (1, 1)).diff(2)
            u = u + v
        return u

    return cr.Problem(model, cr.Gaussian(zeros(80), 0.04 * cr.matern(nodes, length=0.15)))


def transport():
    """A tracer on a ring of 48 nodes, which a random steady wind has carried about half way round."""
    angles = torch.arange(48, dtype=torch.float64) * math.pi / 24

    def model(log_wind):
        u, courant = (2 * angles.cos() - 2).exp().expand_as(log_wind), 0.2 * log_wind.exp()
        for _ in range(120):
            u = u - courant * u + (courant * u).roll(1, 1)
        return u

    ring = torch.stack([angles.cos(), angles.sin()], 1)
    return cr.Problem(model, cr.Gaussian(zeros(48), 0.1 * cr.matern(ring, length=0.5)))


# Each problem, with the ranks r and s for it.
PROBLEMS = {
    "three sines": (three_sines, 3, 1),
    "kinetics": (kinetics, 6, 12),
    "diffusion, beta 10": (lambda: cr.problems.diffusion(10), 20, 20),
    "frequency response": (frequency_response, 16, 24),
    "food chain": (food_chain, 15, 16),
    "borehole": (borehole, 8, 1),
    "Darcy, 16 x 16": (lambda: cr.problems.darcy(16), 32, 32),
    "Burgers": (cr.problems.burgers, 20, 20),
}
