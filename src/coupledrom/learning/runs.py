"""The runs of a study, and their probes.

A probe is taken in the same call as its run, before the bases are known. So its direction w has a random sign on every
output, and serves any basis V that is found later: V^T w is then a random direction within V. A run with k probes
deals the outputs out to them in turn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._blocks import block_size, evenly_spaced
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.products import FieldProbes, Products
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.derivatives import Blocks
from coupledrom.sampling.draw import with_values
from coupledrom.sampling.problem import join_outputs

# What the runs of a round are for, in the order in which they are made.
PURPOSES = ("first", "plain", "aimed", "validation", "audit")


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs that were made for one `purpose` in one `round`.

    Attributes:
        x: (n, *input shape).
        y: (n, *output shape). A run that failed holds NaN.
        weights: The sum of each run's directions, in physical units, (n, m).
        gradients: The physical VJPs along them, (n, k, d).
    """

    round: int
    purpose: str
    x: Tensor
    y: Tensor
    weights: Tensor | None = None
    gradients: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor) -> "Batch":
        tensors = {name: tensor[rows] for name, tensor in self.tensors.items()}
        return Batch(self.round, self.purpose, **tensors)

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Those that it has, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @property
    def place(self) -> tuple[int, int]:
        """Sorts batches in the order in which they were made."""
        return self.round, PURPOSES.index(self.purpose)

    @property
    def k(self) -> int:
        """The probes of each run."""
        return 0 if self.gradients is None else self.gradients.shape[1]

    @property
    def ran(self) -> Tensor:
        """Which runs did not fail."""
        return self.y.flatten(1).isfinite().all(1)


def merged(batches: Sequence[Batch]) -> list[Batch]:
    """`batches` in order, with those of one round, purpose and k joined."""
    groups: dict[tuple[int, int, int], list[Batch]] = {}
    for batch in batches:
        groups.setdefault((*batch.place, batch.k), []).append(batch)

    def joined(group: list[Batch]) -> Batch:
        tensors = {name: torch.cat([one.tensors[name] for one in group]) for name in group[0].tensors if name != "y"}
        return replace(group[0], y=join_outputs([one.y for one in group]), **tensors)  # type: ignore[arg-type]

    return [group[0] if len(group) == 1 else joined(group) for _, group in sorted(groups.items())]


def dealt(weights: Tensor, k: int) -> Tensor:
    """The k directions, (n, k, m), whose sum is `weights`."""
    outputs = torch.arange(weights.shape[1], device=weights.device)
    return weights[:, None] * (outputs % k == outputs[:k, None])


class Runs:
    """The runs in `batches` that did not fail, as `samples` of `problem`.

    Attributes:
        probed: The batches with probes, each with its rows among the samples.
    """

    def __init__(self, problem: Problem, batches: Sequence[Batch]) -> None:
        ran = torch.cat([batch.ran for batch in batches]).cpu()
        self._batches = [batch if batch.ran.all() else batch[batch.ran] for batch in batches if batch.ran.any()]
        self._rows = torch.arange(int(ran.sum())).split([len(batch) for batch in self._batches])
        x, y = (torch.cat([batch.tensors[name] for batch in self._batches]) for name in "xy")
        self.samples: Samples = with_values(problem, x, y, aimed=self.mask("aimed") | self.mask("audit"))
        self.samples.failed = tuple((~ran).nonzero().flatten().tolist())
        self.probed = list[tuple[Tensor, Batch]]()
        for rows, batch in zip(self._rows, self._batches, strict=True):
            if batch.gradients is not None and (sound := batch.gradients.sum((1, 2)).isfinite()).any():
                self.probed.append((rows, batch) if sound.all() else (rows[sound.cpu()], batch[sound]))

    def mask(self, purpose: str, round: int | None = None) -> Tensor:
        """The rows for `purpose`, of one round or of all."""
        wanted = (batch.purpose == purpose and round in (None, batch.round) for batch in self._batches)
        return torch.cat([torch.full((len(rows),), chosen) for rows, chosen in zip(self._rows, wanted, strict=True)])

    def gradients(self, operator: JacobianOperator) -> Blocks:
        """The probes of the rows of `operator`, whitened, (rows, k, d)."""
        return ((rows, block) for rows, _, block in self._chunks(operator) if len(rows))

    def products(self, operator: JacobianOperator, U: Tensor, V: Tensor, log_outputs: Tensor | None) -> Products:
        """The same between the bases."""
        functionals, parts = operator.norm.factor.solve_transpose(V.T).T, list[Products]()
        for rows, weights, block in self._chunks(operator):
            directions = dealt(self._on_own_scale(weights, rows, log_outputs), block.shape[1])
            parts.append(Products(rows, block @ U, directions @ functionals))
        return Products.joined([Products(torch.arange(0), U.new_empty(0, V.shape[1], U.shape[1])), *parts])

    def field_probes(self, operator: JacobianOperator, log_outputs: Tensor | None) -> FieldProbes | None:
        """As many of them as there is room for, in the whole spaces."""
        room, parts = FieldProbes.room(operator.d, operator.m), []
        chosen = evenly_spaced(torch.cat([torch.arange(0), *(rows for rows, _ in self.probed)]), room)
        for rows, weights, block in self._chunks(operator.on(chosen)):
            directions = dealt(self._on_own_scale(weights, rows, log_outputs), block.shape[1])
            # The sum of several probes of a run is a probe too.
            count = min(block.shape[1], room // len(chosen))
            directions, block = (
                torch.stack([part.sum(1) for part in one.tensor_split(count, 1)], 1) for one in (directions, block)
            )
            parts.append((rows, operator.norm.factor.solve(directions), block))
        return FieldProbes.of(parts)

    def _on_own_scale(self, weights: Tensor, rows: Tensor, log_outputs: Tensor | None) -> Tensor:
        return weights if log_outputs is None else weights * self.samples.y[rows].flatten(1).where(log_outputs, 1.0)

    def _chunks(self, operator: JacobianOperator) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows, batch in self.probed:
            assert batch.weights is not None and batch.gradients is not None
            places = torch.isin(rows, operator.value_rows).nonzero().flatten()
            for part in places.split(block_size(batch.k * max(operator.d, operator.m))) if len(places) else ():
                yield (
                    rows[part],
                    batch.weights[part],
                    operator.prior.pull(batch.x[part].flatten(1), batch.gradients[part]),
                )
