"""The runs that a study asks for, and those that it gets.

A probe is taken in the same call as its run, before the bases are known. So its directions have a random sign on every
output, and serve any basis that is found later.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.draw import with_values
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.probes import Probes

# What the kept runs of a round are for, in the order in which the samples hold them.
PURPOSES = ("given", "first", "plain", "aimed", "validation", "bounds", "audit")
# Those of the runs that are not known to be spread as the prior is. "given" runs were told without being asked for.
AIMED = ("given", "aimed", "audit")


@dataclass(frozen=True, eq=False)
class Order:
    """Runs that a study asks for.

    Attributes:
        purpose: One of the `PURPOSES`. Or "repeat" for runs that are not learnt from, or "check" to find out at `x`
            whether the model has sound VJPs.
        x: The inputs.
        directions: Those of the VJPs to take at each, (n, k, m), if any.
        log_outputs: A mask of the outputs whose logarithms the directions are for.
        reserve: The part of the budget that must be left afterwards. The last runs are dropped for it.
        start: The place of its first run, after those of any earlier order for the same purpose in this round.
    """

    round: int
    purpose: str
    x: Tensor
    directions: Tensor | None = None
    log_outputs: Tensor | None = None
    reserve: float = 0.0
    start: int = 0


@dataclass(frozen=True, eq=False)
class Batch:
    """Neighbouring runs of one order.

    Attributes:
        first: The place of the first one in its order.
        y: (n, *output shape). A run that failed holds NaN.
        probes: Their physical VJPs, if any. Its rows count from the batch's first run.
    """

    round: int
    purpose: str
    first: int
    x: Tensor
    y: Tensor
    probes: Probes | None = None

    @property
    def place(self) -> tuple[int, int]:
        """Sorts the orders."""
        return self.round, PURPOSES.index(self.purpose)

    @property
    def ran(self) -> Tensor:
        """Which runs did not fail."""
        return succeeded(self.y)

    def part(self, rows: slice) -> "Batch":
        """Some neighbouring runs of it."""
        start, stop, _ = rows.indices(len(self.x))
        probes = self.probes and replace(self.probes.at(torch.arange(start, stop)), rows=torch.arange(stop - start))
        return replace(self, first=self.first + start, x=self.x[rows], y=self.y[rows], probes=probes)


@dataclass(frozen=True, eq=False)
class Wave:
    """Runs that can be made side by side. `places` has the order and the row of each."""

    places: Sequence[tuple[Order, int]]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, runs: slice) -> "Wave":
        return Wave(self.places[runs])

    @property
    def order(self) -> Order:
        """That of its first run."""
        return self.places[0][0]

    @property
    def x(self) -> Tensor:
        """The inputs."""
        return torch.stack([order.x[row] for order, row in self.places])

    @property
    def directions(self) -> Tensor | None:
        """Those of the VJPs, unless no run has any."""
        found = [order.directions[row] for order, row in self.places if order.directions is not None]
        return torch.stack(found) if found else None

    def batches(self, y: Tensor, probes: Probes | None) -> Iterator[Batch]:
        """Its runs with these results, by order."""
        whole, start = Batch(0, "", 0, self.x, y, probes), 0
        for (order, first), group in itertools.groupby(
            (order, row - place) for place, (order, row) in enumerate(self.places)
        ):
            part = whole.part(slice(start, start := start + len(list(group))))
            yield replace(part, round=order.round, purpose=order.purpose, first=order.start + first + part.first)


def key_of(x: Tensor) -> bytes:
    """What one input is looked up by."""
    return x.cpu().numpy().tobytes()


def rows_of(x: Tensor, samples: Samples) -> list[int]:
    """Where each of the inputs `x` is among `samples`."""
    rows = {key_of(one): row for row, one in enumerate(samples.x)}
    return [rows[key_of(one)] for one in x]


def mask_of(batches: Sequence[Batch], *purposes: str, round: int | None = None) -> Tensor:
    """Which of the samples of `batches` were made for one of the `purposes`, in one round or in any."""
    wanted = ((batch, batch.purpose in purposes and round in (None, batch.round)) for batch in batches)
    return torch.cat([torch.full((int(batch.ran.sum()),), chosen) for batch, chosen in wanted])


def samples_of(problem: Problem, batches: Sequence[Batch], *, without_probes_for: str = "") -> Samples:
    """The runs in `batches` that did not fail, with their probes."""
    ran, probes, first = torch.cat([batch.ran for batch in batches]), [], 0
    for batch in batches:
        if batch.probes is not None and batch.purpose != without_probes_for:
            probes.append(replace(batch.probes, rows=first + batch.probes.rows))
        first += len(batch.x)
    x, y = (torch.cat([getattr(one, name)[one.ran] for one in batches if one.ran.any()]) for name in "xy")
    samples = with_values(problem, x, y, aimed=mask_of(batches, *AIMED))
    samples.failed = tuple((~ran).nonzero().flatten().tolist())
    samples.failed_inputs = torch.cat([batch.x[~batch.ran] for batch in batches]) if samples.failed else None
    samples.keep_probes(probes, ran.nonzero().flatten())
    return samples
