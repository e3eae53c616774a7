"""A mean of a few Gaussian processes.

Each of the `stages` can overfit more than the last, and a few hundred rough runs cannot tell which is best. So some
rows are kept from the likelihood, and the stages are averaged as long as that does not predict those clearly worse.
"""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._linalg import descending_eigh, identity
from coupledrom._pace import pace
from coupledrom._random import random_stream
from coupledrom._results import Estimate
from coupledrom.kernels.kernel import Kernel
from coupledrom.kernels.likelihood import STEPS
from coupledrom.kernels.regression import Regression
from coupledrom.kernels.stages import stages

# The likelihood costs the cube of its rows at every step, and a regression once.
QUICK_ROWS, LIKELIHOOD_ROWS, SCORED_ROWS, MOST_CENTRES = 250, 600, 1200, 3000
HELD_SHARE = 0.25
# The likelihood sees this many principal components. Up to `FEW_OUTPUTS`, each output may get kernels of its own.
MOST_COMPONENTS, FEW_OUTPUTS = 128, 4
MOST_KERNELS = 3
# The standard errors that make a difference clear.
MARGIN = 0.5
FEWEST_ROWS = 6
# Under a time limit: the share of it for a search of kernels, and the regressions that each must then have time for.
SEARCH_SHARE, REGRESSIONS = 0.2, 15


@dataclass(frozen=True, eq=False)
class Mixture:
    """Output j is the sum over the `kernels` i of `shares[i, j]` times their regression.

    Attributes:
        centres: Distinct inputs, (n, p).
        targets: The centred outputs there, (n, s).
        held_errors: The left-out errors, (rows, s), at rows that had not shaped the kernels when they were chosen.
        most_centres: As many as there is time for.
        known_sizes: The `sizes`, if the targets do not show them.
    """

    kernels: tuple[Kernel, ...]
    shares: Tensor
    centres: Tensor
    targets: Tensor
    held_errors: Tensor
    most_centres: int = MOST_CENTRES
    known_sizes: list[float] | None = None

    @staticmethod
    def fit(inputs: Tensor, targets: Tensor, seed: int, *, quick: bool = False) -> "Mixture":
        """The mixture for `inputs` whose entries are of size 1. A `quick` one has the first stage alone."""
        if len(inputs) < FEWEST_ROWS:
            # No row can be spared to choose among the stages.
            kernel, _ = next(stages(inputs, _compressed(targets), lambda kernel: 0.0))
            errors = Regression(kernel, inputs, targets).left_out_errors
            return Mixture((kernel,), torch.ones_like(targets[:1]), inputs, targets, errors)
        order = torch.from_numpy(random_stream(seed, "kernel rows").permutation(len(inputs)))[:SCORED_ROWS]
        fitted = min(QUICK_ROWS if quick else LIKELIHOOD_ROWS, len(order) - max(2, math.ceil(HELD_SHARE * len(order))))
        with pace().taking(SEARCH_SHARE):
            kernels, errors = _choose(inputs[order], targets[order], fitted, quick)
            is_late = pace().is_late()
        s = targets.shape[1]
        shares = targets.new_full((len(kernels), s), 1 / len(kernels))
        if 1 < s <= FEW_OUTPUTS and not (quick or is_late):
            with pace().taking(SEARCH_SHARE):
                apart = [_choose(inputs[order], column[:, None], fitted, quick) for column in targets[order].T]
            if (others := torch.cat([one[1] for one in apart], 1)).norm() < errors.norm():
                kernels, errors = [kernel for one in apart for kernel in one[0]], others
                counts = torch.tensor([len(one[0]) for one in apart], device=targets.device)
                shares = (identity(s, targets) / counts).repeat_interleave(counts, 0)
        most = _affordable(Regression(kernels[0], inputs[order], targets[order]), len(kernels), len(inputs))
        return Mixture(tuple(kernels), shares, inputs, targets, errors, most).on(inputs, targets)

    def on(self, centres: Tensor, targets: Tensor) -> "Mixture":
        """The same kernels on other data."""
        return replace(self, centres=self.chosen(centres), targets=self.chosen(targets))

    def for_outputs(self, s: int) -> "Mixture":
        """The same kernels, shared by s other outputs."""
        return replace(self, shares=self.shares.new_full((len(self.kernels), s), 1 / len(self.kernels)))

    def chosen(self, rows: Tensor) -> Tensor:
        """The `rows` that serve as centres: all of them, or of too many an evenly spaced choice."""
        return evenly_spaced(rows, self.most_centres)

    @functools.cached_property
    def parts(self) -> list[Regression]:
        """The regressions that add up to the prediction."""
        pairs = zip(self.kernels, self.shares, strict=True)
        return [Regression(kernel, self.centres, self.targets * share) for kernel, share in pairs]

    @property
    def left_out_errors(self) -> Tensor:
        """Each target less its prediction from all the others, (n, s)."""
        return torch.stack([part.left_out_errors for part in self.parts]).sum(0)

    def variances(self, inputs: Tensor) -> Tensor:
        """The squared errors that it expects at `inputs`, up to a factor."""
        return torch.stack(
            [size * part.variances(inputs) for size, part in zip(self.sizes, self.parts, strict=True)]
        ).sum(0)

    @property
    def sizes(self) -> list[float]:
        """The amplitude of each part."""
        return self.known_sizes or [part.amplitude for part in self.parts]

    def given(self, centres: Tensor) -> "Mixture":
        """The same kernels and amplitudes with runs at other `centres`. That is enough for its variances."""
        blank = centres.new_zeros(len(centres), self.targets.shape[1])
        return replace(self.on(centres, blank), known_sizes=self.sizes)

    @property
    def slope(self) -> float:
        """The power of the number of rows by which the error falls, going by the left-out errors within each half."""
        whole = self.on(evenly_spaced(self.centres, SCORED_ROWS), evenly_spaced(self.targets, SCORED_ROWS))
        halves = (whole.on(whole.centres[start::2], whole.targets[start::2]).left_out_errors for start in (0, 1))
        # Norms are summed, since the sum of their squares would follow the single worst row.
        before, now = (float(errors.norm(dim=1).sum()) for errors in (torch.cat(list(halves)), whole.left_out_errors))
        return math.log2(max(before, 1e-300) / max(now, 1e-300))

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.stack([part(inputs) for part in self.parts]).sum(0)

    def jacobians(self, inputs: Tensor) -> Tensor:
        """(n, s, p)."""
        directions = identity(self.targets.shape[1], inputs)[None]
        return functools.reduce(Tensor.add_, (part.vjp(inputs, directions) for part in self.parts))


def clearly_lower(errors: Tensor, others: Tensor, margin: float) -> bool:
    """Whether the `errors` are lower than `others` on the same rows, by `margin` standard errors."""
    gain = Estimate.from_terms(others - errors)
    return gain.value > margin * gain.stderr


def _choose(inputs: Tensor, targets: Tensor, fitted: int, quick: bool) -> tuple[list[Kernel], Tensor]:
    """The kernels to average, from the first `fitted` rows, and the errors of their mean on the rest."""
    leading, variance = _compressed(targets), max(float(targets.square().sum(1).mean()), 1e-300)

    @functools.cache
    def left_out(kernel: Kernel) -> Tensor:
        return Regression(kernel, inputs, targets).left_out_errors[fitted:]

    def errors_of(kernels: Sequence[Kernel]) -> Tensor:
        return torch.stack([left_out(kernel) for kernel in kernels]).mean(0)

    def squares(*kernels: Kernel) -> Tensor:
        return errors_of(kernels).square().sum(1)

    def error_of(kernel: Kernel) -> float:
        return math.sqrt(squares(kernel).mean() / variance)

    fits = {}
    for kernel, fit in stages(inputs[:fitted], leading[:fitted], error_of):
        fits[kernel] = fit
        if quick or pace().is_late():
            break
    chosen = list[Kernel]()
    for kernel in sorted(fits, key=error_of):
        if not chosen or not clearly_lower(squares(*chosen), squares(*chosen, kernel), MARGIN):
            chosen = [*chosen, kernel][:MOST_KERNELS]
    errors = errors_of(chosen)
    if not quick and fitted < LIKELIHOOD_ROWS:
        chosen = [
            fits[kernel](inputs[:LIKELIHOOD_ROWS], leading[:LIKELIHOOD_ROWS], 2 * STEPS // 3) for kernel in chosen
        ]
    return chosen, errors


def _affordable(trial: Regression, kernels: int, rows: int) -> int:
    """The centres that there is time for, going by that of the regression `trial`."""
    if not math.isfinite(left := pace().seconds_left()) or rows <= LIKELIHOOD_ROWS:
        return MOST_CENTRES
    began, _ = time.monotonic(), trial.left_out_errors
    room = max(left, 0.0) / (REGRESSIONS * kernels * (time.monotonic() - began + 1e-6))
    most = max(LIKELIHOOD_ROWS, min(int(len(trial.centres) * room ** (1 / 3)), MOST_CENTRES))
    pace().was_cut |= most < min(rows, MOST_CENTRES)
    return most


def _compressed(targets: Tensor) -> Tensor:
    """The leading principal components, at a size of 1."""
    targets = targets / targets.abs().max().clamp(min=1e-300)
    if targets.shape[1] <= MOST_COMPONENTS:
        return targets
    return targets @ descending_eigh(targets.T @ targets)[1][:, :MOST_COMPONENTS]
