"""`CommandModel`: a folder for each run, filled templates, the command, and its results."""

import copy
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path, PurePath
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_count, as_positive, as_tensor
from coupledrom._files import PathLike
from coupledrom._names import by_name, numbered
from coupledrom._parts import Parts
from coupledrom._results import Counts
from coupledrom._waiting import result_of
from coupledrom.executables.process import STDOUT, execute
from coupledrom.executables.results import read_jacobian, read_outputs
from coupledrom.executables.script import RUNNING, SCRIPT, status_in, write_script
from coupledrom.executables.templates import Mark, Template, places_in, require_resolved
from coupledrom.io.columns import Selector, Selectors, listed
from coupledrom.meshes import Field
from coupledrom.models import Model, SolverModel
from coupledrom.models.failures import FailedRun, Unavailable, is_fatal
from coupledrom.models.meter import charge
from coupledrom.models.packing import Packing

Reader: TypeAlias = PathLike | Callable[[Path], Any]
Files: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
SCRIPTS = (".py", ".sh", ".jl", ".m", ".r", ".pl", ".js", ".lua", ".tcl", ".jar")
# A batch ends with its slowest run, so each worker gets several.
RUNS_A_WORKER = 4
MOST_WORKERS = 1024


class CommandModel(SolverModel):
    """A program that reads files and writes files. Each run has a folder of its own, with the two logs in it.

    A run that exits with another status than 0, hits the time-out or leaves no result has failed. Its folder is kept,
    and the others go on.

    Args:
        command: The program and its arguments, as a list. No shell is involved.
        templates: Text files in which {{ name }} marks an input, and {{ x }} all of them, one a line. They are written
            to the run's folder under their own names, or under the keys of a mapping. Arguments may hold marks too.
            {{ name:10.4f }} gives a number format. Of a `Joint`, {{ name }} is a whole part, and a `Choice` its label.
        output: The file in that folder with the outputs, or a function of the folder that returns them.
        columns: Those to take from that file, as for `read_runs`. By default the problem's `output_names`, or all.
        gradient: The same as `output` for the Jacobian, (m, d), if the program writes one.
        files: Further files or folders to copy into the run's folder.
        timeout: The seconds after which a run is ended, with all the processes that it started.
        workers: The runs to make at once.
        folder: Where the runs' folders go. By default, the system's temporary folder.
        keep: Whether to keep the folders of the runs that succeed too.
        env: Further environment variables.
        source: The folder that relative paths start from. By default, the current one.
        difference_step: As for `SolverModel`.
        encoding: That of the templates and of what the program writes, if it is neither Unicode nor Windows-1252.
        points: The columns of the table `output` that say where each row lies, such as its time. The output is then a
            `Field` of the `columns`, and may have other rows at each run.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Files = (),
        output: Reader = STDOUT,
        *,
        columns: Selectors | None = None,
        gradient: Reader | None = None,
        files: Files = (),
        timeout: float | None = None,
        workers: int = 1,
        folder: PathLike | None = None,
        keep: bool = False,
        env: Mapping[str, str] | None = None,
        source: PathLike = ".",
        difference_step: ArrayLike | None = None,
        encoding: str | None = None,
        points: Selectors | None = None,
    ) -> None:
        if isinstance(command, str | bytes | os.PathLike) or not command:
            raise ValueError('command must be a list, such as ["solver", "deck.in"]. It never passes through a shell.')
        base = Path(source).resolve()
        decks, copied = _destinations(templates, base, "templates"), _destinations(files, base, "files")
        for name, reader in (("output", output), ("gradient", gradient)):
            if (
                reader is not None
                and not callable(reader)
                and Path(_inside(reader, name)) in map(Path, (*decks, *copied))
            ):
                raise ValueError(f"{name} names a file that is put there before the run, so a failure would go unseen.")
        self._workers = as_count(workers, "workers", most=MOST_WORKERS)
        if points is not None and (columns is None or callable(output) or gradient is not None):
            raise ValueError("points is for a table: give its file as output, its values as columns, and no gradient.")
        self._program = _Program(
            [Template(word, "the command") for word in _resolved(list(map(str, command)), base, decks | copied)],
            {name: Template.read(path, encoding) for name, path in decks.items()},
            {name: path.stat().st_mode for name, path in decks.items()},
            copied,
            output,
            None if columns is None else listed(columns),
            gradient,
            None if timeout is None else as_positive(timeout, "timeout"),
            None if folder is None else base / folder,
            keep,
            {name: str(value) for name, value in (env or {}).items()},
            encoding,
            [] if points is None else listed(points),
        )
        jacobian = None if gradient is None else itemgetter(1)
        super().__init__(itemgetter(0), jacobian=jacobian, prepare=self._program, difference_step=difference_step)

    @property
    def product_cost(self) -> float:
        # The Jacobian comes with the run.
        return 0.0 if self.keeps_state else super().product_cost

    def definition(self) -> Any:
        program = self._program
        # Folders are left out, since a project may be moved.
        words = [PurePath(word.text).name for word in program.command]
        readers = [one if callable(one) else str(one) for one in (program.output, program.gradient)]
        return (
            words,
            [one.text for one in program.templates.values()],
            readers,
            [*program.points, *program.columns] if program.points and program.columns else program.columns,
            program.env,
        )

    def source_files(self) -> dict[str, Path]:
        found = {path.name: path for word in self._program.command if (path := Path(word.text)).is_absolute()}
        for name, path in self._program.files.items():
            found |= {name: path} | {f"{name}/{one.relative_to(path).as_posix()}": one for one in path.rglob("*")}
        return {name: path for name, path in found.items() if os.path.isfile(path) and path.suffix != ".pyc"}  # noqa: PTH113

    def with_names(self, shape: tuple[int, ...], inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> Model:
        model, program, d = copy.copy(self), self._program, math.prod(shape)
        if self._selection is not None or (program.inputs and inputs is None and len(program.inputs) == d):
            return self
        if program.inputs != (known := list(numbered(inputs, d, "x"))):
            places = places_in([*program.command, *program.templates.values()], inputs, d, self._parts)
            program = replace(program, inputs=known, places=places, parts=self._parts)
        model._program = replace(
            program, outputs=program.outputs if outputs is None else outputs, shapes=[], packing=self._packing
        )
        model._functions = self._functions | {"prepare": model._program}
        return model

    def write_run(self, x: Tensor, folder: Path) -> None:
        """Fill `folder` for a run at the input `x`, with a script that makes it."""
        program, point = self._program, x.flatten().cpu().numpy()
        if SCRIPT in (*program.templates, *program.files):
            raise ValueError(f"ask writes {SCRIPT} into the folder of each run, so give your own file another name.")
        program.fill(folder, program.decks(point))
        write_script(folder, [word.filled(point, program.places) for word in program.command], program.env)

    def read_run(self, folder: Path) -> tuple[Any, np.ndarray | None] | None:
        """The outputs and the Jacobian of the run in such a `folder`, or None if it has not ended.

        Raises `FailedRun` if it has failed.
        """
        if (status := status_in(folder)) is RUNNING:
            return None
        if status not in (None, "0"):
            raise FailedRun(f"it exited with the status {status}")
        try:
            return self._program.results(folder)
        except Exception as error:
            if status is None and not is_fatal(error):
                return None  # Nothing shows that it has been run.
            raise

    def _point(self, point: Tensor) -> Any:
        return point.detach().cpu().numpy()

    def connect(self, x: Tensor) -> int | None:
        require_resolved(self._program.places, x.flatten(1).cpu().numpy())
        return self._batch

    def recording_batch(self, x: Tensor) -> int:
        return self._batch * self.keeps_state

    @property
    def workers(self) -> int:
        return self._workers

    @property
    def _batch(self) -> int:
        return 1 if self._workers == 1 else RUNS_A_WORKER * self._workers

    def __call__(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        return self.with_names(tuple(x.shape[1:]), None, None).values(x)

    def _attempts(self, x: Tensor) -> Iterable[tuple[Any, Tensor] | Exception]:
        if not self._program.inputs:
            raise Unavailable("A CommandModel takes the names of its inputs from a prior. Put both in a Problem.")
        if self._workers == 1 or len(x) == 1:
            return super()._attempts(x)
        charge(Counts(values=len(x)))
        stop, model = threading.Event(), copy.copy(self)
        model._functions = self._functions | {"prepare": lambda point: self._program(point, stop)}
        with ThreadPoolExecutor(self._workers) as pool:
            try:
                return list(map(result_of, [pool.submit(model._attempt, point) for point in x]))
            finally:
                # After Ctrl-C, no run may begin or outlive the call.
                pool.shutdown(wait=False, cancel_futures=True)
                stop.set()


@dataclass(frozen=True)
class _Program:
    """One run, from an input to its outputs and Jacobian. `shapes` gets those of the first three outputs."""

    command: list[Template]
    templates: dict[str, Template]
    modes: dict[str, int]
    files: dict[str, Path]
    output: Reader
    columns: list[Selector] | None
    gradient: Reader | None
    timeout: float | None
    folder: Path | None
    keep: bool
    env: dict[str, str]
    encoding: str | None
    points: list[Selector]
    parts: Parts | None = None
    packing: Packing = field(default_factory=Packing)
    inputs: list[str] = field(default_factory=list)
    outputs: Sequence[str] | None = None
    places: dict[str, Mark] = field(default_factory=dict)
    shapes: list[tuple[int, ...]] = field(default_factory=list)

    def __call__(self, x: np.ndarray, stop: threading.Event | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        words = [word.filled(x.ravel(), self.places) for word in self.command]
        folder, stop = self._prepared(self.decks(x)), stop or threading.Event()
        try:
            execute(words, folder, self.env, self.timeout, stop)
            results = self.results(folder)
        except Exception as error:
            if stop.is_set() or is_fatal(error):
                shutil.rmtree(folder, ignore_errors=True)
                raise
            cause = str(error) if isinstance(error, FailedRun | ValueError) else f"{type(error).__name__}: {error}"
            raise FailedRun(f"the run in {folder} failed: {cause.replace(f'{folder}{os.sep}', '')}") from error
        if not self.keep and np.isfinite(results[0]).any():
            shutil.rmtree(folder, ignore_errors=True)
        return results

    def decks(self, x: np.ndarray) -> dict[str, str]:
        """The filled templates, by their places in a run's folder."""
        return {name: template.filled(x.ravel(), self.places) for name, template in self.templates.items()}

    def fill(self, folder: Path, decks: dict[str, str]) -> None:
        """Put the files of a run into `folder`."""
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, path in self.files.items():
            shutil.copytree(path, folder / name, dirs_exist_ok=True) if path.is_dir() else shutil.copy(
                path, folder / name
            )
        for name, template in self.templates.items():
            (folder / name).write_bytes(decks[name].encode(template.encoding, "surrogateescape"))
            (folder / name).chmod(self.modes[name] | 0o200)
        # A copied folder may hold the results of an earlier run by hand.
        for reader in (self.output, self.gradient):
            if reader is not None and not callable(reader):
                (folder / reader).unlink(missing_ok=True)

    def _prepared(self, decks: dict[str, str]) -> Path:
        try:
            if self.folder is not None:
                self.folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="run-" if self.folder else "coupledrom-run-", dir=self.folder))
            self.fill(folder, decks)
        except OSError as error:
            raise Unavailable(f"The folder of a run cannot be set up: {error}.") from error
        return folder

    def results(self, folder: Path) -> tuple[np.ndarray, np.ndarray | None]:
        """The outputs and the Jacobian that a run has left in `folder`."""
        found = self.output(folder) if callable(self.output) else self._read(_written(folder, self.output))
        if self.packing.takes(found) and (self.packing.names or not self.outputs):
            found = self.packing.run(found)
        else:
            found = by_name(found, self.outputs, "What the output function returned")
        y = np.atleast_1d(as_tensor(found, "The output", finite=False).numpy())
        if self.outputs is not None and self.packing.parts is None and y.size != len(self.outputs):
            raise FailedRun(f"it wrote {y.size} outputs, but the problem names {len(self.outputs)}")
        if not np.isfinite(y).any():
            raise FailedRun("its outputs are NaN")
        self.shapes.extend([y.shape] * (len(self.shapes) < 3))
        # The very first run may be the odd one.
        if usual := next((one for one in self.shapes if one != y.shape and self.shapes.count(one) > 1), None):
            raise FailedRun(f"its outputs have the shape {y.shape}, and those of the first runs {usual}")
        if self.gradient is None:
            return y, None
        inputs = (
            [name for part in self.parts if not part.is_discrete for name in part.names] if self.parts else self.inputs
        )
        if not callable(self.gradient):
            found = read_jacobian(_written(folder, self.gradient), inputs, self.outputs, self.encoding)
        elif isinstance(found := self.gradient(folder), Mapping) and self.parts:
            found = self.parts.slopes(found, "the gradient")[..., ~self.parts.discrete]
        found = by_name(found, inputs, "What the gradient function returned")
        jacobian, shape = as_tensor(found, "The gradient", finite=False).numpy(), (y.size, len(inputs))
        if jacobian.size != math.prod(shape) or (jacobian.ndim == 2 and min(shape) > 1 and jacobian.shape != shape):
            raise FailedRun(f"its gradient has the shape {jacobian.shape}, where (outputs, inputs) is {shape}")
        if not np.isfinite(jacobian.reshape(shape)[np.isfinite(y.ravel())]).all():
            raise FailedRun("its gradient is not finite")
        return y, jacobian.reshape(shape)

    def _read(self, path: Path) -> np.ndarray | Field:
        if not self.points or self.columns is None:
            return read_outputs(path, self.columns, self.outputs, self.encoding)
        table = read_outputs(path, [*self.points, *self.columns], None, self.encoding)
        if table.ndim != 2:
            raise FailedRun(f"{path.name} must be a table with two or more rows")
        return Field(*(part[:, 0] if part.shape[1] == 1 else part for part in np.hsplit(table, [len(self.points)])))


def _written(folder: Path, name: PathLike) -> Path:
    if not (path := folder / name).is_file() or path.stat().st_size == 0:
        raise FailedRun(f"it wrote nothing to {name}")
    return path


def _inside(name: PathLike, what: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise ValueError(
            f"{what} must lie inside the folder of a run, or the runs would share it, but is {str(name)!r}."
        )
    return str(name)


def _destinations(given: Files, base: Path, what: str) -> dict[str, Path]:
    """The source of each file, by its place in a run's folder."""
    if isinstance(given, Mapping):
        pairs = [(_inside(name, f"A key of {what}"), base / path) for name, path in given.items()]
    else:
        paths = [base / path for path in ([given] if isinstance(given, str | os.PathLike) else given)]
        pairs = [(path.name, path) for path in paths]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"Two of the {what} have one name. Give a mapping from each place in the run's folder to its file."
        )
    if missing := [path for _, path in pairs if not path.exists()]:
        raise ValueError(f"{what} lists {missing[0]}, which is not there.")
    return dict(pairs)


def _resolved(words: list[str], base: Path, placed: dict[str, Path]) -> list[str]:
    """The command as it must read from a run's folder: with the filled templates, and full paths to programs."""
    copies, result = {path: name for name, path in placed.items()}, list[str]()
    for word in words:
        if (name := copies.get(base / word, word if word in placed else None)) is not None:
            result.append(name if result else os.path.join(os.curdir, name))  # noqa: PTH118
        elif result:
            result.append(str(base / word) if word.lower().endswith(SCRIPTS) and os.path.isfile(base / word) else word)  # noqa: PTH113
        elif program := (None if os.sep in word else shutil.which(word)) or shutil.which(base / word):
            result.append(str(Path(program).absolute()))
        else:
            raise ValueError(f"There is no program {word!r}, on the PATH or in {base}. Is it executable?")
    return result
