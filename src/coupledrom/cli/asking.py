"""The commands `ask` and `tell`, for a study whose runs are made elsewhere."""

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

import coupledrom as cr
from coupledrom._parts import packed
from coupledrom._warnings import warn
from coupledrom.cli.job import Job
from coupledrom.cli.stages import STUDY_SECTIONS, study_settings
from coupledrom.executables import CommandModel
from coupledrom.io.folder import REPORT, STORE, SURROGATE
from coupledrom.io.table import TextOptions
from coupledrom.io.told import read_told
from coupledrom.io.writing import write_csv
from coupledrom.learning.asked import Runs, id_column
from coupledrom.models.failures import FailedRun
from coupledrom.sampling.store import StoreMismatch

ASKED, RUNS, INPUTS = "asked.csv", "runs", "coupledrom-inputs.npy"


def ask(job: Job, skip_missing: bool) -> None:
    """Write the next runs as a table, and for a command as a folder each."""
    with _learner(job) as learner:
        if skip_missing:
            learner.skip()
        runs, model = learner.ask(), job.described.simulator
        _write_table(job, runs)
        if runs is None:
            job.say(f"The study is over. Wrote {job.out / SURROGATE} and {job.out / REPORT}.")
            return
        folders = ""
        if isinstance(model, CommandModel):
            _ = job.described.batch  # This checks the formats of the templates.
            _write_folders(model, runs, packed(runs.x, job.prior.parts), job.out / RUNS)
            folders = f", and each has a folder in {job.out / RUNS}"
        job.say(f"{len(runs):,} runs are to be made. They are in {job.out / ASKED}{folders}.")


def tell(job: Job, results: str | None) -> None:
    """Take the results in a file, or in the folders of the runs. Once a wave is complete, it is learnt."""
    if not (job.out / STORE).exists() and results is None:
        raise ValueError(f"{job.out.path} holds no study. Run coupledrom ask first.")
    with _learner(job) as learner:
        path = job.out / RUNS if results is None else Path(results)
        is_folders = path.is_dir() or results is None
        count, failed = _tell_folders(job, learner, path) if is_folders else _tell_file(job, learner, path)
        pending = learner.pending
        job.say(
            f"Took {count:,} runs{f', of which {failed:,} failed' * bool(failed)}. {len(pending or ()):,} are pending."
        )
        if pending is None and (study := learner._advanced()) is not None and study.stopped != "waiting":
            job.say(f"The study is over. Wrote {job.out / SURROGATE} and {job.out / REPORT}.")


@contextmanager
def _learner(job: Job) -> Iterator["cr.Learner"]:
    config = job.config
    if config.data.file is not None:
        raise ValueError("ask and tell take no data.file. Give earlier runs to tell, as a table without ids.")
    if config.learn.tol is None and config.learn.budget is None:
        raise ValueError("Give learn.tol or learn.budget.")
    if job.overwrite:
        raise ValueError("ask and tell never replace a study. Give another folder as --out.")
    settings = study_settings(job, job.described)
    settings.pop("product_cost")
    try:
        learner = cr.Learner(job.described, seed=config.seed, out=job.out.path, **settings)
        with job.folder.recording(config, *STUDY_SECTIONS):
            yield learner
    except StoreMismatch as error:
        raise ValueError(f"{error.finding} Restore what changed, or give another --out.") from None


def _write_table(job: Job, runs: Runs | None) -> None:
    path, columns = job.out / ASKED, {id_column(job.prior): []} if runs is None else runs._columns
    # The user may have typed results into it, so a table that is not as it was written is kept.
    copy = job.out / f".{ASKED}"
    if path.exists() and not (copy.exists() and copy.read_bytes() == path.read_bytes()):
        free = next(one for count in itertools.count(1) if not (one := job.out / f"asked.old-{count}.csv").exists())
        job.say(f"{path} has been edited, so it is kept as {path.rename(free)}.")
    write_csv(path, list(columns), zip(*(np.asarray(one).tolist() for one in columns.values()), strict=True))
    shutil.copyfile(path, copy)


def _write_folders(model: CommandModel, runs: Runs, x: torch.Tensor, parent: Path) -> None:
    """A folder that is there already is left alone, since its run may be under way."""
    parent.mkdir(exist_ok=True)
    for number, row in zip(runs.ids.tolist(), x.flatten(1), strict=True):
        if not (parent / str(number)).exists():
            with tempfile.TemporaryDirectory(prefix=".", dir=parent) as scratch:
                (folder := Path(scratch) / "run").mkdir()
                model.write_run(row, folder)
                np.save(folder / INPUTS, row.cpu().numpy())
                folder.rename(parent / str(number))


def _tell_file(job: Job, learner: "cr.Learner", path: Path) -> tuple[int, int]:
    data, problem = job.config.data, learner._overview()[1].problem
    outputs = data.outputs or (None if problem.output_parts else problem.output_names)
    options = TextOptions(data.encoding, data.decimal, data.header, data.sheet)
    told = read_told(path, job.prior, id_column(job.prior), outputs, data.gradients, options)
    if not told.ids:
        return 0, 0
    learner.tell(told.ids, told.y, told.jacobians, x=told.x)
    columns = told.y.values() if isinstance(told.y, dict) else [told.y]
    rows = np.column_stack([np.reshape(one, (len(told.ids), -1)) for one in columns])
    return len(rows), int((~np.isfinite(rows).all(1)).sum())


def _tell_folders(job: Job, learner: "cr.Learner", parent: Path) -> tuple[int, int]:
    model = job.described.simulator
    if not isinstance(model, CommandModel):
        raise ValueError("Give tell a file of results. Only with problem.command can it read the folders of runs.")
    folders = [parent] if (parent / INPUTS).exists() else sorted(one.parent for one in parent.glob(f"[!.]*/{INPUTS}"))
    if not folders:
        raise ValueError(f"{parent} holds no folder of a run that ask has written.")
    (untold, ledger), ended, failed = learner._overview(), dict[Path, Any](), list[Path]()
    for folder in (one.resolve() for one in folders if one.resolve().name in map(str, untold)):
        try:
            ended |= {} if (result := model.read_run(folder)) is None else {folder: result}
        except FailedRun as failure:
            warn(f"The run in {folder} failed: {failure}.")
            failed.append(folder)
        except ValueError as error:
            warn(f"The run in {folder} stays pending, since its results cannot be read: {error}")
    if not (ended or ledger.succeeded):
        if failed:
            warn("No run has succeeded yet, so the fault may be in the set-up. Those that failed stay pending.")
        return 0, 0
    if told := [*ended, *failed]:
        y = [y if model.packing.parts is None else _by_part(model, y) for y, _ in ended.values()] + [None] * len(failed)
        slopes = [jacobian for _, jacobian in ended.values() if jacobian is not None]
        jacobians = np.stack(slopes + [np.nan * slopes[0]] * len(failed)) if slopes else None
        learner.tell([one.name for one in told], y, jacobians, x=np.stack([np.load(one / INPUTS) for one in told]))
    return len(told), len(failed)


def _by_part(model: CommandModel, y: np.ndarray) -> Any:
    """The flat outputs `y` as the run gave them."""
    row = torch.from_numpy(y)
    found, fields = model.packing.unpack(row), model.packing.fields_of(row)
    return found | fields if isinstance(found, dict) else next(iter(fields.values()), found)
