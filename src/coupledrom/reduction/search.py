"""Finding the bases of one method at given ranks.

Every function works on the training rows of `held.operator`. `held` keeps the products that one search has paid for,
so that the next one in the same `reduce` gets them free.
"""

from dataclasses import replace

from torch import Tensor

from coupledrom._linalg import column_space, completion, outside
from coupledrom.reduction import baselines
from coupledrom.reduction.alternation import Pair, Stopping, alternate_coupled, alternate_sharp, sharp_output_basis
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.plan import FEW_OUTPUTS, SUBSET, Plan, choose_strategy, core_capacity
from coupledrom.reduction.widening import importance_subset, rough_energies, widen

PILOT = 1000
# A step that calls the model must gain this many times what a free sweep must.
PRICE_OF_CALLS = 25
# Passes for an eigenproblem with no earlier solution to start from: if they are free, and if they call the model.
FREE_PASSES, PAID_PASSES = 8, 3


def find_pairs(held: HeldCore, plan: Plan) -> list[Pair]:
    """The bases of each method of `plan`. A goal takes the place of its side."""
    operator = held.operator
    fits = plan.strategy == "dense" and core_capacity(operator, plan.settings.max_memory) == operator.m
    if fits and operator.m <= FEW_OUTPUTS and not held.complete:
        held.fill_densely()
    axes = output_pca(operator, oversampled(plan.s)) if operator.fixed_V is None else operator.fixed_V
    return [_find(held, plan, method, axes) for method in plan.settings.methods]


def with_spectra(held: HeldCore, plan: Plan, pair: Pair) -> Pair:
    """`pair`, with the eigenvalues that its method did not need."""
    r, s, inputs, outputs = pair.U.shape[1], pair.V.shape[1], pair.inputs, pair.outputs
    if inputs is None:
        core = core_around(held, plan, pair.V)
        inputs = core.input_eigen(pair.V, r, pair.U, FREE_PASSES if core.held else 1)
    if outputs is None:
        # Sweeps leave a core that holds the leading directions. After any other search they may lie anywhere.
        swept = held.basis.shape[1] > 0 and bool(pair.objective)
        core = core_around(held, plan, pair.V) if swept else free_core(held, plan)
        outputs = core.output_eigen(pair.U, s, pair.V, 1)
    return replace(pair, inputs=inputs, outputs=outputs)


def core_around(held: HeldCore, plan: Plan, columns: Tensor, room: int = 0) -> Core:
    """A core whose basis holds the orthonormal `columns`, with `room` for more: `held` if they fit, or streamed."""
    count, capacity = columns.shape[1], core_capacity(held.operator, plan.settings.max_memory)
    if held.complete:
        return held
    if plan.strategy == "streaming" or capacity < count:
        return Core(held.operator, columns)
    if held.capacity >= min(capacity, count + room):
        missing = outside(held.basis, columns)
        missing = column_space(missing[:, missing.norm(dim=0) > 1e-10], 1e-8)
        if held.basis.shape[1] + missing.shape[1] <= held.capacity:
            held.extend(completion(held.basis, missing) if missing.shape[1] else missing)
            return held
    held.reset(min(capacity, 6 * count + 32))
    held.extend(columns)
    return held


def free_core(held: HeldCore, plan: Plan) -> Core:
    """A core in which V may lie anywhere, or as nearly so as a model without JVPs allows."""
    if held.complete:
        return held
    if held.operator.has_jvp or plan.strategy == "dense":
        return Core(held.operator)
    return core_around(held, plan, output_pca(held.operator, 2 * oversampled(plan.s)))


def _find(held: HeldCore, plan: Plan, method: str, axes: Tensor) -> Pair:
    U, V = held.operator.fixed_U, held.operator.fixed_V
    if U is not None and V is not None:
        return Pair(method, U, V)
    if method in ("pca", "cca", "joint"):
        found = _baseline(held, plan, method, axes[:, : plan.s])
        return Pair(method, found[0] if U is None else U, found[1] if V is None else V)
    if V is not None:
        core = core_around(held, plan, V)
        inputs = core.input_eigen(V, plan.r, None, FREE_PASSES if core.held else PAID_PASSES)
        return Pair(method, inputs.vectors[:, : plan.r], V, inputs)
    if U is not None:
        return _for_input_goal(held, plan, method, U, axes)
    if method == "coupled":
        return _coupled(held, plan, axes)
    # A direction with little variance cannot enter the sharp V, so the leading principal axes hold the answer.
    core = core_around(held, plan, axes)
    return alternate_sharp(core, axes[:, : plan.s], plan.r, _stopping(plan, core))


def _baseline(held: HeldCore, plan: Plan, method: str, axes: Tensor) -> tuple[Tensor, Tensor]:
    if method == "pca":
        return baselines.input_pca(held.operator, plan.r), axes
    if method == "cca":
        return baselines.cca(held.operator, plan.r, plan.s)
    return baselines.joint(core_around(held, plan, axes), plan.r, plan.s, axes)


def _for_input_goal(held: HeldCore, plan: Plan, method: str, U: Tensor, axes: Tensor) -> Pair:
    if method == "sharp":
        core = core_around(held, plan, output_pca(held.operator, 2 * oversampled(plan.s)))
        return Pair(method, U, sharp_output_basis(core, U, plan.s, core.covariance()))
    passes = FREE_PASSES if plan.strategy == "dense" else PAID_PASSES
    outputs = free_core(held, plan).output_eigen(U, plan.s, axes[:, : plan.s], passes)
    return Pair(method, U, outputs.vectors[:, : plan.s], None, outputs)


def _coupled(held: HeldCore, plan: Plan, axes: Tensor) -> Pair:
    operator, r, s, stopping = held.operator, plan.r, plan.s, plan.settings.stopping
    energies, pilot, start = None, None, axes
    if plan.strategy != "streaming" and not held.complete and len(operator.rows) > 2 * SUBSET:
        energies = rough_energies(operator)
        pilot = _pilot(HeldCore(importance_subset(operator, energies, PILOT, 0)), plan)
        assert pilot.outputs is not None
        start = pilot.outputs.vectors[:, : oversampled(s)]
    if plan.strategy == "streaming" or not core_around(held, plan, start, room=s).held:
        core = free_core(held, plan)
        return alternate_coupled(core, start[:, :s], r, _stopping(plan, core))
    warm = held.eigen_in_basis(held.energy) if pilot is None else held.output_eigen(pilot.U, s, None, 1)
    pair = alternate_coupled(held, warm.vectors[:, :s], r, stopping)
    least_gain = stopping.tolerance * (1 if plan.strategy == "dense" else PRICE_OF_CALLS)
    return widen(held, pair, stopping, least_gain, energies)


def _pilot(held: HeldCore, plan: Plan) -> Pair:
    """The search on a small subset, which tells the full one where to start."""
    settings = replace(plan.settings, methods=("coupled",), strategy="auto")
    strategy = choose_strategy(held.operator, plan.r, plan.s, settings.max_memory, "auto")
    return find_pairs(held, Plan(plan.r, plan.s, strategy, settings))[0]


def _stopping(plan: Plan, core: Core) -> Stopping:
    stopping = plan.settings.stopping
    return stopping if core.held else replace(stopping, tolerance=2 * PRICE_OF_CALLS * stopping.tolerance)
