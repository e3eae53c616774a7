"""`learn`: its arguments, its progress, its folder, and the processes that it runs on."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from tqdm.auto import tqdm

from coupledrom._arrays import as_choice, as_count, as_positive, ordinary_mode, require_memory
from coupledrom._files import PathLike
from coupledrom._warnings import collected, warn
from coupledrom.io.folder import STORE, Folder
from coupledrom.learning import dispatch
from coupledrom.learning.journal import Journal
from coupledrom.learning.loop import Loop
from coupledrom.learning.options import Options
from coupledrom.learning.output import require_room, write_study
from coupledrom.learning.planning import LEAST_BUDGET
from coupledrom.learning.simulator import Simulator, model_from
from coupledrom.learning.stored import learn_from
from coupledrom.learning.study import Study
from coupledrom.models.base import as_product_cost
from coupledrom.reduction.norm import NormLike, warn_if_swamped
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.draw import require_problem, with_values
from coupledrom.sampling.group import Group
from coupledrom.sampling.transform import TransformLike
from coupledrom.surrogate.advice import warn_if_poor
from coupledrom.surrogate.networks import CHOICES


def learn(
    problem: Problem | Samples,
    tol: float | None = None,
    budget: float | None = None,
    seed: int = 0,
    *,
    product_cost: float | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    output_norm: NormLike | None = None,
    output_transform: TransformLike | None = None,
    network: str = "auto",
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
        budget: The most that the study may cost, in runs of the simulator. Checks and audits count too.
        seed: Of every random choice.
        product_cost: The runs that one VJP costs. By default 2, or 0.05 for a solver that reuses its factorisation.
        store: A folder that keeps each run and round as it finishes. The same call resumes from it, and one with a
            lower `tol` or a higher `budget` goes on. By default, one inside `out`.
        executor: Runs the model.
        out: A folder for the surrogate, the reduction, the metrics and the report. It is brought up to date after
            every round.
        output_norm: As for `reduce`.
        output_transform: As for `reduce`, and then `tol` and the errors are on that scale. Without it the log scale
            is still tried, but they stay on the physical one.
        network: "auto", or only "kernel", "gated", "polynomial", "operator" or "convolutional".
        steps: The optimiser's steps in a round's main training. By default, from the size of the data.
        distributed: As for `sample`. All the processes run the simulator, and the first trains.
        progress: Whether to show each round and the outcome.
    """
    tol, steps = tol if tol is None else as_positive(tol, "tol"), steps if steps is None else as_count(steps, "steps")
    network, seed = as_choice(network, CHOICES, "network"), as_count(seed, "seed", least=0)
    options = Options(tol, seed, output_norm, output_transform, network, steps)
    folder = None if out is None else Folder(Path(out))
    if isinstance(problem, Samples):
        if any(one is not None for one in (budget, product_cost, store, executor)):
            raise ValueError(
                "From Samples, learn makes no run, so it takes no budget, product_cost, store or executor."
            )
    elif not isinstance(problem, Problem):
        raise ValueError(f"learn takes a Problem(model, prior) or Samples, not a {type(problem).__name__}.")
    else:
        require_problem(problem, executor, "learn")
        budget = _checked_budget(budget, tol)
        require_memory(budget * problem.prior.dim if tol is None else 0, f"With a budget of {budget:,.0f}, the draws")
        product_cost = problem.simulator.product_cost if product_cost is None else as_product_cost(product_cost)

    group = Group.join(distributed)
    group.require_own_device(problem.prior.mean.device)
    if group.rank > 0:
        return _joined(problem, dispatch.serve(group, lambda findings: model_from(problem, findings)))  # type: ignore[arg-type]
    with _telling_the_others(group), ordinary_mode(), collected(passing_on=True) as notes:
        if isinstance(problem, Samples):
            if folder:
                require_room(folder, resumed=False)
            study, cause = learn_from(problem, options), ""
        else:
            assert budget is not None and product_cost is not None
            path = store if store is not None else folder / STORE if folder else None
            if folder:
                require_room(folder, resumed=Journal.has_study(path))
            journal = None if path is None else Journal(path, problem, seed)
            simulator = Simulator(problem, budget, product_cost, executor, group, journal)
            study = _rounds(simulator, options, journal, folder, notes, progress)
            cause = simulator.failures.sentence
        _warn_of_outcome(study, options, cause)
        study = replace(study, warnings=tuple(dict.fromkeys(notes)))
        if folder:
            write_study(folder, study, notes, page=True)
    if group.size > 1:
        group.broadcast(("done", replace(study, samples=study.samples.without_model())))
    if progress:
        assert study.surrogate.report is not None
        print(study.surrogate.report.advice)
    return study


def _rounds(
    simulator: Simulator,
    options: Options,
    journal: Journal | None,
    folder: Folder | None,
    notes: list[str],
    progress: bool,
) -> Study:
    total = simulator.budget if math.isfinite(simulator.budget) else None
    layout = "{desc}: {n:,.0f}" + (" of {total:,.0f} runs |{bar}|" if total else " runs") + " {elapsed}"
    with tqdm(
        desc="Cost",
        total=total,
        initial=simulator.cost,
        bar_format=layout,
        disable=None if progress else True,
        leave=False,
    ) as bar:

        def on_round(study: Study) -> None:
            if progress:
                bar.write(str(study.rounds[-1]))
            if folder is not None:
                write_study(folder, study, notes, page=False)

        simulator.on_cost = lambda cost: bar.update(cost - bar.n)
        return Loop(simulator, options, journal, on_round).run()


def _checked_budget(budget: float | None, tol: float | None) -> float:
    if budget is None and tol is None:
        raise ValueError("Give tol, the relative error to reach, or budget, the most runs to spend, or both.")
    if budget is None or (budget == math.inf and tol is not None):
        return math.inf
    if (runs := as_positive(budget, "budget")) < LEAST_BUDGET:
        raise ValueError(
            f"A budget of {runs:g} runs is too small to start. Checking the model, training, validating and auditing "
            f"take at least {LEAST_BUDGET}. No run has been made."
        )
    return runs


def _warn_of_outcome(study: Study, options: Options, cause: str) -> None:
    samples, surrogate = study.samples, study.surrogate
    assert surrogate.report is not None
    if failed := len(samples.failed) * bool(study.cost):
        most = " That is most of them, so narrow the prior." * (failed > len(samples))
        warn(
            f"The model failed on {failed:,} of {failed + len(samples):,} draws, which count towards the cost.{most} "
            f"The surrogate and its error describe only the inputs at which it runs.{cause}"
        )
    if options.output_norm is None:
        warn_if_swamped(samples.from_prior.on_log_scale(surrogate.error_scale.log_outputs))
    if study.stopped == "interrupted" or (options.tol is not None and not study.met):
        warn(study.message)
    warn_if_poor(surrogate.report, surrogate.output_names, surrogate.error_scale.norm)


def _joined(problem: Problem | Samples, study: Study) -> Study:
    """The first process's `study`, with the model that could not be sent along."""
    if isinstance(problem, Samples):
        return replace(study, samples=problem)
    samples = with_values(problem, study.samples.x, study.samples.y, study.samples.aimed)
    samples.failed, samples.derivatives.counts = study.samples.failed, study.counts
    return replace(study, samples=samples)


@contextlib.contextmanager
def _telling_the_others(group: Group) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if group.size > 1:
            with contextlib.suppress(RuntimeError):  # The error may be that one of them has died.
                group.broadcast(("error", str(error)))
        raise
