"""The family of the `CorrectedSurrogate`. It competes only where a study has a cheap model that helps."""

import copy
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from coupledrom._blocks import block_size, evenly_spaced
from coupledrom._files import with_prefix
from coupledrom._linalg import identity
from coupledrom._random import derived_seed
from coupledrom.kernels.kernel import METRIC_SLOPE, NUGGET, Kernel
from coupledrom.kernels.likelihood import first_kernel
from coupledrom.kernels.mixture import FEW_OUTPUTS, FEWEST_ROWS, QUICK_ROWS, Mixture
from coupledrom.kernels.regression import Regression
from coupledrom.priors.encoder import Offset
from coupledrom.reduction.fitted import MOST_OUTPUTS, FittedModel, natural_axes
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling import Samples
from coupledrom.surrogate.corrected import CorrectedSurrogate, Correction, cheap_outputs
from coupledrom.surrogate.families.assembly import assembled
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.kernel import KernelNetwork, kernel_network
from coupledrom.surrogate.model import Surrogate

# The principal components of the cheap outputs that the correction sees, and the free draws that find them.
COMPONENTS, DRAWS = 16, 256
# A component below this share of the first is mostly the cheap surrogate's error.
LEAST_SIZE = 1e-3
# Before any dear run, the gain is taken to be 1 with this deviation.
GAIN_DEVIATION = 0.3
# The nugget of the kernels that the gain is found under: a linear one, and Gaussians of three widths.
GAIN_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class CorrectionModel(FittedModel):
    """The `mixture` is of what the cheap surrogate `low` leaves of the outputs. The rest is as in a `Correction`.

    Attributes:
        mean: That of the outputs, on their own scale.
        directions: `basis` in the place of the Euclidean coordinates, and at the size of the targets, (q, m).
    """

    low: Surrogate
    floors: Tensor | None
    low_mean: Tensor
    low_axes: Tensor
    gain: Tensor
    mean: Tensor
    directions: Tensor

    @staticmethod
    def around(
        low: Surrogate, samples: Samples, operator: JacobianOperator, logged: Tensor | None
    ) -> "CorrectionModel":
        """That of the rows of `operator`, which describes `samples` with the logarithms of the `logged` outputs."""
        prior, norm, rows, axes = operator.prior, operator.norm, operator.value_rows, natural_axes(operator)
        is_alike = len(low.basis) == operator.m and low.output_parts == samples.output_parts
        x, y = operator.x[rows].flatten(1), operator.y[rows].flatten(1)
        # A cheap output may fall to 0 where no dear one does, so it is kept from going far below those.
        floors = torch.where(logged, y.amin(0).exp() / 1000, 0.0) if is_alike and logged is not None else None
        count = low.free_draws(block_size(len(low.basis), least=2 * COMPONENTS, most=DRAWS), 2 * COMPONENTS)
        free = cheap_outputs(low, prior.draws(count, derived_seed(operator.seed, "cheap")).flatten(1), floors)
        low_mean, low_norm = free.mean(0), norm if is_alike else low.error_scale.norm
        _, sizes, components = torch.linalg.svd(low_norm.euclidean(free - low_mean), full_matrices=False)
        components = components[sizes >= LEAST_SIZE * sizes[0]][:COMPONENTS]
        low_axes, own = low_norm.factor.apply(components).T, prior.whiten(x) @ axes
        # Together the cheap outputs count as much as the inputs.
        spread = float(((free - low_mean) @ low_axes).var(0).sum())
        is_constant = spread <= 1e-24 * float(low_norm.squared(low_mean[None]))
        low_axes = low_axes * (0.0 if is_constant else math.sqrt(axes.shape[1] / spread))

        cheap = cheap_outputs(low, x, floors) - low_mean
        gain, rest = torch.zeros_like(low_mean), y
        if is_alike and not is_constant:
            centred, wanted = cheap - cheap.mean(0), y - y.mean(0)
            common = _common_gain(
                *(evenly_spaced(one, QUICK_ROWS) for one in (own, *map(norm.euclidean, (centred, wanted))))
            )
            gain = common + _own_gains(centred, wanted - common * centred)
            rest = y - gain * cheap
        deviations = norm.euclidean(rest - rest.mean(0))
        basis = identity(operator.m, axes)
        if operator.m > FEW_OUTPUTS:
            basis = torch.linalg.svd(deviations, full_matrices=False).Vh[:MOST_OUTPUTS].T
        size = max(float(deviations.square().mean().sqrt()), 1e-300)
        inputs = torch.cat([own, cheap @ low_axes], 1)
        # These inputs depend on one another, so a metric that may turn would blow up their rounding.
        mixture = Mixture.fit(inputs, deviations @ basis / size, operator.seed, quick=True)
        parts = low, floors, low_mean, low_axes, gain, rest.mean(0), size * norm.factor.solve_transpose(basis.T)
        return CorrectionModel(axes, axes, basis, mixture, prior, *parts)

    def inputs_at(self, x: Tensor) -> Tensor:
        return torch.cat([super().inputs_at(x), self.cheap(x) @ self.low_axes], 1)

    def __call__(self, x: Tensor) -> Tensor:
        """The outputs on their own scale, (n, m), at a batch of physical inputs."""
        y = self.mean + self.mixture(self.inputs_at(x)) @ self.directions
        return y + self.gain * self.cheap(x) if self.gain.any() else y

    def module(self, seed: int, dtype: torch.dtype) -> Correction:
        """The same less its mean, as a module around a copy of the cheap surrogate."""
        mixture = self.mixture
        centres, parts = mixture.centres, sorted(mixture.parts, key=lambda part: -float(part.left_out_errors.norm()))
        network = kernel_network(
            parts, mixture.left_out_errors, centres, identity(centres.shape[1], centres), None, seed
        )
        tensors = {"gain": self.gain, "input_axes": self.prior.encoder(self.axes).matrix, "low_axes": self.low_axes}
        tensors |= {"directions": self.directions} | ({} if self.floors is None else {"floors": self.floors})
        tensors |= with_prefix("low_mean", Offset(self.low_mean).state_dict())
        return Correction(
            copy.deepcopy(self.low), network, {name: one.to(dtype).contiguous() for name, one in tensors.items()}
        )

    def cheap(self, x: Tensor) -> Tensor:
        """The cheap outputs less their mean."""
        return cheap_outputs(self.low, x.flatten(1), self.floors) - self.low_mean


def _common_gain(inputs: Tensor, cheap: Tensor, dear: Tensor) -> float:
    """The factor between these deviations from their means that leaves the smoothest rest, by its likelihood.

    It stays near 1 as far as the runs leave it in doubt.
    """
    if (n := len(inputs)) < 3:
        return 1.0
    start, fits = first_kernel(inputs, identity(inputs.shape[1], inputs)), []
    for place in (METRIC_SLOPE, 0, 1, 2):
        kernel = Kernel(
            start.metric, identity(NUGGET + 1, inputs)[[place, NUGGET]].T @ inputs.new_tensor([1, GAIN_NOISE])
        )
        factor = Regression(kernel, inputs, dear).factor
        first, second = (torch.linalg.solve_triangular(factor, one, upper=False) for one in (cheap, dear))
        energy = max(float(first.square().sum()), 1e-300)
        slope = float((first * second).sum()) / energy
        misfit = max(float((second - slope * first).square().sum()), 1e-300)
        fits.append(
            ((n - 1) * math.log(misfit) / 2 + float(factor.diagonal().log().sum()), slope, misfit / energy / (n - 2))
        )
    _, slope, variance = min(fits)
    return 1 + (slope - 1) / (1 + variance / max(GAIN_DEVIATION, abs(slope - 1)) ** 2)


def _own_gains(cheap: Tensor, rest: Tensor) -> Tensor:
    """What each output adds to that factor, as near an edge of a coarse mesh. They share a prior (empirical Bayes)."""
    (n, m), energies = cheap.shape, cheap.square().sum(0).clamp(min=1e-300)
    if n < FEWEST_ROWS or m <= FEW_OUTPUTS:
        return 0 * energies
    slopes = (cheap * rest).sum(0) / energies
    variances = (rest - slopes * cheap).square().sum(0) / energies / (n - 2)
    spread = ((slopes.square() - variances) @ energies / energies.sum()).clamp(min=0)
    return slopes * spread / (spread + variances).clamp(min=1e-300)


@dataclass(frozen=True)
class Corrected(Family):
    """Its `tuning` is a `CorrectionModel` of the training rows."""

    name, regressors, is_solved, is_low_rank = "corrected", (KernelNetwork,), True, False

    @property
    def title(self) -> str:
        return "corrected cheap model"

    def continues(self, surrogate: Surrogate) -> bool:
        return False

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        model, reduction = data.tuning[self.name], data.reduction
        if data.has_outgrown_its_bases:
            operator = reduction.operator(data.samples, seed)
            model = CorrectionModel.around(model.low, data.samples, operator, reduction.log_outputs)
        path = model.module(seed, dtype)
        (r, s), zeros = (reduction.width, reduction.s), reduction.V.new_zeros
        blank, kind = KernelNetwork(r, s, 1, 1, 1, 0, 0), partial(CorrectedSurrogate, operator=path)
        surrogate = assembled(data, blank, zeros(r, s), zeros(s), zeros(r), zeros(()), dtype, kind)
        surrogate.mean = Offset(model.mean).to(dtype)
        return surrogate.eval().requires_grad_(False)
