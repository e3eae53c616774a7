"""Problems on periodic grids, for the benchmarks of the operator. Each takes the nodes a side."""

import math
from functools import partial

import torch

import coupledrom as cr


def wave_numbers(n):
    """Those of `rfft2` on [0, 2 pi]^2."""
    return torch.fft.fftfreq(n, 1 / n, dtype=torch.float64)[:, None], torch.arange(n // 2 + 1, dtype=torch.float64)


def smooth_field(n, length, deviation, largest=8):
    """A periodic Gaussian field with the same modes on every grid that can hold them."""
    k = torch.fft.fftfreq(n, 1 / n, dtype=torch.float64)
    squares = k[:, None].square() + k.square()
    variances = (1 + (2 * math.pi * length) ** 2 * squares / 5) ** -3.5 * (squares <= largest**2) * (squares > 0)
    return cr.Gaussian.from_spectrum(0.0, deviation**2 * variances / variances.mean())


def on_torus(model, prior):
    n = prior.shape[-1]
    mesh = cr.Mesh.grid(*[torch.arange(n) / n] * 2, period=1.0)
    return cr.Problem(model, prior, input_mesh=mesh, output_mesh=mesh)


def bistable(u, diffusivity, rate, end):
    """u_t = diffusivity Laplace u + rate u (1 - u^2) on the unit torus of any dimension, by differences and Euler."""
    n, axes = u.shape[-1], range(1, u.ndim)
    steps = math.ceil(end * max(8 * rate, 4 * len(axes) * diffusivity * n**2))
    for _ in range(steps):
        curvature = sum(u.roll(1, axis) + u.roll(-1, axis) - 2 * u for axis in axes) * n**2
        u = u + end / steps * (diffusivity * curvature + rate * u * (1 - u * u))
    return u


def fronts(n=24):
    """Allen and Cahn's equation. A smooth state splits into two phases, and the fronts between them move."""
    return on_torus(partial(bistable, diffusivity=0.003, rate=4.0, end=1.0), smooth_field(n, 0.15, 0.5))


def vorticity_after(start, forcing, viscosity, end, steps):
    """Navier and Stokes' equations on [0, 2 pi]^2: spectral, with the two-thirds rule and Lawson's Runge-Kutta."""
    n, dt = start.shape[-1], end / steps
    kx, ky = wave_numbers(n)
    squares, kept = kx**2 + ky**2, (kx.abs() <= n / 3) & (ky <= n / 3)
    inverse, half = torch.where(squares > 0, 1 / squares, 0.0), torch.exp(-viscosity * squares * dt / 2)
    derivatives = 1j * kept * torch.stack([ky * inverse, -kx * inverse, kx + 0 * ky, ky + 0 * kx])
    w, source = torch.fft.rfft2(start), torch.fft.rfft2(forcing)

    def change(w):
        u, v, wx, wy = torch.fft.irfft2(w[..., None, :, :] * derivatives, s=(n, n)).unbind(-3)
        return dt * (source - kept * torch.fft.rfft2(u * wx + v * wy))

    for _ in range(steps):
        first = change(w)
        second = change(half * (w + first / 2))
        third = change(half * w + second / 2)
        fourth = change(half * (half * w + third))
        w = half * (half * (w + first / 6) + (second + third) / 3) + fourth / 6
    return torch.fft.irfft2(w, s=(n, n))


def flow(n=24):
    """From the vorticity at the start to that after eddies have turned and stretched one another."""
    model = partial(vorticity_after, forcing=torch.zeros(n, n, dtype=torch.float64), viscosity=0.02, end=2.0)
    return on_torus(partial(model, steps=n), smooth_field(n, 0.25, 1.0))


def navier_stokes(n=64):
    """The problem of de Hoop, Huang, Qian and Stuart (2022): from the forcing to the vorticity at T = 10."""
    k = torch.fft.fftfreq(n, 1 / n, dtype=torch.float64)
    kx, ky = torch.meshgrid(k, k, indexing="ij")
    squares, upper = kx**2 + ky**2, (ky > 0) | ((ky == 0) & (kx > 0))
    order = torch.where(upper, squares, math.inf).flatten().argsort(stable=True)
    chosen = torch.zeros(n * n, dtype=torch.bool).index_fill(0, order[:50], True).reshape(n, n)
    chosen |= chosen.flip(0, 1).roll((1, 1), (0, 1))
    # A sine or a cosine has the squared norm n^2 / 2 on the grid.
    variances = chosen * ((9 + squares) ** -2 / (math.sqrt(2) * math.pi)) ** 2 * n**2 / 2
    prior = cr.Gaussian.from_spectrum(0.0, variances)
    start = prior.sample(1, seed=2022)[0]
    return on_torus(partial(vorticity_after, start, viscosity=0.025, end=10.0, steps=10), prior)
