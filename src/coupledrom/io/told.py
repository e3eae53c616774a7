"""A file of results for `tell`. Its rows are matched by their ids, and its columns by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coupledrom._names import key, numbered
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.columns import Selectors, listed
from coupledrom.io.gradients import gradient_columns
from coupledrom.io.numbers import is_number
from coupledrom.io.opening import open_table
from coupledrom.io.parts import column_names, grouped
from coupledrom.io.separate import labels_in
from coupledrom.io.table import Table, TextOptions
from coupledrom.priors import Prior

# The cells of so many outputs are looked at, to tell a run that has failed from one that has not ended.
INSPECTED = 32
# Stars are what Fortran writes for an overflow.
_FAILURE = re.compile(r"(fail|error).*|[+-]?(nan|inf(inity)?)|\*{2,}", re.IGNORECASE)


@dataclass(frozen=True)
class Told:
    """The arguments of `Learner.tell`. `x` is flat, with NaN for what the file lacks."""

    ids: Sequence[Any]
    x: np.ndarray | None
    y: Any
    jacobians: np.ndarray | None


def read_told(
    path: Path, prior: Prior, id_name: str, outputs: Selectors | None, gradients: Any, options: TextOptions
) -> Told:
    """The runs in the file at `path` that have ended. By default, all its other columns are `outputs`."""
    if is_array_file(path):
        with open_arrays(path) as arrays:
            found = [arrays.find(*names) for names in ((id_name, "ids"), ("x",), ("jacobians", "J"))]
            ids, x, jacobians = (None if one is None else one.read() for one in found)
            y = arrays.get("y").read()
        y = y.T if y.shape[:-1] == (1,) and ids is not None and ids.size > 1 else y
        return Told([None] * len(y) if ids is None else ids.ravel().tolist(), x, y, jacobians)
    names = list(numbered(prior.names, prior.dim, "x"))
    real = column_names(prior.parts, discrete=False) if prior.parts else names
    choices = [part for part in prior.parts or () if part.labels]
    table = open_table(path, [id_name, *names, *(part.name for part in choices), *listed(outputs or [])], options)
    present = set(map(key, table.columns.names or ()))

    def find(wanted: Sequence[str]) -> dict[str, int]:
        return {name: table.columns.named(name) for name in wanted if key(name) in present}

    id_column, numbers, labels = find([id_name]), find(names), find([part.name for part in choices])
    if not (id_column or numbers or labels):
        raise ValueError(f"{path} needs a header with the column {id_name!r}, or with the names of the inputs.")
    chosen = _outputs(table, outputs, gradients, {*id_column.values(), *numbers.values(), *labels.values()})
    output_names = [(table.columns.names or ())[index] for index in chosen]
    y = table.read(chosen, failing=chosen)
    ended = _have_ended(table, chosen, y)

    x = np.full((len(y), prior.dim), np.nan)
    if numbers:
        x[:, [names.index(name) for name in numbers]] = table.read(every := list(numbers.values()), every, partly=True)
    for part in (one for one in choices if one.name in labels):
        cells = np.array([cell.strip() for cell in table.cells(labels[part.name])], dtype=object)
        x[cells != "", names.index(part.names[0]) : names.index(part.names[-1]) + 1] = part.entries(
            cells[cells != ""], str(path)
        )
    slopes = np.ravel(gradient_columns(table.columns, gradients, real, output_names)).astype(int).tolist()
    jacobians = table.read(slopes, slopes, failing=chosen).reshape(len(y), len(chosen), -1)[ended] if slopes else None
    listed_ids = labels_in(table, id_column[id_name]) if id_column else [None] * len(y)
    by_name = grouped(y[ended], output_names) if prior.parts else dict(zip(output_names, y[ended].T, strict=True))
    return Told(
        [one for one, has_ended in zip(listed_ids, ended, strict=True) if has_ended], x[ended], by_name, jacobians
    )


def _outputs(table: Table, outputs: Selectors | None, gradients: Any, taken: set[int]) -> list[int]:
    if outputs is not None:
        return table.columns.select(listed(outputs))
    if gradients is not None:
        raise ValueError("With data.gradients, name the outputs as problem.output_names.")
    names = table.columns.names or ()
    if not (chosen := [index for index, name in enumerate(names) if name.strip() and index not in taken]):
        raise ValueError(f"{table.path} has no column of outputs. Add one for each, beside {names[0]!r}.")
    return chosen


def _have_ended(table: Table, chosen: list[int], y: np.ndarray) -> np.ndarray:
    """Which runs have outputs, or say that they have failed. A slip must not pass for a failure, which is final."""
    ended, lacking = np.ones(len(y), dtype=bool), np.flatnonzero(np.isnan(y).any(1))
    columns = {index: table.cells(index) for index in chosen[:INSPECTED] if len(lacking)}
    for row in lacking:
        cells = {index: column[row].strip() for index, column in columns.items()}
        ended[row] = any(cells.values())
        if ended[row] and not any(map(_FAILURE.fullmatch, cells.values())) and not all(map(is_number, cells.values())):
            index = next(index for index, cell in cells.items() if not is_number(cell))
            raise ValueError(
                f"{table.path} has {repr(cells[index]) if cells[index] else 'nothing'} in column "
                f"{table.columns.label(index)} of its run {row + 1}. Give a number, or 'failed' if the run has failed. "
                "If the column is no output, name those as problem.output_names."
            )
    return ended
