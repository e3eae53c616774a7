"""Tables that hold their numbers as numbers: Parquet files, and two-dimensional arrays."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coupledrom._blocks import CACHE, block_size
from coupledrom.io.columns import Columns
from coupledrom.io.numbers import NumberReader, is_number
from coupledrom.io.table import Table


class _BinaryTable(Table):
    def chunks(
        self, chosen: list[int], optional: Collection[int] = (), partly: bool = False, failing: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        may_lack, may_fail, done = np.isin(chosen, list(optional)), np.isin(chosen, list(failing)), 0
        for values in self._blocks(chosen):
            failed = ~np.isfinite(values[:, may_fail]).all(1)
            absent = np.isnan(values) & may_lack
            absent &= partly or (absent == may_lack).all(1, keepdims=True)
            if len(bad := np.argwhere(~np.isfinite(values) & ~absent & ~failed[:, None])):
                place = f"row {done + bad[0, 0] + 1}, column {self.columns.label(chosen[bad[0, 1]])}"
                raise ValueError(f"{self.path}, {place}, holds no finite number.")
            values[failed], done = np.nan, done + len(values)
            yield values

    @abstractmethod
    def _blocks(self, chosen: list[int]) -> Iterator[np.ndarray]: ...


class ArrayTable(_BinaryTable):
    """The array `values` from `path`, with a row a run."""

    def __init__(self, path: Path, values: np.ndarray) -> None:
        if values.ndim > 2:
            raise ValueError(f"{path} must be a table with a row a run, but has shape {values.shape}.")
        self.path, self._values = path, values.reshape(len(values), -1)
        self.columns = Columns(None, self._values.shape[1], str(path))

    def cells(self, index: int) -> list[str]:
        return list(map(repr, self._values[:, index].tolist()))

    def first_row(self) -> list[str]:
        return list(map(repr, self._values[0].tolist()))

    def _blocks(self, chosen: list[int]) -> Iterator[np.ndarray]:
        yield self._values[:, chosen]


class ParquetTable(_BinaryTable):
    """The Parquet file at `path`, without the unnamed row labels of pandas."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as file:
            self._names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            rows = file.metadata.num_rows
        if rows == 0:
            raise ValueError(f"{path} holds no rows.")
        # pandas writes the labels of unnamed columns as text.
        unnamed = self._names == [str(index) for index in range(len(self._names))]
        self.columns = Columns(None if unnamed else self._names, len(self._names), str(path))

    def cells(self, index: int) -> list[str]:
        with self._opened() as file:
            return list(map(_cell, file.read([self._names[index]]).column(0).to_pylist()))

    def first_row(self) -> list[str]:
        with self._opened() as file:
            return [_cell(column[0].as_py()) for column in next(file.iter_batches(1, columns=self._names)).columns]

    def _blocks(self, chosen: list[int]) -> Iterator[np.ndarray]:
        names, reader = [self._names[index] for index in chosen], NumberReader(None, (), semicolons=False)

        def numbers(column: Any) -> np.ndarray:
            if (values := column.to_numpy(zero_copy_only=False)).dtype.kind in "biuf":
                return values.astype(np.float64)
            return np.array([reader(cell) if is_number(cell) else math.nan for cell in map(_cell, column.to_pylist())])

        with self._opened() as file:
            for batch in file.iter_batches(block_size(len(chosen), CACHE), columns=list(dict.fromkeys(names))):
                yield np.column_stack([numbers(batch.column(name)) for name in names])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            from pyarrow import ArrowException, parquet
        except ImportError as error:
            raise ValueError(f"Reading {self.path} needs another package: pip install pyarrow") from error
        try:
            with parquet.ParquetFile(self.path) as file:
                yield file
        except (ArrowException, OSError, KeyError) as error:
            raise ValueError(f"{self.path} is damaged, or is not a Parquet file: {error}") from error


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()
