"""The built-in networks. Each maps (n, r) to (n, s), and starts as zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

MEMBERS = 2
# The root mean square at which a block's input levels off.
HIDDEN_LIMIT = 1.5


class GatedNetwork(nn.Module):
    """Residual blocks h + W(silu(A u) * B u), beside a linear map. The choice for rough responses.

    u is h, scaled down smoothly where h is large. Without that, each block would square its input, and three of them
    would grow as its eighth power beyond the data. With it, the network grows at most linearly.

    The network is the mean of `MEMBERS` that differ in their initial weights. Where they disagree, it is unsure. Each
    parameter holds all the members on its first axis, so that they cost one batched product.
    """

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
        weights, biases = (part.to(features).split(MEMBERS) for part in (self.blocks, self.block_biases))
        hidden = torch.baddbmm(self.stem_bias.to(features), features, self.stem.to(features))
        for first in range(0, len(weights), 3):
            limited = hidden * torch.rsqrt(1 + (hidden * hidden).mean(2, keepdim=True) / HIDDEN_LIMIT**2)
            gate, value = (torch.baddbmm(biases[layer], limited, weights[layer]) for layer in (first, first + 1))
            hidden = hidden + torch.baddbmm(biases[first + 2], self._activate(gate) * value, weights[first + 2])
        return self._output(features, hidden)

    def _output(self, features: Tensor, hidden: Tensor) -> Tensor:
        direct = torch.baddbmm(self.bias.to(hidden), features, self.skip.to(hidden))
        return torch.baddbmm(direct, hidden, self.head.to(hidden))

    def _activate(self, gate: Tensor) -> Tensor:
        return silu(gate)


class PolynomialNetwork(GatedNetwork):
    """The same blocks with no activation, under a learnt exponential gain. The choice for smooth responses.

    The gain suits outputs whose amplitude is log-normal, whose rare large samples carry most of the error.
    """

    LARGEST_LOG_GAIN = 5.0

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__(r, s, width, depth)
        self.input_gain, self.hidden_gain, self.gain_bias = _zeros(r, 1), _zeros(width, 1), _zeros(1, 1)
        self.origin = _zeros(1, s)

    def _output(self, features: Tensor, hidden: Tensor) -> Tensor:
        log_gain = torch.baddbmm(self.gain_bias.to(hidden), features, self.input_gain.to(hidden))
        log_gain = torch.baddbmm(log_gain, hidden, self.hidden_gain.to(hidden))
        gain = (self.LARGEST_LOG_GAIN * torch.tanh(log_gain / self.LARGEST_LOG_GAIN)).exp()
        return (super()._output(features, hidden) + self.origin) * gain - self.origin

    def _activate(self, gate: Tensor) -> Tensor:
        return gate


class ConvolutionalNetwork(nn.Module):
    """For an input and an output on one line of `nodes`. The operator supersedes it.

    The reduced input is drawn back onto the line, passed through dilated convolutions, and projected onto V.
    Sharing weights along the line lets a shock seen at one place teach every other.
    """

    TAPS = 9

    background: Tensor
    lift: Tensor
    projection: Tensor

    def __init__(self, r: int, s: int, nodes: int, width: int, depth: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "nodes": nodes, "width": width, "depth": depth}
        for name, shape in (("background", (nodes,)), ("lift", (r, nodes)), ("projection", (nodes, s))):
            self.register_buffer(name, torch.zeros(shape))
        self.stem, self.head = nn.Linear(self.TAPS, width), zeroed_linear(width, 1)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(depth))
        self.intercept = nn.Parameter(torch.zeros(s))
        # Large dilations come first, to move a front far. Small ones then sharpen it.
        self._dilations = [max(1, nodes // (6 << level)) for level in range(depth)]
        self._stride = max(1, nodes // 50)

    def forward(self, features: Tensor) -> Tensor:
        line = torch.addmm(self.background, features, self.lift)
        taps = [line.roll(self._stride * (tap - self.TAPS // 2), 1) for tap in range(self.TAPS)]
        hidden = self.stem(torch.stack(taps, 2))
        for dilation, layer in zip(self._dilations, self.layers, strict=True):
            hidden = hidden + silu(layer(torch.cat([hidden.roll(-dilation, 1), hidden, hidden.roll(dilation, 1)], 2)))
        return torch.addmm(self.intercept, self.head(hidden)[..., 0], self.projection)


NETWORKS: dict[str, type[GatedNetwork | ConvolutionalNetwork]] = {
    "gated": GatedNetwork,
    "polynomial": PolynomialNetwork,
    "convolutional": ConvolutionalNetwork,
}
OPERATOR = "operator"
# The names of those that are trained by steps, and all that `fit` and `learn` take.
TRAINED = (*NETWORKS, OPERATOR)
CHOICES = ("auto", *TRAINED, "kernel")


def zeroed_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _uniform(fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(MEMBERS, *shape))
