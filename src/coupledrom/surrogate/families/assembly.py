"""The parts that surrogates of every family share: their scales, their linear path and their interface."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from coupledrom._blocks import CACHE, block_size
from coupledrom._files import with_prefix
from coupledrom._parts import level_count
from coupledrom.meshes.mesh import Mesh, Meshes
from coupledrom.meshes.pairing import Side
from coupledrom.priors.encoder import Offset
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.result import signature_of
from coupledrom.surrogate import guard
from coupledrom.surrogate.errors import covered_range
from coupledrom.surrogate.families.data import Reduced, TrainingData
from coupledrom.surrogate.mapping import Interface
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.statements import TYPICAL

# The rows that show a field's scales and periods.
FIELD_ROWS = 64
# Below this share of the variance, a linear fit's residual is what the network should learn.
NEARLY_LINEAR = 0.05
# A feature is scaled by its gradient energy to this power.
SCALE_POWER = 0.35
# A fitted model may have missed a feature, so each is taken to have this share of the mean energy.
UNSEEN_ENERGY = 1e-3
# The draws and the modes of the prior that a surrogate keeps.
MOST_EXAMPLES, MODES = 16, 4


def between_bases(
    data: TrainingData, network_for: Callable[[Tensor, Tensor, Tensor], nn.Module], size: float, dtype: torch.dtype
) -> Surrogate:
    """A guarded surrogate around a network that starts at zero, and whose inputs have the root mean square `size`.

    `network_for` gets the outputs that it is to learn, the scales of its inputs, and that of its outputs.
    """
    training = data.training
    linear, intercept, left_out_error = linear_fit(training)
    if left_out_error > NEARLY_LINEAR * training.coefficients.square().mean():
        # Taking a poor linear fit away would hide the structure that the built-in networks rely on.
        linear, intercept, left_out_error = 0 * linear, 0 * intercept, float(training.coefficients.square().mean())
    scales = feature_scale(data) * size, output_scale(data, left_out_error)
    network = network_for(training.coefficients - training.features @ linear - intercept, *scales)
    surrogate = assembled(data, network, linear, intercept, *scales, dtype)
    surrogate.output_limit = output_limits(surrogate, training)[0].to(surrogate.basis)
    return surrogate.train()


def output_scale(data: TrainingData, square: float) -> Tensor:
    """That of a network whose outputs have this mean `square`."""
    reduction = data.reduction
    return reduction.V.new_tensor(max(math.sqrt(square), 1e-9 * math.sqrt(reduction.bounds.variance / reduction.s)))


def bases_in(surrogate: Surrogate, operator: JacobianOperator) -> tuple[Tensor, Tensor]:
    """Its U and its V, in the coordinates of `operator`."""
    U = operator.prior.functionals_of(surrogate.encoder)
    return U[:, : U.shape[1] - level_count(surrogate.input_parts)], operator.norm.euclidean(
        surrogate.basis.T.double()
    ).T


def change_of_bases(old: Surrogate, new: Surrogate, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How the networks of two surrogates correspond, going by many draws `x` from the prior.

    Returns:
        The old inputs as an affine function of the new ones, (new r + 1, old r), with the constant last. The same the
        other way round. And the matrix that takes the old outputs to the new ones.
    """
    before, after = (one.features(x).double() * one.feature_scale for one in (old, new))
    pairs = (after, before), (before, after)
    to_old, to_new = (torch.linalg.pinv(pad(given, (0, 1), value=1.0), rtol=1e-6) @ wanted for given, wanted in pairs)
    mixing = new.norm.euclidean(old.basis.T.double()) @ new.norm.euclidean(new.basis.T.double()).T
    return to_old, to_new, mixing * old.network_scale / new.network_scale


def assembled(
    data: TrainingData,
    network: nn.Module,
    linear: Tensor,
    intercept: Tensor,
    feature_scale: Tensor,
    network_scale: Tensor,
    dtype: torch.dtype,
    kind: Callable[..., Surrogate] = Surrogate,
) -> Surrogate:
    """The surrogate of this `kind` with these parts, on the bases of `data`."""
    reduction, samples, training = data.reduction, data.samples, data.training
    tensors = {
        "basis": reduction.V,
        "linear": linear,
        "intercept": intercept,
        "feature_scale": feature_scale,
        "network_scale": network_scale,
        **with_prefix("encoder", reduction.encoder.state_dict()),
        **with_prefix("mean", Offset(reduction.mean).state_dict()),
        **with_prefix("errors", _unknown_errors(data)),
    }
    if (limited := reduction.encoder.is_knotted & samples.prior.bounded).any():
        # About one training sample lies beyond this on each side of each input.
        edge = max(2.0, -float(torch.special.ndtri(torch.tensor(min(0.5, 1 / len(training.features))))))
        tensors["input_limits"] = torch.where(limited, edge, guard.UNLIMITED)
    tensors = {
        name: tensor.to(dtype if tensor.is_floating_point() else tensor.dtype, copy=True).contiguous()
        for name, tensor in tensors.items()
    }
    tensors |= with_prefix("norm", reduction.norm.state)
    streamed = [samples.rest.signature.to(reduction.signature)] if samples.rest else []
    tensors["seen"] = torch.cat([reduction.signature, signature_of(samples), *streamed]).unique(dim=0)
    if data.physical_norm is not None:
        tensors |= with_prefix("physical_norm", data.physical_norm.state)
    if data.failure_region is not None:
        tensors |= with_prefix("failure_region", data.failure_region.state)
    if reduction.prior_signature is not None:
        tensors["prior_draws"] = reduction.prior_signature.draws
    if reduction.log_outputs is not None:
        tensors["log_outputs"] = reduction.log_outputs.to(reduction.V.device)
    meshes = map(_with_periods, samples.fields, (samples.x[:FIELD_ROWS], samples.y[:FIELD_ROWS]))
    names, parts = (samples.input_names, samples.output_names), (samples.input_parts, samples.output_parts)
    interface = Interface(reduction.input_shape, reduction.output_shape, *names, *meshes, *parts)  # type: ignore[call-arg,arg-type]
    return kind(tensors, network.to(tensors["basis"]), interface, reduction.bounds)


def _with_periods(side: Side, fields: Tensor) -> Meshes | None:
    if side.mesh is None or isinstance(side.mesh, Mesh):
        return side.mesh and side.mesh.with_periods_of(fields)
    assert side.parts is not None
    return {name: mesh.with_periods_of(side.parts.split(fields)[name]) for name, mesh in side.mesh.items()}


def output_limits(surrogate: Surrogate, training: Reduced) -> tuple[Tensor, Tensor]:
    """The loosest limit on the norm of the network's output, and the largest that it is trained to give."""
    linear, intercept, scale = (
        part.to(training.features.device) for part in (surrogate.linear, surrogate.intercept, surrogate.network_scale)
    )
    targets = training.coefficients - training.features @ linear.double() - intercept
    largest, largest_output = (part.norm(dim=1).max() / scale for part in (targets, training.coefficients))
    # The scale is that of held-out residuals, so no limit is tighter than a typical one of those.
    largest = largest.clamp(min=math.sqrt(targets.shape[1]))
    return guard.LADDER[0] * largest.maximum(largest_output), largest


def linear_fit(training: Reduced) -> tuple[Tensor, Tensor, float]:
    """A ridge regression on the features: its slopes, (r, s), intercept, and leave-one-out error a coefficient.

    The mean Jacobian estimates the same slopes, so the regression shrinks towards it, by as much as
    leave-one-out errors favour.
    """
    n = len(training.features)
    centre, mean = training.features.mean(0), training.coefficients.mean(0)
    left, singular, right = torch.linalg.svd(training.features - centre, full_matrices=False)
    guesses = [training.features.new_zeros(len(centre), len(mean))]
    if len(training.jacobians):
        guesses.append(training.products.mean().T)
    best: tuple[float, Tensor] = math.inf, guesses[-1]
    for guess in guesses:
        rest = training.coefficients - mean - (training.features - centre) @ guess
        along = left.T @ rest
        for power in range(-12, 5):
            gains = singular / (singular.square() + 10.0**power * singular[0] ** 2 + 1e-300)
            leverage = left.square() @ (gains * singular) + 1 / n
            if leverage.max() > 1 - 1e-6:
                continue  # The fit interpolates, and the error of leaving a row out is then 0 / 0.
            misses = rest - left @ ((gains * singular)[:, None] * along)
            score = float((misses / (1 - leverage)[:, None]).square().mean())
            if score < best[0]:
                best = score, guess + right.T @ (gains[:, None] * along)
    error = best[0] if math.isfinite(best[0]) else float(training.coefficients.square().mean())
    return best[1], mean - centre @ best[1], error


def feature_scale(data: TrainingData) -> Tensor:
    """Each feature is scaled by a root of its gradient energy, so that weak ones cannot be overfitted."""
    training, spectrum = data.training, data.reduction.input_spectrum[: data.reduction.r]
    spread = training.features.square().mean(0).sqrt()
    varies, energy = spread > 1e-8 * spread.max(), torch.zeros_like(spread)
    if training.jacobians.any():
        # A feature with a small slope may still be the one along which the slopes change, so that counts as much.
        whole, varying = (
            (products.square().sum(1) * training.jacobian_weights[:, None]).sum(0) * spread.square()
            for products in (training.jacobians, training.products.less(training.products.mean()))
        )
        energy = whole + varying * whole.sum() / (varying.sum() + 1e-9 * whole.sum())
    elif len(spectrum) and data.reduction.method not in ("pca", "cca"):
        energy = pad(spectrum, (0, len(spread) - len(spectrum))) * spread.square()
        energy = energy + UNSEEN_ENERGY * energy.mean()
    if not energy.any():
        # Without derivatives, take what a linear fit sees, and leave room for what it cannot.
        energy = linear_fit(training)[0].square().sum(1) * spread.square()
        energy = energy + 0.1 * energy.mean() + 1e-300
    elif (r := data.reduction.r) < len(energy):
        # A discrete input has no gradient, so its linear effect stands in, and it is never taken to be weak.
        energy[r:] = (linear_fit(training)[0].square().sum(1) * spread.square())[r:] + energy[:r].mean()
    sizes = torch.where(varies, energy + 1e-8 * energy.max(), 0.0) ** SCALE_POWER
    return torch.where(varies, sizes / sizes.square().mean().sqrt() / spread, 0.0)


def _unknown_errors(data: TrainingData) -> dict[str, Tensor]:
    prior, reduction, features = data.samples.prior, data.reduction, data.training.features
    centre, r = reduction.encoder.mean, reduction.width
    low, high = prior.plausible_range()
    # A chi-squared variable passes this once in a billion draws. Heavier tails show in the samples.
    spread = features.square().mean(0).sqrt().clamp(min=1e-6 * float(features.abs().max()) + 1e-30)
    radius = max(math.sqrt(r + 2 * math.sqrt(21 * r) + 42), 2 * float((features / spread).norm(dim=1).max()))
    slack = 1e-3 * (high - low) + 1e-7 * high.abs() * (prior.std == 0)
    covered = covered_range(centre.subtract_from(data.samples.x.flatten(1))) if data.samples.problem is None else {}
    ends, drawn = torch.stack([low, high]), torch.stack(data.pool.flatten(1).aminmax(dim=0))
    count = block_size(prior.dim, CACHE, least=TYPICAL, most=MOST_EXAMPLES)
    return covered | {
        "factor": reduction.mean.new_zeros(1, len(reduction.mean)),
        "variances": torch.zeros_like(reduction.mean),
        "scores": reduction.mean.new_empty(0),
        "limits": centre.subtract_from(torch.stack([low - slack, high + slack])),
        "feature_limits": radius * spread,
        "examples": centre.subtract_from(prior.draws(count).flatten(1)),
        "ranges": covered["covered"] if covered else centre.subtract_from(torch.where(prior.bounded, ends, drawn)),
        "modes": _leading_modes(data),
    }


def _leading_modes(data: TrainingData) -> Tensor:
    """Those of an `Outline`. Within a part, they are the main axes of the first columns of U, with falling weights."""
    reduction, prior, parts = data.reduction, data.samples.prior, data.samples.input_parts
    columns = reduction.U[:, : min(reduction.r, 4 * MODES)]
    columns, modes = columns * 0.7 ** torch.arange(columns.shape[1]).to(columns), columns.new_zeros(MODES, prior.dim)
    for place in [parts.slices[one.name] for one in parts if one.shape] if parts else [slice(None)]:
        axes, sizes, _ = torch.linalg.svd(columns[place], full_matrices=False)
        modes[: min(MODES, len(sizes)), place] = (axes * (sizes > 1e-8)).T[:MODES]
    return reduction.coordinates(prior).push(prior.mean.flatten()[None], modes[None].to(prior.mean))[0]
