"""The choice among probes, dense Jacobians, a compressed core and streaming, by their cost and the memory allowed."""

from dataclasses import dataclass

from coupledrom.reduction.alternation import Stopping
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.probes import probe_count

STRATEGIES = ("auto", "probes", "dense", "core", "streaming")
# Dense Jacobians make the bounds exact, which is worth this many times the products of probes.
EXACTNESS = 2
# So are this many products a sample, if the whole job touches so few entries that it takes about a second.
FEW_PRODUCTS, TRIVIAL_WORK = 32, 3e8
# Up to this many outputs, m x m eigenproblems are cheap.
FEW_OUTPUTS = 512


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


def core_capacity(operator: JacobianOperator, max_memory: int) -> int:
    """The columns that a core may have. Half the memory is left to tapes and factorisations."""
    return min(operator.m, max_memory // 2 // (8 * len(operator.rows) * operator.d))


def choose_strategy(operator: JacobianOperator, r: int, s: int, settings: Settings) -> str:
    """The strategy that takes the fewest products within the memory, or the one that is asked for if it can work.

    Jacobians that an earlier call left in memory do not count, or the result would depend on that call.
    """
    if len(operator.rows) == 0:
        return "values"
    wanted, has_goal = settings.strategy, operator.input_goal is not None or operator.output_goal is not None
    if wanted == "probes" and not operator.has_jvp and (operator.input_goal and not operator.output_goal):
        raise ValueError("With an input goal, strategy='probes' needs JVPs. Give the model a tangent, or use 'auto'.")
    if wanted != "auto":
        if not _fitting(operator, s, settings.max_memory).get(wanted, True):
            raise ValueError(f"strategy={wanted!r} needs more than max_memory. Raise it, or use strategy='auto'.")
        return wanted
    exact = exact_strategy(operator, r, s, settings.max_memory)
    # Without JVPs, probes cannot move V off the principal axes, which is all that these two methods are for.
    needs_jvp = settings.methods in (("coupled",), ("joint",)) and not operator.has_jvp
    if has_goal or needs_jvp or operator.is_stored or not operator.has_vjp:
        return exact
    dense = _dense_products(operator)
    few = dense <= EXACTNESS * 3 * probe_count(operator, max(r, s))
    few |= (dense <= FEW_PRODUCTS or operator.estimated) and _is_trivial(operator)
    return "dense" if few and exact == "dense" else "probes"


def exact_strategy(operator: JacobianOperator, r: int, s: int, max_memory: int) -> str:
    """The cheapest strategy that takes whole rows of each Jacobian."""
    fits = _fitting(operator, s, max_memory)
    cheaper = not operator.has_vjp or _dense_products(operator) <= 5 * (r + s) or _is_trivial(operator)
    # The response to an input goal can point anywhere, and without JVPs only the whole Jacobian shows where.
    needed = operator.input_goal is not None and operator.output_goal is None and not operator.has_jvp
    if fits["dense"] and (operator.is_stored or cheaper or (needed and operator.m <= FEW_OUTPUTS)):
        return "dense"
    return "core" if fits["core"] else "streaming"


def _fitting(operator: JacobianOperator, s: int, max_memory: int) -> dict[str, bool]:
    capacity, m = core_capacity(operator, max_memory), operator.m
    return {"dense": operator.is_stored or capacity == m, "core": capacity >= min(m, s + oversampled(s))}


def _dense_products(operator: JacobianOperator) -> int:
    d, m = operator.d, operator.m
    return min(m if operator.has_vjp else d, d if operator.has_jvp else m)


def _is_trivial(operator: JacobianOperator) -> bool:
    n = len(operator.rows)
    return n * _dense_products(operator) * operator.work <= TRIVIAL_WORK and n * operator.m * operator.d <= 3e7
