"""Running a float32 network in float64, without changing it."""

import copy

import torch
from torch import Tensor, nn


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def call_widened(network: nn.Module, features: Tensor, own_dtype: torch.dtype) -> Tensor:
    """`network(features)` in the dtype of `features`. Gradients still reach the network's own weights."""
    if features.dtype == own_dtype:
        return network(features)
    if torch.compiler.is_compiling():
        tensors = {**dict(network.named_parameters()), **dict(network.named_buffers())}
        return torch.func.functional_call(network, _cast(tensors, features.dtype), (features,))
    try:
        # functional_call swaps the weights in place for a moment, which another thread could see.
        return _widened(network, features.dtype)(features)
    except RuntimeError:
        # A user's network may hold float32 tensors that it has not registered.
        return network(features.to(own_dtype)).to(features.dtype)


def _widened(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    view = copy.copy(module)
    view.__dict__.update(
        _parameters=_cast(module._parameters, dtype),
        _buffers=_cast(module._buffers, dtype),
        _modules={name: None if child is None else _widened(child, dtype) for name, child in module._modules.items()},
    )
    return view


def _cast(tensors: dict, dtype: torch.dtype) -> dict:
    return {name: t.to(dtype) if t is not None and t.is_floating_point() else t for name, t in tensors.items()}
