"""What training minimises: the error of the values, plus that of the Jacobians along one random direction v a sample,

    between the bases    E||g - V^T y||^2 / scale^2  +  weight E||v^T (grad g - V^T J U)||^2 / E||V^T J U||^2
    for an operator      E||f - y||^2 / Tr Cov y     +  weight E||v^T (grad f - J)||^2 / E||v^T J||^2

with gradients by the whitened input, and outputs in their norm.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom.priors.factors import Factor
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.precision import widest_dtype
from coupledrom.training.batches import EVALUATION_BATCH, Reduced
from coupledrom.training.data import SurrogateData
from coupledrom.training.field_batches import Fields

Batch = dict[str, Tensor]


class ReducedLoss:
    """The loss of a network between the bases, for batches of `data`."""

    def __init__(self, surrogate: Surrogate, data: SurrogateData) -> None:
        training, linear = data.training, surrogate.linear.to(data.pool.device).double()
        self._gradient_scale = 1.0
        if len(training.jacobians):
            energies = training.products.less(linear.T).square().sum((1, 2)) * training.jacobian_weights
            floor = float(surrogate.network_scale) * math.sqrt(linear.shape[1])
            # Where the linear path leaves almost nothing of the Jacobians, their scale is that of the values.
            self._gradient_scale = max(float(energies.mean().sqrt()), floor / float(training.features.std(0).max()))

    def __call__(self, surrogate: Surrogate, batch: Batch, weight: float) -> Tensor:
        def value_loss(rows: slice, differentiable: bool) -> tuple[Tensor, Tensor, Tensor]:
            # Each member has its own copy of the features, so that one backward pass gives all their gradients.
            copies = batch["features"][rows].expand(surrogate.members, -1, -1).requires_grad_(differentiable)
            predicted = surrogate.with_linear_path(copies, surrogate.member_outputs(copies))
            squares = ((predicted - batch["coefficients"][rows]) / surrogate.network_scale).square().mean((0, 2))
            return squares @ batch["value_weights"][rows], copies, predicted

        probed = len(batch["gradients"]) if weight else 0
        loss, features, predicted = value_loss(slice(probed or None), probed > 0)
        if not probed:
            return loss
        if probed < len(batch["features"]):
            # A pass of their own spares the other rows the derivatives, which cost as much again.
            loss = loss + value_loss(slice(probed, None), False)[0]
        (gradients,) = torch.autograd.grad(predicted, features, batch["probes"].expand_as(predicted), create_graph=True)
        squares = ((gradients - batch["gradients"]) / self._gradient_scale).square().sum(2)
        return loss + weight * (squares * batch["weights"]).mean()


class FieldLoss:
    """The loss of a surrogate with an operator, for batches of `data`."""

    def __init__(self, surrogate: Surrogate, data: SurrogateData) -> None:
        self._data = data

    def __call__(self, surrogate: Surrogate, batch: Batch, weight: float) -> Tensor:
        probed = weight > 0 and "gradients" in batch
        entries = surrogate.entries(batch["x"], surrogate.basis.dtype).requires_grad_(probed)
        # While the network between the bases has a scale of 0, it need not run.
        alone = surrogate.operator if surrogate.network_scale == 0 else None
        errors = _relative(surrogate, (alone or surrogate.change)(entries) - batch["y"].to(entries.dtype))
        loss = errors.square().sum(1).mean()
        if alone is not None and torch.distributed.is_available() and torch.distributed.is_initialized():
            # DDP waits for a gradient of every parameter.
            loss = loss + 0 * sum(parameter.sum() for parameter in surrogate.network.parameters())
        if not probed:
            return loss
        directions = (batch["directions"] * math.sqrt(surrogate.bounds.variance)).to(errors.dtype)
        gradients, data = torch.autograd.grad(errors, entries, directions, create_graph=True)[0], self._data
        if surrogate.encoder.knots is None:
            gradients = _Transposed.apply(gradients, data.whitening.factor, data.pool.device, 1.0, True)
        if (within := data.field_probes.within) is not None:
            gradients = gradients @ (basis := within.to(gradients)) @ basis.T
        return loss + weight * (gradients - batch["gradients"].to(gradients.dtype)).square().sum(1).mean()


def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
    """The squared relative errors of an evaluation batch's rows: what training can lower, and what lies outside V."""
    if "x" in batch:
        change = surrogate.change(surrogate.entries(batch["x"], surrogate.basis.dtype))
        squares = _relative(surrogate, change - batch["y"].to(change.dtype)).square().sum(1)
        return squares, torch.zeros_like(squares)
    deviation, misses = math.sqrt(surrogate.bounds.variance), surrogate.coefficients(batch["features"])
    return ((misses - batch["coefficients"]) / deviation).square().sum(1), (batch["residual_norm"] / deviation).square()


@ordinary_mode()
def coefficient_errors(surrogate: Surrogate, reduced: Reduced) -> Tensor:
    """The squared error inside V of each of the rows, (n,)."""
    chunks = reduced.features.to(surrogate.basis).split(EVALUATION_BATCH)
    predicted = torch.cat([surrogate.coefficients(chunk) for chunk in chunks])
    return (predicted.to(reduced.coefficients.device) - reduced.coefficients).square().sum(1)


def field_errors(surrogate: Surrogate, fields: Fields) -> Iterator[Tensor]:
    """The errors at `fields`, chunk by chunk, in coordinates in which the output norm is Euclidean."""
    for batch in fields:
        x = batch["x"].to(widest_dtype(surrogate.basis.device)).to(surrogate.basis.device)
        with torch.no_grad():
            change = surrogate.change(surrogate.entries(x, surrogate.basis.dtype))
        yield fields.reduction.norm.euclidean(change.to(batch["y"].device) - batch["y"])


def mean_field_square(surrogate: Surrogate, fields: Fields) -> float:
    """The mean squared error at `fields`."""
    return sum(float(errors.square().sum()) for errors in field_errors(surrogate, fields)) / len(fields.rows)


def _relative(surrogate: Surrogate, errors: Tensor) -> Tensor:
    """`errors` over the deviation of the outputs, in coordinates in which their norm is Euclidean."""
    norm, scale = surrogate.norm, surrogate.bounds.variance**-0.5
    if norm.is_plain:
        return errors * scale
    return _Transposed.apply(errors, norm.factor, next(iter(norm.state.values())).device, scale, True)


class _Transposed(torch.autograd.Function):
    """`scale` times L^T or L, for a `factor` that works in float64 on its own device, and may leave torch."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, factor: Factor, device: torch.device, scale: float, transposed: bool) -> Tensor:
        ctx.arguments = factor, device, scale, not transposed
        product = factor.apply_transpose if transposed else factor.apply
        return (scale * product(rows.to(device).double())).to(rows.dtype).to(rows.device)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Transposed.apply(gradient, *ctx.arguments), None, None, None, None
