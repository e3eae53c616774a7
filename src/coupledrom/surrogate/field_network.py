"""A user's field-to-field module, made safe to cast, copy and save."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class FieldNetwork(nn.Module):
    """Marks `module` as a map from (n, channels, *grid) to the same form, such as an FNO or a U-Net, for `fit`.

    A copy of it is trained, between fields that are scaled to a deviation of about 1. It keeps its own dtype.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise ValueError(f"FieldNetwork takes a torch module, not a {type(module).__name__}.")
        self.module: nn.Module = module.get_submodule("module") if isinstance(module, FieldNetwork) else module
        self.register_state_dict_post_hook(_as_real_tensors)
        self.register_load_state_dict_pre_hook(_as_own_tensors)

    def forward(self, fields: Tensor) -> Tensor:
        dtype = next((one.dtype.to_real() for one in self.parameters()), fields.dtype)
        return self.module(fields.to(dtype)).to(fields.dtype)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A cast to a real dtype would drop the imaginary part of an FNO's weights.
        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(function(torch.empty(0, device=tensor.device)).device)

        # Tensors that a module has cached, such as an FNO's grid, must follow it to the device.
        for module in self.modules():
            for name, value in list(vars(module).items()):
                if isinstance(value, Tensor):
                    vars(module)[name] = moved(value)
                elif type(value) in (list, tuple) and value and all(isinstance(one, Tensor) for one in value):
                    vars(module)[name] = type(value)(map(moved, value))
        return super()._apply(moved, recurse)


def _as_real_tensors(network: FieldNetwork, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    """Files hold real tensors alone. neuraloperator adds its arguments, with or without the prefix."""
    for name in [name for name in state if name.startswith(prefix) or name == "_metadata"]:
        if not isinstance(state[name], Tensor):
            del state[name]
        elif state[name].is_complex():
            state[name] = torch.view_as_real(state[name])


def _as_own_tensors(network: FieldNetwork, state: dict[str, Any], prefix: str, *others: Any) -> None:
    own = *network.named_parameters(remove_duplicate=False), *network.named_buffers(remove_duplicate=False)
    for name, tensor in own:
        if tensor.is_complex() and (stored := state.get(prefix + name)) is not None and stored.shape[-1:] == (2,):
            state[prefix + name] = stored if stored.is_complex() else torch.complex(*stored.unbind(-1))
