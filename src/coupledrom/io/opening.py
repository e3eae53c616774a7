"""Opening a table in any format that we read."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from coupledrom._text import LARGEST_TEXT, encoding_of, lines_of, require_file
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.binary_tables import ArrayTable, ParquetTable
from coupledrom.io.columns import Selector
from coupledrom.io.table import Table, TextOptions, TextTable
from coupledrom.io.workbook import workbook_table

_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"


def open_table(path: Path, wanted: Sequence[Selector], options: TextOptions, streamed: bool = False) -> Table:
    """The table at `path`, whose first bytes tell its format. The selectors `wanted` help to find its header.

    Text that is `streamed` may have any size.
    """
    require_file(path)
    if is_array_file(path):
        with open_arrays(path) as arrays:
            if len(arrays.variables) != 1:
                raise ValueError(f"{path} must hold one array, but holds {len(arrays.variables)}.")
            return ArrayTable(path, next(iter(arrays.variables.values())).read())
    if is_binary_table(path):
        return ParquetTable(path) if _start(path) == _PARQUET else workbook_table(path, wanted, options)
    if options.sheet is not None:
        raise ValueError(f"sheet is for a workbook, but {path} is none.")
    require_file(path, None if streamed else LARGEST_TEXT)
    return TextTable(path, wanted, options, partial(lines_of, path, encoding_of(path, options.encoding)))


def is_binary_table(path: Path) -> bool:
    """Whether it begins as a Parquet file or a workbook does."""
    return _start(path) in (_PARQUET, _ZIP)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)
