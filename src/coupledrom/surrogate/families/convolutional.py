"""A convolutional network between the bases. It competes only when it is asked for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from coupledrom._random import seeded_torch
from coupledrom.surrogate.families.assembly import between_bases
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.regressor import Regressor, zeroed_linear

LINE_NODES = range(24, 513)


class ConvolutionalNetwork(Regressor):
    """For an input and an output on one line of `nodes`. The operator supersedes it.

    The reduced input is drawn back onto the line, passed through dilated convolutions, and projected onto V.
    Sharing weights along the line lets a shock seen at one place teach every other.
    """

    kind = "convolutional"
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


@dataclass(frozen=True)
class Convolutional(Family):
    """The family of the `ConvolutionalNetwork`."""

    name, regressors = "convolutional", (ConvolutionalNetwork,)

    vector_rate: float = 0.02
    batch_size: int = 32

    def suits(self, data: TrainingData) -> bool:
        return False

    def steps(self, data: TrainingData) -> int:
        return min(super().steps(data), 2000)

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        reduction, (m, s) = data.reduction, data.reduction.V.shape
        if (
            reduction.input_parts
            or reduction.input_shape != reduction.output_shape
            or reduction.input_shape not in [(n,) for n in LINE_NODES]
        ):
            raise ValueError(
                f"The convolutional network needs an input and an output of one length, from {LINE_NODES.start} to "
                f"{LINE_NODES[-1]}, but their shapes are {reduction.input_shape} and {reduction.output_shape}."
            )

        def network_for(residuals: Tensor, feature_scale: Tensor, scale: Tensor) -> nn.Module:
            with seeded_torch(seed, "weights"):
                line, prior = ConvolutionalNetwork(reduction.r, s, m, 24, 6), data.whitening
            lift = prior.push(prior.mean[None], reduction.U.T[None])[0]
            size = (data.training.features @ lift).square().mean().sqrt()
            line.background.copy_((prior.mean - prior.mean.mean()) / size)
            line.lift.copy_(torch.where(feature_scale[:, None] > 0, lift / (size * feature_scale[:, None]), 0.0))
            line.projection.copy_(reduction.euclidean_V * math.sqrt(s / m) * 1.5)
            for name in ("stem", "layers", "head"):
                if start is not None:
                    line.get_submodule(name).load_state_dict(start.network.get_submodule(name).state_dict())
            return line

        return between_bases(data, network_for, 1.0, dtype)
