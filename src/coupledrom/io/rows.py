"""Rows of known fields, such as a surrogate's inputs, streamed from any file that we read."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from coupledrom._arrays import as_indices
from coupledrom._names import key, numbered
from coupledrom._warnings import warn
from coupledrom.io import matlab
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.columns import Columns
from coupledrom.io.opening import open_table
from coupledrom.io.table import TextOptions


def stream_rows(
    path: Path, shape: tuple[int, ...], names: Sequence[str] | None, options: TextOptions, array: str
) -> Iterator[np.ndarray]:
    """Yield (rows, size) chunks. Columns are matched by `names` where both sides have them, or else by order.

    Args:
        path: A table or an array file.
        shape: That of one row.
        names: Those of its entries.
        options: For a text table.
        array: The array to take from a file that holds several.
    """
    size = math.prod(shape)
    if is_array_file(path):
        yield from _array_rows(path, shape, array)
        return
    table = open_table(path, names or (), options, streamed=True)
    columns = table.columns
    if names and columns.names:
        chosen = [columns.named(name) for name in names]
    elif columns.width == size:
        chosen = list(range(size))
    elif columns.data == list(range(1, size + 1)):
        chosen = columns.data
    else:
        raise ValueError(
            f"{path} has {columns.width} columns, where {size} are needed, and no names to choose them by."
        )
    yield from table.chunks(chosen)


def _array_rows(path: Path, shape: tuple[int, ...], array: str) -> Iterator[np.ndarray]:
    size, done = math.prod(shape), 0
    with open_arrays(path) as arrays:
        variable = next(iter(arrays.variables.values())) if len(arrays.variables) == 1 else arrays.get(array)
        single = variable.shape in (shape, (size,))
        if not single and variable.shape[1:] not in (shape, (size,), *[()] * (size == 1)):
            raise ValueError(f"{variable.label} has shape {variable.shape}, where rows of shape {shape} are needed.")
        by_columns = arrays.is_matlab and matlab.is_field(shape) and variable.shape[-len(shape) :] != shape
        if by_columns:
            matlab.warn_of_flat_field(variable.label, shape)
        for chunk in [variable.read()] if single else variable.chunks():
            rows = chunk.reshape(-1, size)[:, matlab.column_order([shape]) if by_columns else slice(None)]
            if len(bad := np.argwhere(~np.isfinite(rows))):
                raise ValueError(
                    f"{variable.label} is not finite at row {done + bad[0, 0]}, column {bad[0, 1]}, from 0."
                )
            done += len(rows)
            yield rows


def read_readings(
    path: Path, names: Sequence[str] | None, shape: tuple[int, ...], sensors: list[int] | None
) -> np.ndarray:
    """The y of `infer`, with a row for each repeat, for outputs of this `shape`.

    What a table with a header leaves out is NaN. Outputs without `names` are called y0, y1 and so on, as `predict`
    writes them.
    """
    m = math.prod(shape)
    if is_array_file(path):
        return _array_readings(path, shape, whole=len(sensors or ()) != m)
    known, t = numbered(names, m, "y"), len(sensors or range(m))
    table = open_table(path, known, TextOptions())
    everything, header, keys = table.columns.data, table.columns.names, set(map(key, known))
    # A name such as y3, among three unnamed outputs, shows a count from 1, and must be refused.
    keys |= {key(name) for name in header or () if names is None and re.fullmatch(r"y\d+", key(name))}
    matched = [column for column, name in enumerate(header or ()) if key(name) in keys]
    if header is not None and (names is not None or matched):
        outputs, chosen = Columns(known, m, f"{path} must name outputs of the surrogate, whose list"), matched or [0]
        places = as_indices([outputs.named(header[column]) for column in chosen], m, str(path))
        if others := [name for name in header if name and key(name) not in keys]:
            warn(f"{path} has columns that name no output, which are left out: {', '.join(others[:12])}.")
        rows = table.read(chosen, chosen, partly=True)
        values = np.full((len(rows), m), np.nan)
        values[:, places] = rows
        # An axis of its own for the repeats keeps the rows from passing for a field.
        return (values if sensors is None else values[:, sensors])[:, None]
    rows = table.read(everything, everything, partly=True)
    if rows.shape[1] == 1 and t > 1:
        rows = rows.T
    if len(rows) == 0 or rows.shape[1] not in (t, m):
        sizes = " or ".join(map(str, sorted({t, m})))
        raise ValueError(f"{path} must hold rows of {sizes} values, one for each repeat, not {rows.shape}.")
    return np.array(rows)


def _array_readings(path: Path, shape: tuple[int, ...], whole: bool) -> np.ndarray:
    """`whole` says that as many values as there are outputs can only be all of those."""
    with open_arrays(path) as arrays:
        variable = arrays.find("y") or next(iter(arrays.variables.values()), None) or arrays.get("y")
        values, m = np.array(variable.read(), dtype=float), math.prod(shape)
        is_flat = values.shape == (m, 1) or values.shape[-1:] == (m,)
        if arrays.is_matlab and matlab.is_field(shape) and whole and is_flat:
            matlab.warn_of_flat_field(variable.label, shape)
            return np.array(values.reshape(-1, m)[:, matlab.column_order([shape])])
    return values
