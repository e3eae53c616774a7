"""What a surrogate knows of its own error: its covariance, conformal scores, and where it was trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coupledrom._blocks import RESIDENT, block_size
from coupledrom.reduction import OutputNorm
from coupledrom.sampling.transform import scale_name, to_log_scale
from coupledrom.surrogate import error_bars

MOST_DIRECTIONS = 64
COVARIANCE_ROWS = 1024
# Errors on n runs that chose the network are too small, so their bars are widened by this over n.
SELECTION = 1.5
# The limit on the excess over the range of stored runs lies between these.
EXCESS = (0.2, 2.0)


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """Errors are those of the logarithms for the mask `log_outputs`, and are measured in `norm`."""

    log_outputs: Tensor | None
    norm: OutputNorm

    @property
    def name(self) -> str:
        """As in `FitReport.scale`."""
        return scale_name(self.log_outputs)

    def of(self, y: Tensor, names: Sequence[str] | None = None) -> Tensor:
        """The physical outputs `y`, (n, ...), as (n, m) on this scale."""
        return to_log_scale(y.flatten(1), self.log_outputs, names)


class ErrorModel(nn.Module):
    """The tensors behind a surrogate's error bars. Their sizes change, so they stay out of `state_dict`.

    Attributes:
        factor: F, (k, m), with F^T F + diag(variances) the second moment of the held-out errors.
        variances: (m,).
        scores: The sorted error norms of fresh runs.
        score_weights: Their importance weights. Empty if they are equal.
        sign_scales: The divisors of the signs of uncertainty, (3,).
        bar_exponent: The power of the uncertainty that the squared error follows, (1,).
        bar_scores: The sorted error norms of held-out runs, each over its own predicted size.
        bar_weights: Their importance weights.
        limits: The plausible range of each input, less its mean, (2, d).
        feature_limits: Divisors, (r,), under which the features of plausible inputs have norm below 1.
        examples: A few draws from the prior, less the mean, (k, d).
        ranges: Those of the `Outline`, less the mean. `modes` are its modes.
        covered: For stored runs, the range of each input among them, less its mean, (2, d).
        excess_limit: The `_excess` over that range from which an input is far outside, (1,).
    """

    NAMES = ("factor", "variances", "scores", "limits", "feature_limits", "examples")
    # These are empty until they are measured, and missing from files of version 1.
    OPTIONAL = ("score_weights", "sign_scales", "bar_exponent", "bar_scores", "bar_weights")
    # These are empty unless the runs were stored ones, and missing from files before version 3.
    COVERAGE = ("covered", "excess_limit")
    # These are missing from files before version 3.
    OUTLINE = ("ranges", "modes")

    ranges: Tensor
    modes: Tensor
    covered: Tensor
    excess_limit: Tensor
    factor: Tensor
    variances: Tensor
    scores: Tensor
    score_weights: Tensor
    sign_scales: Tensor
    bar_exponent: Tensor
    bar_scores: Tensor
    bar_weights: Tensor
    limits: Tensor
    feature_limits: Tensor
    examples: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in self.NAMES:
            self.register_buffer(name, tensors[name], persistent=False)
        for name in (*self.OPTIONAL, *self.COVERAGE, *self.OUTLINE):
            self.register_buffer(name, tensors.get(name, self.scores.new_empty(0)), persistent=False)

    def record(
        self, errors: Tensor, norms: Tensor, signs: Tensor, scales: Tensor, weights: Tensor, fresh: bool
    ) -> None:
        """Take everything from the `errors`, (n, m), of runs that the surrogate was not trained on.

        Args:
            errors: On the surrogate's own scale.
            norms: Their norms, on the scale on which errors are stated.
            signs: The signs of uncertainty at those runs, (n, 3).
            scales: The signs' divisors.
            weights: The runs' importance weights.
            fresh: Whether the runs also played no part in choosing the surrogate, as `radius` needs.
        """
        rows = slice(None, None, -(-len(errors) // COVARIANCE_ROWS))
        weighted = errors[rows] * (weights[rows] / weights[rows].mean()).sqrt()[:, None]
        size = weighted.square().mean(0).sqrt().clamp(min=1e-300)
        factor, variances = error_covariance((weighted / size).nan_to_num())
        self._set(factor=factor * size, variances=variances * size.square(), scores=norms[:0], score_weights=norms[:0])
        self.record_bars(norms, signs, scales, weights, fresh)

    def record_bars(self, norms: Tensor, signs: Tensor, scales: Tensor, weights: Tensor, fresh: bool) -> None:
        """The same for the error bars alone."""
        u = error_bars.uncertainty(signs, scales)
        exponent = error_bars.fitted_exponent(norms, u)
        allowance = 1.0 if fresh else 1 + SELECTION / len(norms)
        scores, order = (allowance * norms / u ** (exponent / 2)).sort()
        self._set(
            sign_scales=scales, bar_exponent=norms.new_tensor([exponent]), bar_scores=scores, bar_weights=weights[order]
        )
        if fresh:
            self.record_radius(norms, weights)

    def record_radius(self, norms: Tensor, weights: Tensor) -> None:
        """The same for `radius` alone, from fresh runs."""
        self._set(scores=norms.sort().values, score_weights=weights[norms.argsort()])

    def forget(self) -> None:
        """Drop the radius and the error bars, which do not hold for other weights."""
        self._set(**dict.fromkeys(("scores", *self.OPTIONAL), self.scores[:0]))

    @property
    def usual_radius(self) -> float | None:
        """The radius at 90% coverage, if there are enough scores for one."""
        return self.radius(0.9) if (self._levels() >= 0.9 - 1e-9).any() else None

    def radius(self, coverage: float) -> float:
        """The split-conformal quantile of the scores."""
        _require_share(coverage)
        enough = self._levels() >= coverage - 1e-9
        if not enough.any():
            needed = max(math.ceil(coverage / (1 - coverage) - 1e-9), len(self.scores) + 1)
            raise ValueError(
                f"A coverage of {coverage:g} needs at least {needed} calibration samples, and the surrogate has "
                f"{len(self.scores)}. Audit it, or call calibrate with fresh samples."
            )
        return float(self.scores[int(enough.nonzero()[0])])

    def has_bars(self, coverage: float) -> bool:
        """Whether there are enough scores for error bars of this `coverage`."""
        return len(self.bar_scores) >= _runs_for_bars(coverage)

    def bar_quantile(self, coverage: float) -> float:
        """The factor that makes error bars of `bar_sizes`."""
        _require_share(coverage)
        if not self.has_bars(coverage):
            raise ValueError(
                f"Error bars at a coverage of {coverage:g} need at least {_runs_for_bars(coverage)} held-out runs, and "
                f"the surrogate has {len(self.bar_scores)}. Audit it, or call calibrate with fresh samples."
            )
        return error_bars.smooth_quantile(self.bar_scores, self.bar_weights, coverage)

    def bar_sizes(self, signs: Tensor) -> Tensor:
        """What the error, (n,), is in proportion to at inputs with these `signs` of uncertainty."""
        return error_bars.uncertainty(signs, self.sign_scales) ** (self.bar_exponent.to(signs) / 2)

    def is_uncovered(self, centred: Tensor) -> Tensor:
        """Whether each of some inputs less their mean, (n, d), is far outside what the stored runs cover."""
        if len(self.covered) == 0:
            return centred.new_zeros(centred.shape[0], dtype=torch.bool)
        return _excess(centred, *self.covered) > self.excess_limit

    def _levels(self) -> Tensor:
        return error_bars.levels(self.score_weights if len(self.score_weights) else torch.ones_like(self.scores))

    def _set(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            setattr(self, name, tensor.to(self.limits.dtype).to(self.limits.device))


def covered_range(centred: Tensor) -> dict[str, Tensor]:
    """The `COVERAGE` of stored inputs less their mean, (n, d). The limit is well past their own excesses."""
    (low, next_low), (high, next_high) = (centred.topk(2, 0, largest).values for largest in (False, True))
    own = (_excess(part, next_low, next_high) for part in centred.split(block_size(centred.shape[1])))
    limit = min(max(EXCESS[0], 3 * float(torch.cat(list(own)).max())), EXCESS[1])
    return {"covered": torch.stack([low, high]), "excess_limit": centred.new_tensor([limit])}


def _excess(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """How far each row lies outside these limits, over their distance, as a root mean square over the entries."""
    varies = high > low
    beyond = (x - high).maximum(low - x).clamp(min=0) * torch.where(varies, 1 / (high - low), 0.0)
    return beyond.norm(dim=1) / varies.sum().clamp(min=1).sqrt()


def over_deviation(squared_errors: Tensor, variances: Tensor, typical: Tensor) -> Tensor:
    """Each output's error over its own deviation, and 0 where that is rounding beside the `typical` values, (n, m)."""
    deviations = variances.sqrt()
    # A variance may be that of predictions, which are never quite constant, as on the edge of a mesh.
    is_real = (typical != typical[0]).any(0) | (deviations > 1e-6 * deviations.max())
    varies = is_real & (deviations > 1e-13 * typical.abs().amax(0))
    return torch.where(varies, (squared_errors / variances).sqrt(), 0.0)


def _runs_for_bars(coverage: float) -> int:
    # The quantile may be extrapolated a little, to half the chance of a miss that the runs can show.
    return max(1, math.ceil(0.5 / (1 - coverage) - 1 - 1e-9))


def _require_share(coverage: float) -> None:
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must lie between 0 and 1, not {coverage!r}.")


def error_covariance(errors: Tensor) -> tuple[Tensor, Tensor]:
    """F and v, with F^T F + diag(v) an estimate of E[e e^T] from the rows e of `errors`, (n, m).

    A few samples span only part of the space. The share of each that the other half of the samples would
    miss is spread over the diagonal, so that no direction is taken to be free of error.
    """
    n, m = errors.shape
    rank = block_size(m, RESIDENT // 4, most=MOST_DIRECTIONS)
    _, singular, axes = torch.linalg.svd(errors / math.sqrt(n), full_matrices=False)
    factor, total = singular[:rank, None] * axes[:rank], errors.square().mean(0)
    missed = 1.0
    if n > 1 and total.sum() > 0:
        span = torch.linalg.svd(errors[::2], full_matrices=False).Vh[:rank]
        missed = float(
            (errors[1::2] - errors[1::2] @ span.T @ span).square().sum() / errors[1::2].square().sum().clamp(min=1e-300)
        )
    factor = factor * math.sqrt(max(0.0, 1 - missed))
    return factor, (total - factor.square().sum(0)).clamp(min=0)
