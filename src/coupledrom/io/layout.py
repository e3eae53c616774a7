"""Finding the delimiter, the header and the first row of a delimited text file, from its first lines."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from coupledrom.io.numbers import is_label, is_missing, is_number, is_spoilt

WHITESPACE = " "
# A semicolon or a tab is seldom there by chance, while a comma may be decimal and a space part of a word.
_DELIMITERS = {";": 0.4, "\t": 0.3, "|": 0.2, ",": 0.01, WHITESPACE: 0.0}
# A spreadsheet's error values also begin with "#", and must not pass for comments.
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|#+[,;\t]))(#+|%+|!+|//+)\s*')
_UNIT = re.compile(r"\[.*\]|\(.*\)|[-=:]{2,}")
_SUMMARIES = {"total", "totals", "grand total", "sum", "average", "summe", "gesamt"}
SHOWN_CELLS = 200
MOST_LINES_A_ROW = 200


@dataclass(frozen=True)
class Layout:
    """A table's `delimiter`, its `header` if it has one, its `width`, and the index of its `first` row.

    If it `is_indexed`, its first column holds the row labels of pandas.
    """

    delimiter: str
    header: list[str] | None
    width: int
    first: int
    is_indexed: bool = False


def is_comment(line: str) -> bool:
    """Whether `line` is a comment."""
    return _COMMENT.match(line) is not None


def is_summary(cells: list[str]) -> bool:
    """Whether a row is labelled as the total or the average of others."""
    return cells[0].casefold().rstrip(":") in _SUMMARIES


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of `line`. A line with nothing in any cell has none."""
    if '"' in line:
        text = " ".join(line.split()) if delimiter == WHITESPACE else line
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    else:
        line = re.split(r"\s#\s", line, maxsplit=1)[0] if "#" in line else line
        cells = line.split(None if delimiter == WHITESPACE else delimiter)
    cells = [cell.strip() for cell in cells]
    return cells if any(cells) else []


def records(lines: Iterator[str]) -> Iterator[str]:
    """`lines`, with a quoted cell that spans several joined into the first. The others are left blank."""
    ahead = list[str]()

    def recorded(taken: list[str]) -> Iterator[str]:
        yield taken[0]
        while len(taken) < MOST_LINES_A_ROW and (line := ahead.pop() if ahead else next(lines, None)) is not None:
            taken.append(line)
            yield line

    while (line := ahead.pop() if ahead else next(lines, None)) is not None:
        taken = [line]
        if line.count('"') % 2 and not is_comment(line):
            for delimiter in sorted(_DELIMITERS, key=lambda mark: f'{mark}"' not in line):
                ahead, taken = [*ahead, *reversed(taken[1:])], [line]
                with contextlib.suppress(csv.Error):
                    next(csv.reader(recorded(taken), delimiter=delimiter, strict=True, skipinitialspace=True))
                    break
            else:
                ahead, taken = [*ahead, *reversed(taken[1:])], [line]
        yield from (" ".join(taken), *[""] * (len(taken) - 1))


def find_layout(lines: list[str], is_wanted: Callable[[str], bool], header: bool | None, tabs: bool = False) -> Layout:
    """The layout of a table that begins with `lines`. `is_wanted` recognises the column names that matter.

    With `tabs`, the delimiter is known.
    """
    body = [line for line in lines if line.strip() and not is_comment(line)]
    delimiter = "\t" if tabs else max(_DELIMITERS, key=lambda mark: _evidence(body[-20:], mark))
    layout = _with_delimiter(lines, delimiter, is_wanted, header)
    if delimiter == "," and layout.header is None and layout.width == 2 and any(map(is_number, map(str.strip, body))):
        # One column with decimal commas looks like two, until its header shows otherwise.
        single = _with_delimiter(lines, ";", is_wanted, header)
        if single.header is not None and all(
            re.fullmatch(r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*", line)
            for line in lines[single.first :]
            if line.strip()
        ):
            return single
    return layout


def _evidence(lines: list[str], delimiter: str) -> float:
    rows = [cells for line in lines if (cells := split(line, delimiter))]
    rows = [cells for cells in rows if _count_numbers(cells)]
    if not rows or (delimiter != WHITESPACE and 2 * sum(len(cells) > 1 for cells in rows) < len(rows)):
        return -1.0
    filled = sum(bool(cell) for cells in rows for cell in cells[:SHOWN_CELLS])
    return sum(map(_count_numbers, rows)) / filled * (len(rows) / len(lines)) ** 0.5 + _DELIMITERS[delimiter]


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells[:SHOWN_CELLS]))


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or is_spoilt(cell)


def _is_numbered(cells: list[str]) -> bool:
    """Whether this is the header ",0,1,2" that pandas gives to unnamed columns."""
    numbers = [cell for cell in cells[1:] if not is_label(cell)]
    return bool(numbers) and not cells[0] and numbers == list(map(str, range(len(numbers))))


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _with_delimiter(lines: list[str], delimiter: str, is_wanted: Callable[[str], bool], header: bool | None) -> Layout:
    comments = [is_comment(line) for line in lines]
    rows = [
        split(_COMMENT.sub("", line, 1) if comment else line, delimiter)
        for line, comment in zip(lines, comments, strict=True)
    ]
    counts = [0 if comment else _count_numbers(cells) for cells, comment in zip(rows, comments, strict=True)]
    if not any(counts):
        raise ValueError("it has no row of numbers")
    width = Counter(_width(cells) for cells, count in zip(rows[::-1], counts[::-1], strict=True) if count).most_common(
        1
    )[0][0]
    typical = sorted(count for count in counts if count)[sum(map(bool, counts)) // 2]

    candidates, first = list[tuple[int, bool, int]](), len(lines)
    for index, cells in enumerate(rows):
        wanted = sum(is_wanted(cell) for cell in cells[:SHOWN_CELLS] if cell and not is_number(cell))
        filled = sum(map(bool, cells))
        if header is None and not (candidates or comments[index]) and _is_numbered(cells):
            if not any(counts[index + 1 :]):
                raise ValueError("it has no row of numbers")
            return Layout(delimiter, cells if any(map(is_label, cells)) else None, len(cells), index + 1, True)
        if (
            2 * counts[index] >= typical
            and 2 * filled > width
            and (not wanted or candidates or counts[index] >= typical)
        ):
            first = index
            break
        is_text = counts[index] == 0 and not all(_is_numeric(cell) or _UNIT.fullmatch(cell) for cell in cells)
        if (wanted and (_width(cells) >= width or not comments[index])) or (
            is_text and not comments[index] and _width(cells) >= width and filled >= width - 1
        ):
            candidates.append((wanted, not comments[index], index))
    first = min(first, max(index for index, count in enumerate(counts) if count))
    if candidates and header is not False:
        # With one column, a title, a header and a bad first cell look alike. Starting at the earliest loses no data.
        place = max(candidates, key=lambda one: (*one[:2], one[2] if width > 1 else -one[2]))[2]
    elif header:
        place = first
    else:
        has_fractions = any(not cell.isdecimal() for cells in rows[first:] for cell in cells[:SHOWN_CELLS])
        if header is None and width > 1 and rows[first] == list(map(str, range(width))) and has_fractions:
            raise ValueError(f"row {first + 1} counts from 0, and may be a header or data. Set header to true or false")
        # A short or damaged row before the first sound one is data too, so that it is reported.
        for index in reversed(range(first)):
            cells, is_next = [] if comments[index] else rows[index], index == first - 1
            begins_as_row = counts[index] and (_width(cells) == width or (is_number(cells[0]) and "." in cells[0]))
            is_row = all(map(_is_numeric, cells)) or (is_next and begins_as_row)
            if cells and is_row and (is_next or not any(map(is_spoilt, cells))):
                first = index
        return Layout(delimiter, None, width, first)
    after = place + 1
    while after < first and (
        comments[after] or all(not cell or cell == "-" or _UNIT.fullmatch(cell) for cell in rows[after])
    ):
        after += 1
    names = rows[place][: _width(rows[place])]
    return Layout(delimiter, names, len(names), after)
