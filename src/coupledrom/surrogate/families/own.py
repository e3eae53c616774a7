"""A user's own module between the bases."""

import copy
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor, nn

from coupledrom.surrogate.families.assembly import assembled, feature_scale, linear_fit, output_scale
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.model import Surrogate


@dataclass(frozen=True)
class Own(Family):
    """Trains a copy of `module`, from (n, r) to (n, s), on what a linear fit leaves."""

    name = "own"

    derivative_weight: float = 0.3
    module: nn.Module = field(kw_only=True)

    def variants(self, data: TrainingData) -> list[Self]:
        return [self, replace(self, derivative_weight=0.0)]

    def continues(self, surrogate: Surrogate) -> bool:
        return same_weights(surrogate.regressor, self.module)

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        linear, intercept, left_out_error = linear_fit(data.training)
        parts = linear, intercept, feature_scale(data), output_scale(data, left_out_error)
        if start is not None and start.runs_seen >= data.samples.total:
            # Nothing is known of the module's layers, so its weights hold only with the scales that they were made for.
            shift = start.mean.add_to(-data.reduction.mean)
            intercept = start.intercept + data.reduction.norm.euclidean(shift[None])[0] @ data.reduction.euclidean_V
            parts = start.linear, intercept, start.feature_scale, start.network_scale
        module = copy.deepcopy(self.module)
        if start is not None:
            module.load_state_dict(start.network.state_dict())
        surrogate = assembled(data, module, *parts, dtype)
        require_shape(surrogate.network, surrogate.linear)
        return surrogate.train()


def same_weights(first: nn.Module, second: nn.Module) -> bool:
    """Whether two modules are of one class, with weights of the same shapes."""
    shapes = [{name: tensor.shape for name, tensor in one.state_dict().items()} for one in (first, second)]
    return type(first) is type(second) and shapes[0] == shapes[1]


def require_shape(network: nn.Module, like: Tensor) -> None:
    """Refuse a `network` that cannot stand in for the matrix `like`, (r, s)."""
    (r, s), wanted = like.shape, "The network must map (n, {}) to (n, {})"
    try:
        found = network.eval()(like.new_zeros(3, r)).shape
    except RuntimeError as error:
        raise ValueError(f"{wanted.format(r, s)}, the ranks of the reduction, but it failed: {error}") from error
    if found != (3, s):
        raise ValueError(f"{wanted.format(r, s)}, the ranks of the reduction, but gave {tuple(found)} for n = 3.")
