"""A study's runs and what they have cost."""

import bisect
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from coupledrom._results import Counts
from coupledrom.learning.journal import Journal
from coupledrom.learning.planning import Waves
from coupledrom.learning.runs import PURPOSES, Batch, Order, Wave, key_of, samples_of
from coupledrom.models.failures import Failures, tolerating, usual_shape
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.outages import Streak
from coupledrom.sampling.problem import join_outputs

T = TypeVar("T")
# A step of a study. It yields the runs that it needs, and goes on once they are in the ledger.
Asking: TypeAlias = Generator[Wave, None, T]


class Ledger:
    """The runs of `problem` under `budget`. With a `journal`, each that succeeded is on disk before it is used.

    Attributes:
        batches: The runs so far, in the order of the samples.
        findings: How to call the model, as plain values. They spare the checks after a resume and in other processes.
        failures: What went wrong in the runs that failed.
        streak: Those since the last success, which are not on disk yet.
        on_cost: Is told the cost whenever it changes.
        waves: How the runs go out, if in waves.
        repeats: The runs at inputs that had run before.
        other_cost: What another study, such as that of a cheap model, has taken of the budget.
        is_live: Whether this process makes the runs. If not, they are told, and it has restored them all.
        may_differentiate: Whether the study may check the model's derivatives, and ask for some.
        skipped: The round, purpose and row of each run that the study goes on without.
    """

    def __init__(
        self, problem: Problem, budget: float, product_cost: float, journal: Journal | None, waves: Waves | None = None
    ) -> None:
        self.problem, self.budget, self.product_cost, self.journal = problem, budget, product_cost, journal
        self.counts = journal.counts() if journal else Counts()
        self.batches, self.findings, self.failures = list[Batch](), dict[str, Any](), Failures()
        self.on_cost: Callable[[float], None] = lambda cost: None
        self.streak, self.repeats, self.waves = Streak(), list[Batch](), waves
        self.skipped = set[tuple[int, str, int]]()
        self.other_cost = 0.0
        self.is_live = self.may_differentiate = True
        # `batches` show an output of an unusual shape as a failed run, and these are as they came.
        self._told, self._shapes = list[Batch](), Counter[torch.Size]()

    @property
    def cost(self) -> float:
        """The work so far, in runs."""
        return self.counts.cost(self.product_cost) + self.other_cost

    @property
    def left(self) -> float:
        """What the budget still allows."""
        return self.budget - self.cost

    @property
    def samples(self) -> Samples:
        """All the runs that did not fail."""
        return samples_of(self.problem, self.batches)

    @property
    def succeeded(self) -> int:
        """How many those are."""
        return sum(int(batch.ran.sum()) for batch in self.batches)

    def count(self, *purposes: str) -> int:
        """The runs for these `purposes` that did not fail."""
        return sum(int(batch.ran.sum()) for batch in self.batches if batch.purpose in purposes)

    @property
    def asked(self) -> int:
        """How many of the runs that it holds the study has asked for."""
        return sum(len(one.x) for one in (*self.batches, *self.repeats) if one.round >= 0 and one.purpose != "given")

    @property
    def given(self) -> int:
        """How many have come unasked, or after the study had gone on without them."""
        late = sum((one.round, one.purpose, one.first) in self.skipped for one in self.batches)
        return late + sum(len(one.x) for one in self.batches if one.purpose == "given")

    def until(self, round: int, purpose: str) -> list[Batch]:
        """The batches up to those for `purpose` in `round`. After a resume there may be later ones."""
        return [batch for batch in self.batches if batch.place <= (round, PURPOSES.index(purpose))]

    def work_of(self, k: int) -> Counts:
        """That of one run with k VJPs."""
        m = next((batch.y[0].numel() for batch in self.batches if batch.ran.any()), 0) if k else 0
        return Counts(values=1) + (self.problem.simulator.adjoint_work(k, m, self.problem.prior.dim) if k else Counts())

    def price_of(self, k: int) -> float:
        """The same in runs."""
        return self.work_of(k).cost(self.product_cost)

    def charge(self, work: Counts) -> None:
        """Count `work` before it is done, or take back what was not."""
        if work != Counts():
            if self.journal is not None:
                self.journal.note(work)
            self.counts += work
            self.on_cost(self.cost)

    def add(self, batch: Batch) -> None:
        """Take runs that have finished."""
        with self._noting_failures():
            screened, journal = replace(batch, y=self.problem.without_markers(batch.y)), self.journal
        if batch.purpose == "repeat":
            self.repeats.append(screened)
            if journal and screened.ran.any():
                journal.add(batch)
            return
        # The outputs are stored as they came, since the failure marker may be a mistake.
        self.streak.add(batch.x, screened.y, lambda rows: journal.add(batch.part(rows)) if journal else None)
        self._take([screened])

    def restore(self, batches: list[Batch]) -> None:
        """Take runs that are on disk already."""
        batches = [replace(batch, y=self.problem.without_markers(batch.y)) for batch in batches]
        self.repeats += [batch for batch in batches if batch.purpose == "repeat"]
        batches = [batch for batch in batches if batch.purpose != "repeat"]
        for batch in batches:
            self.streak.know(batch.x, batch.y)
        self._take(batches)

    def _take(self, batches: list[Batch]) -> None:
        for batch in batches:
            bisect.insort(self._told, batch, key=lambda one: (one.place, one.first))
            if not batch.y.isnan().all():
                self._shapes[batch.y.shape[1:]] += len(batch.x)
        self.batches = self._told
        if len(self._shapes) > 1:
            with self._noting_failures():
                shape = usual_shape(self._shapes, so_far=True)
            self.batches = [one if one.y.shape[1:] == shape else _as_failed(one) for one in self._told]

    @contextmanager
    def _noting_failures(self) -> Iterator[None]:
        with tolerating() as failures:
            yield
        self.failures.first = self.failures.first or failures.first

    def run(self, *orders: Order) -> Asking[None]:
        """Ask for the runs of `orders` that are not made yet, as far as the budget allows."""
        places = []
        for order in orders:
            made = self._outputs(order)
            missing = (row for row in range(len(order.x)) if row not in made)
            places += [(order, row) for row in missing if (order.round, order.purpose, row) not in self.skipped]
        size = self.waves.size if self.waves and self.waves.is_strict else max(1, len(places))
        for start in range(0, len(places), size):
            yield Wave(places[start : start + size])

    def found(self, order: Order) -> tuple[Tensor, Tensor]:
        """The rows of `order` that have been run, and their outputs."""
        outputs = self._outputs(order)
        y = join_outputs([one[None] for one in outputs.values()]) if outputs else order.x.new_empty(0, 1)
        return torch.tensor(list(outputs), dtype=torch.int64), y

    def decided(self, round: int, name: str, decide: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """What `decide` gives, or gave before a resume. On another processor it could pick other runs."""
        if (tensors := self.journal.kept(round, name) if self.journal else None) is None:
            tensors = decide()
            if self.journal is not None:
                self.journal.keep(round, name, tensors)
        return tensors

    def has_adjoint(self) -> Asking[bool]:
        """Whether VJPs can be had. The first call asks for a check, at an input where the model is known to run."""
        if not self.may_differentiate:
            return False
        if self.findings.get("adjoint") is None and self.succeeded >= 2:
            yield Wave([(Order(0, "check", self.samples.x[:1]), 0)])
        return bool(self.findings.get("adjoint"))

    def _outputs(self, order: Order) -> dict[int, Tensor]:
        # After the loss of its state, a study may ask again for an earlier round's points of the Sobol' sequence.
        batches = (one for one in (*self.batches, *self.repeats) if one.purpose == order.purpose)
        batches = (one for one in batches if one.round == order.round or (order.purpose == "plain" and one.round >= 0))
        known = {key_of(x): y for batch in batches for x, y in zip(batch.x, batch.y, strict=True)}
        return {row: known[key] for row, x in enumerate(order.x) if known and (key := key_of(x)) in known}


def _as_failed(batch: Batch) -> Batch:
    return replace(batch, y=batch.y.new_full((len(batch.x), 1), torch.nan))
