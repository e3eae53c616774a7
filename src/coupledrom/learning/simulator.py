"""Carrying out a study's orders. Every call is counted before it is made, and none passes the budget."""

import itertools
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
from coupledrom.learning.runs import Batch, Order, Wave
from coupledrom.models import DerivativeError, Model
from coupledrom.models.calling import SHARED_STEP_BATCH, Unrepeatable
from coupledrom.models.failures import tolerating
from coupledrom.models.meter import Meter, OverBudget, metered
from coupledrom.sampling import Problem
from coupledrom.sampling.findings import warn_if_rounded
from coupledrom.sampling.identity import require_same_model
from coupledrom.sampling.live import SAFE_BATCH
from coupledrom.sampling.probes import Probes
from coupledrom.sampling.runner import Job, Runner, physical_directions

# An order is cut into at least this many jobs, so that one that overruns its allowance loses only a part.
FEWEST_JOBS = 4
# If this many runs fail for a stated cause before one succeeds, the rest are not tried.
PATIENCE = 24


class Simulator:
    """The model of the `ledger`'s problem, on `runner`. If it `is_frugal`, runs are too dear to check it by."""

    def __init__(self, ledger: Ledger, runner: Runner, is_frugal: bool) -> None:
        self._ledger, self._runner, self._is_frugal = ledger, runner, is_frugal
        self._model: Model | None = None

    def run(self, wave: Wave) -> Iterator[Batch]:
        """Yield the runs of `wave` as they finish, as far as the budget allows."""
        ledger, streak = self._ledger, self._ledger.streak
        if self._is_frugal and self._model is None and ledger.findings.get("model") is None:
            # One run may be needed as a check, and if that fails, the others are lost.
            y = self._connect_by_running(wave[: max(1, int(ledger.left) - 1) if ledger.waves else 2])
            yield from wave[: len(y)].batches(y, None) if len(y) else ()
            wave = wave[len(y) :]
        model = self._connected()
        if len(wave) and wave.order.purpose == "check":
            self._check_adjoint(wave.x)
            return
        with closing(self._runner.run(model, self._jobs(wave), ledger.findings)) as finished:
            for job, outcome in finished:
                part = wave[int(job.rows[0]) : int(job.rows[-1]) + 1]
                ledger.charge(outcome.counts - _times(len(job.x), self._work_of(part.order)))
                ledger.failures.first = ledger.failures.first or outcome.failure
                if outcome.counts.values > len(job.x):
                    ledger.findings["batch"] = 1  # A solver that fails on one row repeats the whole batch.
                if outcome.y is not None:
                    probes = None
                    if outcome.products is not None and job.directions is not None:
                        directions = physical_directions(job.directions, outcome.y, job.log_outputs)
                        probes = Probes(torch.arange(len(job.x)), directions, outcome.products)
                    yield from part.batches(outcome.y, probes)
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

    def _connect_by_running(self, wave: Wave) -> Tensor:
        """The outputs of the first runs of `wave`, if they can show how to call the model. Otherwise there are none."""
        ledger, problem, x = self._ledger, self._ledger.problem, wave.x[:SHARED_STEP_BATCH]
        if wave.directions is None:
            with metered(Meter(ledger.left, listener=ledger.charge)):
                found = problem.simulator.connect_by_running(x)
            if found is not None:
                warn_if_rounded(problem.simulator.input_dtype, x.flatten(1), problem.prior)
                self._model = problem.simulator
                ledger.findings = {"batch": found[0], "adjoint": None, "model": self._model.settings()}
                return found[1]
        return x[:0]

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

    def _work_of(self, order: Order) -> Counts:
        return self._ledger.work_of(0 if order.directions is None else order.directions.shape[1])

    def _jobs(self, wave: Wave) -> Iterator[Job]:
        """Jobs of neighbouring runs that take the same work. A job is charged as it is handed out."""
        ledger, runner, start = self._ledger, self._runner, 0
        is_shared = runner.executor is not None or runner.group.size > 1
        most = len(wave) if ledger.waves and not is_shared else math.ceil(len(wave) / FEWEST_JOBS)
        if is_shared or (ledger.journal and not ledger.waves):
            most = min(most, SAFE_BATCH)
        for _, alike in itertools.groupby(wave.places, lambda place: place[0].directions is None):
            order, runs = wave[start:].order, len(list(alike))
            work, directions = self._work_of(order), order.directions
            price, room = work.cost(ledger.product_cost), ledger.left - order.reserve
            count = int(min(runs, max(0.0, room + 1e-9) / price))
            # Jobs that run side by side share out what the wave leaves of the budget, in case they must retry.
            spare, end, start = room / max(count, 1), start + count, start + runs
            first = end - count
            while first < end and not ledger.streak.outage:
                n = min(ledger.findings["batch"], most, end - first)
                if directions is not None:
                    entries = directions.shape[1] * max(directions.shape[2], order.x[0].numel())
                    n = block_size(entries, most=min(n, ledger.findings["recording"]))
                if n * price > (room := ledger.left - order.reserve) + 1e-9:
                    return
                rows, part = torch.arange(first, first + n), wave[first : first + n]
                meter, first = Meter(max(n * price, min(n * spare, room)), ledger.product_cost), first + n
                ledger.charge(_times(n, work))
                kind = "values" if directions is None else "vjp"
                yield Job(rows, part.x, kind, part.directions, None, order.log_outputs, meter)


def model_from(problem: Problem, findings: dict[str, Any]) -> Model:
    """The model, ready to be called as `findings` say."""
    if findings["model"] is None:
        # A `Model` of the user's own can only be prepared by its own methods.
        _ = problem.traits if findings["adjoint"] else problem.batch
    return problem.simulator.with_settings(findings["model"])


def _times(n: int, work: Counts) -> Counts:
    return Counts(n * work.values, n * work.jvps, n * work.vjps)
