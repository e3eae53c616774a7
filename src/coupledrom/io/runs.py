"""Stored runs of a simulator, from a table or from arrays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coupledrom._files import PathLike
from coupledrom.io.arrays import MOST_ENTRIES, ArrayFile, is_array_file, open_arrays
from coupledrom.io.columns import Columns, Selector, Selectors, is_pattern, key, listed
from coupledrom.io.gradients import gradient_columns
from coupledrom.io.table import TextOptions, TextTable
from coupledrom.io.text import require_file
from coupledrom.meshes import Mesh
from coupledrom.priors import Prior
from coupledrom.sampling import Samples

LARGEST_TEXT = 2**31


@dataclass(frozen=True)
class Runs:
    """What a file holds, before it meets a prior."""

    x: np.ndarray
    y: np.ndarray
    jacobians: np.ndarray | None
    jacobian_rows: np.ndarray | None
    input_names: Sequence[str] | None
    output_names: Sequence[str] | None

    def under(self, prior: Prior | None, input_mesh: Mesh | None = None, output_mesh: Mesh | None = None) -> Samples:
        """The runs as samples of `prior`, or of a fitted one."""
        return Samples(prior=prior, input_mesh=input_mesh, output_mesh=output_mesh, **vars(self))


def read_runs(
    file: PathLike,
    inputs: Selectors | None = None,
    outputs: Selectors | None = None,
    gradients: Selectors | Mapping[str, Selectors] | None = None,
    prior: Prior | None = None,
    *,
    gradient_rows: str | None = None,
    input_mesh: Mesh | None = None,
    output_mesh: Mesh | None = None,
    **text_options: Any,
) -> Samples:
    """Read stored runs from delimited text, .npz, HDF5, .mat, a .npy table, or a folder of .npy files.

    Args:
        file: The file, or the folder.
        inputs: In a table, column names, patterns such as "x*", indices, or ranges such as "0:3". Among
            arrays, their names. By default, the prior's names, or the array "x".
        outputs: The same. By default, the array "y".
        gradients: In a table, a mapping from each output to its columns, or a template such as
            "d{output}_d{input}". Among arrays, the name of the (n, m, d) one, by default "jacobians" or "J".
        prior: The distribution of the inputs. By default, a Gaussian is fitted.
        gradient_rows: The array of the rows, from 0, that a shorter array of Jacobians is for.
        input_mesh: Where the input lies, if it is a field.
        output_mesh: Where the output lies.
        **text_options: `encoding`, `decimal` and `header`, where a text file leaves them ambiguous.
    """
    names = None if prior is None else prior.names
    runs = load_runs(file, inputs, outputs, gradients, gradient_rows, names, **text_options)
    return runs.under(prior, input_mesh, output_mesh)


def load_runs(
    file: PathLike,
    inputs: Selectors | None,
    outputs: Selectors | None,
    gradients: Any,
    gradient_rows: str | None,
    names: Sequence[str] | None,
    **text_options: Any,
) -> Runs:
    """As `read_runs`, with the inputs in the order of the prior's `names`."""
    path = Path(file)
    if path.is_dir():
        return _from_arrays(_folder_of_arrays(path), inputs, outputs, gradients, names, gradient_rows)
    if is_array_file(path) and path.suffix.lower() != ".npy":
        with open_arrays(path) as arrays:
            return _from_arrays(arrays, inputs, outputs, gradients, names, gradient_rows)
    inputs = names if inputs is None else inputs
    if inputs is None or outputs is None:
        raise ValueError(f"Say which columns of {path} are the inputs and which the outputs.")
    return _from_table(path, listed(inputs), listed(outputs), gradients, names, TextOptions(**text_options))


def _folder_of_arrays(path: Path) -> ArrayFile:
    variables = {}
    for entry in sorted(path.glob("*.npy")):
        with open_arrays(entry) as arrays:
            variables[entry.stem] = arrays.get("x")
    return ArrayFile(path, variables)


def _from_arrays(
    arrays: ArrayFile,
    inputs: Selectors | None,
    outputs: Selectors | None,
    gradients: Any,
    wanted: Sequence[str] | None,
    rows: str | None,
) -> Runs:
    def joined(selectors: Selectors) -> tuple[np.ndarray, list[str] | None]:
        known = list(arrays.variables)
        names = [
            name
            for one in map(str, listed(selectors))
            for name in (
                [known[i] for i in Columns(known, len(known), str(arrays.path)).select([one])]
                if is_pattern(one)
                else [one]
            )
        ]
        # MATLAB has no vectors, and saves one as a single row.
        parts = [part.T if part.shape[:-1] == (1,) else part for part in (arrays.get(name).read() for name in names)]
        if len({len(part) for part in parts}) > 1:
            raise ValueError(f"The arrays {names} in {arrays.path} differ in their numbers of rows.")
        columns = parts[0] if len(parts) == 1 else np.hstack([part.reshape(len(part), -1) for part in parts])
        return columns, names if 1 < len(names) == columns[0].size else None

    if gradients is not None and not isinstance(gradients, str):
        raise ValueError(f"For {arrays.path}, gradients must be the name of one (n, m, d) array.")
    (x, input_names), (y, output_names) = joined(inputs or "x"), joined(outputs or "y")
    jacobians = arrays.get(gradients) if gradients else arrays.find("jacobians", "J")
    dense = None if jacobians is None else jacobians.read()
    if input_names and wanted:
        order, input_names = _in_order_of(wanted, input_names), None
        x, dense = (x[:, order], dense[..., order] if dense is not None and dense.shape[-1] == len(order) else dense)
    which = None if rows is None else arrays.get(rows).read().ravel()
    if which is not None and (which != which.round()).any():
        raise ValueError(f"{rows!r} in {arrays.path} must hold whole numbers.")
    indices = None if which is None else which.astype(np.int64)
    return Runs(x, y, dense, indices, input_names, output_names)


def _from_table(
    path: Path,
    inputs: list[Selector],
    outputs: list[Selector],
    gradients: Any,
    wanted: Sequence[str] | None,
    options: TextOptions,
) -> Runs:
    if is_array_file(path):
        with open_arrays(path) as arrays:
            whole = arrays.get("x").read()
        if whole.ndim != 2:
            raise ValueError(f"{path} must be a table with a row a run, but has shape {whole.shape}.")
        columns, table = Columns(None, whole.shape[1], str(path)), None
    else:
        require_file(path, LARGEST_TEXT)
        table = TextTable(path, inputs + outputs, options)
        columns = table.columns
    x, y = columns.select(inputs), columns.select(outputs)
    slopes = np.array(gradient_columns(columns, gradients, x, y), dtype=int).reshape(-1, len(x))
    if wanted and columns.names:
        order = _in_order_of(wanted, [columns.names[index] for index in x])
        x, slopes = [x[place] for place in order], slopes[:, order]
    chosen = x + y + slopes.ravel().tolist()
    if (repeated := Counter(chosen).most_common(1)[0])[1] > 1:
        raise ValueError(f"Column {columns.label(repeated[0])} of {path} is chosen twice. Narrow the patterns.")
    values = whole[:, chosen] if table is None else _read_whole(table, chosen, slopes.ravel().tolist())
    inputs_read, outputs_read, dense = np.split(values, [len(x), len(x) + len(y)], 1)
    return Runs(
        inputs_read,
        outputs_read,
        dense.reshape(len(values), len(y), len(x)) if slopes.size else None,
        None,
        None if wanted else _names(columns, x, inputs),
        _names(columns, y, outputs),
    )


def _read_whole(table: TextTable, chosen: list[int], optional: list[int]) -> np.ndarray:
    parts, entries = [], 0
    for part in table.chunks(chosen, optional):
        parts.append(part)
        if (entries := entries + part.size) > MOST_ENTRIES:
            raise ValueError(f"{table.path} holds over {MOST_ENTRIES:,} of the numbers chosen, which is the limit.")
    return np.concatenate(parts)


def _names(columns: Columns, chosen: list[int], selectors: list[Selector]) -> list[str] | None:
    """The names of the `chosen` columns, spelt as the user has them where they are given in full."""
    if columns.names is None or not all(columns.names[index] for index in chosen):
        return None
    found = [columns.names[index] for index in chosen]
    spelling = {key(selector): selector for selector in selectors if isinstance(selector, str)}
    return [spelling.get(key(name), name) for name in found] if len(set(map(key, found))) == len(found) else found


def _in_order_of(wanted: Sequence[str], found: Sequence[str]) -> list[int]:
    """Where each of the prior's names is among the inputs `found`."""
    if len(wanted) != len(found):
        raise ValueError(f"The prior names {len(wanted)} inputs, but {len(found)} columns are chosen as inputs.")
    columns = Columns(found, len(found), "The choice of inputs, which must match the prior's names,")
    return [columns.named(name) for name in wanted]
