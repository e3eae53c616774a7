"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021)."""

import math

import torch
from torch import Tensor

from coupledrom._blocks import block_size

WORST_RHAT = 1.05
FEWEST_EFFECTIVE = 100
# A chain whose energy starts this many deviations above that of the later draws is still on its way.
FAR_OUT = 10.0
# Energies mix more slowly than inputs, so only a larger R-hat among them tells of a fault.
WORST_ENERGY_RHAT = 1.2


def diagnose(chains: Tensor) -> tuple[Tensor, Tensor]:
    """The effective sample size and R-hat, each (d,), of `chains`, (chains, draws, d)."""
    half = chains.shape[1] // 2
    sizes, rhats = [], []
    for part in chains.split(block_size(chains[..., 0].numel()), 2):
        halves = torch.cat([part[:, :half], part[:, -half:]])
        bulk = _normal_scores(halves)
        tails = _normal_scores((halves - halves.flatten(0, 1).quantile(0.5, 0)).abs())
        fixed = (halves == halves[:1, :1]).all(0).all(0)
        sizes.append(_effective_size(bulk).masked_fill(fixed, halves[..., 0].numel()))
        rhats.append(torch.fmax(_rhat(bulk), _rhat(tails)).masked_fill(fixed, 1.0))
    return torch.cat(sizes), torch.cat(rhats)


def has_mixed(ess: Tensor, rhat: Tensor, n: int, energy_rhat: float) -> bool:
    """Whether n draws with these diagnostics can be trusted."""
    return energy_rhat <= WORST_ENERGY_RHAT and bool(
        rhat.max() <= WORST_RHAT and ess.min() >= min(FEWEST_EFFECTIVE, n / 4)
    )


def unsettled_draws(energies: Tensor) -> int:
    """How many draws, up to half, go by before each chain has come down to the usual `energies`, (chains, draws)."""
    half = energies.shape[1] // 2
    early, late = energies[:, :half], energies[:, half:]
    usual, spread = late.mean(), late.std().clamp(min=1)
    far = early[early[:, 0] > usual + FAR_OUT * spread]
    return int((far > usual + spread).cumprod(1).sum(1).max()) if len(far) else 0


def _normal_scores(chains: Tensor) -> Tensor:
    values = chains.flatten(0, 1).T.contiguous()
    ordered = values.sort(1).values
    # A rejected move repeats a value, and ties share their mean rank.
    ranks = (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True) + 1).double() / 2
    return torch.special.ndtri((ranks - 3 / 8) / (values.shape[1] + 1 / 4)).T.reshape(chains.shape)


def _pooled_variance(chains: Tensor) -> Tensor:
    return chains.var(1, correction=0).mean(0) + chains.mean(1).var(0)


def _rhat(chains: Tensor) -> Tensor:
    return (_pooled_variance(chains) / chains.var(1).mean(0)).sqrt()


def _effective_size(chains: Tensor) -> Tensor:
    count, length, _ = chains.shape
    spectrum = torch.fft.rfft(chains - chains.mean(1, keepdim=True), 2 * length, 1)
    covariance = torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :length].mean(0) / length
    correlation = 1 - (chains.var(1).mean(0) - covariance) / _pooled_variance(chains)
    correlation[0] = 1
    # Geyer's rule: in a reversible chain, sums of two neighbouring autocorrelations are positive and decreasing.
    # Forcing both removes the noise at long lags.
    pairs = correlation[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp(min=0)
    return count * length / (2 * pairs.sum(0) - 1).clamp(min=1 / math.log10(count * length))
