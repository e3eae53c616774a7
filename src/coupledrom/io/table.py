"""A delimited text file, read in chunks of rows."""

import codecs
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coupledrom._blocks import CACHE, block_size
from coupledrom.io.columns import Columns, Selector, as_regex, is_pattern, key
from coupledrom.io.layout import SHOWN_CELLS, find_layout, is_comment, is_summary, split
from coupledrom.io.numbers import NumberReader, is_missing
from coupledrom.io.text import detect_encoding, require_file

LONGEST_LINE = 2**26
MOST_COLUMNS = 2**21
FIRST_LINES, FIRST_CHARACTERS = 300, 2**22


@dataclass(frozen=True)
class TextOptions:
    """What a text file may leave ambiguous. By default each is detected.

    Args:
        encoding: A Python codec, such as "cp1251".
        decimal: The decimal mark, "." or ",".
        header: Whether a first row of numbers is a header.
    """

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None


class TextTable:
    """The table at `path`. The selectors `wanted` help to tell its header from a title."""

    def __init__(self, path: Path, wanted: Sequence[Selector], options: TextOptions) -> None:
        require_file(path)
        self.path, self._options = path, options
        plain = {key(one) for one in wanted if isinstance(one, str)}
        patterns = as_regex([one for one in wanted if is_pattern(one)])

        def is_wanted(cell: str) -> bool:
            return key(cell) in plain or patterns.fullmatch(key(cell)) is not None

        def matches(text: str) -> int:
            return sum(is_wanted(cell) for cell in re.split(r'[,;\t|"\r\n]', text) if not cell.isascii())

        try:
            self._encoding = codecs.lookup(options.encoding or detect_encoding(path, matches)).name
        except LookupError:
            raise ValueError(f"{options.encoding!r} is not an encoding that Python knows.") from None
        head, size = list[str](), 0
        for line in self._lines():
            head.append(line)
            size += len(line)
            if len(head) >= FIRST_LINES or (size > FIRST_CHARACTERS and len(head) > 8):
                break
        try:
            self._layout = find_layout(head, is_wanted, options.header)
        except ValueError as error:
            raise ValueError(f"{path} cannot be read as a table: {error}.") from None
        if self._layout.width > MOST_COLUMNS:
            raise ValueError(f"{path} has {self._layout.width:,} columns, over the limit of {MOST_COLUMNS:,}.")
        self._head = [
            split(line, self._layout.delimiter) for line in head[self._layout.first :] if not is_comment(line)
        ]
        self.columns = Columns(self._layout.header, self._layout.width, str(path))

    def chunks(self, chosen: list[int], optional: Collection[int] = (), partly: bool = False) -> Iterator[np.ndarray]:
        """Yield the `chosen` columns as float64 arrays.

        The `optional` columns may be missing from a row, and then read as NaN: all together, or `partly`.
        """
        layout, optional = self._layout, set(optional)
        sample = (cells[index] for cells in self._head for index in chosen[:SHOWN_CELLS] if index < len(cells))
        reader = NumberReader(self._options.decimal, sample, layout.delimiter == ";")
        header, rows = [key(name) for name in layout.header or ()], list[list[float]]()
        for number, line in itertools.islice(enumerate(self._lines(), 1), layout.first, None):
            cells = [] if is_comment(line) else split(line, layout.delimiter)
            if not cells or (header and key(cells[0]) == header[0] and list(map(key, cells[: len(header)])) == header):
                continue
            if is_summary(cells):
                raise ValueError(
                    f"{self.path}, row {number}, is labelled {cells[0]!r}, and is no run. Remove or rename it."
                )
            # Without a delimiter to show which cell is missing, a short row may have lost any of them.
            ends_early = len(cells) < layout.width and not optional.issuperset(range(len(cells), layout.width))
            if any(cells[layout.width :]) or ends_early:
                place = f", and ends before column {self.columns.label(len(cells))}" if ends_early else ""
                raise ValueError(
                    f"{self.path}, row {number}, has {len(cells)} cells where the table has {layout.width}{place}."
                )
            cells += [""] * (layout.width - len(cells))
            values = _plain_values(cells, chosen) if reader.mark == "." and "_" not in line else None
            rows.append(values or self._careful_values(cells, chosen, number, reader, optional, partly))
            if len(rows) >= block_size(len(chosen), CACHE):
                yield np.array(rows)
                rows = []
        if rows:
            yield np.array(rows)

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

    def _lines(self) -> Iterator[str]:
        with self.path.open(encoding=self._encoding, errors="replace") as file:
            while line := file.readline(LONGEST_LINE + 1):
                if len(line) > LONGEST_LINE:
                    raise ValueError(f"{self.path} has a line of over {LONGEST_LINE:,} characters, which is the limit.")
                yield line.rstrip("\n\x1a\0").lstrip("\ufeff")


def _plain_values(cells: list[str], chosen: list[int]) -> list[float] | None:
    try:
        values = [float(cells[index]) for index in chosen]
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None
