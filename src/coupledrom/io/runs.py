"""Stored runs of a simulator, from a table or from arrays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from coupledrom._arrays import ArrayLike
from coupledrom._files import PathLike
from coupledrom._names import key
from coupledrom._parts import Parts
from coupledrom.io import matlab, separate
from coupledrom.io.arrays import ArrayFile, is_array_file, open_arrays
from coupledrom.io.columns import Columns, Selector, Selectors, is_pattern, listed
from coupledrom.io.gradients import gradient_columns
from coupledrom.io.opening import open_table
from coupledrom.io.parts import column_names, discrete_columns, grouped, levels_in
from coupledrom.io.separate import GradientFiles
from coupledrom.io.table import Table, TextOptions
from coupledrom.meshes.mesh import Meshes
from coupledrom.priors import Prior
from coupledrom.sampling import Samples


@dataclass(frozen=True)
class Runs:
    """What a file holds, before it meets a prior. `matlab_file` is its path, if it is one of those."""

    x: Any
    y: Any
    jacobians: np.ndarray | None
    jacobian_rows: np.ndarray | None
    input_names: Sequence[str] | None
    output_names: Sequence[str] | None
    skip_failed: bool = False
    matlab_file: Path | None = None
    groups: Any = None
    failure_marker: ArrayLike | None = None

    def under(
        self, prior: Prior | None, input_mesh: Meshes | None = None, output_mesh: Meshes | None = None
    ) -> Samples:
        """The runs as samples of `prior`, or of a fitted one."""
        parts = {name: value for name, value in vars(self).items() if name != "matlab_file"}
        if (
            self.matlab_file
            and prior
            and not prior.parts
            and matlab.is_field(prior.shape)
            and self.x.shape[1:] == (prior.dim,)
        ):
            matlab.warn_of_flat_field(str(self.matlab_file), prior.shape)
            order = matlab.column_order([prior.shape])
            flat = self.jacobians is not None and self.jacobians.shape[-1] == prior.dim
            parts |= {name: parts[name][..., order] for name in ("x", *["jacobians"] * flat)}
        return Samples(prior=prior, input_mesh=input_mesh, output_mesh=output_mesh, **parts)


def read_runs(
    file: PathLike,
    inputs: Selectors | None = None,
    outputs: Selectors | None = None,
    gradients: Selectors | Mapping[str, Selectors] | None = None,
    prior: Prior | None = None,
    *,
    gradient_rows: str | None = None,
    output_file: PathLike | None = None,
    gradient_file: GradientFiles | None = None,
    skip_failed: bool = False,
    input_mesh: Meshes | None = None,
    output_mesh: Meshes | None = None,
    groups: Selectors | None = None,
    failure_marker: ArrayLike | None = None,
    **text_options: Any,
) -> Samples:
    """Read stored runs from a table (text, gzipped text, .xlsx, Parquet, .npy), or from .npz, HDF5, .mat or .npy files.

    Args:
        file: The file, or a folder of .npy files.
        inputs: In a table, column names, patterns such as "x*", indices, or ranges such as "0:3". Among
            arrays, their names. By default, the prior's names, or the array "x".
        outputs: The same. By default, the array "y".
        gradients: In a table, a mapping from each output to its columns, or a template such as
            "d{output}_d{input}". Among arrays, the name of the (n, m, d) one, by default "jacobians" or "J".
        prior: The distribution of the inputs. By default, a Gaussian is fitted. Under a `Joint`, with meshes by name,
            or with a column of text, the runs have named parts: arrays, or columns such as "load[0]".
        gradient_rows: The array of the rows that a shorter array of Jacobians is for: from 0, or in .mat from 1.
        output_file: A table of the outputs, if `file` has only the inputs. By default all the columns of both are
            then taken, but for those that label the runs, which must agree.
        gradient_file: A table of the gradients, one output's after another, or a list or mapping of one for each.
        skip_failed: Leave out the runs that have no number for an output, and list them in `failed`.
        input_mesh: Where the input lies, if it is a field.
        output_mesh: Where the output lies.
        groups: The columns of `file`, or the array, that label each run's group, as for `Samples`.
        failure_marker: As for `Samples`.
        **text_options: `encoding`, `decimal`, `header` and a workbook's `sheet`, where the file leaves them ambiguous.
    """
    more = output_file, gradient_file, skip_failed, groups, failure_marker
    by_part = isinstance(input_mesh, Mapping) or isinstance(output_mesh, Mapping)
    runs = load_runs(file, inputs, outputs, gradients, gradient_rows, prior, *more, by_part=by_part, **text_options)
    return runs.under(prior, input_mesh, output_mesh)


def load_runs(
    file: PathLike,
    inputs: Selectors | None,
    outputs: Selectors | None,
    gradients: Any,
    gradient_rows: str | None,
    prior: Prior | None,
    output_file: PathLike | None = None,
    gradient_file: GradientFiles | None = None,
    skip_failed: bool = False,
    groups: Selectors | None = None,
    failure_marker: ArrayLike | None = None,
    *,
    by_part: bool = False,
    **text_options: Any,
) -> Runs:
    """As `read_runs`, with the inputs in the order of the names of `prior`, or `by_part`."""
    path, options, parts = Path(file), TextOptions(**text_options), prior.parts if prior else None
    names = column_names(parts, discrete=False) if parts else prior.names if prior else None
    is_arrays = path.is_dir() or (is_array_file(path) and path.suffix.lower() != ".npy")
    if output_file is None and gradient_file is None and is_arrays:
        with nullcontext(_folder_of_arrays(path)) if path.is_dir() else open_arrays(path) as arrays:
            if parts or by_part:
                given = inputs or (list(parts.slices) if parts else "x"), outputs or "y", groups
                runs = _from_named_arrays(arrays, *given, gradients)
            else:
                runs = _from_arrays(arrays, inputs, outputs, gradients, names, gradient_rows, groups)
    else:
        if output_file is None and (outputs is None or (inputs is None and names is None)):
            raise ValueError(f"Say which columns of {path} are the inputs and which the outputs.")
        chosen = [None if one is None else listed(one) for one in (inputs, outputs)]
        labels = [] if groups is None else listed(groups)
        table = open_table(path, [*(chosen[0] or names or ()), *(chosen[1] or ()), *labels], options)
        other = table if output_file is None else open_table(Path(output_file), chosen[1] or (), options)
        if inputs is None and names is not None and (table.columns.names or output_file is None):
            chosen[0] = list(names)
        grouping = table.columns.select(labels) if labels else []
        if chosen[0] is None and grouping:
            chosen[0] = [index for index in separate.columns_of(table, None, other, False) if index not in grouping]
        among = table.columns.select(chosen[0] or ())
        if levels := discrete_columns(table, among if prior is None else (), parts):
            chosen[0] = [index for index in among if index not in levels.values()]
        runs = _from_tables((table, other), chosen, gradients, gradient_file, names, options, skip_failed)
        if parts or by_part or levels:
            runs = _with_parts(runs, names, table, levels, parts)
        if grouping:
            runs = replace(runs, groups=list(zip(*(separate.labels_in(table, one) for one in grouping), strict=True)))
    return replace(runs, skip_failed=skip_failed, failure_marker=failure_marker)


def _with_parts(
    runs: Runs, names: Sequence[str] | None, table: Table, levels: dict[str, int], parts: Parts | None
) -> Runs:
    """`runs` by part, with the columns of the `levels` beside the real inputs."""
    if (names := names or runs.input_names) is None:
        raise ValueError(f"{table.path} needs a header, for its columns to be named parts.")
    integers = {part.name for part in parts or () if part.is_integer}
    x = grouped(runs.x, names) | {name: levels_in(table, one, name in integers) for name, one in levels.items()}
    y = grouped(runs.y, runs.output_names) if runs.output_names else runs.y
    if runs.jacobians is not None:
        # Joining the columns of a part may have put them in another order.
        orders = (grouped(np.arange(len(one))[None], one).values() for one in (runs.output_names or ["y[0]"], names))
        rows, columns = (np.concatenate([one.ravel() for one in order]) for order in orders)
        runs = replace(runs, jacobians=runs.jacobians[:, rows if runs.output_names else slice(None)][..., columns])
    return replace(runs, x=x, y=y, input_names=None, output_names=None)


def _from_named_arrays(
    arrays: ArrayFile, inputs: Selectors, outputs: Selectors, groups: Selectors | None, gradients: Any
) -> Runs:
    """Each array is a part, but for a lone "x" or "y"."""

    def read(selectors: Selectors, plain: str = "") -> Any:
        values = {name: arrays.get(name).read() for name in _array_names(arrays, selectors)}
        values = {name: one.T if one.shape[:-1] == (1,) else one for name, one in values.items()}
        values = {name: one[:, 0] if one.shape[1:] == (1,) else one for name, one in values.items()}
        return values[plain] if list(values) == [plain] else values

    if gradients is not None and (arrays.is_matlab or not isinstance(gradients, str)):
        raise ValueError("With named parts, gradients must name one (n, m, real inputs) array, outside a MATLAB file.")
    runs = Runs(
        read(inputs, "x"), read(outputs, "y"), arrays.get(gradients).read() if gradients else None, None, None, None
    )
    return runs if groups is None else replace(runs, groups=np.column_stack(list(read(groups).values())))


def _array_names(arrays: ArrayFile, selectors: Selectors) -> list[str]:
    known = list(arrays.variables)
    columns = Columns(known, len(known), str(arrays.path))
    found = (
        [known[i] for i in columns.select([one])] if is_pattern(one) else [one] for one in map(str, listed(selectors))
    )
    return [name for names in found for name in names]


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
    groups: Selectors | None,
) -> Runs:
    def joined(selectors: Selectors) -> tuple[np.ndarray, list[str] | None, list[tuple[int, ...]]]:
        names = _array_names(arrays, selectors)
        # MATLAB has no vectors, and saves one as a single row.
        parts = [part.T if part.shape[:-1] == (1,) else part for part in (arrays.get(name).read() for name in names)]
        if len({len(part) for part in parts}) > 1:
            raise ValueError(f"The arrays {names} in {arrays.path} differ in their numbers of rows.")
        columns = parts[0] if len(parts) == 1 else np.hstack([part.reshape(len(part), -1) for part in parts])
        return columns, names if 1 < len(names) == columns[0].size else None, [part.shape[1:] for part in parts]

    if gradients is not None and not isinstance(gradients, str):
        raise ValueError(f"For {arrays.path}, gradients must be the name of one (n, m, d) array.")
    x, input_names, input_shapes = joined("x" if inputs is None else inputs)
    y, output_names, output_shapes = joined("y" if outputs is None else outputs)
    jacobians = arrays.get(gradients) if gradients else arrays.find("jacobians", "J")
    dense = None if jacobians is None else jacobians.read()
    if input_names and wanted:
        order, input_names = _in_order_of(wanted, input_names), None
        x, dense = (x[:, order], dense[..., order] if dense is not None and dense.shape[-1] == len(order) else dense)
    which = None if rows is None else arrays.get(rows).read().ravel()
    if which is not None and (which != which.round()).any():
        raise ValueError(f"{rows!r} in {arrays.path} must hold whole numbers.")
    indices = None if which is None else which.astype(np.int64)
    is_mask = indices is not None and len(indices) == len(x) > 2 and set(indices.tolist()) <= {0, 1}
    if indices is not None and is_mask:
        indices = np.flatnonzero(indices) + arrays.is_matlab
    if arrays.is_matlab and dense is not None:
        dense, indices = matlab.as_meant(x, y, dense, indices, (input_shapes, output_shapes), str(arrays.path), is_mask)
    runs = Runs(x, y, dense, indices, input_names, output_names, matlab_file=arrays.path if arrays.is_matlab else None)
    return runs if groups is None else replace(runs, groups=joined(groups)[0])


def _from_tables(
    tables: tuple[Table, Table],
    selectors: list[list[Selector] | None],
    gradients: Any,
    gradient_file: GradientFiles | None,
    wanted: Sequence[str] | None,
    options: TextOptions,
    skip_failed: bool,
) -> Runs:
    """From the table of the inputs and that of the outputs, which may be one."""
    first, second = tables
    x, y = (
        separate.columns_of(first, selectors[0], second, False),
        separate.columns_of(second, selectors[1], first, True),
    )
    if not x or not y:
        raise ValueError(f"{first.path} and {second.path} share their columns. Say which are inputs and which outputs.")
    labels = [
        [table.columns.names[i] if table.columns.names else str(i) for i in chosen]
        for table, chosen in ((first, x), (second, y))
    ]
    order = _in_order_of(wanted, labels[0]) if wanted and first.columns.names else list(range(len(x)))
    slopes = (
        np.ravel(gradient_columns(second.columns, None if gradient_file else gradients, *labels)).astype(int).tolist()
    )
    together = (x if first is second else []) + y + slopes
    for table, chosen in ((second, together), (first, x)):
        if (repeated := Counter(chosen).most_common(1)[0])[1] > 1:
            raise ValueError(
                f"Column {table.columns.label(repeated[0])} of {table.path} is chosen twice. Narrow the patterns."
            )
    if first is not second:
        separate.require_same_runs(first, [], second)
    try:
        values = second.read(together, slopes, failing=y if skip_failed else ())
    except ValueError as error:
        about_output = any(f"column {second.columns.label(index)}" in str(error) for index in y)
        remedy = " If that run failed, skip_failed leaves such runs out." * (about_output and not skip_failed)
        raise ValueError(f"{error}{remedy}") from None
    inputs, outputs, dense = np.split(values, [len(x) * (first is second), len(together) - len(slopes)], 1)
    inputs = inputs if first is second else first.read(x)
    names = _names(first.columns, x, selectors[0] or []), _names(second.columns, y, selectors[1] or [])
    jacobians = dense.reshape(len(values), len(y), len(x)) if slopes else None
    if gradient_file is not None:
        known = names[0] or wanted, names[1]
        jacobians = separate.read_gradients(gradient_file, gradients, first, x, known, len(y), options)
    return Runs(
        inputs[:, order],
        outputs,
        None if jacobians is None else jacobians[..., order],
        None,
        None if wanted else names[0],
        names[1],
    )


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
