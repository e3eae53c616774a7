"""The VJPs that were taken in the same call as their runs, and are kept with them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Probes:
    """k VJPs at each of some `rows`.

    Attributes:
        rows: (n,).
        directions: Weights w of the outputs, (n, k, m).
        gradients: J^T w, (n, k, d).
    """

    rows: Tensor
    directions: Tensor
    gradients: Tensor

    def at(self, places: Tensor) -> "Probes":
        """Those at some places among the rows."""
        return Probes(self.rows[places], self.directions[places], self.gradients[places])

    @staticmethod
    def of(rows: Tensor, tensors: Mapping[str, Tensor]) -> "Probes | None":
        """Those among the `tensors` of some runs, if they have any."""
        if "gradients" not in tensors:
            return None
        gradients = tensors["gradients"]
        # Release 0.2.0 stored only the sum of a run's directions.
        directions = dealt(tensors["weights"], gradients.shape[1]) if "weights" in tensors else tensors["directions"]
        return Probes(rows, directions, gradients)


def dealt(weights: Tensor, k: int) -> Tensor:
    """The k directions, (n, k, m), whose sum is `weights`, (n, m). Entry j belongs to direction j mod k."""
    entries = torch.arange(weights.shape[1], device=weights.device)
    return weights[:, None] * (entries % k == entries[:k, None])


def joined(parts: Iterable[Probes | None]) -> tuple[Probes, ...]:
    """The finite ones among `parts`, as one set for each number of probes a run."""
    groups = dict[int, list[Probes]]()
    for part in filter(None, parts):
        if (finite := part.gradients.sum((1, 2)).isfinite().cpu()).any():
            groups.setdefault(part.gradients.shape[1], []).append(part if finite.all() else part.at(finite))
    return tuple(
        Probes(*map(torch.cat, zip(*(vars(part).values() for part in group), strict=True))) for group in groups.values()
    )
