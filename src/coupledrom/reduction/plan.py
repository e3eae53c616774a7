"""The choice among dense Jacobians, a compressed core and streaming, by their cost and the memory allowed."""

import re
from dataclasses import dataclass

from coupledrom.reduction.alternation import Stopping
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.jacobian import JacobianOperator

STRATEGIES = ("auto", "dense", "core", "streaming")
# Widening looks at about this many samples, however many there are.
SUBSET = 1024
# Dense Jacobians make the bounds exact, so they are taken whenever they cost about a second or less.
TRIVIAL_WORK = 3e8
# Up to this many outputs, m x m eigenproblems are cheap.
FEW_OUTPUTS = 512
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


@dataclass(frozen=True)
class Settings:
    """The arguments of `reduce` that steer a search. Of several `methods`, the best is kept."""

    methods: tuple[str, ...]
    stopping: Stopping
    max_memory: int
    strategy: str


@dataclass(frozen=True)
class Plan:
    """One search: its ranks, and the `strategy` that they lead to."""

    r: int
    s: int
    strategy: str
    settings: Settings


def as_bytes(size: float | str) -> int:
    """A number of bytes, or a text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if match is None or float(match[1]) <= 0:
        raise ValueError(f"max_memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


def core_capacity(operator: JacobianOperator, max_memory: int) -> int:
    """The columns that a core may have. Half the memory is left to tapes and factorisations."""
    return min(operator.m, max_memory // 2 // (8 * len(operator.rows) * operator.d))


def choose_strategy(operator: JacobianOperator, r: int, s: int, max_memory: int, wanted: str) -> str:
    """The strategy that takes the fewest products within `max_memory`, or `wanted` if it fits.

    Jacobians that an earlier call left in memory do not count, or the result would depend on that call.
    """
    n, d, m = len(operator.rows), operator.d, operator.m
    if n == 0:
        return "values"
    capacity = core_capacity(operator, max_memory)
    fits = {"dense": operator.is_stored or capacity == m, "core": capacity >= min(m, s + oversampled(s))}
    if wanted != "auto":
        if not fits.get(wanted, True):
            raise ValueError(f"strategy={wanted!r} needs more than max_memory. Raise it, or use strategy='auto'.")
        return wanted
    dense_products = min(m if operator.has_vjp else d, d if operator.has_jvp else m)
    core_products = (r + s) * (2 + 3 * min(1.0, SUBSET / n)) if operator.has_vjp else float("inf")
    cheap = n * dense_products * operator.work <= TRIVIAL_WORK and n * m * d <= TRIVIAL_WORK / 10
    # The response to an input goal can point anywhere, and without JVPs only the whole Jacobian shows where.
    needed = operator.input_goal is not None and operator.output_goal is None and not operator.has_jvp
    if fits["dense"] and (
        operator.is_stored or cheap or dense_products <= core_products or (needed and m <= FEW_OUTPUTS)
    ):
        return "dense"
    return "core" if fits["core"] else "streaming"
