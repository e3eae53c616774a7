"""A sheet of an .xlsx workbook as a table. Its title, header and blank rows are found as those of a text file are."""

import contextlib
import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from coupledrom._names import key, places_of
from coupledrom._text import LARGEST_TEXT
from coupledrom._warnings import ignoring
from coupledrom.io.columns import Selector, is_pattern
from coupledrom.io.table import TextOptions, TextTable


def workbook_table(path: Path, wanted: Sequence[Selector], options: TextOptions) -> TextTable:
    """The sheet that `options` name, or else the only one with numbers, or the only one with the columns `wanted`."""
    with _opened(path) as book:
        sheets = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None:
        return _table(path, sheets[places_of([options.sheet], sheets, str(path))[0]], wanted, options)
    tables, errors = dict[str, TextTable](), list[ValueError]()
    for sheet in sheets:
        try:
            tables[sheet] = _table(path, sheet, wanted, options)
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else ValueError(f"{path} has no sheet.")
    names = {key(one) for one in wanted if isinstance(one, str) and not is_pattern(one)}
    fitting = [sheet for sheet, table in tables.items() if names <= set(map(key, table.columns.names or ()))]
    if len(chosen := fitting or list(tables)) > 1:
        raise ValueError(f"{path} has tables in the sheets {', '.join(map(repr, chosen))}. Set sheet to one of them.")
    return tables[chosen[0]]


def _table(path: Path, sheet: str, wanted: Sequence[Selector], options: TextOptions) -> TextTable:
    return TextTable(path, wanted, options, partial(_lines, path, sheet, options.decimal or "."), is_sheet=True)


def _lines(path: Path, title: str, mark: str) -> Iterator[str]:
    # A workbook holds numbers without a locale, so they are given the decimal mark that its text is read with.
    def text(cell: Any) -> Any:
        if isinstance(cell, float):
            return repr(cell).replace(".", mark)
        return " ".join(cell.split()) if isinstance(cell, str) else cell

    with _opened(path) as book:
        sheet = book[title]
        sheet.reset_dimensions()  # Some programs write a wrong size, which would cut the table short.
        for row in sheet.iter_rows(values_only=True):
            line = io.StringIO()
            csv.writer(line, delimiter="\t", lineterminator="").writerow(map(text, row))
            yield line.getvalue()


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError(f"Reading {path} needs another package: pip install openpyxl") from error
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > LARGEST_TEXT:
            raise ValueError(f"it unpacks to {size:,} bytes, over the limit of {LARGEST_TEXT:,}")
        with path.open("rb") as file:
            with ignoring(category=UserWarning):  # Those are about styles.
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with contextlib.closing(book):
                yield book
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not an .xlsx workbook: {error}") from error
