"""Whether an output follows an input in time.

If one rule holds at every step, the mean Jacobian is the same along each diagonal. So a regression on lagged inputs can
pool all the steps, and a few dozen runs show whether it needs the future.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from coupledrom._linalg import identity

# The runs, the steps, the lags to each side, and the leading channels that are looked at.
RUNS, STEPS, LAGS, CHANNELS = 64, 128, 32, 3
# Keeps a smooth input from telling its own future.
RIDGE = 1e-4
# Two shares of the variance differ clearly if they do by more than the first figure, and by the second of the larger.
CLEARLY = (0.005, 0.05)


class Explained(NamedTuple):
    """The shares of an output's variance that are linear in an input's `past`, in its `future`, and in `both`."""

    past: float
    future: float
    both: float

    @staticmethod
    def of(drive: Tensor, knots: np.ndarray, output: Tensor, times: np.ndarray) -> "Explained":
        """Those for runs of `drive` at its `knots` and `output` at its `times`, both (n, nodes, channels)."""
        step = max(np.median(np.diff(knots)), np.median(np.diff(times)))
        even = np.arange(min(knots[0], times[0]), times[-1] + step / 2, step)[:STEPS]
        u, y = _on_steps(drive, knots, even), _on_steps(output, times, even)
        windows = pad(u.mT, (LAGS, LAGS)).unfold(2, 2 * LAGS + 1, 1).transpose(1, 2)
        # What lies beyond the lags counts by its sum. One step ahead may be the same knot, sampled otherwise.
        before, after = (
            one[..., None] / LAGS**0.5
            for one in (u.cumsum(1) - windows[..., : LAGS + 1].sum(3), u.sum(1, True) - u.cumsum(1))
        )
        lagged = torch.cat([before, windows, after], 3)
        sides = lagged[..., : LAGS + 3], lagged[..., LAGS:], lagged
        return Explained(*(_explained(side.flatten(2), y) for side in sides))

    @property
    def needs_future(self) -> bool:
        """Whether the output clearly depends on later inputs."""
        return _exceeds(self.both, self.past)

    @property
    def looks_causal(self) -> bool:
        """Whether the past is enough, and the future is not."""
        return not self.needs_future and _exceeds(self.past, max(self.future, 0.0)) and self.past > CLEARLY[1]


def _exceeds(first: float, second: float) -> bool:
    return first - second > max(CLEARLY[0], CLEARLY[1] * first)


def _on_steps(values: Tensor, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The leading channels of `values` less their mean, at the `wanted` times, with a mean square of 1."""
    places = torch.from_numpy(np.interp(wanted, times, np.arange(len(times)))).to(values)
    left, centred = places.long().clamp(max=len(times) - 2), values[:RUNS] - values[:RUNS].mean(0)
    found = torch.lerp(centred[:, left], centred[:, left + 1], (places - left)[:, None])
    found = found / found.square().mean((0, 1)).sqrt().clamp(min=1e-300)
    if found.shape[2] > CHANNELS:
        found = found @ torch.linalg.svd(found.flatten(0, 1)[:: 1 + len(wanted) // 16], False).Vh[:CHANNELS].T
    return found / found.square().mean().sqrt().clamp(min=1e-300)


def _explained(inputs: Tensor, y: Tensor) -> float:
    """The share of `y` that each half of the runs predicts of the other."""
    halves, left = [(inputs[first::2].flatten(0, 1), y[first::2].flatten(0, 1)) for first in (0, 1)], 0.0
    for (x, target), (other, wanted) in (halves, halves[::-1]):
        slopes = torch.linalg.solve(x.T @ x + RIDGE * len(x) * identity(x.shape[1], x), x.T @ target)
        left += float((other @ slopes - wanted).square().sum())
    return 1 - left / max(float(y.square().sum()), 1e-300)
