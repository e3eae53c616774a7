"""Arguments that the analyses share."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from coupledrom._arrays import as_indices, as_tensor
from coupledrom.reduction import OutputNorm
from coupledrom.reduction.gradients import Gradients
from coupledrom.sampling import Samples


def as_noise(noise_std: Any, observed: Tensor, m: int) -> Tensor:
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


def as_groups(groups: Any, size: int, name: str = "groups") -> tuple[list[Tensor], tuple[str, ...] | None]:
    """Lists of indices, and their names if `groups` is a mapping."""
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError(f"{name} must be a list of lists of indices, or a mapping from names to such lists.")
    named = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
    members = {key: as_indices(group, size, f"{name}[{key!r}]") for key, group in named}
    if not members:
        raise ValueError(f"{name} is empty. Give at least one group.")
    return list(members.values()), tuple(map(str, members)) if isinstance(groups, Mapping) else None


def plain_gradients(samples: Samples, purpose: str) -> Gradients:
    """The whitened gradients of `samples`, with the outputs in their own units."""
    if not isinstance(samples, Samples):
        raise ValueError(f"{purpose} takes Samples, not a {type(samples).__name__}. Call sample(problem) first.")
    return Gradients(samples, samples.prior, OutputNorm.of(None, samples))
