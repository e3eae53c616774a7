"""What `learn` and a `Learner` share: their checked arguments, and how a study is shown and written."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from coupledrom._arrays import as_count, as_positive, require_memory
from coupledrom._files import PathLike
from coupledrom._warnings import warn
from coupledrom.io.folder import LOGS, Folder
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.log import StudyLog
from coupledrom.learning.loop import Loop
from coupledrom.learning.options import Options
from coupledrom.learning.output import write_study
from coupledrom.learning.planning import LEAST_BUDGET, Waves
from coupledrom.learning.study import Study
from coupledrom.priors import Prior
from coupledrom.reduction.norm import warn_if_swamped
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.findings import markers_in
from coupledrom.sampling.group import Group
from coupledrom.surrogate import load
from coupledrom.surrogate.advice import warn_if_poor
from coupledrom.training.trainings import Trainings

# Few validation rows favour an early epoch by chance, so later weights are kept unless they are this much worse.
SLACK = 1.15


@dataclass
class Clock:
    """Counts down `seconds` of our own time."""

    seconds: float
    began: float = field(default_factory=lambda: time.monotonic())

    def left(self) -> float:
        return self.seconds - (time.monotonic() - self.began)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before = time.monotonic()
        yield
        self.began += time.monotonic() - before


class Setting:
    """That of a study of `source`. The arguments mean what they do in `learn`.

    Attributes:
        check: Is given the study after each round, and may refuse it.
    """

    def __init__(
        self,
        source: Problem | Samples,
        options: Options,
        out: PathLike | None,
        max_time: float | None,
        trainer_options: Mapping[str, Any] | None,
    ) -> None:
        self.folder = None if out is None else Folder(Path(out))
        self.clock = Clock(math.inf if max_time is None else as_positive(max_time, "max_time"))
        if isinstance(start := options.start, str | os.PathLike):
            own = options.network if isinstance(options.network, nn.Module) else None
            options = replace(options, start=load(start, own))
        self.options = options.checked(source)
        self.log = log = StudyLog(trainer_options, str(self.folder / LOGS if self.folder else Path.cwd()))
        self.check: Callable[[Study], object] = lambda study: None
        seed = self.options.seed
        self.trainings = Trainings(torch.float32, seed, Group(), log.hardware, log.main_options, SLACK, self.clock.left)

    def loop(self, ledger: Ledger, notes: list[str], show: Callable[[str], None] | None) -> Loop:
        """The study of `ledger`, which brings the folder up to date after each round. `notes` are its warnings."""

        def on_round(study: Study) -> None:
            self.check(study)
            if show is not None:
                show(str(study.rounds[-1]))
            if self.folder is not None:
                write_study(self.folder, study, notes, self.log.rows, page=False)

        return Loop(ledger, self.options, self.trainings, self.log, on_round)

    def concluded(self, study: Study, notes: list[str], cause: str) -> Study:
        """`study` with its warnings, once it is written. `cause` is that of any failed runs."""
        _warn_of_outcome(study, self.options, cause)
        study = replace(study, warnings=tuple(dict.fromkeys(notes)))
        if self.folder:
            write_study(self.folder, study, notes, self.log.rows, page=True)
        return study


def checked_budget(
    budget: float | None, tol: float | None, batch: int | None, workers: int, prior: Prior
) -> tuple[float, Waves | None]:
    """The part of `budget` that can be spent, and how the runs go out."""
    if budget is None and tol is None:
        raise ValueError("Give tol, the relative error to reach, or budget, the most runs to spend, or both.")
    tol = tol if tol is None else as_positive(tol, "tol")
    runs = math.inf if budget is None or (budget == math.inf and tol is not None) else as_positive(budget, "budget")
    size = 1 if batch is None else as_count(batch, "batch")
    usable = runs if batch is None or math.isinf(runs) else size * math.floor(runs / size)
    if usable < LEAST_BUDGET:
        waves = f", of which full waves of batch={size} take {usable:g}," * (usable < runs)
        raise ValueError(
            f"A budget of {runs:g} runs{waves} is too small to learn from and to state an error. That takes at least "
            f"{LEAST_BUDGET}. No run has been made."
        )
    if usable + 1 <= runs < math.inf:
        warn(f"Full waves of batch={size} can spend only {usable:,.0f} of the budget of {runs:,.0f} runs.")
    require_memory(usable * prior.dim if tol is None else 0, f"With a budget of {usable:,.0f}, the draws")
    return usable, Waves(size, is_strict=True) if batch is not None else Waves(workers) if workers > 1 else None


def closing_words(study: Study) -> str:
    """What is printed at its end."""
    assert study.surrogate.report is not None
    return f"{study.reduction}\n{study.surrogate.report.advice}"


def _warn_of_outcome(study: Study, options: Options, cause: str) -> None:
    samples, surrogate = study.samples.held, study.surrogate
    for note in study.warnings:
        warn(note)
    if failed := len(samples.failed) * (bool(study.cost) and study.stopped != "outage"):
        # The later rounds keep away from the failures, so their count understates the share of the prior.
        chances = surrogate.failure_chance(samples.prior.draws(200))
        is_most = failed > len(samples) or (chances is not None and bool(chances.mean() > 0.5))
        most = " Of the prior's own draws, that is most of them, so narrow the prior." * is_most
        warn(
            f"The model failed on {failed:,} of {failed + len(samples):,} draws, which count towards the cost.{most} "
            f"The surrogate and its error describe only the inputs at which it runs.{cause}"
        )
    if options.output_norm is None and options.output_goal is None:
        warn_if_swamped(samples.from_prior.on_log_scale(surrogate.error_scale.log_outputs))
    if finding := markers_in(samples):
        warn(finding)
    if study.stopped in ("interrupted", "outage") or (options.tol is not None and not study.met):
        warn(study.message)
    warn_if_poor(surrogate)
