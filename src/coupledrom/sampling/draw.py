"""Drawing inputs from the prior and running the model on them."""

import itertools
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial

import torch
from torch import Tensor

from coupledrom._arrays import as_bytes, as_count, ordinary_mode
from coupledrom._blocks import split_rows
from coupledrom._files import PathLike
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models.failures import Failures, tolerating, usual_shape
from coupledrom.models.packing import Packing
from coupledrom.sampling.chunks import section_edges
from coupledrom.sampling.faults import succeeded, why_none_ran
from coupledrom.sampling.findings import markers_in, warn_of_failures
from coupledrom.sampling.group import Group
from coupledrom.sampling.live import SAFE_BATCH, LiveDerivatives
from coupledrom.sampling.outages import Outage, Streak
from coupledrom.sampling.problem import Problem, join_outputs
from coupledrom.sampling.resume import resume
from coupledrom.sampling.runner import Job, Runner
from coupledrom.sampling.samples import Samples, live_samples
from coupledrom.sampling.store import Store

# If this many runs fail before one succeeds, the rest are not tried.
PATIENCE = 200


@ordinary_mode()
def sample(
    problem: Problem,
    n: int = 1000,
    seed: int = 0,
    *,
    method: str = "random",
    derivatives: int | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    distributed: bool | None = None,
    max_memory: float | str = "1GB",
) -> Samples:
    """Run the model at n draws from the prior, and keep its tapes or factorisations for the derivatives to come.

    Draw i depends on the seed alone: not on n, nor on the number of workers. Draws at which the model
    fails are left out, with a warning.

    Args:
        problem: The model and the prior.
        n: The number of draws.
        seed: Picks the draws.
        method: "random", "sobol" (scrambled Sobol' points) or "sobol-plain".
        derivatives: Differentiate only this many of the samples. The rest add cheap values.
        store: A folder that keeps values and derivative products as they finish. The same call resumes
            from it, and a larger n extends it.
        executor: Runs the model, now and for derivatives later, so keep it open until those are done.
        distributed: Whether to share the work among the ranks of `torch.distributed`. By default, yes under
            torchrun. Every rank must then make the same calls.
        max_memory: As for `reduce`. Half of it holds tapes and factorisations, and samples beyond that are run again
            for their derivatives.
    """
    require_problem(problem, executor, "sample")
    x = problem.prior.draws(n, seed, method)
    with_derivatives = n if derivatives is None else as_count(derivatives, "derivatives", least=0, most=n)
    group, folder = Group.join(distributed), None if store is None else Store(store)
    group.require_own_device(x.device)
    source = LiveDerivatives(problem, x, group, folder, executor)
    source.limit_memory(as_bytes(max_memory) // 2)
    source.edges = section_edges(with_derivatives, (seed, 0))
    with source.writing():
        outputs = _Outputs(x, problem)
        missing = (~resume(source, (int(seed), method, False), outputs.put_stored)).nonzero().flatten()
        samples = _complete(source, outputs, missing, with_derivatives)
    if len(missing):
        problem.check_repeats(samples.y, lambda: group.agree(_first_again(problem, samples, source.runner)))
    return samples


def _first_again(problem: Problem, samples: Samples, runner: Runner) -> Tensor:
    y = problem.without_markers(runner.values(problem.simulator, samples.x[:1], 1))
    return y if y.shape == samples.y[:1].shape else torch.full_like(samples.y[:1], torch.nan)


def require_problem(problem: object, executor: object, caller: str) -> None:
    """Refuse anything but a `Problem`, and an executor or None."""
    if not isinstance(problem, Problem):
        raise ValueError(f"{caller} takes a Problem(model, prior), not a {type(problem).__name__}.")
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError("executor must be a concurrent.futures.Executor. For Dask, use client.get_executor().")


@ordinary_mode()
def run_some(
    problem: Problem,
    x: Tensor,
    seed: int,
    rows: Tensor,
    store: PathLike | None,
    executor: Executor | None,
    group: Group,
) -> tuple[Tensor, Counts]:
    """The outputs at `rows` of the prior's draws `x` for `seed`, with NaN where it fails, and the work they took."""
    source = LiveDerivatives(problem, x, group, None if store is None else Store(store), executor)
    place = torch.full((len(x),), -1).index_put_((rows,), torch.arange(len(rows)))
    outputs = _Outputs(x[rows], problem)

    def put_stored(chunk: Tensor, values: Tensor) -> None:
        if (wanted := place[chunk] >= 0).any():
            outputs.put_stored(place[chunk][wanted], values[wanted])

    with source.writing(), tolerating() as failures:
        missing = rows[~resume(source, (seed, "random", True), put_stored)[rows]]
        for chunk, values in _evaluate(source, missing, 0, outputs.streak):
            outputs.put(place[chunk], values)
        y = outputs.joined(group)
    _require_some(y, problem, group, failures)
    return y, group.total(source.counts)


@ordinary_mode()
def run_at(problem: Problem, x: Tensor) -> Samples:
    """The samples at the given inputs, run in this process alone."""
    x = x.reshape(-1, *problem.prior.shape)
    source = LiveDerivatives(problem, x, Group(), None, None)
    return _complete(source, _Outputs(x, problem), torch.arange(len(x)), len(x))


def with_values(problem: Problem, x: Tensor, y: Tensor, aimed: Tensor) -> Samples:
    """The samples of runs that are already made, of which those in the mask `aimed` are not the prior's own draws."""
    source = LiveDerivatives(problem, x, Group(), None, None)
    source.y = y
    samples = live_samples(problem, x, y, source, len(x))
    samples.aimed, samples.derivative_rows = aimed, (~aimed).nonzero().flatten()
    return samples


def _complete(source: LiveDerivatives, outputs: "_Outputs", missing: Tensor, with_derivatives: int) -> Samples:
    problem, streak, fruitless = source.problem, outputs.streak, list[Tensor]()
    with tolerating() as failures, closing(_evaluate(source, missing, with_derivatives, streak)) as results:
        try:
            for rows, values in results:
                outputs.put(rows, values)
                fruitless += [values] * streak.is_fruitless
                if streak.is_fruitless and source.group.size == 1 and streak.length >= PATIENCE:
                    _require_some(join_outputs(fruitless), problem, source.group, failures)
        except Outage as outage:
            if source.group.size == 1:
                ran = succeeded(y := outputs.joined(source.group)) & outputs.arrived
                outage.samples = with_values(problem, source.x[ran], y[ran], ~ran[ran])
            raise
        source.y = outputs.joined(source.group)
    _require_some(source.y, problem, source.group, failures)
    samples = live_samples(problem, source.x, source.y, source, with_derivatives)
    if not (ran := succeeded(samples.y)).all():
        samples = samples[ran]
        samples.failed, samples.failed_inputs = tuple((~ran).nonzero().flatten().tolist()), source.x[~ran]
        warn_of_failures(samples, failures.sentence)
    if finding := markers_in(samples):
        warn(finding)
    return samples


def _require_some(y: Tensor, problem: Problem, group: Group, failures: Failures) -> None:
    if not (ran := succeeded(y)).all():
        failures.first = next(filter(None, group.gather(failures.first)), None)
    if not ran.any():
        cause = why_none_ran(y, problem.output_names, failures)
        raise ValueError(f"The model failed at all {len(y)} draws. {cause}") from failures.error


def _evaluate(
    source: LiveDerivatives, rows: Tensor, with_derivatives: int, streak: Streak
) -> Generator[tuple[Tensor, Tensor], None, None]:
    x, store, executor = source.x, source.store, source.runner.executor
    model, size = source.problem.simulator, source.problem.batch
    differentiated, rest = rows[rows < with_derivatives], rows[rows >= with_derivatives]
    recording = source.problem.recording_batch if len(differentiated) and executor is None else 0
    # The chunks do not depend on the number of ranks, since an adaptive solver's steps depend on the chunk.
    chunks = [
        *source.chunks(differentiated, recording or size),
        *split_rows(rest, min(size, SAFE_BATCH) if store or executor else size),
    ]
    turns = [int(chunk[0]) if size == 1 else turn for turn, chunk in enumerate(chunks)]
    mine = [chunk for chunk, turn in zip(chunks, turns, strict=True) if turn % source.group.size == source.group.rank]

    # The ranks share out derivatives row by row, so a tape of several rows would be with the wrong one.
    has_room = recording == 1 or (recording > 1 and source.group.size == 1)

    def jobs() -> Iterator[Job]:
        for chunk in itertools.takewhile(lambda _: not streak.outage, mine):
            yield Job(chunk, x[chunk], keeps_state=has_room and bool(chunk[0] < with_derivatives))

    def keep(rows: Tensor, y: Tensor, part: slice) -> None:
        if store is not None:
            store.keep_packing(source.problem.packing, y[part])
            store.add_chunk("values", rows[part], x=x[rows[part]], y=y[part])

    with closing(source.runner.run(model, jobs())) as finished:
        for job, outcome in finished:
            if outcome.y is not None:
                has_room = has_room and (outcome.point is None or source.remember(job.rows, outcome.point))
                source.counts, y = source.counts + outcome.counts, source.problem.without_markers(outcome.y)
                streak.add(job.x, y, partial(keep, job.rows, outcome.y))
                yield job.rows, y
                streak.look_into(source.repeat)
    if streak.outage:
        raise streak.outage
    streak.settle()


def _share_packing(packing: Packing, group: Group) -> None:
    """Each process has found the parts of the outputs by itself, or has made no run."""
    for other in group.gather(packing.of(packing.parts)) if group.size > 1 else ():
        packing.parts = packing.parts or other.parts
        if packing.has_fields or other.parts not in (None, packing.parts):
            raise ValueError("Under torchrun, sample and audit need outputs with fixed parts. For a Field, use learn.")


class _Outputs:
    """The outputs as they arrive. Their usual shape is known only in the end.

    Attributes:
        arrived: Which rows have.
        streak: The failures since the last success.
    """

    def __init__(self, x: Tensor, problem: Problem) -> None:
        self._x, self._problem, self.streak = x, problem, Streak()
        self.arrived, self._failed = torch.zeros(len(x), dtype=torch.bool), x.new_zeros(len(x))
        # Those with the first shape go straight into `_y`, and any others wait.
        self._y: Tensor | None = None
        self._others, self._shapes = list[tuple[Tensor, Tensor]](), Counter[torch.Size]()

    def put(self, rows: Tensor, values: Tensor) -> None:
        self.arrived[rows], self._failed[rows] = True, 1
        if values.isnan().all():
            return
        self._shapes[shape := values.shape[1:]] += len(rows)
        if self._shapes[shape] > 1 and shape == usual_shape(self._shapes, so_far=True):
            self._problem.require_mesh_fits(values)
        if self._y is None:
            self._y = self._x.new_zeros(len(self._x), *shape)
        if shape == self._y.shape[1:]:
            self._y[rows], self._failed[rows] = values.to(self._y), 0
        else:
            self._others.append((rows, values))

    def put_stored(self, rows: Tensor, values: Tensor) -> None:
        self.put(rows, values)
        self.streak.know(self._x[rows], values)

    def joined(self, group: Group) -> Tensor:
        _share_packing(self._problem.packing, group)
        shapes, y = sum(group.gather(self._shapes), Counter[torch.Size]()), self._y
        shape = usual_shape(shapes) if shapes else (1,)
        if y is None or y.shape[1:] != shape:
            y, self._failed = self._x.new_zeros(len(self._x), *shape), self.arrived.to(self._failed)
        for rows, values in self._others:
            if values.shape[1:] == shape:
                y[rows], self._failed[rows] = values.to(y), 0
        y = group.sum(y)
        y[group.sum(self._failed) > 0] = torch.nan
        return y
