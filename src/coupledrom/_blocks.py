"""How many rows to work on at once. Sizes are in array entries, of 8 bytes each."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

# An array that is read many times in a row should stay in the processor's cache.
CACHE = 2**18
# A temporary array. Past 32 MB the allocator stops reusing memory, and every 4 kB costs a page fault.
BLOCK = 2**22 - 2**16
# An array that is kept for a whole computation.
RESIDENT = 2**26


def block_size(entries_each: float, room: float = BLOCK, *, least: int = 1, most: int | None = None) -> int:
    """How many items of `entries_each` entries fit in `room`, kept between `least` and `most`.

    >>> block_size(1000, CACHE, most=500)
    262
    """
    fitting = int(room // max(entries_each, 1))
    return max(least, fitting if most is None else min(fitting, most))


def split_rows(rows: Tensor, most: int) -> tuple[Tensor, ...]:
    """`rows` in chunks of even size, none longer than `most`, and none empty."""
    return rows.tensor_split(-(-len(rows) // most)) if len(rows) else ()


def in_blocks(rows: Tensor, size: int) -> tuple[Tensor, ...]:
    """`rows` in chunks of `size`. An exported graph cannot loop over a batch of any size, so it gets them whole."""
    return (rows,) if torch.compiler.is_compiling() or rows.shape[0] <= size else rows.split(size)


def gathered(blocks: Iterable[Sequence[Tensor]], rows: int) -> tuple[Tensor, ...]:
    """The first tensors of all the `blocks` end to end, then the second ones, and so on. Each has these `rows`.

    A list would do, but its small tensors would lie between the large ones that made them, and keep that memory taken.

    >>> gathered(([one, -one] for one in torch.arange(3).split(2)), 3)
    (tensor([0, 1, 2]), tensor([ 0, -1, -2]))
    """
    wholes, done = tuple[Tensor, ...](), 0
    for block in blocks:
        wholes = wholes or tuple(one.new_empty(rows, *one.shape[1:]) for one in block)
        for whole, one in zip(wholes, block, strict=True):
            whole[done : done + len(one)] = one
        done += len(block[0])
    return wholes


def take_rows(array: Tensor, rows: Tensor) -> Tensor:
    """A copy of `array[rows]`, made several times faster than by indexing."""
    return array.index_select(0, rows.to(array.device))


def evenly_spaced(rows: Tensor, most: int) -> Tensor:
    """`rows`, or if they are too many, `most` of them at even steps."""
    return rows if len(rows) <= most else rows[torch.arange(most) * len(rows) // most]
