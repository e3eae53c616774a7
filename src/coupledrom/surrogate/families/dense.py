"""The dense networks between the bases. Each maps (n, r) to (n, s), and starts as zero."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from coupledrom._linalg import identity
from coupledrom._random import seeded_torch
from coupledrom.surrogate.families.assembly import between_bases, change_of_bases
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import Reduced, TrainingData
from coupledrom.surrogate.families.dense_v1 import GatedNetworkV1, PolynomialNetworkV1
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.regressor import Regressor

MEMBERS = 2
# The root mean square at which a block's input levels off.
HIDDEN_LIMIT = 1.5
# The width follows the ranks, between these limits.
WIDTHS, DEPTH = (64, 128), 3


class GatedNetwork(Regressor):
    """Residual blocks h + W(silu(A u) * B u), beside a linear map. The choice for rough responses.

    u is h, scaled down smoothly where h is large. Without that, each block would square its input, and three of them
    would grow as its eighth power beyond the data. With it, the network grows at most linearly.

    The network is the mean of `MEMBERS` that differ in their initial weights. Where they disagree, it is unsure. Each
    parameter holds all the members on its first axis, so that they cost one batched product.
    """

    kind, members, stacked, is_quick = "gated ensemble", MEMBERS, True, True

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "width": width, "depth": depth}
        self.stem, self.stem_bias = _uniform(r, MEMBERS, r, width), _uniform(r, MEMBERS, 1, width)
        self.blocks = _uniform(width, 3 * depth * MEMBERS, width, width)
        self.block_biases = _uniform(width, 3 * depth * MEMBERS, 1, width)
        self.head, self.skip, self.bias = _zeros(width, s), _zeros(r, s), _zeros(1, s)

    def forward(self, features: Tensor) -> Tensor:
        """The mean of the members for features (n, r), or each member for its own, (members, n, r)."""
        if features.ndim == 2:
            return self(features.expand(MEMBERS, -1, -1)).mean(0)
        weights, biases = (
            one.to(features).unflatten(0, (-1, MEMBERS)).unbind() for one in (self.blocks, self.block_biases)
        )
        hidden = torch.baddbmm(self.stem_bias.to(features), features, self.stem.to(features))
        one, share = hidden.new_ones(()), 1 / (self.arguments["width"] * HIDDEN_LIMIT**2)
        for first in range(0, len(weights), 3):
            limited = hidden * one.add((hidden * hidden).sum(2, True), alpha=share).rsqrt()
            gate, value = (torch.baddbmm(biases[layer], limited, weights[layer]) for layer in (first, first + 1))
            hidden = hidden + torch.baddbmm(biases[first + 2], self._activate(gate) * value, weights[first + 2])
        return self._output(features, hidden)

    def absorb(self, other: Self, inputs: Tensor, outputs: Tensor) -> None:
        """Become `other`, between the affine map `inputs`, whose last row is its constant, and the linear `outputs`."""
        slopes, shift = inputs[:-1], inputs[-1:]
        values = {"stem": slopes @ other.stem, "stem_bias": other.stem_bias + shift @ other.stem}
        values |= {"skip": slopes @ other.skip @ outputs, "bias": (other.bias + shift @ other.skip) @ outputs}
        self.load_state_dict(other.state_dict() | values | self._absorbed(other, slopes, shift, outputs))

    def _absorbed(self, other: Self, slopes: Tensor, shift: Tensor, outputs: Tensor) -> dict[str, Tensor]:
        return {"head": other.head @ outputs}

    def _output(self, features: Tensor, hidden: Tensor) -> Tensor:
        direct = torch.baddbmm(self.bias.to(hidden), features, self.skip.to(hidden))
        return torch.baddbmm(direct, hidden, self.head.to(hidden))

    def _activate(self, gate: Tensor) -> Tensor:
        return silu(gate)


class PolynomialNetwork(GatedNetwork):
    """The same blocks with no activation, under a learnt exponential gain. The choice for smooth responses.

    The gain suits outputs whose amplitude is log-normal, whose rare large samples carry most of the error.
    """

    kind = "polynomial ensemble"
    LARGEST_LOG_GAIN = 5.0

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__(r, s, width, depth)
        self.input_gain, self.hidden_gain, self.gain_bias = _zeros(r, 1), _zeros(width, 1), _zeros(1, 1)
        self.origin = _zeros(1, s)

    def _absorbed(self, other: Self, slopes: Tensor, shift: Tensor, outputs: Tensor) -> dict[str, Tensor]:
        gain = {"input_gain": slopes @ other.input_gain, "gain_bias": other.gain_bias + shift @ other.input_gain}
        return gain | {"head": other.head @ outputs, "origin": other.origin @ outputs}

    def _output(self, features: Tensor, hidden: Tensor) -> Tensor:
        log_gain = torch.baddbmm(self.gain_bias.to(hidden), features, self.input_gain.to(hidden))
        log_gain = torch.baddbmm(log_gain, hidden, self.hidden_gain.to(hidden))
        gain = (self.LARGEST_LOG_GAIN * torch.tanh(log_gain / self.LARGEST_LOG_GAIN)).exp()
        return (super()._output(features, hidden) + self.origin) * gain - self.origin

    def _activate(self, gate: Tensor) -> Tensor:
        return gate


@dataclass(frozen=True)
class Gated(Family):
    """The family of the `GatedNetwork`. Its inputs have the root mean square `input_size`."""

    name, regressors = "gated", (GatedNetwork, GatedNetworkV1)
    input_size: ClassVar[float] = 0.3

    derivative_weight: float = 0.3
    weight_decay: float = 0.2

    def variants(self, data: TrainingData) -> list[Self]:
        # The Jacobians of a rough response may only mislead.
        return [self, replace(self, derivative_weight=0.0)]

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        r, s = data.reduction.width, data.reduction.s
        sizes = {"width": min(max(WIDTHS[0], r, s), WIDTHS[1]), "depth": DEPTH}
        sizes = (sizes if start is None else getattr(start.network, "arguments", sizes)) | {"r": r, "s": s}

        def network_for(residuals: Tensor, feature_scale: Tensor, scale: Tensor) -> nn.Module:
            with seeded_torch(seed, "weights"):
                network = self.regressors[0](**sizes)
            if isinstance(network, PolynomialNetwork) and len(data.training.jacobians) > 16:
                _start_gain(network, data.training, residuals / scale, feature_scale)
            return network

        surrogate = between_bases(data, network_for, self.input_size, dtype)
        if start is not None:
            carry_over(start, surrogate, data.pool[:2000])
        return surrogate


@dataclass(frozen=True)
class Polynomial(Gated):
    """That of the `PolynomialNetwork`."""

    name, regressors = "polynomial", (PolynomialNetwork, PolynomialNetworkV1)
    input_size = 0.2

    derivative_weight: float = 1.0
    weight_decay: float = 0.05

    def variants(self, data: TrainingData) -> list[Self]:
        return [self]


@torch.no_grad()
def change_network(old: Surrogate, new: Surrogate, x: Tensor) -> None:
    """Give `new` the dense network of `old`, whose first and last maps absorb the change of the bases.

    `x` are many draws from the prior.
    """
    before, after = old.network, new.network
    assert isinstance(before, GatedNetwork) and isinstance(after, GatedNetwork)
    inputs, _, outputs = change_of_bases(old, new, x)
    after.absorb(before, inputs.to(before.stem), outputs.to(before.stem))


@torch.no_grad()
def carry_over(old: Surrogate, new: Surrogate, x: Tensor) -> None:
    """The same, where it also makes up for other linear paths and means."""
    change_network(old, new, x)
    after = new.network
    assert isinstance(after, GatedNetwork)
    gap = new.norm.euclidean(old.on_own_scale(x) - new.on_own_scale(x)) @ new.norm.euclidean(new.basis.T.double()).T
    rest = torch.linalg.pinv(pad(new.features(x).double() * new.feature_scale, (0, 1), value=1.0), rtol=1e-6) @ gap
    if isinstance(after, PolynomialNetwork):
        # Its own linear part lies under the gain, so the surrogate's makes up for that.
        new.intercept.add_(rest[-1].to(new.intercept))
        new.linear.add_((new.feature_scale[:, None] * rest[:-1]).to(new.linear))
    else:
        after.bias.add_((rest[-1] / new.network_scale).to(after.bias))
        after.skip.add_((rest[:-1] / new.network_scale).to(after.skip))


@torch.no_grad()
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


def _uniform(fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(MEMBERS, *shape))
