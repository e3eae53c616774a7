"""Statistics with the surrogate as a control variate.

For any h, E[h(y)] = E[h(f)] + E[h(y) - h(f)], where f is the surrogate. Free draws give the first term, and weighted
runs the second. A poor surrogate only makes that second term noisy, and the intervals come from its noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

Z = 1.96
# The errors of this many runs near a quantile show how far it is off, if the second number of runs lie beyond it.
NEIGHBOURS, FEWEST_BEYOND = 10, 3
# An interval is stretched by up to e to this power, where a single term outweighs all the others.
STRETCH = 2.0


@dataclass(frozen=True, eq=False)
class Control:
    """k quantities: by the surrogate at the `free` draws, (N, k), and `actual` at the n `rows` of those that were run.

    Each is NaN in a row where the simulator fails, or is expected to. The `weights` of the runs sum to 1. Every
    estimate is stacked with the two ends of its 95% interval, on a first axis.
    """

    free: Tensor
    rows: Tensor
    actual: Tensor
    weights: Tensor

    def rescaled(self) -> "Control":
        """The same, with the surrogate's offset removed, and its slope too where the runs show that to be wrong."""
        f = self.free[self.rows]
        weights = self.weights[:, None] * (f + self.actual).isfinite()
        weights = weights / weights.sum(0).clamp(min=1e-300)
        f, errors = f.nan_to_num(), (self.actual - f).nan_to_num()
        centre, offset = (weights * f).sum(0), (weights * errors).sum(0)
        f, errors = f - centre, errors - offset
        leverages = weights * f**2 / (energy := (weights * f**2).sum(0).clamp(min=1e-300))
        slope = (weights * f * errors).sum(0) / energy
        left_out = (errors - slope * f) / (1 - leverages - weights).clamp(min=0.01)
        noise = (weights * f * left_out / energy).square().sum(0)
        slope = slope * (1 - Z**2 * noise / slope.square().clamp(min=1e-300)).clamp(min=0)
        return replace(self, free=self.free + offset + slope.clamp(min=-1) * (self.free - centre))

    def mean(self) -> Tensor:
        """(3, k)."""
        centre = self.actual.nanmedian(0).values
        return centre + self._mean_of(lambda values: values - centre)

    def deviation(self, mean: Tensor) -> Tensor:
        """(3, k), given the estimate of the `mean`."""
        variance = self._mean_of(lambda values: (values - mean[0]).square())
        # About the true mean, the squares are smaller by the square of the estimate's error, on average.
        return (variance + ((mean[2] - mean[1]) / (2 * Z)).square()).clamp(min=0).sqrt()

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """(3, levels, k). An end is infinite if the runs are too few to bound it."""
        free, y, f, weights = self.free, self.actual, self.free[self.rows], self.weights[:, None]
        paired = weights * (f + y).isfinite() * torch.where(y <= f, 1, -1)
        points, order = torch.cat([free, y, f]).nan_to_num(torch.inf).sort(dim=0, stable=True)

        def below(at_free: Tensor, at_actual: Tensor, at_predicted: Tensor) -> Tensor:
            return torch.cat([at_free, at_actual, at_predicted]).gather(0, order).cumsum(0)

        # At each point: the surrogate's share below it, the runs' correction, and the runs on the wrong side of it.
        own = below(free.isfinite().to(y) / len(free), 0 * paired, 0 * paired)
        correction = below(torch.zeros_like(free), weights * y.isfinite(), -weights * f.isfinite())
        discordant = below(torch.zeros_like(free), paired, -paired)
        usual, found = weights.square().sum(), []
        unpaired = (weights.square() * (y.isfinite() != f.isfinite())).sum(0) + 1 / len(free)
        ends = torch.cat(
            [-torch.inf * points.new_ones(1, y.shape[1]), points, torch.inf * points.new_ones(1, y.shape[1])]
        )
        for level in levels:
            # If a point were the quantile, the correction would have this mean and this variance (a score test).
            needed = level * self._share - own
            variance = usual * (needed.abs() - needed**2 + (discordant - correction.abs()).clamp(min=0))
            noise, gaps = Z * (variance + level * (1 - level) * unpaired).sqrt(), correction - needed
            low, high = _first(gaps >= -noise), len(points) - _first((gaps <= noise).flip(0))
            is_open = level <= Z * (level * (1 - level) * (usual + unpaired)).sqrt()
            places = torch.stack([(gaps < 0).sum(0).clamp(max=len(points) - 1) + 1, (low + 1) * ~is_open, high + 1])
            found.append(self._narrowed(ends.gather(0, places), level, points, own))
        if not found:
            return y.new_empty(3, 0, y.shape[1])
        # Noise could put a lower level above a higher one.
        return torch.stack(found, 1).sort(1).values[:, torch.tensor(levels, dtype=torch.float64).argsort().argsort()]

    @cached_property
    def _share(self) -> Tensor:
        """That of the prior on which the simulator runs, (k,)."""
        free, actual = (one.isfinite().to(self.weights) for one in (self.free, self.actual))
        return free.mean(0) + self.weights @ (actual - free[self.rows])

    def _mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        n, share = len(self.rows), self._share
        free, actual = function(self.free), function(self.actual)
        value = (
            free.nan_to_num().mean(0) + self.weights @ (actual.nan_to_num() - free[self.rows].nan_to_num())
        ) / share
        free, actual = ((one - value).nan_to_num() / share for one in (free, actual))
        gaps = actual - free[self.rows]
        terms = n * self.weights[:, None] * (gaps - self.weights @ gaps)
        reach = _reach(terms).hypot(_reach(free - free.mean(0)))
        return torch.stack([value, value - reach[0], value + reach[1]])

    def _narrowed(self, found: Tensor, level: float, points: Tensor, own: Tensor) -> Tensor:
        """Counting runs makes no use of small errors. Yet a quantile is off by no more than the errors near it."""
        y, f, noise = self.actual, self.free[self.rows], Z * (level * (1 - level) / len(self.free)) ** 0.5
        places = [_first(own >= share * own[-1]) for share in (level - noise, level + noise, 0.05, 0.95)]
        low, high, first, last = points.gather(0, torch.stack(places).clamp(max=len(points) - 1))
        ranks = own.gather(0, torch.searchsorted(points.T.contiguous(), f.nan_to_num(torch.inf).T.contiguous()).T)
        errors = (y - f).gather(0, (ranks - level).abs().topk(min(NEIGHBOURS, len(y)), 0, largest=False).indices)
        is_seen = (f >= high if level > 0.5 else f <= low).sum(0) >= FEWEST_BEYOND
        low, high = low + errors.amin(0), high + errors.amax(0)
        jumps = ((y > high) & (f < low)) | ((y < low) & (f > high)) | (y.isfinite() != f.isfinite())
        return found.clamp(low, high).where(is_seen & (high - low < last - first) & ~jumps.any(0), found)


def _first(mask: Tensor) -> Tensor:
    """The first row that holds in each column, or the number of rows if none does."""
    return torch.where(mask.any(0), mask.byte().argmax(0), len(mask))


def _reach(terms: Tensor) -> Tensor:
    """How far the interval for the mean of centred `terms`, (n, k), goes down and up, (2, k).

    Under a heavy tail, most samples lack the terms that matter, so both their mean and their spread are too low. Their
    kurtosis lowers the degrees of freedom (Satterthwaite, 1946), and their skew stretches the side of the tail.
    """
    from scipy.special import stdtrit

    n, deviation = len(terms), terms.square().mean(0).sqrt()
    standard = terms / deviation.clamp(min=1e-300)
    freedom = (2 * n / (standard.pow(4).mean(0) - 1).clamp(min=1e-9)).clamp(max=n - 1)
    reach = torch.from_numpy(stdtrit(freedom.cpu().numpy(), 0.975)).to(terms) * deviation / (n - 1) ** 0.5
    lean = standard.pow(3).mean(0) / n**0.5
    return reach * (STRETCH * torch.stack([-lean, lean]).clamp(min=0)).exp()
