"""A Gaussian process on the values, in the place of a network. It is solved for, and takes no optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from coupledrom._blocks import CACHE, block_size, in_blocks
from coupledrom._linalg import identity
from coupledrom._random import random_stream, standard_normal
from coupledrom.kernels.kernel import KNOTS, PLAIN_SLOPE, RATES, covariances, gaussians, hinges, squared_distances
from coupledrom.kernels.mixture import FEW_OUTPUTS, Mixture
from coupledrom.kernels.regression import Regression
from coupledrom.reduction.fitted import averaged_repeats, natural_axes
from coupledrom.surrogate.families.assembly import assembled, change_of_bases, feature_scale
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.regressor import Regressor

# The random refits that show where the model is unsure.
DRAWS = 2
# The spread is scaled to about this share of the error, as that of a network's members is.
SPREAD_SIZE = 0.35


class KernelNetwork(Regressor):
    """A linear map plus `parts` sums of Gaussians around the same centres, each under its own metric and warp.

    Its weights are large and cancel, so it stays float64 whatever the surrogate is cast to. The `spread` buffers are
    those of the first part's fit to its own errors under random signs. That is large where the data leave it free.

    If it was fitted to gradients too, each of its `probes` adds the first part's derivative along its tilt.
    """

    kind, members = "kernel", 2 * DRAWS

    centres: Tensor
    metrics: Tensor
    warped: Tensor
    amplitudes: Tensor
    weights: Tensor
    slopes: Tensor
    intercept: Tensor
    probe_points: Tensor
    tilts: Tensor
    tilt_outputs: Tensor
    spread_weights: Tensor
    spread_slopes: Tensor
    spread_intercept: Tensor

    def __init__(self, r: int, s: int, centres: int, parts: int, axes: int, probes: int, warps: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "centres": centres, "parts": parts, "axes": axes}
        self.arguments |= {"probes": probes, "warps": warps}
        shapes: dict[str, tuple[int, ...]] = {"centres": (centres, r), "amplitudes": (parts, PLAIN_SLOPE)}
        shapes |= {"metrics": (parts, r + warps * len(KNOTS), axes), "warped": (parts, r, warps)}
        shapes |= {"weights": (parts, centres, s), "slopes": (r, s), "intercept": (1, s)}
        shapes |= {"probe_points": (probes, r), "tilts": (probes, r), "tilt_outputs": (probes, s)}
        shapes |= {"spread_weights": (centres, DRAWS * s), "spread_slopes": (r, DRAWS * s)}
        for name, shape in (shapes | {"spread_intercept": (1, DRAWS * s)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def forward(self, features: Tensor) -> Tensor:
        """The prediction for features (n, r), or for (members, n, r) the prediction plus and minus each spread."""
        with_spread = features.ndim == 3
        rows = (features[0] if with_spread else features).double()
        centres, size = self._coordinates(self.centres), block_size(self.weights.shape[:2].numel(), CACHE // 2)
        found = [self._outputs(chunk, centres, with_spread) for chunk in in_blocks(rows, size)]
        return (found[0] if len(found) == 1 else torch.cat(found, -2)).to(features)

    def _coordinates(self, rows: Tensor) -> Tensor:
        """Those under the metric of each part, (parts, n, axes)."""
        warped = self.warped
        rows = rows.expand(warped.shape[0], -1, -1)
        return (torch.cat([rows, hinges(rows.bmm(warped))], 2) if warped.shape[2] else rows).bmm(self.metrics)

    def _outputs(self, rows: Tensor, centres: Tensor, with_spread: bool) -> Tensor:
        values = covariances(self._coordinates(rows), centres, self.amplitudes.T[..., None, None])
        total = torch.addmm(self.intercept, rows, self.slopes) + values.bmm(self.weights).sum(0)
        if self.arguments["probes"]:
            distances = squared_distances(rows @ self.metrics[0], self.probe_points @ self.metrics[0])
            bends = gaussians(distances, 2 * self.amplitudes[0, : len(RATES)] * rows.new_tensor(RATES))
            slopes = rows @ self.tilts.T - (self.probe_points * self.tilts).sum(1)
            total = total + (bends * slopes) @ self.tilt_outputs
        if not with_spread:
            return total
        spread = values[0] @ self.spread_weights + rows @ self.spread_slopes + self.spread_intercept
        spread = spread.unflatten(1, (DRAWS, -1)).transpose(0, 1)
        return total + torch.cat([spread, -spread])

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_digits(tensor: Tensor) -> Tensor:
            changed = function(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(keeping_digits, recurse)


@dataclass(frozen=True)
class ValueKernel(Family):
    """The family of the `KernelNetwork` on values alone.

    Its `tuning` is a `FittedModel` of the training rows, whose kernels it then takes.
    """

    name, regressors, is_solved = "kernel", (KernelNetwork,), True

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        reduction, samples, rows = data.reduction, data.samples, data.training_rows
        surrogate, V = without_network(data, dtype), reduction.euclidean_V
        # The centres pass through the surrogate's own rounded tensors, as every later input will.
        features = surrogate.features(samples.x[rows]) * (scale := surrogate.feature_scale.double())
        targets = (data.training.coefficients[: len(rows)] - surrogate.intercept) / surrogate.network_scale
        features, targets = averaged_repeats(samples.first_occurrences[rows], features, targets)
        if start is not None:
            old_features, old_targets = _remembered(start, surrogate, data)
            features, targets = torch.cat([features, old_features]), torch.cat([targets, old_targets])

        model = data.tuning.get(self.name) if start is None and not data.has_outgrown_its_bases else None
        to_inputs = torch.where(scale > 0, 1 / scale, 0.0)[:, None] * (reduction.U.T @ axes_for(data))
        # Where each output may have kernels of its own, they are fitted to those outputs and not to their mixtures.
        to_targets = V.T @ model.basis if model else V.T if len(V) <= FEW_OUTPUTS else identity(reduction.s, V)
        mixture = model.mixture if model else Mixture.fit(features @ to_inputs, targets @ to_targets, seed)
        apart = bool((mixture.shares == 0).any())
        mixture = mixture if apart else mixture.for_outputs(reduction.s)
        mixture = mixture.on(features @ to_inputs, targets @ to_targets if apart else targets)
        mixing, centres = to_targets.T if apart else None, mixture.chosen(features)
        # The first part is fitted to the errors of all, and the kernel of a smoother output would swing wildly on them.
        parts = sorted(mixture.parts, key=lambda part: -float(part.left_out_errors.norm())) if apart else mixture.parts
        surrogate.network = kernel_network(parts, mixture.left_out_errors, centres, to_inputs, mixing, seed)
        return surrogate.eval().requires_grad_(False)


def axes_for(data: TrainingData) -> Tensor:
    """Those of a `FittedModel` of the training rows."""
    if model := data.tuning.get(ValueKernel.name):
        return model.axes
    return natural_axes(data.reduction.operator(data.samples, data.seed).on(data.training_rows))


def _remembered(start: Surrogate, new: Surrogate, data: TrainingData) -> tuple[Tensor, Tensor]:
    """The centres of `start` that are not among the samples, and its predictions there, as `new` would see them."""
    assert isinstance(start.network, KernelNetwork)
    centres, known = start.network.centres, start.features(data.samples.x) * start.feature_scale
    centres = centres[torch.cdist(centres, known).amin(1) > 1e-4 * centres.norm(dim=1)]
    _, inputs, outputs = change_of_bases(start, new, data.pool)
    old_mean, new_mean = (one.mean.add_to(one.basis.double() @ one.intercept.double()) for one in (start, new))
    shift = new.norm.euclidean((old_mean - new_mean)[None]) @ data.reduction.euclidean_V / new.network_scale
    return centres @ inputs[:-1] + inputs[-1], start.network(centres) @ outputs + shift


def without_network(data: TrainingData, dtype: torch.dtype) -> Surrogate:
    """The scales and the offsets of a kernel surrogate, around a network that is still to be replaced."""
    (r, s), coefficients = (data.reduction.width, data.reduction.s), data.training.coefficients
    size = coefficients.std(0).square().mean().sqrt().clamp(min=1e-300)
    blank = KernelNetwork(r, s, 1, 1, 1, 0, 0)
    return assembled(data, blank, size.new_zeros(r, s), coefficients.mean(0), feature_scale(data), size, dtype)


def kernel_network(
    parts: list[Regression],
    errors: Tensor,
    centres: Tensor,
    to_inputs: Tensor,
    mixing: Tensor | None,
    seed: int,
    probes: int = 0,
) -> KernelNetwork:
    """The sum of `parts`, as a network.

    Args:
        parts: Regressions on the same inputs.
        errors: Their left-out errors.
        centres: The scaled features, (n, r), of those inputs.
        to_inputs: From such features to the inputs.
        mixing: From the parts' outputs to the network's, if they differ.
        seed: Of the spread.
        probes: The room to leave for those.
    """

    def mixed(columns: Tensor) -> Tensor:
        return columns if mixing is None else columns @ mixing

    errors, kernels = mixed(errors), [part.kernel for part in parts]
    (n, r), s, warps = centres.shape, errors.shape[1], max(len(kernel.warped) for kernel in kernels)
    axes = min(max(kernel.metric.shape[1] for kernel in kernels), r + warps * len(KNOTS))
    network = KernelNetwork(r, s, n, len(parts), axes, probes, warps).to(centres.device)
    network.centres.copy_(centres)
    for index, (part, kernel) in enumerate(zip(parts, kernels, strict=True)):
        # Only the products of u matter, so a wide metric is replaced by a square one.
        stacked = torch.cat([to_inputs @ kernel.metric, *([] if kernel.warp is None else [kernel.warp])])
        metric = torch.linalg.qr(stacked.T).R.T
        network.metrics[index, : len(metric), : metric.shape[1]] = metric
        network.warped[index, :, : len(kernel.warped)] = to_inputs[:, kernel.warped]
        network.amplitudes[index] = kernel.weights[:PLAIN_SLOPE]
        network.weights[index] = mixed(part.weights)
        network.slopes += mixed(to_inputs @ part.plain_slopes)
    network.intercept.copy_(network.weights.sum((0, 1)))

    signs = standard_normal(random_stream(seed, "kernel spread"), n, DRAWS, 1, like=errors).sign()
    spread = parts[0].with_targets((SPREAD_SIZE * signs * errors[:, None]).flatten(1))
    network.spread_weights.copy_(spread.weights)
    network.spread_slopes.copy_(to_inputs @ spread.plain_slopes)
    network.spread_intercept.copy_(spread.weights.sum(0))
    return network
