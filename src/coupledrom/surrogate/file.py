"""Reading a surrogate's file."""

from typing import Any

from torch import Tensor, nn

from coupledrom._arrays import ordinary_mode
from coupledrom._files import PathLike, read_container, under_prefix
from coupledrom._parts import Parts
from coupledrom.meshes.mesh import unpack_meshes
from coupledrom.reduction import Bounds
from coupledrom.surrogate.corrected import CorrectedSurrogate, Correction
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.decoder import DecoderPath
from coupledrom.surrogate.errors import ErrorModel
from coupledrom.surrogate.families import REGRESSORS
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.field_surrogate import FieldSurrogate
from coupledrom.surrogate.layouts import rebuild
from coupledrom.surrogate.mapping import Interface
from coupledrom.surrogate.model import VERSION, MovedSurrogate, Surrogate
from coupledrom.surrogate.moved import SIDES
from coupledrom.surrogate.report import FitReport


@ordinary_mode()
def load(path: PathLike, network: nn.Module | None = None) -> Surrogate:
    """Read a saved surrogate. No code in the file is run.

    Args:
        path: What `Surrogate.save` wrote.
        network: If it was trained with a `FieldNetwork` or a class of your own, an instance to hold its weights.
    """
    return unpack(*read_container(path, "surrogate", VERSION), network)


def load_holding(path: PathLike, network: nn.Module | None) -> Surrogate:
    """As `load`, where `network` is used only if the file needs one."""
    return unpack_holding(*read_container(path, "surrogate", VERSION), network)


def unpack_holding(tensors: dict[str, Tensor], info: dict[str, Any], network: nn.Module | None) -> Surrogate:
    """The same for `unpack`."""
    inner = (info.get("operator") or {}).get("low", info)
    return unpack(tensors, info, network if (inner.get("operator") or inner)["network"]["kind"] == "own" else None)


def load_without_network(path: PathLike) -> Surrogate:
    """A surrogate's report, names and bases, with an empty network in the place of its own."""
    tensors, info = read_container(path, "surrogate", VERSION)
    networks = ("network.", "operator.network.")
    return unpack(
        {name: one for name, one in tensors.items() if not name.removeprefix("low.").startswith(networks)},
        _emptied(info),
    )


def _emptied(info: dict[str, Any]) -> dict[str, Any]:
    inner = {name: _emptied(info[name]) for name in ("operator", "low") if info.get(name)}
    return info | inner | {"network": {"kind": "Sequential", "layers": []}}


def unpack(tensors: dict[str, Tensor], info: dict[str, Any], given: nn.Module | None = None) -> Surrogate:
    """The surrogate that `Surrogate.pack` described, in eval mode. `given` holds the weights of a user's network."""

    def network_in(layout: dict[str, Any], prefix: str, own: nn.Module | None) -> nn.Module:
        return rebuild(layout["network"], under_prefix(prefix, tensors), tensors["basis"], own, REGRESSORS)

    sizes: dict[str, Any] = {name: value and tuple(value) for name, value in info["interface"].items()}
    for side in SIDES:
        if parts := Parts.rebuild(info["interface"].get(f"{side}_parts")):
            sizes |= {f"{side}_parts": parts, f"{side}_names": parts.names}
    sizes |= unpack_meshes(tensors, info.get("meshes", {}))
    interface = Interface(**sizes)
    bounds = Bounds.from_dict(info["bounds"], tensors.get("log_outputs"))
    if (path := info.get("operator")) is None:
        surrogate = Surrogate(tensors, network_in(info, "network", given), interface, bounds)
    elif "low" in path:
        low, state = unpack(under_prefix("low", tensors), path["low"], given), under_prefix("operator", tensors)
        correction = Correction(low, network_in(path, "operator.network", None), state)
        surrogate = CorrectedSurrogate(tensors, network_in(info, "network", None), interface, bounds, correction)
    else:
        network = network_in(path, "operator.network", given)
        kinds: Any = (DecoderPath, DecodedSurrogate) if "targets" in path else (FieldPath, FieldSurrogate)
        operator = kinds[0].rebuild(path, under_prefix("operator", tensors), network)
        surrogate = kinds[1](tensors, network_in(info, "network", None), interface, bounds, operator)
    surrogate.report = info["report"] and FitReport.from_dict(info["report"], tensors.get("output_errors"))
    if (moved := info.get("moved")) is not None:
        tensors = under_prefix("moved", tensors)
        surrogate = MovedSurrogate(surrogate, unpack_meshes(under_prefix("mesh", tensors), moved["meshes"]))
        surrogate.errors = ErrorModel(under_prefix("errors", tensors))
        surrogate.report = moved["report"] and FitReport.from_dict(moved["report"], tensors.get("output_errors"))
    return surrogate.eval().requires_grad_(False)
