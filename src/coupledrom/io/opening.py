"""Opening a table in any format that we read."""

from collections.abc import Sequence
from pathlib import Path

from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.binary_tables import ArrayTable, ParquetTable
from coupledrom.io.columns import Selector
from coupledrom.io.table import Table, TextOptions, TextTable
from coupledrom.io.text import LARGEST_TEXT, require_file
from coupledrom.io.workbook import workbook_table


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
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return ParquetTable(path)
    if start == b"PK\x03\x04":
        return workbook_table(path, wanted, options)
    if options.sheet is not None:
        raise ValueError(f"sheet is for a workbook, but {path} is none.")
    require_file(path, None if streamed else LARGEST_TEXT)
    return TextTable(path, wanted, options)
