"""The surrogate inside a Lightning checkpoint, where it is packed whole under the key "coupledrom"."""

from typing import Any

from torch import Tensor

from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.file import unpack
from coupledrom.surrogate.layouts import describe

VERSION = 3


def packed(surrogate: Surrogate) -> dict[str, Any]:
    """`surrogate` as tensors and plain values, which load with `weights_only=True`."""
    tensors, info = surrogate.pack()
    return {"version": VERSION, "tensors": dict(tensors), "info": info}


def own_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What `packed` made, out of a whole checkpoint."""
    if "coupledrom" not in checkpoint:
        raise ValueError("The checkpoint was not written by a SurrogateModule.")
    if (version := checkpoint["coupledrom"]["version"]) > VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, newer than this release reads. Upgrade coupledrom."
        )
    return dict(checkpoint["coupledrom"])


def restore(surrogate: Surrogate, stored: dict[str, Any]) -> None:
    """Make `surrogate` the one that was `packed`, in place, since the user holds it too.

    A state dict would not do: it lacks the report and the error model, and the stored network may be one of an
    earlier release.
    """
    tensors, info = stored["tensors"], stored["info"]
    if not on_bases(surrogate, tensors["encoder.matrix"], tensors["basis"]):
        raise ValueError("The checkpoint was trained on other bases. Use the reduction that it was made with.")
    if surrogate.is_low_rank != (info.get("operator") is None):
        raise ValueError(
            "Only one of the checkpoint and the surrogate has an operator. Build it with the same network."
        )
    fixed = info["network"]["kind"] == "own" or not surrogate.is_low_rank
    other = unpack(tensors, info, surrogate.regressor if fixed else None).to(surrogate.basis)
    # An optimiser holds the present weights, so they are filled in wherever the layouts agree.
    for name, part in surrogate.named_children():
        if name == "operator" or (name == "network" and describe(part) == describe(other.network)):
            part.load_state_dict(other.get_submodule(name).state_dict())
            setattr(other, name, part)
        elif name == "network":
            other.network.requires_grad_(True)
    surrogate.__dict__.update(other.train(surrogate.training).__dict__)


def on_bases(surrogate: Surrogate, matrix: Tensor, V: Tensor) -> bool:
    """Whether `surrogate` has the encoder's `matrix` and the basis `V`."""
    pairs = (matrix, surrogate.encoder.matrix), (V, surrogate.basis)
    return all(one.shape == own.shape and (one.to(own) - own).norm() <= 1e-4 * own.norm() for one, own in pairs)
