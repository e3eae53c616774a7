"""Arguments that the analyses share."""

from collections.abc import Iterable, Mapping
from typing import Protocol, TypeAlias, runtime_checkable

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, IndicesLike, as_indices, as_tensor


@runtime_checkable
class Design(Protocol):
    """Sensors that have been chosen, such as a `Placement`."""

    @property
    def outputs(self) -> Tensor:
        """Every output that they read."""


# The outputs that are read: their indices, a mask, or a `Placement`.
SensorsLike: TypeAlias = IndicesLike | Design
# The deviation of the noise: one number, one for each sensor, or one for each output.
NoiseLike: TypeAlias = ArrayLike
# Sets of indices, in a list or by name.
GroupsLike: TypeAlias = Iterable[IndicesLike] | Mapping[str, IndicesLike]


def as_sensors(sensors: SensorsLike | None, m: int) -> Tensor:
    """The indices of the outputs that `sensors` read. With None, all m."""
    if sensors is None:
        return torch.arange(m)
    return as_indices(sensors.outputs if isinstance(sensors, Design) else sensors, m, "sensors")


def as_noise(noise_std: NoiseLike, observed: Tensor, m: int) -> Tensor:
    """The noise deviation of each `observed` output, from a number, one for each of them, or one for all m."""
    noise = as_tensor(noise_std, "noise_std").flatten()
    if (noise <= 0).any():
        raise ValueError("noise_std must be above zero.")
    if len(noise) in (1, len(observed)):
        return noise.expand(len(observed))
    if len(noise) != m:
        sizes = " or ".join(map(str, sorted({len(observed), m})))
        raise ValueError(f"noise_std must be one number, or {sizes} of them, but has {len(noise)}.")
    return noise[observed]


def as_groups(groups: GroupsLike, size: int, name: str = "groups") -> tuple[list[Tensor], tuple[str, ...] | None]:
    """Lists of indices, and their names if `groups` is a mapping."""
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError(f"{name} must be a list of lists of indices, or a mapping from names to such lists.")
    named = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
    members = {key: as_indices(group, size, f"{name}[{key!r}]") for key, group in named}
    if not members:
        raise ValueError(f"{name} is empty. Give at least one group.")
    return list(members.values()), tuple(map(str, members)) if isinstance(groups, Mapping) else None
