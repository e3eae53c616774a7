"""Turning what users pass into checked float64 tensors, counts and indices."""

import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import numpy as np
import psutil
import torch
from torch import Tensor

from coupledrom._names import by_name, labels_of, named_indices, unlabelled


class SupportsArray(Protocol):
    """Anything that NumPy can read, such as a DataFrame or a Series."""

    def __array__(self) -> np.ndarray: ...


ArrayLike: TypeAlias = Tensor | SupportsArray | Sequence[Any] | Mapping[str, Any] | float
# An index or a name, several of them, or a Boolean mask.
IndicesLike: TypeAlias = int | str | Sequence[int | str] | Set[int] | Set[str] | Tensor | SupportsArray
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def as_tensor(value: Any, name: str, *, finite: bool = True) -> Tensor:
    """`value` as a detached float64 tensor, which may share its memory."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(unlabelled(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, but holds {array.dtype}.")
        if np.ma.is_masked(value):
            array = np.ma.filled(value.astype(np.float64), np.nan)
        value = torch.from_numpy(np.require(array, np.float64, ["C", "W"]))
    if value.is_complex():
        raise ValueError(f"{name} is complex. Pass its real and imaginary parts as separate entries.")
    with torch.inference_mode(False):
        tensor = value.detach().to(torch.float64, copy=value.is_inference())
    # The sum is finite for nearly all good input, and needs no temporary as large as the array.
    if finite and not tensor.sum().isfinite() and not tensor.isfinite().all():
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise ValueError(f"{name} holds {float(tensor[where])} at index {where}. Remove or replace it.")
    return tensor


def as_rows(
    value: Any, shape: tuple[int, ...], name: str, names: Sequence[str] | None = None, *, finite: bool = True
) -> Tensor:
    """A batch of fields, given as (n, *shape) or (n, size), as a float64 (n, size) tensor. Columns go by `names`."""
    tensor, size = as_tensor(by_name(value, names, name), name, finite=finite), math.prod(shape)
    tensor = tensor[None] if tensor.shape == (size,) and labels_of(value) else tensor
    if tensor.ndim == 0 or tensor.shape[1:] not in (shape, (size,)):
        wanted = ", ".join(["n", *map(str, shape)])
        raise ValueError(f"{name} must have shape ({wanted}), a row a sample, not {tuple(tensor.shape)}.")
    return tensor.reshape(len(tensor), size)


def as_count(value: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """`value` as a whole number within its limits."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    count = int(value)
    if count < least or (most is not None and count > most):
        limits = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, not {count}.")
    return count


def as_indices(value: Any, size: int, name: str, names: Sequence[str] | None = None) -> Tensor:
    """Distinct indices into `size` entries, from an index or one of their `names`, several, or a Boolean mask."""
    value = value.detach().cpu() if isinstance(value, Tensor) else named_indices(value, names, name)
    array = np.atleast_1d(np.asarray(sorted(value) if isinstance(value, set | frozenset) else value))
    if array.dtype.kind == "b" and array.size == size:
        array = np.flatnonzero(array)
    if array.size == 0:
        raise ValueError(f"{name} is empty. Give at least one index.")
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a list of whole numbers or names, or a Boolean mask of {size} entries.")
    if array.min() < 0 or array.max() >= size:
        outside = array[(array < 0) | (array >= size)][0]
        raise ValueError(f"{name} holds the index {outside}, but indices run from 0 to {size - 1}.")
    distinct, counts = np.unique(array, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} holds the index {distinct[counts.argmax()]} more than once.")
    return torch.from_numpy(array.astype(np.int64))


def as_names(names: Any, size: int, name: str) -> tuple[str, ...] | None:
    """One distinct name for each of `size` entries, or None."""
    if names is None:
        return None
    entries = [names] if isinstance(names, str) else names.ravel() if isinstance(names, np.ndarray) else names
    checked = tuple(entry.decode() if isinstance(entry, bytes) else str(entry) for entry in entries)
    if len(checked) != size:
        raise ValueError(f"{name} has {len(checked)} names for {size} entries.")
    if len(set(checked)) != size:
        repeated = next(entry for entry in checked if checked.count(entry) > 1)
        raise ValueError(f"{name} holds {repeated!r} more than once. Names must be distinct.")
    return checked


def as_choice(value: str, choices: Sequence[str], name: str) -> str:
    """`value`, once it is known to be one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_positive(value: Any, name: str) -> float:
    """`value` as one finite number above zero."""
    number = as_tensor(value, name)
    if number.numel() != 1 or float(number) <= 0:
        raise ValueError(f"{name} must be one number above zero, not {value!r}.")
    return float(number)


@contextmanager
def ordinary_mode() -> Iterator[None]:
    """Leave inference mode and autocast, whose tensors autograd cannot use later. Also a decorator."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def require_memory(entries: float, what: str) -> None:
    """Refuse at once what would take more float64 `entries` than this machine has memory for."""
    if 8 * entries > (total := psutil.virtual_memory().total):
        raise ValueError(f"{what} would take {8e-9 * entries:,.0f} GB, and this machine has {1e-9 * total:,.0f} GB.")


def as_bytes(size: float | str) -> int:
    """A number of bytes, or a text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if match is None or float(match[1]) <= 0:
        raise ValueError(f"max_memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


def loses_spread(centres: Tensor, widths: Tensor, dtype: torch.dtype) -> bool:
    """Whether `dtype` has under a thousand steps across the range of some entry, because of its offset."""
    is_offset = (widths > 0) & (centres.abs() > widths)
    return bool((is_offset & (torch.finfo(dtype).eps * centres.abs() > 1e-3 * widths)).any())


def narrow_dtype(value: Any) -> torch.dtype | None:
    """That of an array or a DataFrame, if it is a float with fewer digits than float64."""
    if isinstance(value, Tensor):
        return value.dtype if value.is_floating_point() and value.dtype != torch.float64 else None
    kinds: Any = getattr(value, "dtypes", None)
    kinds = list(kinds) if hasattr(kinds, "iloc") else [getattr(value, "dtype", None)]
    names = (str(kind).removeprefix("torch.") for kind in kinds)
    return next((getattr(torch, name) for name in names if name in ("float32", "float16", "bfloat16")), None)
