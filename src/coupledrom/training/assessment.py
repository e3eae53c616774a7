"""Judging a surrogate on the samples that it was trained and validated with."""

import math

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._results import Estimate
from coupledrom.surrogate import FitReport, Surrogate
from coupledrom.surrogate.errors import error_covariance
from coupledrom.surrogate.report import Shares, advise
from coupledrom.training.build import linear_fit
from coupledrom.training.data import EVALUATION_BATCH, Reduced, SurrogateData

ERROR_ROWS = 1024


@ordinary_mode()
def assess(
    surrogate: Surrogate, data: SurrogateData, history: dict[str, list[float]], keep_errors: bool = False
) -> FitReport:
    """The report on `surrogate`. With `keep_errors`, it also gets the covariance of its validation errors."""
    was_training, bounds, reduction = surrogate.training, surrogate.bounds, data.reduction
    surrogate.eval()
    coefficient_error, seen = (
        _coefficient_errors(surrogate, data.validation),
        _coefficient_errors(surrogate, data.training),
    )
    if keep_errors:
        x, y = data.held_out.x[:ERROR_ROWS], data.held_out.y[:ERROR_ROWS]
        errors = (y - surrogate(x.to(surrogate.basis.device)).to(y)).flatten(1)
        scale = errors.square().mean(0).sqrt().clamp(min=1e-300)
        factor, variances = error_covariance((errors / scale).nan_to_num())
        surrogate.errors.factor = (factor * scale).to(surrogate.basis)
        surrogate.errors.variances = (variances * scale.square()).to(surrogate.basis)
    surrogate.train(was_training)

    def relative(squares: Tensor, reduced: Reduced) -> float:
        return math.sqrt(float((squares + reduced.output_residual).mean()) / bounds.variance)

    slopes, intercept = linear_fit(data.training)
    linear = (data.validation.features @ slopes + intercept - data.validation.coefficients).square().sum(1)
    error, squared = (
        relative(coefficient_error, data.validation),
        Estimate.from_terms(coefficient_error + data.validation.output_residual),
    )
    shares = Shares.of(float(coefficient_error.mean()), float(data.validation.output_residual.mean()), bounds)
    return FitReport(
        error=error,
        error_stderr=error * squared.stderr / (2 * squared.value) if squared.value > 0 else 0.0,
        training_error=relative(seen, data.training),
        linear_error=relative(linear, data.validation),
        shares=shares,
        advice=advise(
            error, shares, math.sqrt(float(coefficient_error.mean() / seen.mean().clamp(min=1e-300))), reduction
        ),
        counts=data.counts,
        history={name: list(values) for name, values in history.items()},
    )


def _coefficient_errors(surrogate: Surrogate, reduced: Reduced) -> Tensor:
    chunks = reduced.features.to(surrogate.basis).split(EVALUATION_BATCH)
    predicted = torch.cat([surrogate.coefficients(chunk) for chunk in chunks]).to(reduced.coefficients)
    return (predicted - reduced.coefficients).square().sum(1)
