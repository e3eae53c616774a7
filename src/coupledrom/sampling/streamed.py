"""Stored runs that are too large for memory.

A random share of them is held, and chooses the prior, the bases and the model, and validates it. The rest are read
block by block, in their own dtype, and serve training alone.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from coupledrom._arrays import as_tensor
from coupledrom._blocks import BLOCK, RESIDENT, block_size, evenly_spaced, gathered
from coupledrom._names import labels_of
from coupledrom._parts import Parts, packed
from coupledrom._random import random_stream
from coupledrom.priors import Prior
from coupledrom.sampling import by_part
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.markers import without_marker
from coupledrom.sampling.repeats import as_groups

# The entries of the inputs and the outputs that are held, and the fewest runs and groups.
HELD_ENTRIES, FEWEST_HELD, FEWEST_GROUPS = RESIDENT // 2, 64, 8


class Source:
    """The runs in the arrays `x` and `y`, or in dicts of them, or in a `Dataset` of pairs as `x`."""

    def __init__(self, x: Any, y: Any) -> None:
        self._sides = (x,) if y is None else (x, y)
        if y is None and not (isinstance(x, Dataset) and hasattr(x, "__len__")):
            raise ValueError("Give the outputs y, or as x a torch Dataset of pairs (input, output) that has a length.")
        if len(lengths := {len(one) for one in _arrays(self._sides)}) > 1 or 0 in lengths:
            raise ValueError(f"x and y must have a row for each run, but their lengths are {sorted(lengths)}.")
        (self.count,) = lengths
        self.entries = sum(math.prod(np.shape(one)) for one in _arrays(self.read(torch.arange(1))))

    @staticmethod
    def of(x: Any, y: Any) -> "Source | None":
        """None if all of `x` and `y` is in memory."""
        return Source(x, y) if y is None or any(map(_is_lazy, _arrays((x, y)))) else None

    def read(self, rows: Tensor) -> tuple[Any, Any]:
        """The inputs and the outputs of `rows`, as they are stored."""
        sides = [_take(side, rows.numpy()) for side in self._sides]
        if len(pair := sides if sides[1:] else sides[0]) != 2 or not isinstance(pair, list | tuple):
            raise ValueError("Each item of the Dataset must be a pair (input, output).")
        return pair[0], pair[1]


@dataclass(frozen=True, eq=False)
class Stream:
    """Some `rows` of `source`, whose inputs and outputs have these `parts`.

    Attributes:
        signature: As for `signature_of`, with a row for each.
        output_range: The least and the largest value of each output, (2, m).
    """

    source: Source
    rows: Tensor
    parts: tuple[Parts | None, Parts | None]
    signature: Tensor
    output_range: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Stream":
        return self

    @property
    def left_out(self) -> tuple[int, ...]:
        """The other rows of the source."""
        return tuple(np.setdiff1d(np.arange(self.source.count), self.rows).tolist())

    def at(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The flat float64 inputs and outputs at `places` among its rows."""
        x, y = self.source.read(self.rows[places])
        return _flat(x, self.parts[0], "x", len(places)), _flat(y, self.parts[1], "y", len(places))

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """All of them, in order."""
        return map(self.at, torch.arange(len(self)).split(block_size(self.source.entries, BLOCK // 2)))

    def only(self, mask: Tensor) -> "Stream":
        """Those of its rows that `mask` marks."""
        return replace(self, rows=self.rows[mask], signature=self.signature[mask])


class LazyRows:
    """The `x` or the `y` of streamed samples. Indexing reads those rows as a float64 tensor."""

    def __init__(self, read: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> None:
        self._read, self.shape = read, torch.Size(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Tensor:
        places = torch.arange(len(self))[rows]
        return self._read(places.flatten()).reshape(*places.shape, *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:].numpy(), dtype)


def lazy_sides(stream: Stream, shapes: tuple[torch.Size, torch.Size]) -> tuple[Any, Any]:
    """The x and the y of `stream`, for runs of these `shapes`."""
    x, y = (LazyRows(partial(_side, stream, side), (len(stream), *shapes[side])) for side in (0, 1))
    return x, y


def _scanned(
    source: Source, parts: tuple[Parts | None, Parts | None], skip_failed: bool, marker: Tensor | None
) -> tuple[Stream, Tensor]:
    """The runs that did not fail, from one pass over all, and the rows that hold the least and the largest output."""
    stream = Stream(source, torch.arange(source.count), parts, torch.empty(0), torch.empty(0))
    ends: Tensor | None = None

    def summaries() -> Iterator[tuple[Tensor, ...]]:
        nonlocal ends
        done = 0
        for x, y in stream.blocks():
            for name, values, allowed in (("x", x, False), ("y", y, skip_failed)):
                if not allowed and not (ran := succeeded(values)).all():
                    remedy = " If that run failed, skip_failed leaves such runs out." * (name == "y")
                    raise ValueError(f"{name} is not finite in row {done + int(ran.int().argmin())}.{remedy}")
            if (ran := succeeded(without_marker(y, marker))).any():
                ends = torch.stack(torch.cat([y[ran], y[:0] if ends is None else ends]).aminmax(dim=0))
            yield ran, signature(x, y), torch.stack([-y.amin(1), y.amax(1)], 1).where(ran[:, None], -math.inf)
            done += len(x)

    mask, signatures, extremes = gathered(summaries(), source.count)
    if ends is None:
        raise ValueError(f"All {source.count} runs lack a finite output.")
    return replace(stream, signature=signatures, output_range=ends).only(mask), extremes.argmax(0)


class Division(NamedTuple):
    """The runs that did not fail, masks of those `kept` in memory and of those `picked`, and their `groups`.

    The runs with the extreme outputs are picked, since they show any marker of failure. They serve training alone.
    """

    stream: Stream
    kept: Tensor
    picked: Tensor
    groups: Tensor | None

    @staticmethod
    def of(
        source: Source, options: dict[str, Any], skip_failed: bool, marker: Tensor | None, groups: Any
    ) -> "Division":
        """That of `source`. The other arguments are those of `Samples`."""
        stream, extremes = _scanned(source, _parts_of(source, **options), skip_failed, marker)
        ran = torch.zeros(source.count, dtype=torch.bool).index_fill_(0, stream.rows, True)
        groups = None if groups is None else as_groups(groups, ran)
        labels = torch.arange(len(stream)) if groups is None else groups
        order = torch.from_numpy(random_stream(0, "held runs").permutation(int(labels.max()) + 1))
        sizes, most = labels.bincount()[order], block_size(source.entries, HELD_ENTRIES, least=FEWEST_HELD)
        chosen = torch.isin(labels, order[: max(FEWEST_GROUPS, int((sizes.cumsum(0) <= most).sum()))])
        picked = torch.isin(stream.rows, extremes) & ~chosen
        return Division(stream, chosen | picked, picked, groups)

    @property
    def rest(self) -> Stream:
        """The runs that are not kept. A repeat of one that is could give a validation run away, and is left out."""
        return self.stream.only(~self.kept & ~shared_runs(self.stream.signature, self.stream.signature[self.kept]))


def _parts_of(
    source: Source, prior: Prior | None, input_names: Any, output_names: Any, input_mesh: Any, output_mesh: Any
) -> tuple[Parts | None, Parts | None]:
    x, y = source.read(
        evenly_spaced(torch.arange(source.count), block_size(source.entries, BLOCK // 2, least=FEWEST_HELD))
    )
    inputs = prior.parts if prior else by_part.parts_in(x, input_names, input_mesh)
    packing = by_part.packing_for(y, output_names, inputs is not None or isinstance(output_mesh, Mapping))
    if packing.takes(y):
        by_part.flat_outputs(y, packing)
    if packing.has_fields or (labels_of(x) and not inputs) or (labels_of(y) and not packing.parts):
        raise ValueError("Streamed runs must be arrays, or dicts of parts. Load plain columns and Fields whole.")
    return inputs, packing.parts


def signature(x: Tensor, y: Tensor) -> Tensor:
    """Two numbers a run, (n, 2), by which the runs with these flat inputs and outputs can be recognised."""
    return torch.stack([side @ torch.linspace(1, 2, side.shape[1], dtype=side.dtype).to(side) for side in (x, y)], 1)


def shared_runs(first: Tensor, second: Tensor) -> Tensor:
    """Which of the runs with the signatures `first` have the inputs of one in `second`."""
    known = second[:, 0].sort().values
    wanted, slack = first[:, 0].to(known), 1e-13 * known.abs().max()
    return torch.searchsorted(known, wanted + slack) > torch.searchsorted(known, wanted - slack)


def _side(stream: Stream, side: int, places: Tensor) -> Tensor:
    return stream.at(places)[side]


def _arrays(sides: Any) -> list[Any]:
    return [one for side in sides for one in (side.values() if isinstance(side, Mapping) else [side])]


def _is_lazy(array: Any) -> bool:
    # The datasets of HDF5 and of Zarr are known by their chunks.
    return isinstance(array, np.memmap | Dataset | LazyRows) or (hasattr(array, "chunks") and hasattr(array, "dtype"))


def _take(array: Any, rows: np.ndarray) -> Any:
    if isinstance(array, Mapping):
        return {name: _take(one, rows) for name, one in array.items()}
    if isinstance(array, Dataset):
        return default_collate([array[row] for row in rows.tolist()])
    if hasattr(array, "iloc"):
        return array.iloc[rows]
    if isinstance(array, list | tuple):
        return [array[row] for row in rows]
    # HDF5 wants rising indices, and reads a slice far faster.
    distinct, back = np.unique(rows, return_inverse=True)
    is_slice = distinct[-1] - distinct[0] + 1 == len(distinct)
    array = array.asstr() if hasattr(array, "asstr") and array.dtype.kind in "OS" else array
    found = array[slice(distinct[0], distinct[-1] + 1) if is_slice else distinct][back]
    return found if isinstance(found, Tensor) else np.asarray(found)


def _flat(values: Any, parts: Parts | None, name: str, n: int) -> Tensor:
    return as_tensor(packed(values, parts, name), name, finite=False).reshape(n, -1)
