"""Reading what one run wrote: its outputs, and its Jacobian."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coupledrom._names import key, places_of
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.columns import Selector
from coupledrom.io.numbers import NumberReader, is_label, is_missing, is_number
from coupledrom.io.opening import open_table
from coupledrom.io.table import TextOptions
from coupledrom.io.text import LARGEST_SETTINGS, read_text

_ASSIGNMENT = re.compile(r"^[ \t]*([^=:\s#][^=:\r\n]*?)[ \t]*[=:][ \t]*(\S+)", re.MULTILINE)


def read_outputs(path: Path, columns: Sequence[Selector] | None, names: Sequence[str] | None) -> np.ndarray:
    """The numbers in an array file, on lines such as "name = 1.5", or in a table. One row or column gives a vector."""
    if is_array_file(path):
        return _array(path, "y")
    wanted = [one for one in columns or names or () if isinstance(one, str)]
    if (assigned := _assigned(path, wanted)) is not None:
        return assigned
    table = open_table(path, wanted, TextOptions())
    header, everything = table.columns.names, range(table.columns.width)
    if columns is not None:
        chosen = table.columns.select(columns)
    elif names and header and {key(name) for name in names} & set(map(key, header)):
        chosen = places_of(names, header, path.name)
    elif names and len(everything) == 2 and all(map(is_label, labels := table.cells(0))):
        return table.read([1], [1], partly=True)[places_of(names, labels, path.name), 0]
    else:
        chosen = [index for index, cell in enumerate(table.first_row()) if not is_label(cell)]
    return np.atleast_1d(table.read(chosen, chosen, partly=True).squeeze())


def read_jacobian(path: Path, m: int, inputs: Sequence[str], outputs: Sequence[str] | None) -> np.ndarray:
    """(m, d), from a file with a row for each output. Its columns and rows go by name, if it names them."""
    if is_array_file(path):
        return _array(path, "jacobian", "J")
    if m == 1 and (assigned := _assigned(path, inputs)) is not None:
        return assigned[None]
    table = open_table(path, inputs, TextOptions())
    header, first_row = table.columns.names, table.first_row()
    chosen = [index for index, cell in enumerate(first_row) if not is_label(cell)]
    if header and {key(name) for name in inputs} & set(map(key, header)):
        chosen = places_of(inputs, header, path.name)
    values = table.read(chosen, chosen, partly=True)
    labels = next((table.cells(index) for index, cell in enumerate(first_row) if is_label(cell)), [])
    if {key(name) for name in inputs} == set(map(key, labels)):
        return values[places_of(inputs, labels, path.name)].T
    return values[places_of(outputs, labels, path.name)] if labels and outputs else values


def _array(path: Path, *names: str) -> np.ndarray:
    with open_arrays(path) as arrays:
        only = next(iter(arrays.variables.values())) if len(arrays.variables) == 1 else None
        return np.atleast_1d((only or arrays.get(*names)).read().squeeze())


def _assigned(path: Path, names: Sequence[str]) -> np.ndarray | None:
    """The last value of each of `names`, or of all that is assigned, if the file is written as "name = value"."""
    if path.suffix.lower() in (".gz", ".xlsx", ".parquet") or path.stat().st_size > LARGEST_SETTINGS:
        return None
    text = read_text(path)
    pairs = {key(name): cell for name, cell in _ASSIGNMENT.findall(text) if is_number(cell) or is_missing(cell)}
    if names and any(key(name) in pairs for name in names):
        cells = [list(pairs.values())[place] for place in places_of(list(map(key, names)), list(pairs), path.name)]
    elif not names and pairs and len(pairs) == sum(bool(line.strip()) for line in text.splitlines()):
        cells = list(pairs.values())
    else:
        return None
    reader = NumberReader(None, cells, semicolons=False)
    return np.array([np.nan if is_missing(cell) else reader(cell) for cell in cells])
