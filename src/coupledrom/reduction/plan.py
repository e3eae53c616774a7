"""The choice among dense Jacobians, a compressed core and streaming, by their cost and the memory allowed."""

import re

from torch import Tensor

from coupledrom.reduction.eigen import oversampled
from coupledrom.sampling import Samples

STRATEGIES = ("auto", "dense", "core", "streaming")
# Widening looks at about this many samples, however many there are.
SUBSET = 1024
# Dense Jacobians make the bounds exact, so they are taken whenever they cost about a second or less.
TRIVIAL_WORK = 3e8
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def as_bytes(size: float | str) -> int:
    """A number of bytes, or a text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if match is None or float(match[1]) <= 0:
        raise ValueError(f"max_memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


def core_capacity(samples: Samples, rows: Tensor, max_memory: int) -> int:
    """The columns that a core of `rows` may have. Half the memory is left to tapes and factorisations."""
    return min(samples.output_dim, max_memory // 2 // (8 * len(rows) * samples.input_dim))


def choose_strategy(samples: Samples, rows: Tensor, r: int, s: int, max_memory: int, wanted: str) -> str:
    """The strategy that takes the fewest products within `max_memory`, or `wanted` if it fits."""
    n, d, m, traits = len(rows), samples.input_dim, samples.output_dim, samples.derivatives.traits
    capacity, held = core_capacity(samples, rows, max_memory), samples.holds_jacobians(rows)
    fits = {"dense": held or capacity == m, "core": capacity >= min(m, s + oversampled(s)), "streaming": True}
    if wanted != "auto":
        if not fits[wanted]:
            raise ValueError(f"strategy={wanted!r} needs more than max_memory. Raise it, or use strategy='auto'.")
        return wanted
    dense_products = min(m if traits.vjp else d, d if traits.jvp else m)
    core_products = (r + s) * (2 + 3 * min(1.0, SUBSET / n)) if traits.vjp else float("inf")
    cheap = n * dense_products * traits.work <= TRIVIAL_WORK and n * m * d <= TRIVIAL_WORK / 10
    if fits["dense"] and (held or cheap or dense_products <= core_products):
        return "dense"
    return "core" if fits["core"] else "streaming"
