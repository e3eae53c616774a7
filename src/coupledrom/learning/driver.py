"""`learn`: its arguments, its progress, and the processes that it runs on."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn
from tqdm.auto import tqdm

from coupledrom._arrays import ordinary_mode
from coupledrom._files import PathLike
from coupledrom._pace import Pace, paced
from coupledrom._parts import Parts
from coupledrom._warnings import collected
from coupledrom.io.folder import STORE
from coupledrom.learning.fidelity import LowFidelity
from coupledrom.learning.journal import Journal
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.log import StudyLog
from coupledrom.learning.loop import Loop
from coupledrom.learning.options import Options
from coupledrom.learning.output import require_room
from coupledrom.learning.planning import CHEAP, Goals, Waves
from coupledrom.learning.setting import Clock, Setting, checked_budget, closing_words
from coupledrom.learning.simulator import Simulator, model_from
from coupledrom.learning.stored import learn_from
from coupledrom.learning.study import Study
from coupledrom.models.base import as_product_cost
from coupledrom.models.packing import Packing
from coupledrom.reduction import GoalLike
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.draw import require_problem, with_values
from coupledrom.sampling.group import Group
from coupledrom.sampling.identity import require_same_model
from coupledrom.sampling.live import LiveDerivatives
from coupledrom.sampling.outages import Outage
from coupledrom.sampling.runner import Runner
from coupledrom.sampling.store import Store
from coupledrom.sampling.transform import TransformLike
from coupledrom.surrogate import Surrogate

T = TypeVar("T")


def learn(
    problem: Problem | Samples,
    tol: float | None = None,
    budget: float | None = None,
    seed: int = 0,
    *,
    batch: int | None = None,
    low_fidelity: Problem | Samples | None = None,
    low_fidelity_cost: float | None = None,
    product_cost: float | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    output_norm: NormLike | None = None,
    output_transform: TransformLike | None = None,
    r: int | None = None,
    s: int | None = None,
    method: str = "auto",
    output_goal: GoalLike | None = None,
    network: str | nn.Module = "auto",
    start: Surrogate | PathLike | None = None,
    max_time: float | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    distributed: bool | None = None,
    progress: bool = True,
) -> Study:
    """Sample, reduce, train and audit in rounds, until `tol` is met, `budget` is spent or progress has stalled.

    It chooses the runs, the derivatives, the ranks, the transforms and the network. After Ctrl-C it returns the best
    surrogate so far.

    Args:
        problem: The simulator and its prior. Or `Samples`, from which it makes the most without another run.
        tol: The relative error to reach. It is met once an audit's 95% limit is within it.
        budget: The most that the study may cost, in runs of the simulator. Checks and audits count too. Below 100,
            no run is spared for an audit, and every one is trained on.
        seed: Of every random choice.
        batch: The runs go out in full waves of this size, audits included. By default, the number of workers.
        low_fidelity: A cheaper model of the same inputs, live or stored. It may be biased, or on other meshes.
        low_fidelity_cost: The share of a dear run that a run of a live one costs. The budget covers both.
        product_cost: The runs that one VJP costs. By default 2, or 0.05 for a solver that reuses its factorisation.
        store: A folder that keeps each run and round as it finishes. The same call resumes from it, and one with a
            lower `tol` or a higher `budget` goes on. By default, one inside `out`.
        executor: Runs the model.
        out: A folder for the surrogate, the reduction, the metrics and the report. It is brought up to date after
            every round.
        output_norm: As for `reduce`.
        output_transform: As for `reduce`, and then `tol` and the errors are on that scale. Without it the log scale
            is still tried, but they stay on the physical one.
        r: The input rank. With it or `s`, "auto" keeps to models between the bases.
        s: The output rank.
        method: As for `reduce`. "auto" is "sharp", unless the runs have stored Jacobians or there is a goal.
        output_goal: As for `reduce`. Only the goal is then learnt, and `tol` and the rounds are about its error.
        network: As for `fit`, where "auto" tries the kernel models too. A module between the bases needs `r` and `s`.
        start: A surrogate, or its file, to go on from with new runs or under a shifted prior.
        max_time: The seconds that may go into anything but the simulator. The training is fitted into them.
        trainer_options: Arguments for `lightning.Trainer`, such as `logger`, `callbacks` and `accelerator`.
        steps: The optimiser's steps in a round's main training. By default, from the size of the data.
        distributed: As for `sample`. All the processes run the simulator, and the first trains.
        progress: Whether to show each round and the outcome.
    """
    if isinstance(problem, Samples):
        if any(one is not None for one in (batch, product_cost, store, executor)) or (
            budget is not None and not isinstance(low_fidelity, Problem)
        ):
            raise ValueError(
                "From Samples, learn makes no run, so it takes no budget, batch, product_cost, store or executor."
            )
    elif not isinstance(problem, Problem):
        raise ValueError(f"learn takes a Problem(model, prior) or Samples, not a {type(problem).__name__}.")
    else:
        require_problem(problem, executor, "learn")
        budget, waves = checked_budget(budget, tol, batch, workers_of(problem, executor), problem.prior)
        product_cost = problem.simulator.product_cost if product_cost is None else as_product_cost(product_cost)

    options = Options(tol, seed, output_norm, output_transform, network, steps, r, s, method, output_goal, start)  # type: ignore[arg-type]
    options = replace(options, low_fidelity=cheap_model(low_fidelity, low_fidelity_cost, problem))
    setting = Setting(problem, options, out, max_time, trainer_options)
    options, folder, log = setting.options, setting.folder, setting.log
    if options.start is not None and options.start.output_parts is not None:
        problem = packed_like(problem, options.start.output_parts)

    def work(runner: Runner) -> Study:
        with _closing(log), ordinary_mode(), collected(passing_on=True) as notes:
            if isinstance(problem, Samples):
                if folder:
                    require_room(folder, resumed=False)
                with paced(Pace(setting.clock.left, progress)):
                    study = setting.concluded(learn_from(problem, options, setting.trainings, log, budget), notes, "")
            else:
                assert budget is not None and product_cost is not None
                path = store if store is not None else folder / STORE if folder else None
                if folder:
                    require_room(folder, resumed=Journal.has_study(path))
                study = live_study(problem, setting, runner, budget, waves, product_cost, path, notes, progress)[0]
        if progress:
            print(closing_words(study))
        return study

    return on_first_process(problem, executor, distributed, work, Study._without_model, partial(_joined, problem))


def live_study(
    problem: Problem,
    setting: Setting,
    runner: Runner,
    budget: float,
    waves: Waves | None,
    product_cost: float,
    store: PathLike | None,
    notes: list[str],
    progress: bool,
) -> tuple[Study, Ledger]:
    """That of a live simulator, and its runs. `notes` are collecting its warnings."""
    with contextlib.nullcontext() if store is None else Store(store).locked(), paced(Pace(setting.clock.left, False)):
        journal = None if store is None else Journal(Store(store), problem, setting.options.seed)
        ledger, frugal = (
            Ledger(problem, budget, product_cost, journal, waves),
            is_frugal(setting.options.tol, budget, waves),
        )
        ledger.may_differentiate = product_cost <= CHEAP or not frugal
        with cost_bar(ledger, progress) as bar:
            loop = setting.loop(ledger, notes, bar.write if progress else None)
            study = _run(loop, Simulator(ledger, runner, frugal), setting.clock)
        return setting.concluded(study, notes, ledger.failures.sentence), ledger


def on_first_process(
    problem: Problem | Samples,
    executor: Executor | None,
    distributed: bool | None,
    work: Callable[[Runner], T],
    sent: Callable[[T], T] = lambda result: result,
    received: Callable[[T], T] = lambda result: result,
) -> T:
    """The result of `work`, for which any other processes run the model. They get it as it is `sent` and `received`."""
    group = Group.join(distributed)
    group.require_own_device(problem.prior.mean.device)
    # After a kill, the jobs that were handed out stay counted, so few are out at once.
    runner = Runner(executor, group, jobs_at_once=256)
    if group.rank > 0:
        return received(runner.serve(lambda findings: model_from(problem, findings)))  # type: ignore[arg-type]
    try:
        result = work(runner)
    except Exception as error:
        if group.size > 1:
            with contextlib.suppress(RuntimeError):  # The error may be that one of them has died.
                group.broadcast(("error", str(error)))
        raise
    if group.size > 1:
        group.broadcast(("done", sent(result)))
    return result


def workers_of(problem: Problem, executor: Executor | None) -> int:
    """The runs that can be made side by side."""
    return getattr(executor, "_max_workers", 1) * problem.simulator.workers


def is_frugal(tol: float | None, budget: float, waves: Waves | None) -> bool:
    """Whether runs are too dear to check the model by."""
    return Goals(tol, budget, waves).is_sequential or (waves is not None and waves.is_strict)


def cheap_model(source: Problem | Samples | None, price: float | None, dear: Problem | Samples) -> LowFidelity | None:
    """That of the arguments `low_fidelity` and `low_fidelity_cost`."""
    if source is None and price is not None:
        raise ValueError("low_fidelity_cost is given without low_fidelity.")
    return None if source is None else LowFidelity(source, price, dear, learn)


def _run(loop: Loop, simulator: Simulator, clock: Clock) -> Study:
    with clock.paused():
        simulator.require_same_model()
    try:
        while wave := loop.ask():
            with clock.paused():
                for batch in simulator.run(wave):
                    loop.tell(batch)
    except (KeyboardInterrupt, Outage) as stop:
        if not loop.interrupt("outage" if isinstance(stop, Outage) else "interrupted"):
            raise
    return loop.study


def stored_samples(path: PathLike, problem: Problem, seed: int, runner: Runner) -> Samples:
    """The runs of the study in the store at `path`, once they are known to be those of `problem`."""
    with Store(path).locked() if runner.group.rank == 0 else contextlib.nullcontext():
        journal, ledger = Journal(Store(path), problem, seed), Ledger(problem, math.inf, 0.0, None)
        ledger.restore(journal.batches(with_samples=True))
        if not ledger.succeeded:
            raise ValueError(f"The store at {path} holds no finished run. Run the study first.")
        samples = ledger.samples
        source = LiveDerivatives(problem, samples.x, Group(), None, runner.executor)
        require_same_model(journal.store, problem, source.repeat)
    return samples


def packed_like(source: Problem | Samples, parts: Parts) -> Problem | Samples:
    """`source`, with any `Field` on the nodes of these `parts`."""
    if isinstance(source, Problem):
        source.packing.parts = parts
        return source
    other = copy.copy(source)
    other.packing = Packing().of(parts)
    other.y, other.output_names = other.packing.adopted(source.packing, source.y), parts.names
    return other


def cost_bar(ledger: Ledger, progress: bool) -> tqdm:
    """A bar that follows the cost of `ledger`."""
    total = ledger.budget if math.isfinite(ledger.budget) else None
    layout = "{desc}: {n:,.0f}" + (" of {total:,.0f} runs |{bar}|" if total else " runs") + " {elapsed}"
    hidden = None if progress else True  # With None, tqdm shows it only on a terminal.
    bar = tqdm(desc="Cost", total=total, initial=ledger.cost, bar_format=layout, disable=hidden, leave=False)
    ledger.on_cost = lambda cost: bar.update(cost - bar.n)
    return bar


def _joined(problem: Problem | Samples, study: Study) -> Study:
    """The first process's `study`, with the model that could not be sent along."""
    if isinstance(problem, Samples):
        return replace(study, samples=problem)
    problem.packing.parts = study.samples.output_parts
    problem.packing.own |= study.samples.packing.own
    samples = with_values(problem, study.samples.x, study.samples.y, study.samples.aimed)
    samples.failed, samples.derivatives.counts = study.samples.failed, study.counts
    samples.failed_inputs = study.samples.failed_inputs
    samples.keep_probes(study.samples.probes(rows := torch.arange(len(samples))), rows)
    return replace(study, samples=samples)


@contextlib.contextmanager
def _closing(log: StudyLog) -> Iterator[None]:
    """However the study ends, the loggers hear of it."""
    status = "failed"
    try:
        yield
        status = "success"
    finally:
        log.close(status)
