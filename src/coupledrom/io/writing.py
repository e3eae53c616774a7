"""Writing tables and JSON, atomically, in a form in which users' names stay text."""

import codecs
import csv
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from coupledrom._files import atomic_path, to_json

_NPY_HEADER = 246


def as_text(cell: Any) -> Any:
    """Guard a text that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: bool = False) -> None:
    """Write `rows` as they come. With `numeric` they hold no text, and are not searched for any."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        put_csv(file, header, rows, numeric)


def put_csv(file: BinaryIO, header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: bool = False) -> None:
    """The same into an open `file`."""
    rows = rows if numeric else [list(map(as_text, row)) for row in rows]
    texts = [*header, *(() if numeric else (str(cell) for row in rows for cell in row))]
    # Excel needs a byte-order mark to see UTF-8, and simpler readers trip over one, so it is there only if needed.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    # In some locales a spreadsheet splits at semicolons, which would start a cell inside an unquoted name.
    quoting = csv.QUOTE_NONNUMERIC if any(";" in text or "\t" in text for text in texts) else csv.QUOTE_MINIMAL
    writer = csv.writer(codecs.getwriter(encoding)(file), quoting=quoting)  # type: ignore[arg-type,unused-ignore]
    writer.writerow(map(as_text, header))
    writer.writerows(rows)


def write_npy(path: Path, shape: tuple[int, ...], chunks: Iterable[np.ndarray]) -> None:
    """Write float64 rows of `shape` as they come. Their number goes into the header at the end."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        file.seek(10 + _NPY_HEADER)
        count = 0
        for chunk in chunks:
            file.write(chunk.astype("<f8").tobytes())
            count += len(chunk)
        header = repr({"descr": "<f8", "fortran_order": False, "shape": (count, *shape)}).ljust(_NPY_HEADER - 1)
        file.seek(0)
        file.write(np.lib.format.magic(1, 0) + struct.pack("<H", _NPY_HEADER) + header.encode() + b"\n")


def write_text(path: Path, text: str) -> None:
    """Write `text` as UTF-8."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, "utf-8")


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    write_text(path, to_json(value, indent=2) + "\n")


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table for the terminal."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    cells = [["".join(letter if letter.isprintable() else "?" for letter in cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )
