"""An untrained surrogate, for a Trainer of the user's own."""

import torch
from torch import nn

from coupledrom._arrays import as_choice, ordinary_mode
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families import FAMILIES, named
from coupledrom.training.data import SurrogateData


@ordinary_mode()
def build_surrogate(
    data: SurrogateData, network: str | nn.Module = "gated", *, dtype: torch.dtype = torch.float32, seed: int = 0
) -> Surrogate:
    """A surrogate that is ready for training on `data`.

    Args:
        data: The samples and their reduction.
        network: "gated", "polynomial", "operator", "recurrent", "coordinate" or "convolutional". Or a `FieldNetwork`,
            or your own module from (n, r) to (n, s), which is copied.
        dtype: That of the weights.
        seed: Picks the initial weights.
    """
    if not isinstance(network, nn.Module):
        as_choice(network, [one.name for one in FAMILIES if not one.is_solved], "network, unless a module,")
    return named(network)[0].build(data, as_dtype(dtype), seed)


def as_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, once it is known to be one that weights can have."""
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    return dtype
