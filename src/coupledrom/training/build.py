"""An untrained surrogate: its scales and its linear path from the data, and a network that starts at zero."""

import copy
import math

import torch
from torch import Tensor, nn

from coupledrom._arrays import as_choice, ordinary_mode
from coupledrom._files import with_prefix
from coupledrom._linalg import identity
from coupledrom._random import seeded_torch
from coupledrom.priors.encoder import Offset
from coupledrom.reduction.result import signature_of
from coupledrom.surrogate import FieldNetwork, Surrogate, guard
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.model import Interface
from coupledrom.surrogate.networks import (
    NETWORKS,
    OPERATOR,
    TRAINED,
    ConvolutionalNetwork,
    GatedNetwork,
    PolynomialNetwork,
)
from coupledrom.training.batches import Reduced
from coupledrom.training.data import SurrogateData
from coupledrom.training.field_build import ROWS, field_path

DEPTH, GLOBAL_WIDTH = 3, 64
LINE_NODES = range(24, 513)
# The root mean square of a network's inputs.
INPUT_SIZES = {"polynomial": 0.2, "gated": 0.3}
# Below this share of the variance, a linear fit's residual is what the network should learn.
NEARLY_LINEAR = 0.05
EXAMPLES = 5
SCALE_POWER = 0.35
# A fitted model may have missed a feature, so each is taken to have this share of the mean energy.
UNSEEN_ENERGY = 1e-3


@ordinary_mode()
def build_surrogate(
    data: SurrogateData, network: str | nn.Module = "gated", *, dtype: torch.dtype = torch.float32, seed: int = 0
) -> Surrogate:
    """A surrogate that is ready for training on `data`.

    Args:
        data: The samples and their reduction.
        network: "gated", "polynomial", "operator" or "convolutional". Or a `FieldNetwork`, or your own module from
            (n, r) to (n, s), which is copied.
        dtype: That of the weights.
        seed: Picks the initial weights.
    """
    return initial_surrogate(data, network, dtype, seed, usual_width(data))


def usual_width(data: SurrogateData) -> int:
    """That of the dense networks."""
    return min(max(64, data.reduction.r, data.reduction.s), 256)


@ordinary_mode()
def initial_surrogate(
    data: SurrogateData, network: str | nn.Module, dtype: torch.dtype, seed: int, width: int, large: bool = False
) -> Surrogate:
    """As `build_surrogate`, with a `width` for the dense networks, and an operator that may be `large`."""
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    reduction, training = data.reduction, data.training
    own = isinstance(network, nn.Module)
    kind = "" if isinstance(network, nn.Module) else as_choice(network, TRAINED, "network, unless a module,")
    if kind == OPERATOR or isinstance(network, FieldNetwork):
        return _with_operator(data, network if isinstance(network, FieldNetwork) else None, dtype, seed, large)
    linear, intercept, left_out_error = linear_fit(training)
    residuals = training.coefficients - training.features @ linear - intercept
    if not own and left_out_error > NEARLY_LINEAR * training.coefficients.square().mean():
        # Taking a poor linear fit away would hide the structure that the built-in networks rely on.
        linear, intercept, residuals = 0 * linear, 0 * intercept, training.coefficients
        left_out_error = float(residuals.square().mean())
    floor = 1e-9 * math.sqrt(reduction.bounds.variance / reduction.s)
    scales = (
        feature_scale(data) * INPUT_SIZES.get(kind, 1.0),
        linear.new_tensor(max(math.sqrt(left_out_error), floor)),
    )
    with seeded_torch(seed, "weights"):
        body = (
            copy.deepcopy(network)
            if isinstance(network, nn.Module)
            else _network(kind, data, width, residuals, *scales)
        )
    surrogate = assembled(data, body, linear, intercept, *scales, dtype)
    _require_shape(surrogate)
    if not own:
        surrogate.output_limit = output_limits(surrogate, training)[0].to(surrogate.basis)
    return surrogate.train()


def _with_operator(
    data: SurrogateData, network: FieldNetwork | None, dtype: torch.dtype, seed: int, large: bool
) -> Surrogate:
    r, s, zeros = data.reduction.r, data.reduction.s, data.reduction.V.new_zeros
    with seeded_torch(seed, "weights"):
        body, operator = GatedNetwork(r, s, GLOBAL_WIDTH, DEPTH), field_path(data, network, large)
    scale = feature_scale(data) * INPUT_SIZES["gated"]
    surrogate = assembled(data, body, zeros(r, s), zeros(s), scale, zeros(()), dtype, operator)
    # The network's outputs will have a root mean square of about 1.
    surrogate.output_limit = surrogate.basis.new_tensor(guard.LADDER[0] ** 2 * math.sqrt(s))
    return surrogate.train()


def assembled(
    data: SurrogateData,
    network: nn.Module,
    linear: Tensor,
    intercept: Tensor,
    feature_scale: Tensor,
    network_scale: Tensor,
    dtype: torch.dtype,
    operator: FieldPath | None = None,
) -> Surrogate:
    """The surrogate with these parts, on the bases of `data`."""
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
    if reduction.encoder.knots is not None and samples.prior.bounded.any():
        # About one training sample lies beyond this on each side of each input.
        edge = max(2.0, -float(torch.special.ndtri(torch.tensor(min(0.5, 1 / len(training.features))))))
        tensors["input_limits"] = torch.where(samples.prior.bounded, edge, guard.UNLIMITED)
    tensors = {name: tensor.to(dtype, copy=True).contiguous() for name, tensor in tensors.items()}
    tensors |= with_prefix("norm", reduction.norm.state) | {
        "seen": torch.cat([reduction.signature, signature_of(samples)]).unique(dim=0)
    }
    if reduction.prior_signature is not None:
        tensors["prior_draws"] = reduction.prior_signature.draws
    if reduction.log_outputs is not None:
        tensors["log_outputs"] = reduction.log_outputs.to(reduction.V.device)
    sides, like = ((samples.input_mesh, samples.x), (samples.output_mesh, samples.y)), tensors["basis"]
    meshes = [mesh and mesh.with_periods_of(fields[:ROWS]) for mesh, fields in sides]
    names = samples.input_names, samples.output_names
    interface = Interface(reduction.input_shape, reduction.output_shape, *names, *meshes)
    return Surrogate(tensors, network.to(like), interface, reduction.bounds, operator and operator.to(like))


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
            score = float(
                ((rest - left @ ((gains * singular)[:, None] * along)) / (1 - leverage)[:, None]).square().mean()
            )
            if score < best[0]:
                best = score, guess + right.T @ (gains[:, None] * along)
    error = best[0] if math.isfinite(best[0]) else float(training.coefficients.square().mean())
    return best[1], mean - centre @ best[1], error


def feature_scale(data: SurrogateData) -> Tensor:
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
    elif (
        data.reduction.bounds.estimated and len(spectrum) == len(spread) and data.reduction.method not in ("pca", "cca")
    ):
        energy = spectrum * spread.square()
        energy = energy + UNSEEN_ENERGY * energy.mean()
    if not energy.any():
        # Without derivatives, take what a linear fit sees, and leave room for what it cannot.
        energy = linear_fit(training)[0].square().sum(1) * spread.square()
        energy = energy + 0.1 * energy.mean() + 1e-300
    sizes = torch.where(varies, energy + 1e-8 * energy.max(), 0.0) ** SCALE_POWER
    return torch.where(varies, sizes / sizes.square().mean().sqrt() / spread, 0.0)


def _network(
    kind: str, data: SurrogateData, width: int, residuals: Tensor, feature_scale: Tensor, scale: Tensor
) -> nn.Module:
    reduction, training = data.reduction, data.training
    r, s = reduction.r, reduction.s
    if kind == "convolutional":
        if reduction.input_shape != reduction.output_shape or reduction.input_shape not in [(n,) for n in LINE_NODES]:
            raise ValueError(
                f"The convolutional network needs an input and an output of one length, from {LINE_NODES.start} to "
                f"{LINE_NODES[-1]}, but their shapes are {reduction.input_shape} and {reduction.output_shape}."
            )
        line, prior = (ConvolutionalNetwork(r, s, len(reduction.V), 24, 6), reduction.coordinates(data.samples.prior))
        lift = prior.push(prior.mean[None], reduction.U.T[None])[0]
        size = (training.features @ lift).square().mean().sqrt()
        line.background.copy_((prior.mean - prior.mean.mean()) / size)
        line.lift.copy_(torch.where(feature_scale[:, None] > 0, lift / (size * feature_scale[:, None]), 0.0))
        line.projection.copy_(reduction.euclidean_V * math.sqrt(s / len(reduction.V)) * 1.5)
        return line
    network = NETWORKS[kind](r, s, width, DEPTH)  # type: ignore[call-arg]
    if isinstance(network, PolynomialNetwork) and len(training.jacobians) > 16:
        _start_gain(network, training, residuals / scale, feature_scale)
    return network


def _start_gain(network: PolynomialNetwork, training: Reduced, targets: Tensor, feature_scale: Tensor) -> None:
    """If the output is a gain times a shape, the Jacobians' norms show the gain, and where it would vanish."""
    k, amplitude = len(training.jacobians), training.jacobians.flatten(1).norm(dim=1)
    if amplitude.min() <= 0 or amplitude.std() < 0.3 * amplitude.mean():
        return
    leading = feature_scale.argsort(descending=True)[:8]
    features = (training.features[:k] * feature_scale)[:, leading]
    features = features - features.mean(0)
    gram = features.T @ features
    slopes = torch.linalg.solve(gram + 1e-6 * gram.trace() * identity(len(gram), gram), features.T @ amplitude.log())
    network.input_gain[:, leading, 0] = slopes.to(network.origin)
    network.origin.copy_((amplitude - amplitude.mean()) @ targets[:k] / (k * amplitude.var()) * amplitude.mean())


def _unknown_errors(data: SurrogateData) -> dict[str, Tensor]:
    prior, reduction, features = data.samples.prior, data.reduction, data.training.features
    centre, r = reduction.encoder.mean, reduction.r
    low, high = prior.plausible_range()
    # A chi-squared variable passes this once in a billion draws. Heavier tails show in the samples.
    spread = features.square().mean(0).sqrt().clamp(min=1e-6 * float(features.abs().max()) + 1e-30)
    radius = max(math.sqrt(r + 2 * math.sqrt(21 * r) + 42), 2 * float((features / spread).norm(dim=1).max()))
    slack = 1e-3 * (high - low) + 1e-7 * high.abs() * (prior.std == 0)
    return {
        "factor": reduction.mean.new_zeros(1, len(reduction.mean)),
        "variances": torch.zeros_like(reduction.mean),
        "scores": reduction.mean.new_empty(0),
        "limits": centre.subtract_from(torch.stack([low - slack, high + slack])),
        "feature_limits": radius * spread,
        "examples": centre.subtract_from(prior.sample(EXAMPLES).flatten(1)),
    }


def _require_shape(surrogate: Surrogate) -> None:
    (r, s), wanted = surrogate.linear.shape, "The network must map (n, {}) to (n, {})"
    try:
        found = surrogate.network.eval()(surrogate.linear.new_zeros(3, r)).shape
    except RuntimeError as error:
        raise ValueError(f"{wanted.format(r, s)}, the ranks of the reduction, but it failed: {error}") from error
    if found != (3, s):
        raise ValueError(f"{wanted.format(r, s)}, the ranks of the reduction, but gave {tuple(found)} for n = 3.")
