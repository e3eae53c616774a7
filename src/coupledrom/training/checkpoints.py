"""The surrogate inside a Lightning checkpoint, where it is packed whole under the key "coupledrom"."""

from typing import Any

from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.layouts import describe

VERSION = 2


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
    for name in ("basis", "encoder.matrix"):
        theirs, mine = tensors[name], surrogate.state_dict()[name]
        if theirs.shape != mine.shape or (theirs.to(mine) - mine).norm() > 1e-4 * mine.norm():
            raise ValueError("The checkpoint was trained on other bases. Use the reduction that it was made with.")
    if (surrogate.operator is None) != (info.get("operator") is None):
        raise ValueError(
            "Only one of the checkpoint and the surrogate has an operator. Build it with the same network."
        )
    if surrogate.operator is not None:
        other = Surrogate.unpack(tensors, info, surrogate.operator.network).to(surrogate.basis)
        assert other.operator is not None
        surrogate.operator.load_state_dict(other.operator.state_dict())
        other.operator, same_network = surrogate.operator, True
    else:
        same_network = describe(surrogate.network) == info["network"] or info["network"]["kind"] == "own"
        other = Surrogate.unpack(tensors, info, surrogate.network if same_network else None).to(surrogate.basis)
    if same_network:
        surrogate.network.load_state_dict(other.network.state_dict())
    other.network = surrogate.network if same_network else other.network.requires_grad_(True)
    surrogate.__dict__.update(other.train(surrogate.training).__dict__)
