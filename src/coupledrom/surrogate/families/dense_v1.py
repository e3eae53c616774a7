"""The dense networks in files of format version 1. They are kept so that those files predict and resume as they did."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from coupledrom.surrogate.regressor import Regressor, zeroed_linear


class GatedNetworkV1(Regressor):
    """Residual blocks h + W(silu(A h) * B h), beside a linear map."""

    kind = "gated"

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "width": width, "depth": depth}
        self.stem, self.head, self.skip = nn.Linear(r, width), zeroed_linear(width, s), zeroed_linear(r, s)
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


class PolynomialNetworkV1(GatedNetworkV1):
    """The same blocks with no activation, under a learnt exponential gain."""

    kind = "polynomial"
    LARGEST_LOG_GAIN = 5.0

    def __init__(self, r: int, s: int, width: int, depth: int) -> None:
        super().__init__(r, s, width, depth)
        self.input_gain, self.hidden_gain = zeroed_linear(r, 1), zeroed_linear(width, 1)
        self.origin = nn.Parameter(torch.zeros(s))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self._hidden(features)
        log_gain = self.input_gain(features) + self.hidden_gain(hidden)
        gain = (self.LARGEST_LOG_GAIN * torch.tanh(log_gain / self.LARGEST_LOG_GAIN)).exp()
        return (self.skip(features) + self.head(hidden) + self.origin) * gain - self.origin

    def _activate(self, gate: Tensor) -> Tensor:
        return gate
