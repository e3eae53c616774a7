"""What a table is, and a delimited text file as one, read in chunks of rows."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from coupledrom._blocks import CACHE, block_size
from coupledrom._names import key
from coupledrom.io.arrays import MOST_ENTRIES
from coupledrom.io.columns import Columns, Selector, as_regex, is_pattern
from coupledrom.io.layout import SHOWN_CELLS, WHITESPACE, find_layout, is_comment, is_summary, records, split
from coupledrom.io.numbers import NumberReader, is_missing, is_number

MOST_COLUMNS = 2**21
FIRST_LINES, FIRST_CHARACTERS = 300, 2**22


@dataclass(frozen=True)
class TextOptions:
    """What a text file may leave ambiguous. By default each is detected.

    Args:
        encoding: A Python codec, such as "cp1251".
        decimal: The decimal mark, "." or ",".
        header: Whether a first row of numbers is a header.
        sheet: That of a workbook.
    """

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


class Table(ABC):
    """The `columns` of the file at `path`, and its rows."""

    path: Path
    columns: Columns

    @abstractmethod
    def chunks(
        self, chosen: list[int], optional: Collection[int] = (), partly: bool = False, failing: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        """Yield the `chosen` columns as float64 arrays.

        The `optional` columns may be missing from a row, and then read as NaN: all together, or `partly`. A row without
        a number in one of the `failing` columns is all NaN.
        """

    @abstractmethod
    def cells(self, index: int) -> list[str]:
        """One column, as text."""

    @abstractmethod
    def first_row(self) -> list[str]:
        """As text."""

    def last_row(self, chosen: list[int]) -> np.ndarray:
        """The `chosen` columns of it, of which any may be missing."""
        return np.asarray(self.read(chosen, chosen, partly=True)[-1])

    def read(
        self, chosen: list[int], optional: Collection[int] = (), partly: bool = False, failing: Collection[int] = ()
    ) -> np.ndarray:
        """All the `chunks`, joined."""
        parts, entries = [np.empty((0, len(chosen)))], 0
        for part in self.chunks(chosen, optional, partly, failing):
            parts.append(part)
            if (entries := entries + part.size) > MOST_ENTRIES:
                raise ValueError(f"{self.path} holds over {MOST_ENTRIES:,} of the numbers chosen, which is the limit.")
        return np.concatenate(parts)


class TextTable(Table):
    """The table at `path`. The selectors `wanted` help to tell its header from a title.

    `lines` gives its lines, which are those of a workbook's sheet if `is_sheet`.
    """

    def __init__(
        self,
        path: Path,
        wanted: Sequence[Selector],
        options: TextOptions,
        lines: Callable[[], Iterator[str]],
        is_sheet: bool = False,
    ) -> None:
        self.path, self._options, self._is_sheet = path, options, is_sheet
        self._lines = lines if is_sheet else lambda: records(lines())
        plain = {key(one) for one in wanted if isinstance(one, str)}
        self._first_words = {name.partition(" ")[0] for name in plain}
        patterns = as_regex([one for one in wanted if is_pattern(one)])

        def is_wanted(cell: str) -> bool:
            return key(cell) in plain or patterns.fullmatch(key(cell)) is not None

        head, size = list[str](), 0
        for line in self._lines():
            head.append(line)
            size += len(line)
            if len(head) >= FIRST_LINES or (size > FIRST_CHARACTERS and len(head) > 8):
                break
        try:
            self._layout = find_layout(head, is_wanted, options.header, tabs=is_sheet)
        except ValueError as error:
            raise ValueError(f"{path} cannot be read as a table: {error}.") from None
        if self._layout.width > MOST_COLUMNS:
            raise ValueError(f"{path} has {self._layout.width:,} columns, over the limit of {MOST_COLUMNS:,}.")
        self._head = [
            split(line, self._layout.delimiter) for line in head[self._layout.first :] if not is_comment(line)
        ]
        self.columns = Columns(self._layout.header, self._layout.width, str(path), self._layout.is_indexed)

    def chunks(
        self, chosen: list[int], optional: Collection[int] = (), partly: bool = False, failing: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        layout, optional, rows = self._layout, set(optional), list[list[float]]()
        sample = (cells[index] for cells in self._head for index in chosen[:SHOWN_CELLS] if index < len(cells))
        reader = NumberReader(self._options.decimal, sample, layout.delimiter == ";")
        for number, line, cells in self._rows():
            # Without a delimiter to show which cell is missing, a short row may have lost any of them. A workbook
            # leaves out the empty cells at the end of a row.
            lost = range(len(cells), layout.width * (not self._is_sheet))
            ends_early = bool(lost) and (not optional.issuperset(lost) or (partly and layout.delimiter == WHITESPACE))
            length, cells = len(cells), cells + [""] * (layout.width - len(cells))
            if failing and (ends_early or not all(is_number(cells[index]) for index in failing)):
                rows.append([math.nan] * len(chosen))
            elif any(cells[layout.width :]) or ends_early:
                place = f", and ends before column {self.columns.label(length)}" if ends_early else ""
                raise ValueError(
                    f"{self.path}, row {number}, has {length} cells where the table has {layout.width}{place}."
                )
            else:
                values = _plain_values(cells, chosen) if reader.mark == "." and "_" not in line else None
                rows.append(values or self._careful_values(cells, chosen, number, reader, optional, partly))
            if len(rows) >= block_size(len(chosen), CACHE):
                yield np.array(rows)
                rows = []
        if rows:
            yield np.array(rows)

    def cells(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, _, cells in self._rows()]

    def first_row(self) -> list[str]:
        cells = next((cells for cells in self._head if cells), [])
        return [*cells, *[""] * self._layout.width][: self._layout.width]

    def last_row(self, chosen: list[int]) -> np.ndarray:
        last = copy.copy(self)
        last._layout = replace(self._layout, first=max(number for number, _, _ in self._rows()) - 1)
        return np.asarray(last.read(chosen, chosen, partly=True)[0])

    def _rows(self) -> Iterator[tuple[int, str, list[str]]]:
        """The number, the text and the cells of each row of data."""
        layout = self._layout
        header = [key(name) for name in layout.header or ()]
        for number, line in itertools.islice(enumerate(self._lines(), 1), layout.first, None):
            cells = [] if is_comment(line) else split(line, layout.delimiter)
            if not cells or (header and key(cells[0]) == header[0] and list(map(key, cells[: len(header)])) == header):
                continue
            if is_summary(cells) and key(cells[0]) not in self._first_words:
                raise ValueError(
                    f"{self.path}, row {number}, is labelled {cells[0]!r}, and is no run. Remove or rename it."
                )
            yield number, line, cells

    def _careful_values(
        self, cells: list[str], chosen: list[int], number: int, reader: NumberReader, optional: set[int], partly: bool
    ) -> list[float]:
        absent = {index for index in optional if is_missing(cells[index])}
        absent = absent if partly or absent == optional else set()
        values = []
        for index in chosen:
            try:
                values.append(math.nan if index in absent else reader(cells[index]))
            except ValueError as error:
                raise ValueError(f"{self.path}, row {number}, column {self.columns.label(index)}, {error}.") from None
        return values


def _plain_values(cells: list[str], chosen: list[int]) -> list[float] | None:
    try:
        values = [float(cells[index]) for index in chosen]
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None
