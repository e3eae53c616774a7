"""The objective of a network between the bases."""

import math
from collections.abc import Iterable
from functools import cached_property

import torch
from lightning import Trainer
from torch import Tensor, nn

from coupledrom._arrays import ordinary_mode
from coupledrom.sampling import Samples
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import reduced
from coupledrom.training.batches import EVALUATION_BATCH, EvaluationBatches, Steps, TrainingBatches
from coupledrom.training.diagnosis import diagnose
from coupledrom.training.objectives.contract import Batch, Objective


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

    @staticmethod
    def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
        deviation = math.sqrt(surrogate.bounds.variance)
        misses = (surrogate.coefficients(batch["features"]) - batch["coefficients"]) / deviation
        return misses.square().sum(1), (batch["residual_norm"] / deviation).square()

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
