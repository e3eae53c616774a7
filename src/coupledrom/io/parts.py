"""Named parts in users' files. A table has a column of labels for a choice, and "load[0]" and so on for an array."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coupledrom._parts import Parts
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.numbers import is_missing, is_number
from coupledrom.io.opening import open_table
from coupledrom.io.separate import labels_in
from coupledrom.io.table import Table, TextOptions

_ENTRY = re.compile(r"(.+)\[(\d+)\]")


def column_names(parts: Parts, discrete: bool) -> list[str]:
    """Those of the `discrete` parts, or of the others."""
    chosen = (part for part in parts if part.is_discrete == discrete)
    return [name for part in chosen for name in ([part.name] if discrete else part.names)]


def discrete_columns(table: Table, chosen: Sequence[int], parts: Parts | None) -> dict[str, int]:
    """Those of the discrete `parts`. Without parts, those among the `chosen` that hold no number at all."""
    if parts is not None:
        return {name: table.columns.named(name) for name in column_names(parts, discrete=True)}
    first, names = table.first_row(), table.columns.names
    words = (index for index in chosen if names and not (is_number(first[index]) or is_missing(first[index])))
    return {names[index]: index for index in words if names and not any(map(is_number, table.cells(index)))}


def levels_in(table: Table, index: int, is_integer: bool) -> np.ndarray:
    """One column, as numbers or as labels."""
    if not is_integer:
        return np.array([cell.strip() for cell in table.cells(index)], dtype=object)
    values = labels_in(table, index)
    if words := [row for row, one in enumerate(values) if isinstance(one, str)]:
        raise ValueError(f"{table.path}, column {table.columns.label(index)}, has no number for run {words[0] + 1}.")
    return np.array(values)


def grouped(values: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
    """The columns of `values` by their `names`, with those of an array part joined."""
    entries = defaultdict[str, dict[int, int]](dict)
    for place, name in enumerate(names):
        match = _ENTRY.fullmatch(name)
        entries[match[1] if match else name][int(match[2]) if match else -1] = place
    return {name: values[:, own[-1] if -1 in own else [own[i] for i in sorted(own)]] for name, own in entries.items()}


def stream_parts(path: Path, parts: Parts, options: TextOptions) -> Iterator[np.ndarray]:
    """Yield chunks of flat rows, from a table, or from a file with an array for each of the `parts`."""
    if is_array_file(path):
        with open_arrays(path) as arrays:
            rows = parts.pack({part.name: arrays.get(part.name).read() for part in parts}, str(path))
        if not rows.isfinite().all():
            raise ValueError(f"{path} holds a value that is not finite.")
        yield rows.reshape(-1, parts.size).numpy()
        return
    real, done = column_names(parts, discrete=False), 0
    table = open_table(path, [*real, *column_names(parts, discrete=True)], options, streamed=True)
    kinds = {part.name: part.is_integer for part in parts}
    levels = {name: levels_in(table, one, kinds[name]) for name, one in discrete_columns(table, (), parts).items()}
    for chunk in table.chunks([table.columns.named(name) for name in real]):
        columns = {name: one[done : done + len(chunk)] for name, one in levels.items()}
        done += len(chunk)
        yield parts.pack(dict(zip(real, chunk.T, strict=True)) | columns, str(path)).numpy()
