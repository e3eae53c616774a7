"""Running chunks of simulator work on an executor, and keeping each result as soon as it is done."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._arrays import as_tensor, ordinary_mode
from coupledrom._results import Counts
from coupledrom._waiting import first_done
from coupledrom.models import Linearization, Model
from coupledrom.models.failures import note_failure, tolerating

Outcome = tuple[Tensor, Counts]


@dataclass(frozen=True)
class Job:
    """A chunk of work. A `result` that is already known is passed along in its turn.

    Attributes:
        rows: The rows that it is for.
        arguments: Those of `run_job`.
        keep: Called with the outcome as soon as there is one.
    """

    rows: Tensor
    result: Tensor | None = None
    arguments: tuple[Any, ...] = ()
    keep: Callable[[Tensor, Counts], None] = lambda result, counts: None


def apply(point: Linearization, kind: str, directions: Tensor | None) -> Outcome:
    """The "jvp", "vjp" or "jacobian" at `point`, and the work that it took."""
    before = point.counts
    result = point.jacobian() if directions is None else getattr(point, kind)(directions)
    return result, point.counts - before


@ordinary_mode()
def run_job(model: Model, kind: str, x: Tensor, y: Tensor | None, directions: Tensor | None) -> Outcome:
    """What a worker does: "values", or a product from a fresh linearization."""
    if kind == "values":
        return model.values(x), Counts(values=len(x))
    point = model.linearize(x, y)
    return apply(point, kind, directions)[0], point.counts


def _run_remotely(*arguments: Any) -> tuple[np.ndarray, Counts, str | None]:
    # Between processes a tensor travels as shared memory, which is lost if its worker dies before it is read.
    with tolerating() as failures:
        result, counts = run_job(*arguments)
    return result.cpu().numpy(), counts, failures.first


@dataclass(frozen=True)
class _ByValue:
    """Arrives in another process as a copy of `item`. A pool would share each tensor, and pin a file descriptor."""

    item: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(self.item),)


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future:
    """`executor.submit`, for arguments that hold tensors."""
    if isinstance(executor, ProcessPoolExecutor):
        arguments = tuple(map(_ByValue, arguments))
    return executor.submit(function, *arguments)


def worker_died(error: BrokenExecutor) -> BrokenExecutor:
    """`error`, with the way to go on."""
    return BrokenExecutor(f"A worker died ({error}). With a store, the same call resumes where this one stopped.")


def in_order(executor: Executor, jobs: Iterable[Job], window: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (rows, result) in the order of `jobs`, with at most `window` of them under way."""
    queue: deque[tuple[Job, Future | None]] = deque()
    running: dict[Future, Job] = {}

    def outcome(future: Future, job: Job) -> Outcome:
        result, counts, failure = future.result()
        note_failure(failure)
        return as_tensor(result, "A result", finite=False).to(job.arguments[2]), counts

    def next_result() -> tuple[Tensor, Tensor]:
        job, future = queue.popleft()
        if future is None:
            assert job.result is not None
            return job.rows, job.result
        while future in running:
            for done in first_done(running):
                finished = running.pop(done)
                finished.keep(*outcome(done, finished))
        return job.rows, outcome(future, job)[0]

    try:
        for job in jobs:
            future = None if job.result is not None else submit(executor, _run_remotely, *job.arguments)
            queue.append((job, future))
            if future is not None:
                running[future] = job
            if len(queue) >= window:
                yield next_result()
        while queue:
            yield next_result()
    except BrokenExecutor as error:
        raise worker_died(error) from error
    finally:
        for future, job in running.items():
            if not future.cancel() and future.done() and future.exception() is None:
                job.keep(*outcome(future, job))
