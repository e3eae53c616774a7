"""Central differences: the check on every derivative route, and the route of last resort."""

import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom.models.base import Check, Linearization

Values = Callable[[Tensor], Tensor]

# Relative to the spread of the inputs. Exact arithmetic wants small steps, and a noisy solver large ones.
STEPS = (1e-5, 1e-3, 1e-7, 1e-2, 1e-4)
LONGEST_STEP = 0.5
# Outputs that all fit in this many digits have been through text.
PRINTED_DIGITS = 12
CONVINCING = 1e-6
DOUBTFUL = 1e-2
WRONG = 5e-2


def relative_gap(first: Tensor, second: Tensor) -> float:
    """The relative distance of two batches in their middle row, so that one kink or steep row cannot decide it."""
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    size = torch.maximum(first.norm(dim=1), second.norm(dim=1))
    gaps = ((first - second).norm(dim=1) / size)[size != 0].nan_to_num(nan=math.inf)
    return float(gaps.median()) if len(gaps) else 0.0


def printed_rounding(y: Tensor) -> float:
    """The last digit over the spread, in the median over those columns of `y` that were printed. 0 if none."""
    shares = []
    varying = (y.amax(0) > y.amin(0)).nonzero().flatten()
    for column in y.T[evenly_spaced(varying, 100)].tolist():
        fitting = (p for p in range(1, PRINTED_DIGITS + 1) if all(float(f"{one:.{p}g}") == one for one in column))
        if (digits := next(fitting, None)) is not None and math.isfinite(largest := max(map(abs, column))):
            last_digit = 10.0 ** (math.floor(math.log10(largest)) + 1 - digits)
            shares.append(min(1.0, last_digit / statistics.stdev(column)))
    # One output that hardly varies must not set the step for all.
    return statistics.median_high(shares) if shares else 0.0


class FiniteDifferenceCheck:
    """Tests derivative products at the inputs `x` against differences of `values`, and against each other.

    Attributes:
        u: Test directions among the inputs, (n, 1, d).
        v: Test directions among the outputs, (n, k, m).
    """

    def __init__(self, values: Values, x: Tensor, scale: Tensor) -> None:
        self._values, self._x, self._slopes = values, x, dict[float, Tensor]()
        stream = random_stream(0, "derivative check")
        self.u = standard_normal(stream, len(x), 1, len(scale), like=x) * scale
        self.slope(STEPS[0])
        # The slope by one input is about 1 / sqrt(d) of the spread, so that is what the rounding is set against.
        self._rounding = printed_rounding(self._seen) * math.sqrt(int((scale > 0).sum()))
        # Rounding errs by 1 / step and curvature by step^2, and this step balances the two.
        balanced = min(self._rounding ** (1 / 3), LONGEST_STEP / 2)
        printed = tuple(min(balanced * factor, LONGEST_STEP) for factor in (1 / 3, 1, 3, 1 / 10))
        self._steps = printed if self._rounding else STEPS
        # Each output counts alike, whatever its unit. The first direction follows J u, so that its
        # product is a sum of squares and cannot vanish by chance.
        slopes = torch.cat([self.slope(step) for step in self._steps[:2]]).nan_to_num(0.0, 0.0, 0.0)
        size = slopes.square().mean(0).sqrt()
        self._weights = torch.where(size > 1e-8 * size.max(), 1 / size, 0.0 if size.max() > 0 else 1.0)
        along = slopes[len(x) :] * self._weights
        self.v = torch.stack([along, standard_normal(stream, *along.shape, like=x)], 1) * self._weights

    def slope(self, step: float) -> Tensor:
        """The central difference along `u`, (n, m)."""
        if step not in self._slopes:
            shift = step * self.u.reshape(self._x.shape)
            # One call for both sides, since a call of a few rows is nearly all overhead.
            self._seen = self._values(torch.cat([self._x + shift, self._x - shift])).reshape(2 * len(shift), -1)
            above, below = self._seen.chunk(2)
            self._slopes[step] = (above - below) / (2 * step)
        return self._slopes[step]

    def check_vjp(self, name: str, adjoints: Tensor) -> Check:
        """Compare (J^T v).u, given the products with `v`, to differences."""
        claimed = (adjoints * self.u).sum(-1)
        return self._least_gap(name, lambda slope: relative_gap(claimed, (self.v * slope[:, None]).sum(-1)))

    def check_jvp(self, name: str, tangents: Tensor) -> Check:
        """Compare J u, given the products with `u`, to differences."""
        claimed = tangents[:, 0] * self._weights
        return self._least_gap(name, lambda slope: relative_gap(claimed, slope * self._weights))

    def check_pair(self, name: str, tangents: Tensor, adjoints: Tensor, limit: float) -> Check:
        """The identity v.(J u) = (J^T v).u."""
        gap = relative_gap((self.v * tangents).sum(-1), (adjoints * self.u).sum(-1))
        return Check(name, gap, gap <= limit)

    def best_step(self, given: float | None) -> tuple[float, Check]:
        """The step for finite-difference Jacobians: the one `given`, or that which changes least when it is halved."""
        gaps = {}
        for step in self._steps if given is None else (given,):
            gap = relative_gap(self.slope(step) * self._weights, self.slope(step / 2) * self._weights)
            # Two rounded slopes may agree by chance. The error of one is rounding / step, over sqrt(24) in the mean.
            gaps[step] = max(gap, self._rounding / step / math.sqrt(24))
            if self.slope(step).abs().max() == 0 < self.slope(STEPS[3]).abs().max():
                gaps[step] = math.inf  # The step is below the resolution of the model.
            if gaps[step] < CONVINCING:
                break
        step = min(gaps, key=gaps.__getitem__)
        return step, Check("finite differences at two steps", gaps[step], gaps[step] <= WRONG)

    def _least_gap(self, name: str, gap_to: Callable[[Tensor], float]) -> Check:
        best = math.inf
        for step in self._steps:
            best = min(best, gap_to(self.slope(step)))
            if best < CONVINCING:
                break
        return Check(f"{name} against finite differences", best, best <= WRONG)


class DifferenceLinearization(Linearization):
    """Jacobians from two runs an input, with the steps `steps`, (d,)."""

    def __init__(self, values: Values, x: Tensor, y: Tensor | None, steps: Tensor) -> None:
        super().__init__(x, values(x) if y is None else y, runs=len(x) if y is None else 0)
        self._values, self._shape, self._steps = values, x.shape, steps

    def _jacobians(self) -> Tensor:
        centre = self.y.reshape(len(self.x), -1)
        jacobians = centre.new_zeros(*centre.shape, self.x.shape[1])
        for index in self._steps.nonzero().flatten().tolist():
            (above, up), (below, down) = (self._beside(index, sign, centre) for sign in (1, -1))
            jacobians[:, :, index] = (up - down) / (above - below)[:, None]
        return jacobians

    def _beside(self, index: int, sign: int, centre: Tensor) -> tuple[Tensor, Tensor]:
        moved = self.x.clone()
        moved[:, index] += sign * self._steps[index]
        values = self._values(moved.reshape(self._shape)).reshape(centre.shape)
        self.counts += Counts(values=len(moved))
        # Past the edge of the model's domain, the difference becomes one-sided.
        ran = values.isfinite().all(1)
        return torch.where(ran, moved[:, index], self.x[:, index]), torch.where(ran[:, None], values, centre)
