"""What a surrogate knows of its own error: its covariance, conformal scores, and where it was trained."""

import math

import torch
from torch import Tensor, nn

from coupledrom._blocks import RESIDENT, block_size

MOST_DIRECTIONS = 64


class ErrorModel(nn.Module):
    """The tensors behind a surrogate's error bars. Their sizes change, so they stay out of `state_dict`.

    Attributes:
        factor: F, (k, m), with F^T F + diag(variances) the second moment of the held-out errors.
        variances: (m,).
        scores: The sorted error norms of the calibration samples.
        limits: The plausible range of each input, less its mean, (2, d).
        feature_limits: Divisors, (r,), under which the features of plausible inputs have norm below 1.
        examples: A few draws from the prior, less the mean, (k, d).
    """

    NAMES = ("factor", "variances", "scores", "limits", "feature_limits", "examples")

    factor: Tensor
    variances: Tensor
    scores: Tensor
    limits: Tensor
    feature_limits: Tensor
    examples: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in self.NAMES:
            self.register_buffer(name, tensors[name], persistent=False)

    @property
    def usual_radius(self) -> float | None:
        """The radius at 90% coverage, if there are enough scores for one."""
        return self.radius(0.9) if len(self.scores) >= 9 else None

    def radius(self, coverage: float) -> float:
        """The split-conformal quantile of the scores."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must lie between 0 and 1, not {coverage!r}.")
        rank = math.ceil((len(self.scores) + 1) * coverage - 1e-9)
        if rank > len(self.scores):
            needed = math.ceil(coverage / (1 - coverage) - 1e-9)
            raise ValueError(
                f"A coverage of {coverage:g} needs at least {needed} calibration samples, and the surrogate has "
                f"{len(self.scores)}. Call calibrate with fresh samples."
            )
        return float(self.scores[max(rank, 1) - 1])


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
