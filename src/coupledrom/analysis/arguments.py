"""Arguments that the analyses share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, IndicesLike, as_indices, as_tensor
from coupledrom._names import by_name
from coupledrom.priors import Prior


@runtime_checkable
class Design(Protocol):
    """Sensors that have been chosen, such as a `Placement`."""

    @property
    def outputs(self) -> Tensor:
        """Every output that they read."""


# The outputs that are read: their indices or names, a mask, or a `Placement`.
SensorsLike: TypeAlias = IndicesLike | Design
# The deviation of the noise: one number, one for each sensor, or one for each output, in order or by name.
NoiseLike: TypeAlias = ArrayLike
# Sets of indices, in a list or by name.
GroupsLike: TypeAlias = Iterable[IndicesLike] | Mapping[str, IndicesLike]


def require_real_inputs(prior: Prior, caller: str) -> None:
    """Refuse discrete inputs, which `caller` would have to move by small steps."""
    if names := [repr(part.name) for part in prior.parts or () if part.is_discrete]:
        raise ValueError(
            f"{caller} needs real inputs, but {' and '.join(names)} {'are' if names[1:] else 'is'} discrete. Fix the "
            "level inside the model, and leave it out of the prior."
        )


def as_sensors(sensors: SensorsLike | None, m: int, names: Sequence[str] | None) -> Tensor:
    """The indices of the outputs that `sensors` read. With None, all m."""
    if sensors is None:
        return torch.arange(m)
    placed = isinstance(sensors, Design) and not hasattr(sensors, "iloc")
    return as_indices(sensors.outputs if placed else sensors, m, "sensors", names)  # type: ignore[union-attr]


def as_noise(noise_std: NoiseLike, observed: Tensor, m: int, names: Sequence[str] | None) -> Tensor:
    """The noise deviation of each `observed` output: from a number, one for each of them, one for all m, or by name."""
    if isinstance(noise_std, Mapping) and names is None:
        raise ValueError("noise_std is given by name, but the outputs have no names.")
    if isinstance(noise_std, Mapping) and names is not None:
        # One number serves a whole part.
        inside = ((one, names[index]) for key, one in noise_std.items() for index in _within(str(key), names))
        noise_std = {name: one for one, name in inside} | dict(noise_std)
    noise_std = by_name(noise_std, names and [names[index] for index in observed.tolist()], "noise_std")
    noise = as_tensor(noise_std, "noise_std").flatten()
    if (noise <= 0).any():
        raise ValueError("noise_std must be above zero.")
    if len(noise) in (1, len(observed)):
        return noise.expand(len(observed))
    if len(noise) != m:
        sizes = " or ".join(map(str, sorted({len(observed), m})))
        raise ValueError(f"noise_std must be one number, or {sizes} of them, but has {len(noise)}.")
    return noise[observed]


def _within(part: str, names: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(names) if name.startswith(f"{part}[")] if "[" not in part else []


def as_groups(
    groups: GroupsLike, size: int, names: Sequence[str] | None
) -> tuple[list[Tensor], tuple[str, ...] | None]:
    """Lists of indices among entries with these `names`, and the groups' own names if they are a mapping."""
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError("groups must be a list of lists of indices or names, or a mapping from names to such lists.")
    groups = dict(groups) if hasattr(groups, "iloc") else groups  # type: ignore[arg-type]
    named = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
    members = {key: as_indices(group, size, f"groups[{key!r}]", names) for key, group in named}
    if not members:
        raise ValueError("groups is empty. Give at least one group.")
    return list(members.values()), tuple(map(str, members)) if isinstance(groups, Mapping) else None
