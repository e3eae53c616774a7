"""Derivative products of samples, from dense Jacobians."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from coupledrom._blocks import CACHE, RESIDENT, block_size, split_rows
from coupledrom._results import Counts
from coupledrom.models import Traits
from coupledrom.sampling.group import Group

# The directions of a chunk of rows: (1 or rows, k, dimension).
Directions = Callable[[Tensor], Tensor]
Blocks = Iterator[tuple[Tensor, Tensor]]


class Derivatives:
    """Dense Jacobians, (len(rows), m, d), of the rows `rows` among n.

    Attributes:
        counts: The simulator work that this process has spent.
        group: The processes among which the rows are shared out.
        budget: The bytes of tapes or factorisations that may be held for reuse, or of products that are under way.
    """

    def __init__(self, n: int, rows: Tensor, jacobians: Tensor) -> None:
        self.counts, self.group, self.budget = Counts(), Group(), 8 * RESIDENT
        self._slots = torch.full((n,), -1)
        self._slots[rows] = torch.arange(len(rows))
        self._jacobians = jacobians

    @property
    def traits(self) -> Traits:
        """What the source of the derivatives offers."""
        return Traits("stored Jacobians", jvp=True, vjp=True, work=0.0)

    @property
    def product_cost(self) -> float:
        """Roughly the runs that one product costs."""
        return 0.0

    def local(self, rows: Tensor) -> Tensor:
        """Those of `rows` that this process works on."""
        return rows[rows % self.group.size == self.group.rank]

    def hold(self, rows: Tensor) -> None:
        """Keep the dense Jacobians of `rows` in memory."""

    def limit_memory(self, budget: int) -> None:
        """Hold at most `budget` bytes of tapes or factorisations from now on."""
        self.budget = budget
        self.limit_tapes(budget)

    def limit_tapes(self, room: int) -> None:
        """Let those take only `room` bytes of the budget, until it is set again."""

    def stream(self, kind: str, rows: Tensor, directions: Directions | None, k: int) -> Blocks:
        """Yield (rows, their "jvp", "vjp" or "jacobian") for this process's share of `rows`."""
        return self._from_held(kind, self.local(rows), directions)

    def _from_held(self, kind: str, rows: Tensor, directions: Directions | None) -> Blocks:
        for chunk in split_rows(rows, block_size(self._jacobians.shape[1:].numel(), 4 * CACHE)):
            slots = self._slots[chunk]
            adjacent = bool((slots.diff() == 1).all())
            held = self._jacobians[int(slots[0]) : int(slots[-1]) + 1] if adjacent else self._jacobians[slots]
            yield (chunk, held if directions is None else directions(chunk) @ (held.mT if kind == "jvp" else held))
