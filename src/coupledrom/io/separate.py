"""Stored runs whose inputs, outputs and gradients are tables in separate files, with a row for each run in each."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coupledrom._files import PathLike
from coupledrom._names import key, numbered, places_of
from coupledrom.io.columns import Selector
from coupledrom.io.gradients import gradient_columns, paired
from coupledrom.io.numbers import NumberReader, is_label, is_missing, is_number
from coupledrom.io.opening import open_table
from coupledrom.io.table import Table, TextOptions

# One file, or one for each output: in their order, or by name.
GradientFiles: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]


def columns_of(table: Table, selectors: list[Selector] | None, other: Table, repeats: bool) -> list[int]:
    """The columns that `selectors` choose. By default all but labels, and with `repeats` those of `other`."""
    if selectors is not None:
        return table.columns.select(selectors)
    labels = {index for index, _ in _label_pairs(table, other) if repeats or _are_labels(table.cells(index))}
    unnamed = {index for index, name in enumerate(table.columns.names or ()) if not name}
    words = (index for index, cell in enumerate(table.first_row()) if is_label(cell))
    left_out = labels | unnamed | {index for index in words if not any(map(is_number, table.cells(index)))}
    return [index for index in table.columns.data if index not in left_out]


def labels_in(table: Table, index: int) -> list[float | str]:
    """One column as labels, in which neither case nor the way of writing a number matters. A missing one is empty."""
    return ["" if is_missing(cell) else _value(cell) for cell in table.cells(index)]


def require_same_runs(first: Table, chosen: Sequence[int], other: Table) -> None:
    """Refuse tables with unlike numbers of rows, or unlike labels. The columns `chosen` of the first are no labels."""
    counts = [len(table.cells(0)) for table in (first, other)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"{first.path} has {counts[0]:,} runs and {other.path} has {counts[1]:,}. Each needs a row a run."
        )
    for here, there in _label_pairs(first, other):
        for run, (one, two) in enumerate(
            zip(first.cells(here), other.cells(there), strict=True) if here not in chosen else ()
        ):
            if not _same(_value(one), _value(two)):
                raise ValueError(
                    f"The rows of {first.path} and {other.path} do not agree: in column {first.columns.label(here)}, "
                    f"run {run + 1} is {one!r} in the first and {two!r} in the second. Sort them alike."
                )


def read_gradients(
    files: GradientFiles,
    selectors: Any,
    source: Table,
    chosen: list[int],
    names: tuple[Sequence[str] | None, Sequence[str] | None],
    m: int,
    options: TextOptions,
) -> np.ndarray:
    """The Jacobians, (n, m, d), for the inputs in the columns `chosen` of `source`. `names` are those of both sides."""
    inputs, outputs = numbered(names[0], len(chosen), "x"), numbered(names[1], m, "y")
    if isinstance(files, Mapping):
        files = [list(files.values())[place] for place in places_of(outputs, list(files), "gradient_file")]
    paths = [files] if isinstance(files, str | Path) or not isinstance(files, Sequence) else files
    if len(paths) not in (1, m):
        raise ValueError(f"gradient_file must be one file, or one for each of the {m} outputs.")
    parts = []
    for place, path in enumerate(paths):
        table, own = open_table(Path(path), inputs, options), outputs if len(paths) == 1 else [outputs[place]]
        require_same_runs(source, chosen, table)
        if selectors is not None:
            columns = np.ravel(gradient_columns(table.columns, selectors, inputs, own)).tolist()
        else:
            columns = _usual_columns(table, source, chosen, inputs, own)
        parts.append(table.read(columns, columns).reshape(-1, len(own), len(inputs)))
    return np.concatenate(parts, 1)


def _usual_columns(
    table: Table, source: Table, chosen: list[int], inputs: Sequence[str], outputs: Sequence[str]
) -> list[int]:
    """All but the labels: one output's gradient after another, each in the order of the inputs or by name."""
    labels = {there for here, there in _label_pairs(source, table) if here not in chosen}
    header, d = table.columns.names, len(inputs)
    columns = [index for index in table.columns.data if index not in labels and (not header or header[index])]
    if len(columns) != d * len(outputs):
        raise ValueError(
            f"{table.path} has {len(columns)} columns, where {len(outputs)} x {d} derivatives are needed. "
            "Choose them with gradients."
        )
    if header is None:
        return columns
    groups = [[index for index in columns if key(output) in key(header[index])] for output in outputs]
    if sorted(index for group in groups for index in group) != columns or any(len(group) != d for group in groups):
        groups = [columns[start : start + d] for start in range(0, len(columns), d)]
    ordered = [paired(group, inputs, header) for group in groups]
    if len(groups) > 1 and not all(ordered):
        raise ValueError(f"It is unclear which derivative each column of {table.path} holds. Name them with gradients.")
    return [index for order, group in zip(ordered, groups, strict=True) for index in order or group]


def _label_pairs(first: Table, other: Table) -> list[tuple[int, int]]:
    """The columns of both that may label the runs: those of one name, or first columns that count or hold text."""
    names, others = first.columns.names, other.columns.names
    if names and others:
        places = {key(name): index for index, name in enumerate(others)}
        return [(index, places[key(name)]) for index, name in enumerate(names) if key(name) in places]
    both = first.columns.width > 1 and other.columns.width > 1
    return [(0, 0)] * (both and _are_labels(first.cells(0)) and _are_labels(other.cells(0)))


def _are_labels(cells: list[str]) -> bool:
    values = list(map(_value, cells))
    plain = all(value.is_integer() if isinstance(value, float) else not is_missing(value) for value in values)
    return plain and len(set(values)) == len(values) > 2


def _same(one: float | str, two: float | str) -> bool:
    # A file of outputs may repeat the inputs with fewer digits.
    if isinstance(one, float) and isinstance(two, float) and not (one.is_integer() and two.is_integer()):
        return math.isclose(one, two, rel_tol=1e-3, abs_tol=1e-4)
    return one == two


def _value(cell: str) -> float | str:
    return NumberReader(None, [cell], semicolons=True)(cell) if is_number(cell) else key(cell)
