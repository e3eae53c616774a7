"""Reading what one run wrote: its outputs, and its Jacobian. What cannot be accounted for fails the run."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from coupledrom._names import key, places_of
from coupledrom._text import LARGEST_TEXT, encoding_hint, read_text
from coupledrom.executables.dialects import plain_rows, without_dakota, without_tecplot
from coupledrom.executables.labelled import Labelled, assignments, from_json
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.binary_tables import ArrayTable
from coupledrom.io.columns import Columns, Selector, as_regex
from coupledrom.io.numbers import is_label, is_missing
from coupledrom.io.opening import is_binary_table, open_table
from coupledrom.io.table import Table, TextOptions, TextTable

# A word such as 1.5kg or f(1.5) is no label, but a date or the unit 1/s is.
_HOLDS_NUMBER = re.compile(r"^[-+(\[]*\.?\d(?!\d{3}-\d\d-|/[a-z])|[(=][-+]?\d*\.\d")


def read_outputs(
    path: Path, columns: Sequence[Selector] | None, names: Sequence[str] | None, encoding: str | None = None
) -> np.ndarray:
    """The `columns` of a file, or else what has the problem's `names`, or else all its numbers."""
    wanted = list(columns or names or ())
    with _pointing_to("output", wanted):
        found = _opened(path, wanted, encoding, gradients=False)
        if isinstance(found, np.ndarray):
            found = found if columns is None else ArrayTable(path, np.atleast_2d(found))
        if isinstance(found, dict):
            found = _entries(found, wanted, path, are_selectors=columns is not None)
        if isinstance(found, Table):
            found = _outputs_in(found, columns, names)
        return np.atleast_1d(found.squeeze())


def read_jacobian(
    path: Path, inputs: Sequence[str], outputs: Sequence[str] | None, encoding: str | None = None
) -> np.ndarray:
    """(m, d), from a file with a row for each output. Its columns and rows go by name, if it names them."""
    with _pointing_to("gradient", [*inputs, *(outputs or ())]):
        found = _opened(path, [*inputs, *(outputs or ())], encoding, gradients=True)
        if isinstance(found, np.ndarray):
            return np.atleast_1d(found.squeeze())
        if isinstance(found, dict):
            if _as_known(list(found), inputs):
                return _entries(found, inputs, path).T
            return _entries(found, outputs or (), path)
        header, (labels, chosen) = found.columns.names, _labels_and_numbers(found, counted=True)
        across, down = (_as_known(header or (), one) for one in (inputs, outputs or ()))
        rows, by_input = _row_places(labels, inputs, path), bool(down and not across)
        by_input |= rows is not None
        if across or down:
            chosen = places_of(inputs if across else outputs or (), across or down or (), path.name)
        rows = rows or _row_places(labels, outputs or (), path)
        values = found.read(chosen, chosen, partly=True)[rows or slice(None)]
        return values.T if by_input else values


@contextmanager
def _pointing_to(argument: str, wanted: Sequence[Selector]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        remedy = encoding_hint(*wanted) * ("encoding" not in str(error))
        # The options that a table of runs has are not a program's.
        text = re.sub(r" Set (decimal|header)\b.*", "", str(error))
        raise ValueError(f"{text}{remedy} To read it in another way, give {argument}=function.") from None


def _opened(
    path: Path, wanted: Sequence[Selector], encoding: str | None, gradients: bool
) -> np.ndarray | Labelled | Table:
    names = [one for one in wanted if isinstance(one, str)]
    if is_array_file(path):
        return _arrays(path, names, ("jacobian", "J") if gradients else ("y",))
    if is_binary_table(path):
        return open_table(path, wanted, TextOptions())
    text = read_text(path, encoding, LARGEST_TEXT)
    if re.match(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\[[^\]]*,', text) or path.suffix.lower() == ".json":
        return from_json(text, path.name)
    lines = without_dakota(without_tecplot(text.split("\n"), path.name), gradients)
    assigned, is_all = assignments(lines, path.name)
    if assigned and (is_all or _is_wanted(list(assigned), names)):
        return assigned
    return TextTable(path, names, TextOptions(), partial(iter, plain_rows(lines, path.name)))


def _arrays(path: Path, names: Sequence[str], usual: Sequence[str]) -> np.ndarray | Labelled:
    """Those that have the `names`, or else the only one, or the one with a `usual` name."""
    with open_arrays(path) as arrays:
        # A single number has no rows, which a file of runs must have.
        known = {name: replace(one, shape=one.shape or (1,)) for name, one in arrays.variables.items()}
        if len(known) == 1:
            return next(iter(known.values())).read()
        named = [name for name in known if _is_wanted([name], names)]
        if named and (len(named) >= len(names) or not arrays.find(*usual)):
            return {name: known[name].read().squeeze().copy for name in named}
        return arrays.get(*usual).read()


def _is_wanted(labels: Sequence[str], names: Sequence[str]) -> bool:
    pattern = as_regex(names)
    return _as_known(labels, names) is not None or any(pattern.fullmatch(key(label)) for label in labels)


def _as_known(labels: Sequence[str], names: Sequence[str]) -> list[str] | None:
    """`labels`, if any is among the `names`. Where that makes it one, a label loses its unit or its JSON path."""
    keys, present = set(map(key, names)), set(map(key, labels))

    def bare(label: str) -> str:
        forms = re.sub(r"\[[^\[\]]*\]$|\([^()]*\)$", "", label.rstrip(":= ")).rstrip(), label.rpartition(".")[2]
        return label if key(label) in keys else next((one for one in forms if key(one) in keys - present), label)

    found = list(map(bare, labels))
    return found if keys & set(map(key, found)) else None


def _entries(found: Labelled, wanted: Sequence[Selector], path: Path, are_selectors: bool = False) -> np.ndarray:
    """The `wanted` ones, as rows. Those of different sizes are joined end to end."""
    if not found:
        raise ValueError(f"{path.name} holds no value.")
    names, readers = [one for one in wanted if isinstance(one, str)], list(found.values())
    labels = _as_known(list(found), names)
    if are_selectors:
        chosen = Columns(labels or list(found), len(found), path.name).select(wanted)
    elif names and (labels or len(found) > 1 or readers[0]().size == 1):
        # Only a vector that is alone in its file may stand for several names.
        chosen = places_of(names, labels or list(found), path.name)
    else:
        chosen = list(range(len(found)))
    values = [readers[place]() for place in chosen]
    if len({one.shape for one in values}) == 1:
        return np.stack(values)
    return np.concatenate([one.ravel() for one in values])


def _outputs_in(table: Table, columns: Sequence[Selector] | None, names: Sequence[str] | None) -> np.ndarray:
    header, source = table.columns.names or (), table.path.name
    known = _as_known(header, [one for one in columns or names or () if isinstance(one, str)])
    if columns is not None:
        labels = _label_columns(table)[0]
        chosen = (Columns(known, len(known), source) if known else table.columns).select(columns)
    elif names and known:
        return table.last_row(places_of(names, known, source))
    else:
        labels, chosen = _labels_and_numbers(table, counted=bool(names))
    if names and not header and len(labels) == len(chosen) > 1 and len(labels[0]) == 1 and columns is None:
        # This is one line of pairs, as in "lift 1.5 drag 0.3".
        labels = [[cells[0] for cells in labels]]
        values = table.read(chosen, chosen, partly=True).T
    elif columns is not None and len(names or ()) == len(chosen) and not _row_places(labels, names or (), table.path):
        return table.last_row(chosen)
    else:
        values = table.read(chosen, chosen, partly=True)
    if rows := _row_places(labels, names or (), table.path):
        return values[rows]
    if columns is None and names and labels and len(chosen) == 1 and chosen[0] > 0:
        # A word before a number is its name, while one after it may be a unit.
        return values[places_of(names, labels[0], source)]
    if columns is None:
        _require_same_order([*header, *itertools.chain(*zip(*labels, strict=True))], names or (), source)
    return values


def _label_columns(table: Table) -> tuple[list[list[str]], list[int]]:
    """The cells of the columns that hold nothing but words, and the places of those columns."""

    def is_word(cell: str) -> bool:
        return is_label(cell) and not _HOLDS_NUMBER.search(cell)

    columns = {index: table.cells(index) for index, cell in enumerate(table.first_row()) if is_word(cell)}
    columns = {
        index: cells for index, cells in columns.items() if all(is_word(one) or is_missing(one) for one in cells)
    }
    return list(columns.values()), list(columns)


def _labels_and_numbers(table: Table, counted: bool) -> tuple[list[list[str]], list[int]]:
    """The cells of its columns of labels, and the places of all the others. Their number is checked if `counted`."""
    labels, places = _label_columns(table)
    width = table.columns.width
    chosen = [index for index in (range(width) if table.columns.names else table.columns.data) if index not in places]
    # In a single row, a word among the numbers may be a message that stands in the place of one.
    are_pairs = not table.columns.names and places in (list(range(0, width, 2)), list(range(1, width, 2)))
    if labels and len(labels[0]) == 1 and not (counted or (are_pairs and width % 2 == 0) or places == [0]):
        raise ValueError(f"{table.path.name} has {labels[-1][0]!r} among its numbers. Choose them with columns.")
    if not chosen:
        raise ValueError(f"{table.path.name} has no column of numbers.")
    return labels, chosen


def _row_places(labels: list[list[str]], names: Sequence[str], path: Path) -> list[int] | None:
    """The row of each of the `names`, if the columns of `labels` have any of them. A label may be several words."""
    joined = [list(map(" ".join, zip(*labels[:count], strict=True))) for count in range(2, len(labels) + 1)]
    known = next(filter(None, (_as_known(cells, names) for cells in [*joined, *labels])), None)
    return places_of(names, known, path.name) if known else None


def _require_same_order(labels: Sequence[str], names: Sequence[str], source: str) -> None:
    """Refuse to go by position where the `names` are words of the `labels`, but in another order."""
    words = re.findall(r"[^\W_]+", key(" ".join(labels)))
    last = {word: place for place, word in enumerate(words)}
    if (places := [last[key(name)] for name in names if key(name) in last]) != sorted(places):
        raise ValueError(f"The labels in {source} are like the names of the outputs, but in another order.")
