"""Stored runs that come as named parts."""

import itertools
import math
import string
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._names import key, labels_of, places_of
from coupledrom._parts import Part, Parts, require_names
from coupledrom.meshes import Field
from coupledrom.models.packing import Packing
from coupledrom.priors import Choice, Prior

# A column of labels or of integers has at least this many runs for each of its levels, on average.
RUNS_A_LEVEL = 3
# Past this many levels, whole numbers are taken for reals.
MOST_LEVELS = 16


def parts_in(x: Any, names: Sequence[str] | None, meshes: Any) -> Parts | None:
    """Those of the inputs `x`, of which `names` may choose some. None if they are plain columns of numbers."""
    columns = _columns(x, names, "x")
    is_text = {name: _holds_text(one) for name, one in columns.items()}
    if not (
        any(is_text.values()) or any(map(_holds_arrays, columns.values())) or (columns and isinstance(meshes, Mapping))
    ):
        return None
    require_names(columns, "x")
    return Parts(tuple((_choice if is_text[name] else _numbers)(name, one) for name, one in columns.items()))


def packing_for(y: Any, names: Sequence[str] | None, has_parts: bool) -> Packing:
    """That of the outputs `y`. A dict is by part if it holds arrays, or if the runs have other parts."""
    is_dict = isinstance(y, Mapping)
    return Packing(names if is_dict else None, by_part=is_dict and (has_parts or any(map(_holds_arrays, y.values()))))


def flat_outputs(y: Any, packing: Packing) -> Tensor:
    """The outputs `y` as flat rows. Fields are held on nodes like those of the run with the most points."""
    columns = (
        {name: one.to_numpy() if hasattr(one, "iloc") else one for name, one in y.items()}
        if isinstance(y, Mapping)
        else None
    )
    runs = list(columns.values() if columns else [y])
    n = Counter(len(one) if hasattr(one, "__len__") else 0 for one in runs).most_common(1)[0][0]
    fields = [one for one in runs if isinstance(one, Sequence) and len(one) == n and isinstance(one[0], Field)]
    if fields and all(len(one) == n for one in runs):
        fullest = max(range(n), key=lambda row: len(fields[0][row].points) * (not fields[0][row].has_failed))
        packing.run({name: one[fullest] for name, one in columns.items()} if columns else y[fullest])
    rows = packing.batch(columns or y, n)
    packing.own = dict(packing.own)
    return rows


def flat_jacobians(jacobians: Any, parts: Parts) -> Any:
    """Those by the real inputs, which may come by part, as those by all the flat inputs."""
    return None if jacobians is None else parts.slopes(jacobians, "jacobians")


def at_one_level(x: Tensor, prior: Prior, rows: Tensor, jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """The `rows` that have the commonest discrete inputs, and their `jacobians`. No gradient links two levels."""
    if not (len(rows) and prior.discrete.any()):
        return rows, jacobians
    _, levels, counts = x[rows][:, prior.discrete].unique(dim=0, return_inverse=True, return_counts=True)
    return rows[(levels == counts.argmax()).cpu()], jacobians[levels == counts.argmax()]


def _columns(table: Any, names: Sequence[str] | None, what: str) -> dict[str, Any]:
    if (labels := labels_of(table)) is None or (hasattr(table, "iloc") and table.ndim == 1):
        return {}
    names = [names] if isinstance(names, str) else labels if names is None else list(names)
    entries = [one for _, one in table.items()] if hasattr(table, "items") else [table[name] for name in labels]
    return {name: entries[place] for name, place in zip(names, places_of(names, labels, what), strict=True)}


def _first(column: Any) -> Any:
    is_one = isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", None) == 0
    return None if is_one else next(iter(column), None)


def _holds_arrays(column: Any) -> bool:
    return isinstance(first := _first(column), Field) or np.ndim(first) > 0


def _holds_text(column: Any) -> bool:
    if str(getattr(column, "dtype", "")) == "category":
        return True
    is_numeric = isinstance(column, Tensor) or getattr(getattr(column, "dtype", None), "kind", "O") in "biuf"
    return not is_numeric and _first(column) is not None and any(isinstance(one, str) for one in column)


def _choice(name: str, column: Any) -> Part:
    texts = [one.strip() if isinstance(one, str) else one for one in np.asarray(column, dtype=object).tolist()]
    if blank := [row for row, one in enumerate(texts) if str(one) in ("", "nan", "None", "<NA>")]:
        raise ValueError(f"The input {name!r} has no label in row {blank[0]}. Give every run one.")
    labels = sorted({key(str(one)): one for one in reversed(texts)}.values(), key=str)
    if not 2 <= len(labels) <= len(texts) / RUNS_A_LEVEL:
        raise ValueError(
            f"The input {name!r} is text with {len(labels)} different values in {len(texts)} runs, such as "
            f"{labels[-1]!r}. Mend it if it should be numbers, leave it out, or give a Joint prior with its Choice."
        )
    runs = Counter(key(str(one)) for one in texts)
    for lone, other in itertools.product([one for one in runs if runs[one] == 1], runs):
        if lone != other and lone.strip(string.punctuation) == other:
            raise ValueError(
                f"The input {name!r} is {lone!r} in one run, and {other!r} in {runs[other]}. If they are the same, "
                "mend that run. If not, give a Joint prior with its Choice."
            )
    return Part(name, (), Choice(labels).labels)


def _numbers(name: str, column: Any) -> Part:
    shape = tuple(np.shape(_first(column)))
    if shape or math.prod(np.shape(column)) < 2:
        return Part(name, shape)
    values = np.asarray(column.cpu() if isinstance(column, Tensor) else column)
    is_integer = values.dtype.kind in "biu" and 2 <= len(np.unique(values)) <= min(
        MOST_LEVELS, len(values) / RUNS_A_LEVEL
    )
    return Part(name, is_integer=is_integer)
