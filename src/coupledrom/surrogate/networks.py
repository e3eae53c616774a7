"""The built-in networks. Each maps (n, r) to (n, s), and starts as zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu


class GatedNetwork(nn.Module):
    """Residual blocks h + W(silu(A h) * B h), beside a linear map. The choice for rough responses."""

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "width": width, "depth": depth}
        self.stem, self.head, self.skip = nn.Linear(r, width), _zeroed(width, s), _zeroed(r, s)
        self.gates, self.values, self.mixers = (
            nn.ModuleList(nn.Linear(width, width) for _ in range(depth)) for _ in range(3)
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.skip(features) + self.head(self._hidden(features))

    def _hidden(self, features: Tensor) -> Tensor:
        hidden = self.stem(features)
        for gate, value, mixer in zip(self.gates, self.values, self.mixers, strict=True):
            hidden = hidden + mixer(self._activate(gate(hidden)) * value(hidden))
        return hidden

    def _activate(self, gate: Tensor) -> Tensor:
        return silu(gate)


class PolynomialNetwork(GatedNetwork):
    """The same blocks with no activation, under a learnt exponential gain. The choice for smooth responses.

    The gain suits outputs whose amplitude is log-normal, whose rare large samples carry most of the error.
    """

    LARGEST_LOG_GAIN = 5.0

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__(r, s, width, depth)
        self.input_gain, self.hidden_gain = _zeroed(r, 1), _zeroed(width, 1)
        self.origin = nn.Parameter(torch.zeros(s))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self._hidden(features)
        log_gain = self.input_gain(features) + self.hidden_gain(hidden)
        gain = (self.LARGEST_LOG_GAIN * torch.tanh(log_gain / self.LARGEST_LOG_GAIN)).exp()
        return (self.skip(features) + self.head(hidden) + self.origin) * gain - self.origin

    def _activate(self, gate: Tensor) -> Tensor:
        return gate


class ConvolutionalNetwork(nn.Module):
    """For an input and an output on one line of `nodes`. The choice for fronts that move.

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
        self.stem, self.head = nn.Linear(self.TAPS, width), _zeroed(width, 1)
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


def _zeroed(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
