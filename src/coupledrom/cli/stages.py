"""The commands `sample`, `reduce`, `fit` and `learn`, and `run`, which is the first three or the last."""

import contextlib
import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

import coupledrom as cr
from coupledrom._arrays import as_count, require_memory
from coupledrom._results import Counts
from coupledrom.analysis.sobol.groups import require_independent
from coupledrom.cli import analyses, user_code
from coupledrom.cli.config import Config, Selectors
from coupledrom.cli.job import Job
from coupledrom.cli.parsing import cheap_config
from coupledrom.cli.sources import build_problem, read_numbers, read_stored, select
from coupledrom.io.folder import (
    ANALYSIS_FILES,
    FIT_FILES,
    LOGS,
    METRICS,
    REDUCTION,
    REPORT,
    RESULTS,
    STORE,
    SURROGATE,
    analysis_files,
)
from coupledrom.io.results import evidence_of, fit_metrics, rebuild_report, reduction_metrics, save_evidence
from coupledrom.io.writing import write_json
from coupledrom.reduction import Reduction
from coupledrom.reduction.norm import WORDS
from coupledrom.sampling import Problem, Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import FEWEST_RUNS
from coupledrom.surrogate.families import CHOICES
from coupledrom.surrogate.families.data import validation_mask
from coupledrom.training.trainer_options import tensorboard_logger

_SOURCE_SECTIONS = ("seed", "problem", "prior", "data", "sample")
STUDY_SECTIONS = (*_SOURCE_SECTIONS, "learn", "reduce", "fit")
_LEARN_KEYS = (
    *("sample.workers", "sample.rank_timeout", "reduce.output_norm", "reduce.output_transform", "reduce.max_memory"),
    *("fit.network", "fit.steps", "fit.progress", "fit.tensorboard"),
)


def run(job: Job) -> None:
    """The whole job. An unfinished run in the folder is resumed."""
    if job.learns:
        return learn(job)
    # The surrogate is written last, so without it the other files are those of a run that was cut short.
    job.claim(SURROGATE, *[] if job.folder.settings() else [*FIT_FILES, REDUCTION, METRICS])
    _check_before_running(job)
    settings, current = job.folder.settings(), asdict(job.config)
    if (job.folder / REDUCTION).exists() and any(
        _differs(settings.get(name), current[name]) for name in (*_SOURCE_SECTIONS, "reduce")
    ):
        job.claim(REDUCTION)
    further = _claim_analyses(job)
    reduction = job.retry_on_new_store(lambda: _reduce(job, *ANALYSIS_FILES * job.overwrite))
    _fit(job, reduction)
    return _conclude(job, further)


def learn(job: Job) -> None:
    """A study. An unfinished one in the folder goes on, and with --overwrite a finished one does."""
    config, folder = job.config, job.folder
    _check_analyses(job)
    if job.is_live and config.learn.tol is None and config.learn.budget is None:
        raise ValueError("Give learn.tol or learn.budget. For the three stages, give reduce.tol or the ranks.")
    if config.reduce.input_goal is not None or config.reduce.output_goal is not None:
        raise ValueError("The goals under reduce are for the three stages. A study takes learn.output_goal.")
    if ignored := _unused_by_learn(config):
        job.say(f"learn chooses these itself, so they are not used: {', '.join(ignored)}.")
    if job.replaces or folder.read_json(METRICS).get("study", {}).get("stopped") not in (
        "interrupted",
        "outage",
        "waiting",
    ):
        job.claim(*FIT_FILES, REDUCTION, METRICS)
    further = _claim_analyses(job)
    source = job.problem if job.is_live else job.all_stored
    live = {"executor": job.executor(), "store": job.out / STORE} if job.is_live else {}
    settings: dict[str, Any] = study_settings(job, source) | live

    def attempt() -> "cr.Study":
        # With --overwrite this is a draft. Stored runs have no store, and so nothing to go on from.
        if job.overwrite or (job.replaces and not job.is_live):
            job.on_first(folder.remove, *RESULTS)
        job.begin()
        with folder.recording(config, *STUDY_SECTIONS) if job.group.rank == 0 else contextlib.nullcontext():
            return cr.learn(source, seed=config.seed, out=folder.path, **settings)

    study = job.retry_on_new_store(attempt)
    if study.stopped in ("interrupted", "outage"):
        raise KeyboardInterrupt if study.stopped == "interrupted" else ValueError(study.message)
    job.analysed = study.samples
    if further:
        _conclude(job, further)
    else:
        job.say(f"Wrote {job.out / SURROGATE} and {job.out / REPORT}.")


def study_settings(job: Job, source: Problem | Samples) -> dict[str, Any]:
    """The arguments for a study of `source`."""
    config = job.config
    settings: dict[str, Any] = asdict(config.learn) | _output_settings(job, source)
    settings |= {"steps": config.fit.steps, "progress": config.fit.progress, "trainer_options": _lightning(job)}
    settings["network"] = _network(job, config.learn.r, config.learn.s)
    if (goal := config.learn.output_goal) is not None:
        settings["output_goal"] = _outputs(source, goal)
    if config.learn.low_fidelity is not None:
        cheap = cheap_config(config)
        settings["low_fidelity"] = (
            build_problem(cheap, prior=source.prior) if cheap.data.file is None else read_stored(cheap)
        )
    if config.learn.start is not None and Path(config.learn.start).resolve() == (job.out / SURROGATE).resolve():
        raise ValueError("learn.start is the surrogate that this study would replace. Give another folder as --out.")
    return settings


def sample(job: Job) -> None:
    """Fill the store with values. A larger n extends it."""
    if job.is_live and not job.config.sample.store:
        raise ValueError("With sample.store false, the sample command would keep nothing.")
    samples = job.retry_on_new_store(lambda: job.samples)
    if not (job.folder / REDUCTION).exists():
        job.on_first(job.folder.record, job.config, *_SOURCE_SECTIONS)
    job.say(f"{len(samples):,} samples are ready. New work: {samples.counts}.")


def reduce(job: Job) -> None:
    """Find and save the subspaces."""
    job.claim(REDUCTION, METRICS, *FIT_FILES)
    _check_before_running(job)
    job.retry_on_new_store(lambda: _reduce(job))


def fit(job: Job) -> None:
    """Train on the saved reduction."""
    job.claim(SURROGATE)
    reduction = Reduction.load(job.out.require(REDUCTION, "reduce"))
    job.notes.extend(job.folder.read_json(METRICS).get("warnings", []))
    if not reduction.was_made_from(job.samples):
        raise ValueError(
            f"The reduction in {job.out.path} is of other samples. Use the config.yaml there, or reduce again."
        )
    _fit(job, reduction)
    _conclude(job, [])


def _differs(recorded: Any, current: Any) -> bool:
    """Whether a section of the config has changed. A key that an earlier release did not have counts as unset."""
    if isinstance(recorded, dict) and isinstance(current, dict):
        return any(recorded.get(key, value and None) != value for key, value in current.items())
    return bool(recorded != current)


def _claim_analyses(job: Job) -> list[str]:
    """The analyses that the config asks for, once their files may be written."""
    asked = {"sensors": job.config.sensors.k is not None or job.config.sensors.budget is not None}
    further = [name for name, wanted in (asked | {"sobol": job.config.sobol.enabled}).items() if wanted]
    job.claim(*(file for name in further for file in analysis_files(name)))
    return further


def _check_analyses(job: Job) -> None:
    sensors = job.config.sensors
    if (sensors.k is not None or sensors.budget is not None) and sensors.noise_std is None:
        raise ValueError("Placing sensors needs sensors.noise_std.")
    if job.config.sobol.enabled:
        require_independent(job.prior)


def _unused_by_learn(config: Config) -> list[str]:
    """The keys of the three stages that are set, though `learn` does not read them."""
    given, usual = asdict(config), asdict(Config())
    keys = (
        f"{section}.{key}"
        for section in ("sample", "reduce", "fit", "audit")
        for key in usual[section]
        if given[section][key] != usual[section][key]
    )
    return [key for key in keys if key not in _LEARN_KEYS]


def _output_settings(job: Job, source: Problem | Samples) -> dict[str, Any]:
    """The norm and the transform of the config, as arguments."""
    norm, transform = job.config.reduce.output_norm, job.config.reduce.output_transform
    if isinstance(transform, dict):
        transform = dict.fromkeys(_outputs(source, list(transform)) or (), "log")
    return {
        "output_norm": norm if isinstance(norm, dict) or norm in WORDS else read_numbers(norm, sparse=True),
        "output_transform": transform,
    }


def _outputs(source: Problem | Samples, selectors: Selectors) -> list[int] | None:
    names = None if source.output_names is None else tuple(source.output_names)
    return select(selectors, names, len(names) if names else source.output_dim, "outputs")


def _network(job: Job, r: int | None, s: int | None) -> Any:
    """The name in the config, or the user's module that it refers to."""
    if ":" not in (network := job.config.fit.network):
        return network
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(job.config.seed)
        return user_code.make_network(network, r, s)


def _lightning(job: Job) -> dict[str, Any]:
    """The trainer_options of a study."""
    given = job.config.learn.trainer_options or {}
    options = user_code.made(user_code.find(given), None, given) if isinstance(given, str) else given
    if not isinstance(options, dict):
        raise ValueError(f"learn.trainer_options must be a dict, but {given} is a {type(options).__name__}.")
    if job.config.fit.tensorboard and "logger" in options:
        raise ValueError("Give either fit.tensorboard or a logger in learn.trainer_options.")
    return options | ({"logger": tensorboard_logger(job.folder / LOGS)} if job.config.fit.tensorboard else {})


def _check_before_running(job: Job) -> None:
    """Catch slips in the config now, and not after hours of simulation."""
    reduce, fit = job.config.reduce, job.config.fit
    for rank, goal in (("r", "input_goal"), ("s", "output_goal")):
        if _tol(job.config) is None and getattr(reduce, rank) is None and getattr(reduce, goal) is None:
            raise ValueError(f"Give reduce.{rank}, or reduce.tol to have it chosen, or reduce.{goal}.")
    _check_analyses(job)
    if job.is_live:
        for name, n in (
            ("sample.n", job.config.sample.n),
            ("audit.n", job.config.audit.n),
            ("fit.calibration", fit.calibration or 0),
        ):
            require_memory(n * job.prior.dim, f"With {name} = {n:,}, the draws")
    if reduce.r is not None:
        as_count(reduce.r, f"With {job.prior.dim} inputs, reduce.r", most=job.prior.dim)
    for name, value, least in (
        ("reduce.s", reduce.s, 1),
        ("fit.steps", fit.steps, 1),
        ("fit.calibration", fit.calibration, 0),
    ):
        if value is not None:
            as_count(value, name, least=least)
    if as_count(job.config.audit.n, "audit.n", least=0):
        as_count(job.config.audit.n, "audit.n, unless it is 0,", least=FEWEST_RUNS)
    if fit.network not in CHOICES:
        if ":" not in fit.network:
            raise ValueError(f"fit.network must be {', '.join(CHOICES)} or file.py:name, not {fit.network!r}.")
        user_code.find(fit.network)


def _tol(config: Config) -> float | None:
    """That of the reduction. On a config that is written for `learn`, the three stages take its tolerance."""
    return config.learn.tol if config.reduce.tol is None and not config.reduce.fixes_ranks else config.reduce.tol


def _reduce(job: Job, *stale: str) -> Reduction:
    samples, settings = job.samples, asdict(job.config.reduce)
    settings["input_goal"] = select(settings["input_goal"], samples.input_names, samples.input_dim, "inputs")
    settings["output_goal"] = select(settings["output_goal"], samples.output_names, samples.output_dim, "outputs")
    settings |= _output_settings(job, samples) | {"tol": _tol(job.config)}
    reduction = cr.reduce(samples, seed=job.config.seed, **settings)
    measured = reduction.bounds.available and not reduction.bounds.estimated
    derivatives = samples.traits.description if measured else "none"
    metrics = reduction_metrics(samples, reduction) | {
        "derivatives": derivatives,
        "counts": {"Sampling and reduction": asdict(reduction.counts)} if job.is_live else {},
        "warnings": job.notes,
    }

    def write() -> None:
        job.folder.remove(*FIT_FILES, *stale)
        job.folder.record(job.config, *_SOURCE_SECTIONS, "reduce")
        reduction.save(job.folder / REDUCTION)
        write_json(job.folder / METRICS, metrics)

    job.begin()
    job.on_first(write)
    job.say(f"Derivatives: {derivatives}.\n{reduction}")
    return reduction


def _fit(job: Job, reduction: Reduction) -> None:
    samples, settings, seed = job.samples, job.config.fit, job.config.seed
    network = _network(job, reduction.width, reduction.s)
    calibration, costs, before = job.calibration(), dict[str, Counts](), samples.counts
    job.on_first(job.folder.remove, *(name for name in FIT_FILES if name.startswith(LOGS)))
    surrogate = _train(
        samples,
        reduction,
        seed,
        network=network,
        steps=settings.steps,
        derivative_weight=settings.derivative_weight,
        dtype=getattr(torch, settings.dtype),
        log_dir=job.folder / LOGS,
        tensorboard=settings.tensorboard,
        progress=settings.progress,
    )
    costs["Training"], before = samples.counts - before, samples.counts
    assert surrogate.report is not None
    trained = surrogate.report.counts
    job.audit(surrogate)
    costs["Audit"] = surrogate.report.counts - trained
    if calibration is not None:
        surrogate.calibrate(calibration)
        costs["Error bars"] = calibration.counts
    stability = (
        cr.subspace_stability(samples, reduction, seed) if settings.stability and reduction.bounds.available else None
    )
    costs["Bootstrap"] = samples.counts - before

    def write() -> None:
        metrics = job.folder.read_json(METRICS)
        spent = {stage: asdict(counts) for stage, counts in costs.items() if counts != Counts()}
        metrics["counts"] = dict(list(metrics.get("counts", {}).items())[:1]) | spent
        metrics["fit"], held = fit_metrics(surrogate), samples[validation_mask(samples, reduction, seed)]
        evidence = evidence_of(samples, held, surrogate.values(held.x).detach(), surrogate, reduction, stability)
        save_evidence(job.folder, evidence, samples, reduction)
        write_json(job.folder / METRICS, metrics | {"warnings": list(dict.fromkeys(job.notes))})
        job.folder.record(job.config, "fit", "audit")
        surrogate.save(job.folder / SURROGATE)

    job.begin()
    job.on_first(write)


def _train(*arguments: Any, **settings: Any) -> Surrogate:
    # fit prints its advice, which the command prints later, as its last line.
    with contextlib.redirect_stdout(io.StringIO()):
        return cr.fit(*arguments, **settings)


def _conclude(job: Job, further: list[str]) -> None:
    job.reports_later = True
    for name in further:
        getattr(analyses, name)(job)
    job.on_first(rebuild_report, job.folder)
    job.say(f"Wrote {job.out / SURROGATE} and {job.out / REPORT}.")
    job.say(job.folder.read_json(METRICS)["fit"]["advice"])
