"""Checking and arranging the arrays of stored runs, before they become `Samples`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_indices, as_names, as_tensor
from coupledrom._names import by_name, labels_of, places_of
from coupledrom.models.failures import OWN_NODES
from coupledrom.sampling.faults import never_finite, succeeded

Names = Sequence[str] | None


def as_batch(value: Any, name: str, given: Any, known: Names) -> tuple[Tensor, Names, list[int] | None]:
    """`value` with a row a run, the names of its entries, and which of its own columns those are, if it names them.

    The names that are `given` choose the columns, unless the prior has its own, the `known` ones.
    """
    is_column = hasattr(value, "iloc") and value.ndim == 1
    labels = None if is_column else labels_of(value)
    names = (
        None if given is None else as_names(given, 1 if isinstance(given, str) else len(given), f"The names of {name}")
    )
    wanted = labels and (known or names)
    if (
        isinstance(value, list | tuple)
        and name == "y"
        and len({getattr(one, "shape", None) or np.shape(one) for one in value}) > 1
    ):
        raise ValueError(f"The runs in y differ in shape. {OWN_NODES}")
    batch = as_tensor(by_name(value, wanted, name) if wanted else value, name, finite=False)
    if batch.ndim == 0 or batch.numel() == 0:
        raise ValueError(f"{name} must hold a row for each run, but has shape {tuple(batch.shape)}.")
    if names is None and known is None:
        names = (value.name,) if is_column and isinstance(value.name, str) else labels
    columns = places_of(wanted, labels, name) if wanted else None
    return (batch[:, None] if batch.ndim == 1 else batch).contiguous(), wanted or names, columns


def require_same_index(x: Any, y: Any) -> None:
    """Refuse two pandas objects that label the same runs, but in another order."""
    if hasattr(x, "iloc") and hasattr(y, "iloc") and not x.index.equals(y.index) and set(x.index) == set(y.index):
        raise ValueError("x and y label the same runs in another order. Pass y.loc[x.index], or reset both indices.")


def finished(x: Tensor, y: Tensor, names: Names, skip_failed: bool) -> Tensor:
    """A mask of the runs to keep."""
    ran = succeeded(y)
    if finding := not ran.any() and never_finite(y, names):
        raise ValueError(f"{finding} Leave it out of the outputs.")
    if not ran.any():
        raise ValueError(f"All {len(y)} runs lack a finite output.")
    if not skip_failed and not ran.all():
        where = tuple((~y.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"y holds {float(y[where])} at index {where}. If that run failed, skip_failed leaves such runs out."
        )
    as_tensor(x if ran.all() else x.where(ran.to(x.device).view(-1, *[1] * (x.ndim - 1)), 0.0), "x")
    return ran


def in_order(jacobians: Any, *sides: tuple[list[int] | None, Names]) -> Any:
    """`jacobians` after the choice of columns that was made among the labels of the outputs, and of the inputs."""
    if jacobians is None or all(columns is None for columns, _ in sides):
        return jacobians
    dense = as_tensor(jacobians, "jacobians", finite=False)
    for axis, (columns, labels) in zip((1, -1), sides, strict=True):
        if columns is None or dense.ndim < 2 or (axis == 1 and dense.ndim == 2 and len(columns) == 1):
            continue
        # Where other columns, such as labels, were left out, the Jacobians are for the rest, in the table's order.
        ranks = (
            columns if dense.shape[axis] == len(labels or ()) else torch.tensor(columns).argsort().argsort().tolist()
        )
        if dense.shape[axis] in (len(columns), len(labels or ())):
            dense = dense.index_select(axis, torch.tensor(ranks, device=dense.device))
    return dense


def as_jacobians(jacobians: ArrayLike | None, rows: Any, x: Tensor, y: Tensor, ran: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that have one, numbered among those that `ran`, and their Jacobians, (rows, m, d)."""
    m, d = y[0].numel(), x[0].numel()
    if jacobians is None:
        if rows is not None:
            raise ValueError("jacobian_rows is given without jacobians.")
        return torch.arange(0), x.new_empty(0, m, d)
    chosen = torch.arange(len(x)) if rows is None else as_indices(rows, len(x), "jacobian_rows")
    dense = as_tensor(jacobians, "jacobians", finite=False).to(x.device)
    shapes = [(m, d), (*y.shape[1:], *x.shape[1:]), *[(m * d,)] * (min(m, d) == 1)]
    if dense.ndim == 0 or len(dense) != len(chosen) or dense.shape[1:] not in shapes:
        raise ValueError(
            f"jacobians must have shape (n, m, d) = ({len(chosen)}, {m}, {d}), not {tuple(dense.shape)}. "
            "If only some runs have one, name them in jacobian_rows."
        )
    dense = dense.reshape(-1, m, d)
    present = ~dense.isnan().flatten(1).all(1) & ran[chosen].to(x.device)
    broken = present & ~dense.isfinite().flatten(1).all(1)
    if broken.any():
        row = int(chosen[broken.cpu()][0])
        raise ValueError(f"The Jacobian of row {row} is partly NaN or infinite. Mend it, or make it all NaN.")
    chosen = (ran.cumsum(0) - 1)[chosen]
    return (chosen, dense) if present.all() else (chosen[present.cpu()], dense[present])
