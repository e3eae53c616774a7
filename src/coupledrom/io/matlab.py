"""What MATLAB means otherwise than NumPy: it flattens a field column by column, and counts from 1.

SciPy writes the same files in NumPy's sense, and nothing in them says which it is. So where the runs can tell, they do.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from coupledrom._warnings import warn
from coupledrom.sampling.consistency import agreement

Shape = tuple[int, ...]
# One reading is clearly the right one if its misfit is below this share of any other's.
CLEAR = 0.6


def is_field(shape: Shape) -> bool:
    """Whether flattening `shape` depends on the order."""
    return sum(side > 1 for side in shape) > 1


def column_order(shapes: Sequence[Shape]) -> np.ndarray:
    """For each entry of fields that are joined in NumPy's order, its place when they are joined in MATLAB's."""
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    parts = (np.arange(math.prod(shape)).reshape(shape, order="F").ravel() for shape in shapes)
    return np.concatenate([start + part for start, part in zip(starts, parts, strict=False)])


def warn_of_flat_field(what: str, shape: Shape) -> None:
    """Say how flat rows were taken."""
    warn(
        f"{what} has flat rows for a field of shape {shape}. They are read column by column, as MATLAB's x(:) orders "
        "them. Save the field in its own shape to leave no doubt."
    )


def as_meant(
    x: np.ndarray,
    y: np.ndarray,
    jacobians: np.ndarray,
    rows: np.ndarray | None,
    shapes: tuple[Sequence[Shape], Sequence[Shape]],
    source: str,
    from_one: bool,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The `jacobians` and their `rows` in NumPy's sense. `shapes` are those of the fields in x, and in y.

    `from_one` says that the rows are known to count from 1.
    """
    (n, d), m = x.reshape(len(x), -1).shape, y[0].size
    orders, firsts = [jacobians], [rows]
    if jacobians.shape[1:] in ((m, d), *[(m * d,)] * (min(m, d) == 1)) and any(map(is_field, (*shapes[0], *shapes[1]))):
        orders.insert(0, jacobians.reshape(-1, m, d)[:, column_order(shapes[1])][..., column_order(shapes[0])])
    if rows is not None and len(rows) and rows.min() > 0:
        firsts = [rows - 1, *[rows] * bool(rows.max() < n and not from_one)]
    readings = list(itertools.product(orders, firsts))
    count = n if rows is None else len(rows)
    if len(readings) == 1 or jacobians.size != count * m * d or len(y) != n or (rows is not None and rows.max() > n):
        return readings[0]

    def misfit(dense: np.ndarray, which: np.ndarray | None) -> float:
        which = np.arange(n) if which is None else which
        arrays = x.reshape(n, d)[which], y.reshape(n, m)[which], dense.reshape(-1, m, d)
        sound = np.logical_and.reduce([np.isfinite(one.reshape(count, -1)).all(1) for one in arrays])
        return 1 - agreement(*(torch.from_numpy(one[sound]) for one in arrays))

    misfits = np.array([misfit(*reading) for reading in readings])
    best, second = np.sort(misfits)[:2]
    if best < CLEAR * second:
        return readings[int(misfits.argmin())]
    doubts = ["its Jacobians flatten fields column by column"] * (len(orders) > 1) + ["its rows count from 1"] * (
        len(firsts) > 1
    )
    warn(
        f"{source} is read as MATLAB means it: {', and '.join(doubts)}. The values do not confirm that. If it comes "
        "from NumPy, save it as .npz."
    )
    return readings[0]
