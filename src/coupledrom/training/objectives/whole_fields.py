"""The objective of an operator."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn

from coupledrom._blocks import evenly_spaced
from coupledrom.priors.factors import Factor
from coupledrom.reduction import OutputNorm
from coupledrom.sampling import Samples
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.regressor import Regressor
from coupledrom.training.batches import Steps
from coupledrom.training.diagnosis import data_or_steps
from coupledrom.training.field_batches import FieldBatches, Fields, usual_batch_size
from coupledrom.training.global_path import FEWEST_STEPS, LOOKS, open_if_needed
from coupledrom.training.objectives.contract import Batch, Objective


class WholeFields(Objective):
    """That of a surrogate with an operator."""

    def loss(self, batch: Batch, weight: float) -> Tensor:
        surrogate, probed = self.surrogate, weight > 0 and "gradients" in batch
        entries = surrogate.entries(batch["x"], surrogate.basis.dtype).requires_grad_(probed)
        # While the network between the bases has a scale of 0, it need not run.
        alone = surrogate.operator if surrogate.network_scale == 0 else None
        errors = relative(surrogate, (alone or surrogate.change)(entries) - batch["y"].to(entries.dtype))
        loss = errors.square().sum(1).mean()
        if alone is not None:
            loss = self._with_idle_network(loss)
        if not probed:
            return loss
        return loss + weight * self._probe_squares(errors, entries, batch).mean()

    def _with_idle_network(self, loss: Tensor) -> Tensor:
        """DDP waits for a gradient of every parameter, even of a network that has not run."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return loss + 0 * sum(parameter.sum() for parameter in self.surrogate.network.parameters())
        return loss

    def _probe_squares(self, errors: Tensor, entries: Tensor, batch: Batch) -> Tensor:
        """By how much each row misses its probe, from its `relative` errors."""
        data, directions = self.data, (batch["directions"] * math.sqrt(self.surrogate.bounds.variance)).to(errors.dtype)
        (gradients,) = torch.autograd.grad(errors, entries, directions, create_graph=True)
        gradients = _Transposed.apply(gradients, data.whitening.linear_part, data.pool.device, 1.0, True)
        gradients = gradients * ~data.whitening.discrete.to(gradients.device)
        if (within := data.field_probes.within) is not None:
            gradients = gradients @ (basis := within.to(gradients)) @ basis.T
        return (gradients - batch["gradients"].to(gradients.dtype)).square().sum(1)

    @staticmethod
    def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
        change = surrogate.change(surrogate.entries(batch["x"], surrogate.basis.dtype))
        squares = relative(surrogate, change - batch["y"].to(change.dtype)).square().sum(1)
        return squares, torch.zeros_like(squares)

    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        data, operator = self.data, self.surrogate.operator
        assert operator is not None
        size, probes = size or usual_batch_size(operator.nodes), data.field_probes if weight else None
        return FieldBatches(self._training_fields(), probes, size, steps, data.seed, trainer)

    def evaluation_batches(self, samples: Samples | None = None) -> Iterable[Batch]:
        if samples is None:
            return self._fields(self.data.validation_rows)
        return self._fields(torch.arange(len(samples)), samples)

    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        data = self.data
        most = self.surrogate.free_draws(512, 128) // 4
        rows = data.validation_rows if validation else evenly_spaced(data.training_rows, most)
        return self._squared_errors(self._fields(rows)) / len(rows), 0.0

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

    def _training_fields(self) -> Fields:
        """Those of the training rows, and of the runs that are streamed."""
        samples = self.data.samples
        return self._fields(torch.cat([self.data.training_rows, torch.arange(len(samples), samples.total)]))

    def _fields(self, rows: Tensor, samples: Samples | None = None) -> Fields:
        return Fields(self.data.samples if samples is None else samples, self.data.reduction, rows)

    def _squared_errors(self, fields: Fields) -> float:
        return sum(float(part.square().sum()) for part in fields.errors(self.surrogate))


def relative(surrogate: Surrogate, errors: Tensor) -> Tensor:
    """`errors` over the deviation of the outputs, in coordinates in which their norm is Euclidean."""
    return in_norm(surrogate.norm, errors, surrogate.bounds.variance**-0.5)


def in_norm(norm: OutputNorm, errors: Tensor, scale: float) -> Tensor:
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
