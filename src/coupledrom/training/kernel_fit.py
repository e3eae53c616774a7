"""A surrogate whose network is a kernel model. It is solved for, and takes no optimiser."""

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._random import random_stream, standard_normal
from coupledrom.kernels.kernel import KNOTS, PLAIN_SLOPE
from coupledrom.kernels.regression import Regression
from coupledrom.reduction.fitted import FittedModel, averaged_repeats
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.kernel_network import DRAWS, KernelNetwork
from coupledrom.training.build import assembled, feature_scale
from coupledrom.training.data import SurrogateData

# The spread is scaled to about this share of the error, as that of a network's members is.
SPREAD_SIZE = 0.35


@ordinary_mode()
def fitted_model(data: SurrogateData, seed: int) -> FittedModel:
    """Kernels for the training rows of `data`, as far as the reduced inputs show them."""
    return FittedModel.of(data.reduction.operator(data.samples, seed).on(data.training_rows), data.reduction.U)


@ordinary_mode()
def kernel_surrogate(data: SurrogateData, model: FittedModel, dtype: torch.dtype, seed: int) -> Surrogate:
    """The kernels of `model` on the training rows of `data`, between its bases. It has no report yet."""
    reduction, samples, rows = data.reduction, data.samples, data.training_rows
    surrogate = without_network(data, dtype)
    scale = surrogate.feature_scale.double()

    # The centres pass through the surrogate's own rounded tensors, as every later input will.
    features = surrogate.features(samples.x[rows]) * surrogate.feature_scale
    to_inputs = torch.where(scale > 0, 1 / scale, 0.0)[:, None] * (reduction.U.T @ model.axes)
    # Where each output has kernels of its own, they must be fitted to those outputs and not to their mixtures.
    to_targets = reduction.euclidean_V.T @ model.basis
    apart = bool((model.mixture.shares == 0).any())
    targets = (data.training.coefficients - surrogate.intercept) / surrogate.network_scale
    features, targets = averaged_repeats(samples.first_occurrences[rows], features, targets)
    mixture = model.mixture if apart else model.mixture.for_outputs(reduction.s)
    mixture = mixture.on(features @ to_inputs, targets @ to_targets if apart else targets)
    parts, mixing = mixture.parts, to_targets.T if apart else None
    surrogate.network = kernel_network(
        parts, mixture.left_out_errors, mixture.chosen(features), to_inputs, mixing, seed
    )
    return surrogate.eval().requires_grad_(False)


def without_network(data: SurrogateData, dtype: torch.dtype) -> Surrogate:
    """The scales and the offsets of a kernel surrogate, around a network that is still to be replaced."""
    (r, s), coefficients = (data.reduction.r, data.reduction.s), data.training.coefficients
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
