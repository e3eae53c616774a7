"""Running the model: in this process, on an executor, or on the other processes of torchrun."""

import itertools
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._results import Counts
from coupledrom._waiting import first_done
from coupledrom.models import Linearization, Model
from coupledrom.models.failures import fail_run, note_failure, tolerating
from coupledrom.models.meter import Meter, OverBudget, metered
from coupledrom.models.packing import Packing
from coupledrom.sampling.group import Group
from coupledrom.sampling.problem import join_outputs

# The jobs under way for each worker, and in all if the executor does not say how many workers it has.
JOBS_A_WORKER, JOBS_AT_ONCE = 2, 4096


@dataclass(frozen=True, eq=False)
class Job:
    """One call of the model, at the inputs `x` of some `rows`.

    Attributes:
        kind: "values", or a product: "jvp", "vjp" or "jacobian".
        directions: Those of the products, (1 or rows, k, d or m).
        y: The outputs, if they are known. If not, a product that fails leaves the values alone.
        log_outputs: A mask of the outputs whose logarithms the directions of a VJP are for.
        meter: Limits the work, and counts that of solvers that retry too.
        keeps_state: Whether to hand back the tape or the factorisations. Only this process can.
    """

    rows: Tensor
    x: Tensor
    kind: str = "values"
    directions: Tensor | None = None
    y: Tensor | None = None
    log_outputs: Tensor | None = None
    meter: Meter | None = None
    keeps_state: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """The work that a job took, and what it gave. `y` is None if it was stopped, by its meter or by an `error`.

    `failure` is the first error of a run that failed, in words. `packing` is the one that another process used.
    """

    counts: Counts
    y: Any = None
    products: Any = None
    point: Linearization | None = None
    error: BaseException | None = None
    failure: str | None = None
    packing: Packing | None = None

    def converted(self, convert: Callable[[Any], Any]) -> "Outcome":
        """The same with its arrays in another form."""
        y, products = (None if one is None else convert(one) for one in (self.y, self.products))
        return replace(self, y=y, products=products)


Finished = Generator[tuple[Job, Outcome], None, None]


@dataclass(frozen=True)
class Runner:
    """Runs jobs on `executor`, or else with the other processes of `group`, which must `serve`, or else here."""

    executor: Executor | None = None
    group: Group = field(default_factory=Group)
    jobs_at_once: int = JOBS_AT_ONCE

    def run(self, model: Model, jobs: Iterable[Job], findings: Any = None) -> Finished:
        """Yield each job with its outcome as soon as it is done. An error is raised after what has finished.

        `findings` tell the other processes how to call the model.
        """
        if self.executor is not None:
            finished = self._on_executor(self.executor, model, iter(jobs))
        elif self.group.size > 1:
            finished = self._on_ranks(model, iter(jobs), findings)
        else:
            finished = ((job, perform(model, job)) for job in jobs)
        with closing(finished):
            for job, outcome in finished:
                note_failure(outcome.failure)
                if outcome.packing is not None and not model.is_selected:
                    outcome = replace(outcome, y=model.packing.adopted(outcome.packing, outcome.y))
                yield job, outcome
                if outcome.error is not None:
                    raise outcome.error

    def values(self, model: Model, x: Tensor, batch: int, findings: Any = None) -> Tensor:
        """The outputs at a few inputs, in calls of at most `batch`."""
        jobs = [Job(rows, x[rows]) for rows in torch.arange(len(x)).split(batch)]
        outputs = {job: outcome.y for job, outcome in self.run(model, jobs, findings)}
        return join_outputs([outputs[job] for job in jobs])

    def serve(self, model_for: Callable[[Any], Model]) -> Any:
        """Run this process's share of each wave, until the first process sends its result or its error."""
        while (message := self.group.broadcast(None))[0] == "run":
            findings, wave = message[1]
            self._gathered(model_for(findings), wave)
        if message[0] == "error":
            raise ValueError(f"The first process stopped: {message[1]}")
        return message[1]

    def _on_executor(self, executor: Executor, model: Model, jobs: Iterator[Job]) -> Finished:
        workers, running = getattr(executor, "_max_workers", None), dict[Future, Job]()
        window = JOBS_A_WORKER * workers if isinstance(workers, int) else self.jobs_at_once
        sent = _ByValue if isinstance(executor, ProcessPoolExecutor) else lambda item: item
        try:
            while True:
                for job in itertools.islice(jobs, window - len(running)):
                    running[executor.submit(_perform_elsewhere, sent(model), sent(job))] = job  # type: ignore[arg-type]
                if not running:
                    return
                for future in first_done(running):
                    job, outcome = _arrived(running.pop(future), future.result())
                    yield job, replace(outcome, error=None)
                    if outcome.error is not None:
                        raise outcome.error
        except (Exception, KeyboardInterrupt) as error:
            for future, job in [(future, job) for future, job in running.items() if future.cancel() or future.done()]:
                if future.cancelled():
                    yield job, Outcome(Counts())
                elif future.exception() is None:
                    yield _arrived(job, replace(future.result(), error=None))
            if isinstance(error, BrokenExecutor):
                advice = "With a store, the same call resumes where this one stopped."
                raise BrokenExecutor(f"A worker died ({error}). {advice}") from error
            raise
        finally:
            for future in running:
                future.cancel()

    def _on_ranks(self, model: Model, jobs: Iterator[Job], findings: Any) -> Finished:
        size = self.group.size
        while wave := list(itertools.islice(jobs, JOBS_A_WORKER * size)):
            self.group.broadcast(("run", (findings, wave)))
            shares = self._gathered(model, wave)
            finished = [_arrived(job, shares[index % size][index // size]) for index, job in enumerate(wave)]
            yield from ((job, replace(outcome, error=None)) for job, outcome in finished)
            if errors := [outcome.error for _, outcome in finished if outcome.error is not None]:
                raise errors[0]

    def _gathered(self, model: Model, wave: list[Job]) -> list[list[Outcome]]:
        return self.group.gather([_perform_elsewhere(model, job) for job in wave[self.group.rank :: self.group.size]])


@ordinary_mode()
def perform(model: Model, job: Job) -> Outcome:
    """What a worker does."""
    meter = job.meter and replace(job.meter)
    try:
        with metered(meter) if meter else nullcontext(), tolerating() as failures:
            outcome = _outcome(model, job)
    except OverBudget:
        if meter is None:
            raise
        return Outcome(meter.counts)
    except (Exception, KeyboardInterrupt) as error:
        outcome = Outcome(Counts(values=len(job.x)), error=error)
    if meter is not None:
        # A `Model` of the user's own does not announce its runs.
        outcome = replace(outcome, counts=meter.counts + Counts(values=0 if meter.counts.values else len(job.x)))
    return replace(outcome, failure=failures.first)


def product(point: Linearization, kind: str, directions: Tensor | None) -> Tensor:
    """The "jvp", "vjp" or "jacobian" at `point`."""
    return point.jacobian() if directions is None else getattr(point, kind)(directions)


def physical_directions(directions: Tensor, y: Tensor, log_outputs: Tensor | None) -> Tensor:
    """`directions`, (n, k, m), for the logarithms of the masked outputs, as those for the outputs `y` themselves."""
    y = y.flatten(1)
    return directions if log_outputs is None else directions / torch.where(log_outputs & (y > 0), y, 1.0)[:, None]


def _outcome(model: Model, job: Job) -> Outcome:
    if job.kind == "values" and not job.keeps_state:
        return Outcome(Counts(values=len(job.x)), model.values(job.x))
    point = model.record(job.x) if job.kind == "values" else model.linearize(job.x, job.y)
    products = None
    if job.y is not None:
        products = product(point, job.kind, job.directions)
    elif job.directions is not None and point.y[0].numel() == job.directions.shape[2] and point.y.isfinite().any():
        try:
            products = point.vjp(physical_directions(job.directions, point.y, job.log_outputs))
        except Exception as error:
            fail_run(error)
    return Outcome(point.counts, point.y, products, point if job.keeps_state else None)


def _perform_elsewhere(model: Model, job: Job) -> Outcome:
    # Between processes a tensor travels as shared memory, which is lost if its worker dies before it is read.
    outcome, packing = perform(model, job), model.packing
    if packing.parts is not None and outcome.y is not None:
        outcome = replace(outcome, packing=packing.of(packing.parts, outcome.y))
    return outcome.converted(lambda tensor: tensor.cpu().numpy())


def _arrived(job: Job, outcome: Outcome) -> tuple[Job, Outcome]:
    return job, outcome.converted(lambda array: torch.from_numpy(array).to(job.x))


@dataclass(frozen=True)
class _ByValue:
    """Arrives in another process as a copy of `item`. A pool would share each tensor, and pin a file descriptor."""

    item: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(self.item),)
