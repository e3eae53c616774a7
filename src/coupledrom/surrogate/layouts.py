"""A network's layout as plain values, from which it is rebuilt out of known classes alone."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom.surrogate.field_network import FieldNetwork
from coupledrom.surrogate.regressor import Regressor

# The built-in networks, by their kind.
Known = Mapping[str, type[Regressor]]
# Standard layers, and the attributes that are their arguments.
_LAYERS: dict[str, tuple[str, ...]] = {
    "Linear": ("in_features", "out_features", "bias"),
    "LayerNorm": ("normalized_shape", "eps", "elementwise_affine", "bias"),
    "BatchNorm1d": ("num_features", "eps", "momentum", "affine", "track_running_stats"),
    "Dropout": ("p",),
    "ELU": ("alpha",),
    "GELU": ("approximate",),
    "LeakyReLU": ("negative_slope",),
    "Softplus": ("beta", "threshold"),
    **dict.fromkeys(("Identity", "Mish", "ReLU", "Sigmoid", "SiLU", "Tanh"), ()),
}


def describe(network: nn.Module) -> dict[str, Any]:
    """The layout of `network`. A class that is not known is only named."""
    kind = type(network).__name__
    if isinstance(network, Regressor) and "kind" in vars(type(network)):
        return {"kind": network.kind, "arguments": network.arguments}
    if isinstance(network, FieldNetwork):
        return {"kind": "own", "class": type(network.module).__name__, "field": True}
    if type(network) is nn.Sequential:
        layers = [[name, describe(layer)] for name, layer in network._modules.items() if layer is not None]
        if all(layout["kind"] != "own" for _, layout in layers):  # type: ignore[index]
            return {"kind": "Sequential", "layers": layers}
    if kind in _LAYERS and type(network) is getattr(nn, kind) and not network._forward_pre_hooks:
        arguments = {name: getattr(network, name) for name in _LAYERS[kind]}
        return {
            "kind": kind,
            "arguments": arguments | ({"bias": network.bias is not None} if "bias" in arguments else {}),
        }
    return {"kind": "own", "class": kind}


def rebuild(
    layout: dict[str, Any], state: dict[str, Tensor], like: Tensor, given: nn.Module | None, known: Known
) -> nn.Module:
    """The network of `layout`, or a copy of the one `given`, holding `state`."""
    if given is None and layout["kind"] == "own":
        raise ValueError(
            f"The surrogate's network is of your own class, {layout['class']}, and a file holds no code. Pass an "
            "instance, as load(path, network=...), or use an exported .onnx or .pt2 file."
        )
    if layout.get("field") and given is not None:
        given = FieldNetwork(given)
    # Initialising layers draws random numbers.
    with torch.random.fork_rng(devices=[]):
        network = (_build(layout, known) if given is None else copy.deepcopy(given)).to(like)
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"The network does not fit the saved weights. {error}") from error
    return network


def _build(layout: dict[str, Any], known: Known) -> nn.Module:
    kind = layout["kind"]
    if kind == "Sequential":
        network = nn.Sequential()
        for name, layer in layout["layers"]:
            network.add_module(name, _build(layer, known))
        return network
    if kind not in known and kind not in _LAYERS:
        raise ValueError(f"The surrogate has a network of the unknown kind {kind!r}. Upgrade coupledrom.")
    return (known.get(kind) or getattr(nn, kind))(**layout["arguments"])
