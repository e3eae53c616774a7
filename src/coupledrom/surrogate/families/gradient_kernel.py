"""A surrogate whose network is a kernel model of the values and the probes. It suits a few outputs of many inputs."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import evenly_spaced
from coupledrom._linalg import descending_eigh, identity
from coupledrom.kernels.enhanced import EnhancedRegression, Probes, fitted_kernel
from coupledrom.kernels.kernel import Kernel
from coupledrom.kernels.mixture import MOST_CENTRES, QUICK_ROWS
from coupledrom.kernels.regression import Regression
from coupledrom.kernels.stages import POWER, outer_product
from coupledrom.reduction.fitted import averaged_repeats
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import Reduced, TrainingData
from coupledrom.surrogate.families.kernel import (
    SPREAD_SIZE,
    KernelNetwork,
    ValueKernel,
    axes_for,
    kernel_network,
    without_network,
)
from coupledrom.surrogate.model import Surrogate

# The most slopes that are taken from one probe, and in all: for the likelihood, for a comparison, and in the end.
MOST_AXES, LIKELIHOOD_SLOPES, COMPARED_SLOPES, MOST_SLOPES = 24, 720, 2400, 5400
# An axis with less than this share of the gradient energy of the first is left out.
IDLE = 1e-10


@dataclass(frozen=True)
class GradientKernel(Family):
    """The family of the `KernelNetwork` that is conditioned on the probes too. Its `tuning` is an `Enhancement`."""

    name, regressors, is_solved = "gradient kernel", (KernelNetwork,), True

    derivative_weight: float = 1.0

    def variants(self, data: TrainingData) -> list[Self]:
        # The slopes that it can take in must be half as many numbers as the values that matter.
        slopes = min(data.training.products.count * min(data.reduction.r, MOST_AXES), MOST_SLOPES)
        model = data.tuning.get(ValueKernel.name)
        outputs = model.outputs_needed if model else data.reduction.s
        return [self] * (slopes >= len(data.training.features) * outputs / 2)

    def continues(self, surrogate: Surrogate) -> bool:
        return False

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        if self.name not in data.tuning:
            data.tuning[self.name] = Enhancement.of(data, axes_for(data))
        enhancement = data.tuning[self.name] if data.holds_out else data.tuning[self.name].for_more_rows(data)
        return enhancement.surrogate(data, dtype, seed)


@dataclass(frozen=True, eq=False)
class Enhancement:
    """A `kernel` on the features times `axes`, the `noise` of the probes, and its `error` on the validation rows."""

    axes: Tensor
    kernel: Kernel
    noise: Tensor
    error: float

    @staticmethod
    @ordinary_mode()
    def of(data: TrainingData, natural_axes: Tensor) -> "Enhancement":
        """The better of two: along the gradients' own axes, and along the `natural_axes`, (d, p), if they are few."""
        fits = []
        for axes in _axes(data, data.reduction.U.T @ natural_axes):
            model = _compared(data, axes, *fitted_kernel(*_data(data, axes, LIKELIHOOD_SLOPES, QUICK_ROWS)))
            errors = model(data.validation.features @ axes) - _targets(data, data.validation)
            fits.append(Enhancement(axes, model.values.kernel, model.noise, _norm(errors)))
        return min(fits, key=lambda fit: fit.error)

    @ordinary_mode()
    def for_more_rows(self, data: TrainingData) -> "Enhancement":
        """The same with more noise, if the rows that `data` adds call for it."""
        model = _compared(data, self.axes, self.kernel, self.noise)
        return replace(self, kernel=model.values.kernel, noise=model.noise)

    @ordinary_mode()
    def surrogate(self, data: TrainingData, dtype: torch.dtype, seed: int) -> Surrogate:
        """That on the training rows of `data`. It has no report yet."""
        surrogate, (inputs, targets, probes) = without_network(data, dtype), _data(data, self.axes, MOST_SLOPES)
        model = EnhancedRegression(Regression(self.kernel, inputs, targets), probes, self.noise)
        scale, size = surrogate.feature_scale.double(), float(surrogate.network_scale)
        to_inputs = torch.where(scale > 0, 1 / scale, 0.0)[:, None] * self.axes
        to_features, units = torch.linalg.pinv(to_inputs), _size(data) / size
        rest, errors = model.rest.with_targets(units * model.rest.targets), model.values.left_out_errors
        network = kernel_network([rest], errors, inputs @ to_features, to_inputs, None, seed, len(probes.points))

        q, outputs = model.tilts.shape[1], units * model.outputs
        network.probe_points.copy_(probes.points @ to_features)
        network.tilts.copy_(model.tilts * model.rates @ to_inputs[:, :q].T)
        network.tilt_outputs.copy_(outputs)
        network.slopes += to_inputs[:, :q] @ (model.tilts * model.linear_weights).T @ outputs
        network.intercept += (data.training.coefficients.mean(0) - surrogate.intercept) / size

        # The values alone show where the model is unsure, but by far too much.
        members = network((surrogate.features(data.pool[:1000]) * scale)[None])
        shrinking = min(1.0, SPREAD_SIZE * self.error / _norm((members - members.mean(0)).flatten(0, 1)))
        for spread in (network.spread_weights, network.spread_slopes, network.spread_intercept):
            spread *= shrinking
        surrogate.network = network
        return surrogate.eval().requires_grad_(False)


def _compared(data: TrainingData, axes: Tensor, kernel: Kernel, noise: Tensor) -> EnhancedRegression:
    inputs, targets, probes = _data(data, axes, COMPARED_SLOPES)
    return EnhancedRegression(Regression(kernel, inputs, targets), probes, noise).with_enough_noise()


def _size(data: TrainingData) -> float:
    return max(float(data.training.coefficients.std(0).square().mean().sqrt()), 1e-300)


def _targets(data: TrainingData, rows: Reduced) -> Tensor:
    return (rows.coefficients - data.training.coefficients.mean(0)) / _size(data)


def _norm(errors: Tensor) -> float:
    return max(float(errors.square().sum(1).mean().sqrt().nan_to_num(1e100)), 1e-300)


def _axes(data: TrainingData, natural: Tensor) -> list[Tensor]:
    """Maps, (r, p), from the features to a kernel's inputs. Each axis is scaled by a root of its gradient energy."""
    products, r = data.training.products, data.reduction.r
    outer = outer_product(products.jacobians, products.less(products.mean()))[:r, :r]
    natural, levels = natural[:r, natural[:r].norm(dim=0) > natural[r:].norm(dim=0)], identity(len(natural) - r, outer)
    frames = [descending_eigh(outer)[1], *[natural] * (len(natural) == natural.shape[1] <= MOST_AXES)]
    scaled = []
    for frame in frames:
        duals = torch.linalg.pinv(frame)
        energies, order = (duals @ outer * duals).sum(1).sort(descending=True)
        shares = energies / energies[0].clamp(min=1e-300)
        used = max(1, int((shares > IDLE).sum()))
        # The discrete inputs come last, past those that have slopes.
        scaled.append(torch.block_diag(frame[:, order[:used]] * shares[:used].clamp(min=IDLE) ** POWER, levels))
    return scaled


def _data(data: TrainingData, axes: Tensor, slopes: int, rows: int = MOST_CENTRES) -> tuple[Tensor, Tensor, Probes]:
    """Probes with at most so many `slopes`, and the inputs and targets of their rows and of so many more `rows`."""
    training, q = data.training, min(MOST_AXES, axes.shape[1] - data.reduction.width + data.reduction.r)
    inputs, directions = training.features @ axes, training.products.explicit_directions
    row, probe = directions.any(2).nonzero().T
    # Every row gets one probe before any gets two, and neighbours get different ones.
    turn, most = (row + probe) % directions.shape[1], slopes // q
    order = turn.argsort(stable=True)
    order = evenly_spaced(order[turn[order] <= turn[order[:most][-1]]], most)
    row, probe = row[order], probe[order]
    gradients = training.jacobians[row, probe] @ torch.linalg.pinv(axes)[:q].T / _size(data)

    used = torch.cat([row.cpu(), evenly_spaced(torch.arange(len(inputs)), rows)]).unique()
    repeats = data.samples.first_occurrences[data.training_rows[used]]
    centres, targets = averaged_repeats(repeats, inputs[used], _targets(data, training)[used])
    return centres, targets, Probes(inputs[row], directions[row, probe], gradients)
