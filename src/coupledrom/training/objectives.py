"""What training minimises: the error of the values, plus that of the Jacobians along one random direction v a sample,

    between the bases    E||g - V^T y||^2 / scale^2  +  weight E||v^T (grad g - V^T J U)||^2 / E||V^T J U||^2
    for an operator      E||f - y||^2 / Tr Cov y     +  weight E||v^T (grad f - J)||^2 / E||v^T J||^2

with gradients by the whitened input, and outputs in their norm.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import evenly_spaced
from coupledrom.priors.factors import Factor
from coupledrom.sampling import Samples
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData, reduced
from coupledrom.surrogate.regressor import Regressor
from coupledrom.training.batches import EVALUATION_BATCH, EvaluationBatches, Steps, TrainingBatches
from coupledrom.training.diagnosis import data_or_steps, diagnose
from coupledrom.training.field_batches import FieldBatches, Fields, usual_batch_size
from coupledrom.training.global_path import FEWEST_STEPS, LOOKS, open_if_needed

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Objective(ABC):
    """How `surrogate` is trained and judged on `data`."""

    surrogate: Surrogate
    data: TrainingData

    @staticmethod
    def of(surrogate: Surrogate, data: TrainingData) -> "Objective":
        """The one that suits it."""
        return (BetweenBases if surrogate.is_low_rank else WholeFields)(surrogate, data)

    @abstractmethod
    def loss(self, batch: Batch, weight: float) -> Tensor:
        """That of a training batch, with this `weight` on the Jacobians."""

    @abstractmethod
    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        """Those of an epoch."""

    @abstractmethod
    def evaluation_batches(self, samples: Samples | None = None) -> Iterable[Batch]:
        """Those of `samples`, by default of the validation rows."""

    @abstractmethod
    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        """The mean squared error on the validation or the training rows: what training can lower, and the rest."""

    @abstractmethod
    def shares(self, inside: float, outside: float) -> Shares:
        """What those two on the validation rows are due to."""

    @abstractmethod
    def diagnose(self, shares: Shares, error: float, overfitting: float, steps: int) -> tuple[str, dict[str, int]]:
        """As `diagnosis.diagnose`."""

    @property
    @abstractmethod
    def trained_part(self) -> nn.Module:
        """All that training changes."""

    @property
    def foreign_parameters(self) -> list[nn.Parameter]:
        """Those whose axes may mean anything, so that they are no matrices to orthogonalise."""
        return []

    def before_step(self, step: int, steps: float) -> None:  # noqa: B027
        """Is called before each of the optimiser's `steps`."""


class BetweenBases(Objective):
    """That of a surrogate of low rank, for which no step touches an array of size d or m."""

    def loss(self, batch: Batch, weight: float) -> Tensor:
        surrogate = self.surrogate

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
        # The discrete inputs have no derivative to match.
        squares = (
            ((gradients - batch["gradients"]) / self._gradient_scale)[..., : self.data.reduction.r].square().sum(2)
        )
        return loss + weight * (squares * batch["weights"]).mean()

    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        return TrainingBatches(self.data.training, size or Family.batch_size, steps, self.data.seed, trainer)

    def evaluation_batches(self, samples: Samples | None = None) -> Iterable[Batch]:
        return EvaluationBatches(self.data.validation if samples is None else reduced(samples, self.data.reduction))

    @ordinary_mode()
    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        rows, surrogate = self.data.validation if validation else self.data.training, self.surrogate
        chunks = rows.features.to(surrogate.basis).split(EVALUATION_BATCH)
        errors = torch.cat([surrogate.coefficients(chunk) for chunk in chunks]).to(rows.features) - rows.coefficients
        return float(errors.square().sum(1).mean()), float(rows.output_residual.mean())

    def shares(self, inside: float, outside: float) -> Shares:
        data, jacobian_error = self.data, None
        if count := len(data.validation.jacobians):
            # One random output direction a row. Where the rows are few, each is used several times.
            rows = torch.arange(256) % count
            probes, measured = data.validation.products.along(data.validation_probes(len(rows)), rows)
            with ordinary_mode(), torch.enable_grad():
                features = data.validation.features[rows].to(self.surrogate.basis).requires_grad_()
                (gradients,) = torch.autograd.grad(self.surrogate.coefficients(features), features, probes.to(features))
            misses = (gradients.to(probes.device) - measured)[:, : data.reduction.r]
            jacobian_error = data.poincare * float(misses.square().sum(1).mean())
        return Shares.of(inside, outside, data.reduction.bounds, jacobian_error)

    def diagnose(self, shares: Shares, error: float, overfitting: float, steps: int) -> tuple[str, dict[str, int]]:
        return diagnose(self.data, shares, error, overfitting, steps)

    @property
    def trained_part(self) -> nn.Module:
        return self.surrogate.network

    @cached_property
    def _gradient_scale(self) -> float:
        training, linear = self.data.training, self.surrogate.linear.to(self.data.pool.device).double()
        energies = (
            training.products.less(linear.T)[..., : self.data.reduction.r].square().sum((1, 2))
            * training.jacobian_weights
        )
        floor = float(self.surrogate.network_scale) * math.sqrt(linear.shape[1])
        # Where the linear path leaves almost nothing of the Jacobians, their scale is that of the values.
        return max(float(energies.mean().sqrt()), floor / float(training.features.std(0).max()))


class WholeFields(Objective):
    """That of a surrogate with an operator."""

    def loss(self, batch: Batch, weight: float) -> Tensor:
        surrogate, data = self.surrogate, self.data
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
        (gradients,) = torch.autograd.grad(errors, entries, directions, create_graph=True)
        gradients = _Transposed.apply(gradients, data.whitening.linear_part, data.pool.device, 1.0, True)
        gradients = gradients * ~data.whitening.discrete.to(gradients.device)
        if (within := data.field_probes.within) is not None:
            gradients = gradients @ (basis := within.to(gradients)) @ basis.T
        return loss + weight * (gradients - batch["gradients"].to(gradients.dtype)).square().sum(1).mean()

    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        data, operator = self.data, self.surrogate.operator
        assert operator is not None
        size, probes = size or usual_batch_size(operator.nodes), data.field_probes if weight else None
        rows = torch.cat([data.training_rows, torch.arange(len(data.samples), data.samples.total)])
        return FieldBatches(self._fields(rows), probes, size, steps, data.seed, trainer)

    def evaluation_batches(self, samples: Samples | None = None) -> Iterable[Batch]:
        if samples is None:
            return self._fields(self.data.validation_rows)
        return Fields(samples, self.data.reduction, torch.arange(len(samples)))

    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        data = self.data
        most = self.surrogate.free_draws(512, 128) // 4
        rows = data.validation_rows if validation else evenly_spaced(data.training_rows, most)
        return sum(float(part.square().sum()) for part in self._fields(rows).errors(self.surrogate)) / len(rows), 0.0

    def shares(self, inside: float, outside: float) -> Shares:
        return Shares(0, 0, 1)

    def diagnose(self, shares: Shares, error: float, overfitting: float, steps: int) -> tuple[str, dict[str, int]]:
        return data_or_steps("To lower the error, add", self.data.samples.total, overfitting, steps)

    @property
    def trained_part(self) -> nn.Module:
        return self.surrogate

    @property
    def foreign_parameters(self) -> list[nn.Parameter]:
        network = self.surrogate.regressor
        return [] if isinstance(network, Regressor) else list(network.parameters())

    def before_step(self, step: int, steps: float) -> None:
        if steps >= FEWEST_STEPS and any(step == round(look * steps) for look in LOOKS):
            open_if_needed(self.surrogate, self.data)

    def _fields(self, rows: Tensor) -> Fields:
        return Fields(self.data.samples, self.data.reduction, rows)


def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
    """The squared relative errors of an evaluation batch's rows: what training can lower, and what lies outside V."""
    if "x" in batch:
        change = surrogate.change(surrogate.entries(batch["x"], surrogate.basis.dtype))
        squares = _relative(surrogate, change - batch["y"].to(change.dtype)).square().sum(1)
        return squares, torch.zeros_like(squares)
    deviation, misses = math.sqrt(surrogate.bounds.variance), surrogate.coefficients(batch["features"])
    return ((misses - batch["coefficients"]) / deviation).square().sum(1), (batch["residual_norm"] / deviation).square()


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
