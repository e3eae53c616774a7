"""Carrying out a study's orders. Every call is counted before it is made, and none passes the budget."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.messages import NOISY, is_broken, too_few_runs
from coupledrom.learning.runs import Batch, Order
from coupledrom.models import DerivativeError, Model
from coupledrom.models.calling import Unrepeatable
from coupledrom.models.failures import tolerating
from coupledrom.models.meter import Meter, OverBudget, metered
from coupledrom.sampling import Problem
from coupledrom.sampling.identity import require_same_model
from coupledrom.sampling.live import SAFE_BATCH
from coupledrom.sampling.probes import Probes
from coupledrom.sampling.runner import Job, Runner, physical_directions

# An order is cut into at least this many jobs, so that one that overruns its allowance loses only a part.
FEWEST_JOBS = 4
# If this many runs fail for a stated cause before one succeeds, the rest are not tried.
PATIENCE = 24


class Simulator:
    """The model of the `ledger`'s problem, on `runner`."""

    def __init__(self, ledger: Ledger, runner: Runner) -> None:
        self._ledger, self._runner = ledger, runner
        self._model: Model | None = None

    def run(self, order: Order) -> Iterator[Batch]:
        """Yield the runs of `order` as they finish, as far as the budget allows."""
        ledger, model, streak = self._ledger, self._connected(), self._ledger.streak
        if order.purpose == "check":
            self._check_adjoint(order.x)
            return
        work = ledger.work_of(0 if order.directions is None else order.directions.shape[1])
        with closing(self._runner.run(model, self._jobs(order, work), ledger.findings)) as finished:
            for job, outcome in finished:
                ledger.charge(outcome.counts - _times(len(job.x), work))
                ledger.failures.first = ledger.failures.first or outcome.failure
                if outcome.counts.values > len(job.x):
                    ledger.findings["batch"] = 1  # A solver that fails on one row repeats the whole batch.
                if outcome.y is not None:
                    probes = None
                    if outcome.products is not None and job.directions is not None:
                        directions = physical_directions(job.directions, outcome.y, job.log_outputs)
                        probes = Probes(torch.arange(len(job.x)), directions, outcome.products)
                    yield Batch(order.round, order.purpose, int(job.rows[0]), job.x, outcome.y, probes)
                    streak.look_into(lambda x: self._repeat(x) if ledger.left >= len(x) else None)
                    if streak.is_fruitless and streak.length >= PATIENCE and is_broken(ledger):
                        raise too_few_runs(ledger)
        if streak.outage:
            streak.outage.samples = ledger.samples
            raise streak.outage

    def require_same_model(self) -> None:
        """Refuse a model that does not give the stored runs."""
        ledger = self._ledger
        if ledger.journal is not None and require_same_model(ledger.journal.store, ledger.problem, self._repeat):
            # The derivatives are checked again before any more are taken.
            ledger.findings["adjoint"] = ledger.findings.get("adjoint") and None

    def _repeat(self, x: Tensor) -> Tensor:
        """The outputs at inputs that ran before. A stale result would be worse than a run past a spent budget."""
        ledger, model = self._ledger, self._connected(past_budget=True)
        self._charge_what_fits(Counts(values=len(x)))
        return ledger.problem.without_markers(self._runner.values(model, x, ledger.findings["batch"], ledger.findings))

    def _charge_what_fits(self, work: Counts) -> None:
        self._ledger.charge(Counts(values=int(min(work.values, max(self._ledger.left, 0)))))

    def _connected(self, past_budget: bool = False) -> Model:
        """The model, once it is known how to call it."""
        ledger, problem = self._ledger, self._ledger.problem
        if self._model is None and ledger.findings.get("model") is not None:
            self._model = model_from(problem, ledger.findings)
        if self._model is not None:
            return self._model
        meter = Meter(ledger.left, ledger.product_cost, listener=ledger.charge)
        with metered(Meter(listener=self._charge_what_fits) if past_budget else meter):
            try:
                # A problem remembers its checks, and a study's plan must not depend on what was called before.
                batch = problem.unchecked().batch
                self._model, ledger.findings = problem.simulator, {"batch": batch, "adjoint": None}
            except Unrepeatable as noise:
                warn(NOISY)
                self._model = problem.simulator.with_settings(noise.settings)
                ledger.findings = {"batch": 1, "adjoint": False, "noisy": True}
        ledger.findings["model"] = self._model.settings()
        return self._model

    def _check_adjoint(self, x: Tensor) -> None:
        ledger, problem = self._ledger, self._ledger.problem
        ledger.findings["adjoint"], model = False, problem.simulator.with_settings(ledger.findings["model"])
        # A check that would take over a quarter of the budget is given up.
        meter = Meter(min(ledger.left, ledger.budget / 4), ledger.product_cost, listener=ledger.charge)
        try:
            with metered(meter), tolerating() as failures:
                found = model.with_adjoint(x, problem.prior.smooth_std)
        except OverBudget:
            return
        except DerivativeError as error:
            warn(f"Only the model's values are used. {error}{failures.sentence}")
            return
        if found is not None:
            self._model, traits = found
            ledger.findings |= {"adjoint": traits.description, "recording": traits.batch, "model": found[0].settings()}

    def _jobs(self, order: Order, work: Counts) -> Iterator[Job]:
        """Jobs of neighbouring rows, each of which takes `work`. A job is charged as it is handed out."""
        ledger, directions = self._ledger, order.directions
        rows, price = list(order.rows or range(len(order.x))), work.cost(ledger.product_cost)
        count = int(min(len(rows), max(0.0, ledger.left - order.reserve + 1e-9) / price))
        # Jobs that run side by side share out what the order leaves of the budget, in case they must retry.
        spare, start = (ledger.left - order.reserve) / max(count, 1), 0
        while start < count and not ledger.streak.outage:
            most = min(ledger.findings["batch"], math.ceil(len(rows) / FEWEST_JOBS), count - start)
            if directions is not None:
                entries = directions.shape[1] * max(directions.shape[2], order.x[0].numel())
                most = block_size(entries, most=min(most, ledger.findings["recording"]))
            if ledger.journal or self._runner.executor or self._runner.group.size > 1:
                most = min(most, SAFE_BATCH)
            n = sum(rows[start + i] == rows[start] + i for i in range(most))
            part, start, room = torch.tensor(rows[start : start + n]), start + n, ledger.left - order.reserve
            if n * price > room + 1e-9:
                return
            meter = Meter(max(n * price, min(n * spare, room)), ledger.product_cost)
            ledger.charge(_times(n, work))
            if directions is None:
                yield Job(part, order.x[part], meter=meter)
            else:
                yield Job(part, order.x[part], "vjp", directions[part], None, order.log_outputs, meter)


def model_from(problem: Problem, findings: dict[str, Any]) -> Model:
    """The model, ready to be called as `findings` say."""
    if findings["model"] is None:
        # A `Model` of the user's own can only be prepared by its own methods.
        _ = problem.traits if findings["adjoint"] else problem.batch
    return problem.simulator.with_settings(findings["model"])


def _times(n: int, work: Counts) -> Counts:
    return Counts(n * work.values, n * work.jvps, n * work.vjps)
