"""The simulator as a study sees it. Every call is counted before it is made, and none passes the budget."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.learning import dispatch
from coupledrom.learning.dispatch import Job, Outcome
from coupledrom.learning.journal import Journal
from coupledrom.learning.runs import Batch, merged
from coupledrom.models import DerivativeError, Model
from coupledrom.models.calling import Unrepeatable
from coupledrom.models.failures import Failures, tolerating
from coupledrom.models.meter import Meter, OverBudget, metered
from coupledrom.sampling import Problem
from coupledrom.sampling.faults import INTOLERABLE_NOISE, noise_between
from coupledrom.sampling.group import Group
from coupledrom.sampling.live import SAFE_BATCH
from coupledrom.sampling.problem import join_outputs

# An order is cut into at least this many jobs, so that one that overruns its allowance loses only a part.
FEWEST_JOBS = 4
# The share of the budget that checking the derivatives may take.
CHECK_SHARE = 0.15
_NOISY = "The model gave two answers for one input, so it is taken to be noisy. Only its values are used."


@dataclass(frozen=True, eq=False)
class Order:
    """Runs that a round asks for. The other attributes are those of `Job`, and `extras` are for the first rows."""

    round: int
    purpose: str
    x: Tensor
    weights: Tensor | None = None
    k: int = 0
    extras: Tensor | None = None
    log_outputs: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Delivery:
    """The outputs `y` at the `rows` of an order that the budget allowed, and by row the products along its extras."""

    rows: Tensor
    y: Tensor
    extras: dict[int, Tensor]


class Simulator:
    """The model of `problem`, under `budget`.

    Attributes:
        batches: All the runs so far.
        findings: How to call the model, as plain values. They spare the checks after a resume and in other processes.
        failures: What went wrong in the runs that failed.
        on_cost: Is told the cost whenever it changes.
    """

    def __init__(
        self,
        problem: Problem,
        budget: float,
        product_cost: float,
        executor: Executor | None,
        group: Group,
        journal: Journal | None,
    ) -> None:
        self.problem, self.budget, self.product_cost = problem, budget, product_cost
        self._executor, self._group, self._journal = executor, group, journal
        self.counts = journal.counts() if journal else Counts()
        self.batches, self.findings = list[Batch](), dict[str, Any]()
        self.on_cost: Callable[[float], None] = lambda cost: None
        self.failures = Failures()
        self._model: Model | None = None

    @property
    def cost(self) -> float:
        """The work so far, in runs."""
        return self.counts.cost(self.product_cost)

    @property
    def left(self) -> float:
        """What the budget still allows."""
        return self.budget - self.cost

    def connect(self) -> None:
        """Find out how to call the model, unless that is known."""
        if self._model is not None:
            return
        if self.findings and self.findings["model"] is not None:
            self._model = model_from(self.problem, self.findings)
            return
        with self._counting(self.left):
            try:
                # A problem remembers its checks, and a study's plan must not depend on what was called before.
                batch = Problem(self.problem.simulator, self.problem.prior).batch
                self._model, self.findings = self.problem.simulator, {"batch": batch, "adjoint": None}
            except Unrepeatable as noise:
                warn(_NOISY)
                self._model, self.findings = (
                    self.problem.simulator.with_settings(noise.settings),
                    {"batch": 1, "adjoint": False, "noisy": True},
                )
        self.findings["model"] = self._model.settings()

    def check_repeats(self, x: Tensor, y: Tensor) -> None:
        """Run the first of the inputs `x` again, unless the model checks itself, and see whether it gives `y`."""
        ran = y.flatten(1).isfinite().all(1)
        if not self.problem.simulator.checks_repeats and ran.sum() > 1:
            again = self.rerun(x[ran][:1])
            if again is not None and noise_between(y[ran], again) > INTOLERABLE_NOISE:
                warn(_NOISY)
                self.findings |= {"adjoint": False, "noisy": True}

    def has_adjoint(self, x: Tensor) -> bool:
        """Whether VJPs can be had. The first call checks them at the inputs `x`, where the model is known to run."""
        self.connect()
        if self.findings["adjoint"] is None:
            self.findings["adjoint"], model = False, self.problem.simulator.with_settings(self.findings["model"])
            try:
                with self._counting(min(self.left, CHECK_SHARE * self.budget)), tolerating() as failures:
                    found = model.with_adjoint(x, self.problem.prior.std)
            except OverBudget:
                return False
            except DerivativeError as error:
                warn(f"Only the model's values are used. {error}{failures.sentence}")
                return False
            if found is not None:
                self._model, traits = found
                self.findings |= {
                    "adjoint": traits.description,
                    "recording": traits.batch,
                    "model": found[0].settings(),
                }
        return bool(self.findings["adjoint"])

    def work_of(self, k: int, m: int) -> Counts:
        """That of one run with k VJPs."""
        return Counts(values=1) + (self.problem.simulator.adjoint_work(k, m, self.problem.prior.dim) if k else Counts())

    def run(self, order: Order, reserve: float = 0.0) -> Delivery:
        """Make the runs of `order` that are not made yet, as far as that leaves `reserve` of the budget."""
        known = {
            _key(x): y
            for batch in self.batches
            if (batch.round, batch.purpose) == (order.round, order.purpose)
            for x, y in zip(batch.x, batch.y, strict=True)
        }
        outputs = {row: known[key] for row, x in enumerate(order.x) if known and (key := _key(x)) in known}
        extras, fresh = dict[int, Tensor](), dict[int, Batch]()

        def settle(job: Job, outcome: Outcome) -> None:
            self._charge(outcome.counts - job.expected)
            self.failures.first = self.failures.first or outcome.failure
            if outcome.counts.values > job.expected.values:
                self.findings["batch"] = 1  # A solver that fails on one row repeats the whole batch.
            tensors = {name: torch.from_numpy(array).to(order.x) for name, array in outcome.arrays.items()}
            if tensors:
                extras.update(enumerate(tensors.pop("extras", ()), job.first))
                outputs.update(enumerate(tensors["y"], job.first))
                fresh[job.first] = Batch(order.round, order.purpose, job.x, **tensors)
                if self._journal is not None:
                    self._journal.add(fresh[job.first], job.first)
            if outcome.error is not None:
                raise outcome.error

        if missing := [row for row in range(len(order.x)) if row not in outputs]:
            self.connect()
            try:
                self._dispatch(self._jobs(order, missing, reserve), settle)
            finally:
                self.batches = merged([*self.batches, *(fresh[first] for first in sorted(fresh))])
        rows = sorted(outputs)
        y = join_outputs([outputs[row][None] for row in rows]) if rows else order.x.new_empty(0, 1)
        return Delivery(torch.tensor(rows, dtype=torch.int64), y, extras)

    def rerun(self, x: Tensor) -> Tensor | None:
        """The outputs at `x`, which are not kept, or None if the budget does not allow them all."""
        self.connect()
        parts = dict[int, Tensor]()

        def settle(job: Job, outcome: Outcome) -> None:
            self._charge(outcome.counts - job.expected)
            if outcome.error is not None:
                raise outcome.error
            if outcome.arrays:
                parts[job.first] = torch.from_numpy(outcome.arrays["y"]).to(x)

        if len(x) <= self.left:
            self._dispatch(self._jobs(Order(0, "", x), list(range(len(x))), 0.0), settle)
        return (
            join_outputs([parts[first] for first in sorted(parts)]) if sum(map(len, parts.values())) == len(x) else None
        )

    def _dispatch(self, jobs: Iterator[Job], settle: dispatch.Settle) -> None:
        assert self._model is not None
        if self._executor is not None:
            dispatch.run_on_executor(self._executor, self._model, jobs, settle)
        elif self._group.size > 1:
            dispatch.run_on_ranks(self._group, self._model, self.findings, jobs, settle)
        else:
            dispatch.run_here(self._model, jobs, settle)

    def _jobs(self, order: Order, rows: list[int], reserve: float) -> Iterator[Job]:
        """Jobs of neighbouring `rows`. Each is charged as it is handed out."""
        m = 0 if order.weights is None else order.weights.shape[1]
        with_extras, e = (0, 0) if order.extras is None else order.extras.shape[:2]
        works = [self.work_of(order.k + e * (row < with_extras), m) for row in rows]
        prices = torch.tensor([work.cost(self.product_cost) for work in works], dtype=torch.float64).cumsum(0)
        count = int((prices <= self.left - reserve + 1e-9).sum())
        # Jobs that run side by side share out what the order leaves of the budget, in case they must retry.
        spare, start = (self.left - reserve) / float(prices[max(count, 1) - 1]), 0
        while start < count:
            most = min(self.findings["batch"], math.ceil(len(rows) / FEWEST_JOBS), count - start)
            if order.k:
                most = block_size(order.k * max(m, order.x[0].numel()), most=min(most, self.findings["recording"]))
            if self._journal or self._executor or self._group.size > 1:
                most = min(most, SAFE_BATCH)
            first = rows[start]
            n = sum(rows[start + i] == first + i and works[start + i] == works[start] for i in range(most))
            n = min(n, with_extras - first) if first < with_extras else n
            expected, part, start = sum(works[start : start + n], Counts()), slice(first, first + n), start + n
            price = expected.cost(self.product_cost)
            if price > self.left - reserve + 1e-9:
                return
            allowance = max(price, min(spare * price, self.left - reserve))
            weights = None if order.weights is None else order.weights[part].clone()
            extras = order.extras[part].clone() if order.extras is not None and first < with_extras else None
            self._charge(expected)
            yield Job(
                first,
                order.x[part].clone(),
                weights,
                order.k,
                extras,
                order.log_outputs,
                expected,
                allowance,
                self.product_cost,
            )

    def _charge(self, work: Counts) -> None:
        if work != Counts():
            if self._journal is not None:
                self._journal.note(work)
            self.counts += work
            self.on_cost(self.cost)

    @contextmanager
    def _counting(self, allowance: float) -> Iterator[None]:
        with metered(Meter(allowance, self.product_cost, listener=self._charge)):
            yield


def model_from(problem: Problem, findings: dict[str, Any]) -> Model:
    """The model, ready to be called as `findings` say."""
    if findings["model"] is None:
        # A `Model` of the user's own can only be prepared by its own methods.
        _ = problem.traits if findings["adjoint"] else problem.batch
    return problem.simulator.with_settings(findings["model"])


def _key(x: Tensor) -> bytes:
    return x.cpu().numpy().tobytes()
