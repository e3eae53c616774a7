"""The commands `sensors`, `sobol` and `infer`. Each prints a table, and writes it as CSV and JSON with a figure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import coupledrom as cr
from coupledrom._arrays import as_positive
from coupledrom._files import atomic_path
from coupledrom._results import Counts
from coupledrom.analysis.posterior.diagnostics import diagnose
from coupledrom.analysis.sobol.bounds import NAMES
from coupledrom.analysis.sobol.groups import require_independent
from coupledrom.cli import user_code
from coupledrom.cli.job import Job
from coupledrom.cli.sources import read_numbers, select
from coupledrom.cli.surrogates import open_surrogate
from coupledrom.io.folder import DRAWS, EVIDENCE, MORE_FIGURES, NOISE_DRAWS, PREDICTIVE, SURROGATE, analysis_files
from coupledrom.io.results import rebuild_report
from coupledrom.io.rows import read_readings
from coupledrom.io.salib import read_salib_groups
from coupledrom.io.writing import format_table, write_csv, write_json, write_npy
from coupledrom.surrogate import Surrogate

PRINTED_ROWS = 30


@dataclass(frozen=True)
class Result:
    """What an analysis shows.

    Attributes:
        printed: How many of the `columns` are, if not all.
        height: That of the figure, if not the usual one.
        more: Further figures, with their heights.
        facts: What the JSON file has beside the table.
    """

    title: str
    summary: str
    columns: dict[str, Sequence[Any]]
    counts: Counts
    draw: Callable[[Any], Any]
    printed: int | None = None
    height: float | None = None
    more: Sequence[tuple[Callable[[Any], Any], float]] = ()
    facts: dict[str, Any] = field(default_factory=dict)


def sensors(job: Job) -> None:
    """Place sensors."""
    job.claim(*analysis_files("sensors"))
    settings = asdict(job.config.sensors)
    if settings["noise_std"] is None or (settings["k"] is None and settings["budget"] is None):
        raise ValueError("Give sensors.noise_std, and sensors.k or sensors.budget.")
    samples = job.analysed
    names, count = samples.output_names, samples.output_dim
    if groups := settings["groups"]:
        settings["groups"] = {name: select(group, names, count, "outputs") for name, group in groups.items()}
        names, count = tuple(groups), len(groups)
    settings |= {key: select(settings[key], names, count, "sensors") for key in ("allowed", "installed")}
    settings |= {key: read_numbers(settings[key]) for key in ("noise_std", "costs", "positions")}
    settings["goal"] = _goal(settings["goal"], samples.input_names, samples.input_dim, "inputs")
    placement = cr.place_sensors(samples, **settings, max_memory=job.config.reduce.max_memory, seed=job.config.seed)
    columns = {
        "sensor": placement.names,
        "index": placement.indices.tolist(),
        "gain": placement.gains.tolist(),
        "gain_stderr": placement.gains_stderr.tolist(),
        "cost": placement.costs.tolist(),
    }
    summary = (
        f"Sensors by the method '{placement.method}', in the order in which to buy them, with the gain in nats "
        "after each. It is the Laplace average, which is too high for a strongly nonlinear model."
    )
    publish(
        job,
        "sensors",
        "sensors",
        Result("Sensors", summary, columns, placement.counts, lambda ax: cr.reporting.plot_sensors(placement, ax)),
    )


def sobol(job: Job) -> None:
    """Bound the Sobol' indices, and estimate them if asked to."""
    job.claim(*analysis_files("sobol"))
    settings, seed, prior_file = job.config.sobol, job.config.seed, job.config.prior.file
    require_independent(job.prior)
    samples = job.analysed
    goal = _goal(settings.goal, samples.output_names, samples.output_dim, "outputs")
    groups: Any = read_salib_groups(prior_file) if prior_file and Path(prior_file).is_file() else None
    if settings.groups:
        groups = {
            name: select(group, samples.input_names, samples.input_dim, "inputs")
            for name, group in settings.groups.items()
        }
    bounds, indices = cr.sobol_bounds(samples, goal, groups, seed=seed), None
    values, counts = {name: getattr(bounds, name) for name in NAMES}, bounds.counts
    if settings.pick_freeze:
        problem = cr.Problem(open_own_surrogate(job), job.prior) if settings.use_surrogate else job.problem
        indices = cr.sobol_indices(problem, settings.pick_freeze, goal, groups, seed=seed)
        values |= {"total": indices.total, "closed": indices.closed}
        counts += Counts() if settings.use_surrogate else indices.counts
    printed = 1 + len(values)
    values |= {
        f"{name}_{end}": bounds.intervals[name][side] for name in NAMES for side, end in enumerate(("from", "to"))
    }
    order = bounds.total_upper.argsort(descending=True, stable=True)
    columns = {"input": [bounds.names[index] for index in order.tolist()]} | {
        name: value[order].tolist() for name, value in values.items()
    }
    summary = "Bounds on the total and closed Sobol' indices. The figure and the files add 95% bootstrap intervals."
    publish(
        job,
        "sobol",
        "sobol",
        Result(
            "Sensitivities", summary, columns, counts, lambda ax: cr.reporting.plot_sobol(bounds, indices, ax), printed
        ),
    )


def infer(job: Job) -> None:
    """Sample the posterior."""
    job.claim(*analysis_files("posterior"), DRAWS, PREDICTIVE)
    settings = job.config.infer
    if settings.observations is None or settings.noise_std is None:
        raise ValueError("Give infer.observations and infer.noise_std.")
    if not settings.correct and (settings.budget is not None or settings.product_cost is not None):
        raise ValueError("infer.budget and infer.product_cost are for runs of the model. Set infer.correct too.")
    surrogate = open_own_surrogate(job)
    m = math.prod(surrogate.output_shape)
    observed = select(settings.sensors, surrogate.output_names, m, "outputs")
    if isinstance(settings.observations, str):
        y = read_readings(Path(settings.observations), surrogate.output_names, surrogate.output_shape, observed)
    else:
        y = _as_readings(settings.observations)
    model, noise = job.problem.simulator if settings.correct else None, _noise(settings.noise_std)
    options: dict[str, Any] = {key: getattr(settings, key) for key in ("chains", "budget", "product_cost")}
    posterior = cr.infer(surrogate, job.prior, y, noise, observed, model, settings.n, seed=job.config.seed, **options)
    noises = {name: chains[..., None] for name, chains in posterior._noise_chains.items()}
    chains = torch.cat([posterior.chains.flatten(2), *noises.values()], 2)
    draws, (ess, rhat) = (
        chains.flatten(0, 1)[: settings.n],
        diagnose(chains) if noises else (posterior.ess, posterior.rhat),
    )
    low, high = np.quantile(draws.cpu().numpy(), (0.05, 0.95), axis=0).tolist()
    columns = {
        "input": [*(posterior.names or map(str, range(job.prior.dim))), *noises],
        "mean": draws.mean(0).tolist(),
        "std": draws.std(0).tolist(),
        "q05": low,
        "q95": high,
        "ess": ess.tolist(),
        "rhat": rhat.tolist(),
    }
    summary = (
        f"{len(draws):,} draws, with an effective sample size of at least {float(ess.min()):,.0f} and R-hat "
        f"at most {float(rhat.max()):.3f}. "
        + (
            "They rest on the surrogate, whose error is added to the noise."
            if posterior.acceptance is None
            else f"The model accepted {posterior.acceptance:.0%} of the surrogate's moves"
            + (", and paths on its own adjoint went between them" if posterior.sampler == "adjoint" else "")
            + f". That cost {posterior.cost:,.0f} runs."
        )
    )
    job.on_first(_write_figure, job.folder / PREDICTIVE, lambda ax: cr.reporting.plot_predictive(posterior, ax))
    job.on_first(write_npy, job.folder / DRAWS, tuple(posterior.chains.shape[1:]), [posterior.chains.cpu().numpy()])
    job.on_first(job.folder.remove, NOISE_DRAWS)
    if noises:
        job.on_first(
            write_csv, job.folder / NOISE_DRAWS, list(noises), chains[..., job.prior.dim :].flatten(0, 1).tolist()
        )

    def draw(ax: Any) -> None:
        cr.reporting.plot_posterior(
            posterior, ax, mesh=mesh if isinstance(mesh := surrogate.input_mesh, cr.Mesh) else None
        )

    publish(job, "posterior", "infer", Result("Posterior", summary, columns, posterior.counts, draw))


def _goal(setting: Any, names: Sequence[str] | None, count: int, kind: str) -> Any:
    return user_code.find(setting) if user_code.is_reference(setting) else select(setting, names, count, kind)


def open_own_surrogate(job: Job) -> Surrogate:
    """The one in the output folder."""
    return open_surrogate(job.folder.require(SURROGATE, "run"), job.config.fit.network)


def _noise(setting: Any) -> Any:
    """Numbers, a range in which each power of ten is as likely as any other, or either of those by name."""
    from scipy.stats import loguniform

    if not isinstance(setting, dict):
        return read_numbers(setting)
    if set(setting) != {"low", "high"}:
        return {name: _noise(one) for name, one in setting.items()}
    low, high = (as_positive(setting[end], f"infer.noise_std.{end}") for end in ("low", "high"))
    if low >= high:
        raise ValueError(f"infer.noise_std must have low below high, not {low:g} and {high:g}.")
    return loguniform(low, high)


def _as_readings(observations: list[Any]) -> np.ndarray:
    if len({len(row) for row in observations if isinstance(row, list)}) > 1:
        raise ValueError("Each row of infer.observations must have a value for every sensor. null marks a missing one.")
    return np.array(observations, dtype=float)


def _write_figure(path: Path, draw: Callable[[Any], Any], height: float | None = None) -> None:
    from coupledrom.reporting.canvas import SIZE, render

    with atomic_path(path) as scratch:
        scratch.write_bytes(render(draw, height or SIZE[1]))


def publish(job: Job, name: str, section: str, result: Result) -> None:
    """Print `result`, and write it under `name`. It was made with this `section` of the config."""
    header, rows = list(result.columns), list(zip(*result.columns.values(), strict=True))
    json_file, csv_file, image_file = (job.folder / file for file in analysis_files(name))

    def write() -> None:
        _write_figure(image_file, result.draw, result.height)
        for file, figure in zip(MORE_FIGURES, result.more, strict=False):
            _write_figure(job.folder / file, *figure)
        write_csv(csv_file, header, rows)
        about = {
            "title": result.title,
            "summary": result.summary,
            "counts": asdict(result.counts),
            "warnings": job.notes,
        }
        table = [dict(zip(header, row, strict=True)) for row in rows]
        write_json(json_file, about | result.facts | {"shown_columns": len(header[: result.printed]), "table": table})
        job.folder.record(job.config, section)
        if (job.folder / EVIDENCE).exists() and (job.folder / SURROGATE).exists() and not job.reports_later:
            rebuild_report(job.folder)

    job.on_first(write)
    job.say(result.summary)
    job.say(format_table(header[: result.printed], [row[: result.printed] for row in rows[:PRINTED_ROWS]]))
    csv_file = job.out / csv_file.name
    job.say(f"Wrote all {len(rows):,} rows to {csv_file} and {json_file.name}, and the figure to {image_file.name}.")
