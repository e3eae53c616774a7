"""The commands `propagate` and `failure`. They use the surrogate in the output folder, or else learn one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import coupledrom as cr
from coupledrom._names import numbered
from coupledrom._parts import packed, table_columns
from coupledrom.analysis.quantity import Deferred
from coupledrom.cli import user_code
from coupledrom.cli.analyses import Result, open_own_surrogate, publish
from coupledrom.cli.config import FailureConfig, Selectors
from coupledrom.cli.job import Job
from coupledrom.cli.sources import select
from coupledrom.io.folder import MORE_FIGURES, REPORT, STORE, SURROGATE, Folder, analysis_files
from coupledrom.io.results import rebuild_report
from coupledrom.learning.output import write_study
from coupledrom.models.absent import AbsentModel
from coupledrom.sampling.store import StoreMismatch
from coupledrom.surrogate import Surrogate


def propagate(job: Job) -> None:
    """Find the statistics of the outputs."""
    from coupledrom.reporting.estimates import height_of, plot_statistics, views_of

    job.claim(*analysis_files("propagate"))
    settings = job.config.propagate
    if settings.budget == 0:
        job.folder.require(SURROGATE, "run")
    problem = job.problem if settings.budget else cr.Problem(AbsentModel(), job.prior)
    goal = _goal(settings.goal)
    found = _estimate(
        job, cr.propagate, problem, settings.budget, goal=goal, quantiles=settings.quantiles, batch=settings.batch
    )
    columns = found._columns
    # A row with all its intervals is too wide to print, so those of the quantiles come last.
    shown = [name for name in columns if found.verified or "_" not in name]
    shown = [name for name in shown if not (name.startswith("q") and "_" in name)]
    figures = [
        (partial(plot_statistics, found, part=view.title or None), height_of(found, view)) for view in views_of(found)
    ]
    result = Result(
        "Statistics",
        found.message,
        dict.fromkeys(shown, ()) | columns,
        found.counts,
        figures[0][0],
        len(shown),
        figures[0][1],
        figures[1:],
        {"verified": found.verified, "cost": found.cost},
    )
    job.on_first(job.folder.remove, *MORE_FIGURES)
    _publish(job, "propagate", result, found.study)


def failure(job: Job) -> None:
    """Estimate the probability of failure."""
    from coupledrom.reporting.estimates import failure_height, plot_failure

    job.claim(*analysis_files("failure"))
    settings, prior = job.config.failure, job.problem.prior
    risk = _estimate(
        job,
        cr.failure_probability,
        job.problem,
        settings.budget,
        limit_state=_limit_state(settings),
        batch=settings.batch,
    )
    modes, blank = risk.modes, [""] * len(risk.modes)
    columns: dict[str, Any] = {
        "mode": ["all", *range(1, len(modes) + 1)],
        "probability": [risk.value, *(risk.value * mode.share for mode in modes)],
        "from": [risk.interval[0], *blank],
        "to": [risk.interval[1], *blank],
        "distance": ["", *(mode.distance for mode in modes)],
        "drivers": ["", *(", ".join(list(mode.drivers)[:3]) for mode in modes)],
    }
    printed = len(columns)
    if modes:
        x = torch.stack([torch.as_tensor(packed(mode.x, prior.parts)).flatten() for mode in modes])
        inputs = table_columns(x, prior.names, "x", prior.parts)
        columns |= {f"at {name}": ["", *values.tolist()] for name, values in inputs.items()}
        shares = torch.stack([mode.importance for mode in modes]).T.tolist()
        columns |= {
            f"importance of {name}": ["", *values]
            for name, values in zip(numbered(prior.names, prior.dim, "x"), shares, strict=True)
        }
    facts = {name: getattr(risk, name) for name in ("value", "interval", "cost", "failures", "crashes", "lost")}
    result = Result(
        "Probability of failure",
        risk.message,
        columns,
        risk.counts,
        partial(plot_failure, risk),
        printed,
        failure_height(risk),
        facts=facts,
    )
    _publish(job, "failure", result, risk.study)


def _estimate(job: Job, function: Callable[..., Any], problem: cr.Problem, budget: float, **options: Any) -> Any:
    config, surrogate = job.config, open_own_surrogate(job) if (job.folder / SURROGATE).exists() else None
    options |= {
        "store": job.out / STORE,
        "executor": job.executor() if budget else None,
        "progress": config.fit.progress,
    }
    try:
        return function(
            problem,
            budget=budget,
            surrogate=surrogate,
            seed=config.seed,
            product_cost=config.learn.product_cost,
            **options,
        )
    except StoreMismatch as error:
        raise ValueError(f"{error.finding} Restore what changed, or give another --out.") from None


def _goal(setting: Selectors | None) -> Any:
    if user_code.is_reference(setting):
        return user_code.find(str(setting))
    return None if setting is None else Deferred(partial(_outputs, setting), "")


def _outputs(selectors: Selectors | None, surrogate: Surrogate) -> list[int]:
    m = len(surrogate.basis)
    return select(selectors, surrogate.output_names, m, "outputs") or list(range(m))


def _limit_state(settings: FailureConfig) -> Any:
    above, below, output = settings.above, settings.below, settings.output
    if (settings.limit_state is None) == (above is None and below is None) or (
        settings.limit_state and output is not None
    ):
        raise ValueError("Give failure.output with failure.above or failure.below, or else failure.limit_state.")
    if settings.limit_state is not None:
        return user_code.find(settings.limit_state)
    if above is not None and below is not None and below >= above:
        raise ValueError(f"Every run would fail: failure.below is {below:g}, and failure.above is {above:g}.")

    def make(surrogate: Surrogate) -> Callable[[Any], Tensor]:
        entries, parts, shape = _outputs(output, surrogate), surrogate.output_parts, surrogate.output_shape
        if output is None and parts is not None:
            raise ValueError(f"Give failure.output, such as one of {', '.join(parts.groups)}.")

        def margins(y: Any) -> Tensor:
            values = (parts.pack(y) if parts and not parts.is_bare else y.flatten(1) if shape else y[:, None])[
                :, entries
            ]
            return torch.cat(
                [side * (level - values) for side, level in ((1, above), (-1, below)) if level is not None], 1
            ).amin(1)

        return margins

    return Deferred(make, repr((output, above, below)))


def _publish(job: Job, name: str, result: Result, study: "cr.Study | None") -> None:
    publish(job, name, name, result)
    if study is not None:
        # The folder itself is left free for a study of the user's own.
        folder = Folder(job.folder / name)
        job.on_first(partial(write_study, page=False), folder, study, [], [])
        job.on_first(rebuild_report, folder, job.folder)
        job.say(f"Wrote the surrogate that it learnt, and the report, to {folder / SURROGATE} and {REPORT} beside it.")
