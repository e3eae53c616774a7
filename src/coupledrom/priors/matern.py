"""The Matern covariance k(t) = variance 2^(1 - nu) / Gamma(nu) a^nu K_nu(a), a = sqrt(2 nu) t / length."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_positive, as_tensor

SMOOTHEST = 30.0


def matern(
    points: ArrayLike, length: float, nu: float = 2.5, variance: float = 1.0, period: float | None = None
) -> Tensor:
    """The Matern covariance matrix, (d, d), between `points`, (d,) or (d, space dimensions).

    With a `period`, the kernel is summed over its periodic images. Unlike a wrapped distance, that
    keeps the matrix positive definite.

    >>> matern([0.0, 1.0], length=1.0, nu=0.5)[0, 1].item()  # doctest: +ELLIPSIS
    0.36787...
    """
    where = as_tensor(points, "points")
    if where.ndim not in (1, 2) or where.numel() == 0:
        raise ValueError(f"points must have shape (d,) or (d, space dimensions), not {tuple(where.shape)}.")
    coordinates = where.reshape(len(where), -1).cpu().numpy()
    correlation = _correlation(coordinates[:, None] - coordinates, length, nu, period)
    return torch.from_numpy(as_positive(variance, "variance") * correlation).to(where.device)


def matern_spectrum(shape: tuple[int, ...], length: float, nu: float, variance: float) -> Tensor:
    """The eigenvalues, in FFT order, of the periodic Matern covariance on a grid over the unit cube."""
    grid = np.stack(np.meshgrid(*(np.arange(size) / size for size in shape), indexing="ij"), -1)
    spectrum = np.fft.fftn(_correlation(grid, length, nu, 1.0)).real
    # Below the rounding error of the transform, the values are noise of either sign.
    spectrum[spectrum < 1e-14 * spectrum.max()] = 0
    return torch.from_numpy(as_positive(variance, "variance") * spectrum)


def as_smoothness(nu: float) -> float:
    """The argument `nu`."""
    if (nu := as_positive(nu, "nu")) > SMOOTHEST:
        raise ValueError(f"nu must be at most {SMOOTHEST:g}, where the kernel is already nearly Gaussian.")
    return nu


def _correlation(lags: np.ndarray, length: float, nu: float, period: float | None) -> np.ndarray:
    length, nu = as_positive(length, "length"), as_smoothness(nu)
    rate = math.sqrt(2 * nu) / length
    if period is None:
        return kernel(rate * np.linalg.norm(lags, axis=-1), nu)
    period = as_positive(period, "period")
    if length > 2 * period:
        raise ValueError(f"length is {length:g}, over twice the period {period:g}. Are both in one unit?")
    lags = lags - period * np.round(lags / period)
    images = math.floor((36 + 2 * nu) / (rate * period) + 0.5)
    total, at_zero = np.zeros(lags.shape[:-1]), 0.0
    for image in itertools.product(range(-images, images + 1), repeat=lags.shape[-1]):
        shift = period * np.array(image, dtype=float)
        total += kernel(rate * np.linalg.norm(lags + shift, axis=-1), nu)
        at_zero += float(kernel(rate * np.linalg.norm(shift[None], axis=1), nu)[0])
    return total / at_zero


def kernel(scaled: np.ndarray, nu: float) -> np.ndarray:
    """The correlation at the distances a, which are `scaled` by sqrt(2 nu) / length."""
    from scipy.special import kv

    polynomials = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
    if nu in polynomials:
        return np.polyval(polynomials[nu], scaled) * np.exp(-scaled)
    safe = np.maximum(scaled, 1e-8)
    return np.where(scaled > 0, 2 ** (1 - nu) / math.gamma(nu) * safe**nu * kv(nu, safe), 1.0)
