"""What a built-in network tells the rest of the package about itself."""

from typing import Any, ClassVar

from torch import nn


class Regressor(nn.Module):
    """A network that a file can rebuild from its `kind` and its `arguments`.

    Attributes:
        members: How many networks it is the mean of. If there are several, it maps (members, n, r) to (members, n, s)
            as well as (n, r) to their mean.
        stacked: Whether a parameter with three axes is a stack of matrices.
        is_quick: Whether ten thousand predictions take next to no time.
    """

    kind: ClassVar[str]
    members: ClassVar[int] = 1
    stacked: ClassVar[bool] = False
    is_quick: ClassVar[bool] = False
    arguments: dict[str, Any]


def traits_of(network: nn.Module) -> type[Regressor]:
    """The class whose attributes hold for `network`. A user's module has the defaults."""
    return type(network) if isinstance(network, Regressor) else Regressor


def zeroed_linear(inputs: int, outputs: int) -> nn.Linear:
    """A linear layer that starts as zero."""
    layer = nn.Linear(inputs, outputs)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
