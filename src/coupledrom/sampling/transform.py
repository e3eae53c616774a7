"""Working with the logarithm of some outputs, so that their predictions are positive and their errors relative."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from coupledrom._arrays import as_choice, as_indices
from coupledrom._parts import POSITIONS
from coupledrom.sampling.consistency import label

# "log" for every output, a mapping from some outputs' names or indices to "log", or "log" or None for each output.
TransformLike: TypeAlias = str | Mapping[str, str] | Mapping[int, str] | Sequence[str | None]
# The words that follow a figure on each scale.
ON_SCALE = {"linear": "", "log": " on the log scale", "mixed": " with the chosen outputs on the log scale"}


def log_mask(setting: TransformLike | None, m: int, names: Sequence[str] | None) -> Tensor | None:
    """Which of the m outputs `setting` puts on the log scale, or None if none."""
    if setting is None:
        return None
    if isinstance(setting, str):
        as_choice(setting, ("log",), "output_transform")
        # The positions of a field are no quantity, and often start at 0.
        return (
            torch.tensor([f"{POSITIONS}[" not in name for name in names]) if names else torch.ones(m, dtype=torch.bool)
        )
    if not isinstance(setting, Mapping) and (not isinstance(setting, Sequence) or len(setting) != m):
        raise ValueError(
            f"output_transform must be 'log', a mapping from outputs to 'log', or a list with {m} entries."
        )
    mask = torch.zeros(m, dtype=torch.bool)
    for output, transform in setting.items() if isinstance(setting, Mapping) else enumerate(setting):
        if isinstance(output, str) and not any(
            name.partition("[")[0] == output or name == output for name in names or ()
        ):
            raise ValueError(f"output_transform names {output!r}, but no output has that name.")
        if transform is not None:
            as_choice(transform, ("log",), f"The transform of output {output!r}")
            mask[as_indices(output, m, "output_transform", names)] = True
    return mask if mask.any() else None


def first_without_log(y: Tensor, mask: Tensor, names: Sequence[str] | None) -> str | None:
    """The first value of `y`, (n, m), that has no logarithm though `mask` wants one, in words."""
    bad = (y <= 0) & mask.to(y.device)
    if not bad.any():
        return None
    row, index = bad.nonzero()[0].tolist()
    return f"{label(names, index, 'output')} is {float(y[row, index]):.4g} in row {row}"


def to_log_scale(y: Tensor, mask: Tensor | None, names: Sequence[str] | None = None) -> Tensor:
    """`y`, (n, m), with the outputs of `mask` replaced by their logarithms."""
    if mask is None:
        return y
    if finding := first_without_log(y, mask, names):
        raise ValueError(
            f"The log transform needs positive values, but {finding}. Leave that output out of output_transform, "
            "or add a small constant to it in the model."
        )
    return torch.where(mask.to(y.device), y.log(), y)


def from_log_scale(values: Tensor, mask: Tensor | None) -> Tensor:
    """The inverse of `to_log_scale`."""
    # The inner choice keeps an overflow in the other outputs out of the gradient.
    return values if mask is None else torch.where(mask, torch.where(mask, values, 0.0).exp(), values)


def scale_name(mask: Tensor | None) -> str:
    """The scale that errors are on: "linear", "log", or "mixed" if only some outputs are on the log scale."""
    return "linear" if mask is None else "log" if mask.all() else "mixed"
