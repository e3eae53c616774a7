"""What the commands with a config share: the folder, the problem, the samples and the workers."""

import contextlib
import multiprocessing
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import psutil
import torch

from coupledrom._arrays import as_count
from coupledrom._files import digest, only_writer
from coupledrom._random import derived_seed, random_stream
from coupledrom.cli import sources, user_code
from coupledrom.cli.config import Config, ProblemConfig
from coupledrom.cli.folder import UNFINISHED, RunFolder
from coupledrom.cli.parsing import dump_config
from coupledrom.executables.model import MOST_WORKERS
from coupledrom.io.folder import METRICS, RESULTS, STORE
from coupledrom.io.writing import write_text
from coupledrom.priors import Prior
from coupledrom.sampling import Problem, Samples, sample
from coupledrom.sampling.group import Group
from coupledrom.sampling.runner import Runner
from coupledrom.sampling.store import StoreMismatch
from coupledrom.surrogate import Surrogate, audit

FEWEST_CALIBRATION = 20


class Job:
    """One command on `config`. Under torchrun every process computes, and the first alone writes and prints.

    Attributes:
        out: The folder of the run. `folder` is where results are written, which may be a draft of it.
        replaces: Whether earlier results may be replaced: with --overwrite, or to finish the same command.
        notes: The warnings so far.
        reports_later: Whether a later step will write the report.
    """

    def __init__(self, config: Config, out: Path, overwrite: bool, notes: list[str]) -> None:
        self.config, self.folder, self.overwrite, self.notes = config, RunFolder(out), overwrite, notes
        self.group, self.is_live = Group.join(None, config.sample.rank_timeout), config.data.file is None
        self._pool: ProcessPoolExecutor | None = None
        self._checksum = ""
        self.out, self.replaces, self.reports_later = self.folder, overwrite, False
        self.folder.settings()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._pool is not None:
            # Or the end would wait for the runs under way, which may take hours.
            for worker in list(self._pool._processes.values()) if isinstance(error, KeyboardInterrupt) else ():
                _end_with_children(worker.pid)
            self._pool.shutdown(cancel_futures=True)
        if isinstance(error, BrokenExecutor):
            raise ValueError(str(error)) from error

    @contextlib.contextmanager
    def building(self, command: str) -> Iterator[None]:
        """Be the only stage that writes to the folder. Old results stay as they are until the new ones are whole."""
        mark, is_first = self.out / UNFINISHED, self.group.rank == 0
        checksum = digest({}, command + dump_config(self.config))
        with contextlib.ExitStack() as stack:
            is_new = not self.out.path.exists()
            if is_first:
                stack.enter_context(only_writer(self.out.path))
                if is_new:
                    stack.callback(self._remove_if_empty)
            self._checksum, self.replaces = checksum, self.overwrite or (mark.exists() and mark.read_text() == checksum)
            if self.overwrite and self.group.broadcast(any((self.out / name).exists() for name in RESULTS)):
                path = stack.enter_context(self.out.draft()).path if is_first else None
                self.folder = RunFolder(self.group.broadcast(path))
            yield
        self.on_first(self.out.remove, UNFINISHED)

    def begin(self) -> None:
        """Note that the results from now on are this command's, so that it can go on if it is cut short."""
        if self.folder is self.out:
            self.on_first(write_text, self.out / UNFINISHED, self._checksum)

    def _remove_if_empty(self) -> None:
        if not any(self.out.path.glob("[!.]*")):
            shutil.rmtree(self.out.path, ignore_errors=True)

    def claim(self, *names: str) -> None:
        """Make sure that these results may be written."""
        if not self.replaces:
            self.folder.require_absent(*names)
        self.group.gather(None)

    def on_first(self, action: Callable[..., Any], *arguments: Any) -> None:
        """Run `action` in the first process, while the others wait."""
        if self.group.rank == 0:
            action(*arguments)
        self.group.gather(None)

    def say(self, text: object) -> None:
        """Print once."""
        self.on_first(lambda: print(text, flush=True))

    @cached_property
    def problem(self) -> Problem:
        """The live simulator."""
        if not self.is_live:
            raise ValueError("This needs a live model, as problem.model, but the config has stored runs.")
        return sources.build_problem(self.config)

    @cached_property
    def described(self) -> Problem:
        """The same, or if the config has no model, a problem whose runs are made elsewhere."""
        has_model = self.config.problem.model is not None or self.config.problem.command is not None
        return self.problem if has_model else sources.build_problem(self.config, needs_model=False)

    @property
    def prior(self) -> Prior:
        """The prior, which takes no run of the model."""
        return self.described.prior if self.is_live else self.samples.prior

    @cached_property
    def samples(self) -> Samples:
        """The samples, from the store as far as it has them."""
        if not self.is_live:
            return self._stored[0]
        settings = self.config.sample
        return self._sample(settings.n, self.config.seed, settings.method, settings.derivatives, "")

    @property
    def learns(self) -> bool:
        """Whether `run` is a study, and not the three stages."""
        return self.config.reduce.tol is None and not self.config.reduce.fixes_ranks

    @cached_property
    def analysed(self) -> Samples:
        """The samples for an analysis: those of the study in the folder, if there is one."""
        if self.is_live and self.learns and "study" in self.folder.read_json(METRICS):
            from coupledrom.learning.driver import stored_samples

            runner = Runner(self.executor(), self.group)
            return stored_samples(self.out / STORE, self.problem, self.config.seed, runner)
        return self.samples

    @cached_property
    def all_stored(self) -> Samples:
        """The stored runs, with none set aside."""
        return sources.read_stored(self.config)

    def calibration(self) -> Samples | None:
        """Samples that serve the error bars and nothing else."""
        if not self.is_live:
            return self._stored[1]
        count = self.config.fit.calibration
        if count is None:
            count = max(FEWEST_CALIBRATION, self.config.sample.n // 10)
        return (
            self._sample(count, derived_seed(self.config.seed, "calibration"), "random", 0, "calibration")
            if count
            else None
        )

    def audit(self, surrogate: Surrogate) -> None:
        """Audit `surrogate`, if the simulator is live and the config allows it."""
        if self.is_live and self.config.audit.n:
            store, executor = self._store("audit"), self.executor()
            audit(surrogate, self.problem, self.config.audit.n, self.config.seed, store=store, executor=executor)

    def retry_on_new_store(self, stage: Callable[[], Any]) -> Any:
        """Run `stage`. With --overwrite, a store of another model, prior or seed is set aside."""
        try:
            return stage()
        except StoreMismatch as error:
            if not self.overwrite or self.group.size > 1:
                raise ValueError(
                    f"{error.finding} Give another --out, or --overwrite to set the store aside."
                ) from None
            self.say(f"{error.finding} It is now at {self.out.set_store_aside()}.")
            self.__dict__.pop("samples", None)
            return stage()

    def _sample(self, n: int, seed: int, method: str, derivatives: int | None, subfolder: str) -> Samples:
        problem, store, executor = self.problem, self._store(subfolder), self.executor()
        settings: dict[str, Any] = {"store": store, "executor": executor, "max_memory": self.config.reduce.max_memory}
        return sample(problem, n, seed, method=method, derivatives=derivatives, **settings)

    def _store(self, subfolder: str) -> Path | None:
        return self.out / STORE / subfolder if self.config.sample.store else None

    def executor(self) -> ProcessPoolExecutor | None:
        """The workers, if the config asks for any."""
        if (
            workers := as_count(self.config.sample.workers, "sample.workers", least=0, most=MOST_WORKERS)
        ) and self._pool is None:
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(workers, context, _start_worker, (self.config.problem,))
        return self._pool

    @cached_property
    def _stored(self) -> tuple[Samples, Samples | None]:
        runs = self.all_stored
        count = as_count(self.config.fit.calibration or 0, "fit.calibration", least=0, most=len(runs) - 1)
        aside = torch.from_numpy(random_stream(self.config.seed, "calibration").permutation(len(runs)) < count)
        aside = aside[runs.first_in_group]
        return (runs[~aside], runs[aside]) if aside.any() else (runs, None)


def _end_with_children(pid: int | None) -> None:
    with contextlib.suppress(psutil.Error):
        worker = psutil.Process(pid)
        for process in (worker, *worker.children(recursive=True)):
            process.kill()


def _start_worker(problem: ProblemConfig) -> None:
    torch.set_num_threads(1)
    # The user's files must be loaded before their functions can arrive.
    for reference in filter(user_code.is_reference, (problem.model, *map((problem.args or {}).get, sources.READERS))):
        user_code.find(str(reference))
