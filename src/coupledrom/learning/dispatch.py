"""Running a study's jobs: here, on an executor, or on the other processes of torchrun."""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._results import Counts
from coupledrom._waiting import first_done
from coupledrom.learning.runs import dealt
from coupledrom.models import Model
from coupledrom.models.failures import fail_run, tolerating
from coupledrom.models.meter import Meter, OverBudget, metered
from coupledrom.sampling.group import Group
from coupledrom.sampling.jobs import submit, worker_died

# The jobs under way for each worker, and in all if the executor does not say how many it has. A kill leaves them
# counted as spent.
JOBS_A_WORKER, JOBS_AT_ONCE = 2, 256


@dataclass(frozen=True, eq=False)
class Job:
    """Runs at `x`, with VJPs along the k directions of `weights`, (n, m), and along `extras`, (n, e, m).

    Attributes:
        first: The place of its first row among those of its order.
        log_outputs: A mask of the outputs whose logarithms the directions are for.
        expected: The work that it should take.
        allowance: The most that it may cost, at `product_cost` runs a product. Solvers that retry cost more.
    """

    first: int
    x: Tensor
    weights: Tensor | None
    k: int
    extras: Tensor | None
    log_outputs: Tensor | None
    expected: Counts
    allowance: float
    product_cost: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """The work that a job took, and its `arrays`. It has none if it was stopped, by its allowance or an `error`.

    `failure` is the first error of a run that failed, in words.
    """

    counts: Counts
    arrays: dict[str, np.ndarray]
    error: BaseException | None = None
    failure: str | None = None


Settle = Callable[[Job, Outcome], None]


@ordinary_mode()
def perform(model: Model, job: Job) -> Outcome:
    """What a worker does."""
    meter, tensors, error = Meter(job.allowance, job.product_cost), {}, None
    try:
        with metered(meter), tolerating() as failures:
            tensors = _results(model, job)
    except OverBudget:
        return Outcome(meter.counts, {})
    except (Exception, KeyboardInterrupt) as raised:
        error = raised
    # A `Model` of the user's own does not announce its runs.
    counts = meter.counts if meter.counts.values else meter.counts + Counts(values=len(job.x))
    # Between processes a tensor travels as shared memory, which is lost if its worker dies before it is read.
    return Outcome(counts, {name: tensor.cpu().numpy() for name, tensor in tensors.items()}, error, failures.first)


def _results(model: Model, job: Job) -> dict[str, Tensor]:
    if job.weights is None:
        return {"y": model.values(job.x)}
    point = model.linearize(job.x)
    y = point.y.flatten(1)
    if not y.isfinite().all(1).any() or y.shape != job.weights.shape:
        return {"y": point.y}
    chain_rule = torch.ones_like(y) if job.log_outputs is None else torch.where(job.log_outputs & (y > 0), 1 / y, 1.0)
    directions = [dealt(job.weights, job.k), *([] if job.extras is None else [job.extras])]
    try:
        gradients = point.vjp(torch.cat(directions, 1) * chain_rule[:, None])
    except Exception as error:
        fail_run(error)
        return {"y": point.y}
    extras = {} if job.extras is None else {"extras": gradients[:, job.k :]}
    return {"y": point.y, "weights": job.weights * chain_rule, "gradients": gradients[:, : job.k], **extras}


def run_here(model: Model, jobs: Iterable[Job], settle: Settle) -> None:
    """One job after another."""
    for job in jobs:
        settle(job, perform(model, job))


def run_on_executor(executor: Executor, model: Model, jobs: Iterable[Job], settle: Settle) -> None:
    """Each job is settled as soon as it is done. After an error, those that have not begun are taken back."""
    workers, running = getattr(executor, "_max_workers", None), dict[Future, Job]()
    waiting, window = iter(jobs), JOBS_A_WORKER * workers if isinstance(workers, int) else JOBS_AT_ONCE
    try:
        while True:
            for job in itertools.islice(waiting, window - len(running)):
                running[submit(executor, perform, model, job)] = job
            if not running:
                return
            for future in first_done(running):
                settle(running.pop(future), future.result())
    except BrokenExecutor as error:
        raise worker_died(error) from error
    finally:
        for future, job in running.items():
            if future.cancel():
                settle(job, Outcome(Counts(), {}))
            elif future.done() and future.exception() is None:
                settle(job, replace(future.result(), error=None))


def run_on_ranks(group: Group, model: Model, settings: Any, jobs: Iterable[Job], settle: Settle) -> None:
    """The first process hands out a few jobs to each at a time. `settings` tell the others how to call the model."""
    waiting = iter(jobs)
    while wave := list(itertools.islice(waiting, JOBS_A_WORKER * group.size)):
        group.broadcast(("run", (settings, wave)))
        outcomes = group.gather(_share(group, model, wave))
        pairs = [(job, outcomes[index % group.size][index // group.size]) for index, job in enumerate(wave)]
        # An error ends the study, so everything else is settled before it.
        for job, outcome in pairs:
            settle(job, replace(outcome, error=None))
        if errors := [outcome.error for _, outcome in pairs if outcome.error is not None]:
            raise errors[0]


def serve(group: Group, model_for: Callable[[Any], Model]) -> Any:
    """What the other processes do: run their share of each wave, until the first sends its result or its error."""
    while (message := group.broadcast(None))[0] == "run":
        settings, wave = message[1]
        group.gather(_share(group, model_for(settings), wave))
    if message[0] == "error":
        raise ValueError(f"The first process stopped: {message[1]}")
    return message[1]


def _share(group: Group, model: Model, wave: list[Job]) -> list[Outcome]:
    return [perform(model, job) for job in wave[group.rank :: group.size]]
