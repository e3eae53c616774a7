"""Finding the bases of one method at given ranks.

Every function works on the training rows of `held.operator`. `held` keeps the products that one search has paid for,
so that the next one in the same `reduce` gets them free.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._linalg import column_space, completion, outside
from coupledrom.reduction import baselines
from coupledrom.reduction.alternation import Pair, Stopping, alternate_coupled, alternate_sharp, sharp_output_basis
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.plan import FEW_OUTPUTS, Plan, core_capacity
from coupledrom.reduction.probes import FREE_PASSES, HeldProbes, ProbedCore, probe_count
from coupledrom.reduction.residuals import variance_by_direction
from coupledrom.reduction.split import deal

# A sweep that calls the model must gain this many times what a free one must.
PRICE_OF_CALLS = 50
# Passes for an eigenproblem with no earlier solution to start from, if they call the model.
PAID_PASSES = 3
# With this many values for each column of V, their covariance is known well enough for the sharp method.
VALUES_A_COLUMN = 10
VALUE_FOLDS = 5


@dataclass(frozen=True)
class Held:
    """The products that a `reduce` has paid for: whole rows of the Jacobians in `core`, and random ones in `probes`."""

    core: HeldCore
    probes: HeldProbes

    @staticmethod
    def empty(operator: JacobianOperator, max_memory: int) -> "Held":
        """Room for the products on the rows of `operator`."""
        return Held(HeldCore(operator), HeldProbes(operator, max_memory // 2 // 8))

    @property
    def operator(self) -> JacobianOperator:
        return self.core.operator


def find_pairs(held: Held, plan: Plan) -> list[Pair]:
    """The bases of each method of `plan`. A goal takes the place of its side."""
    operator, methods = held.operator, plan.settings.methods
    fits = plan.strategy == "dense" and core_capacity(operator, plan.settings.max_memory) == operator.m
    if fits and operator.m <= FEW_OUTPUTS and not held.core.complete:
        held.core.fill_densely()
    axes = output_pca(operator, oversampled(plan.s)) if operator.fixed_V is None else operator.fixed_V
    if plan.strategy == "probes" and len(methods) > 1:
        return [_by_values(held, plan, axes)]
    return [_find(held, plan, method, axes) for method in methods]


def _by_values(held: Held, plan: Plan, axes: Tensor) -> Pair:
    """The sharp or the coupled pair. Comparing their bounds would take more probes than finding them, so values decide.

    Few values give a noisy covariance, and V is then better found from JVPs, unless a few steep samples rule those.
    """
    operator, rows = held.operator, held.operator.value_rows
    if len(rows) < VALUES_A_COLUMN * plan.s and operator.has_jvp:
        coupled, fold = _find(held, plan, "coupled", axes), deal(operator.first_in_group[rows], VALUE_FOLDS)
        if int(fold.bincount().min()) < 2 or int(fold.max()) == 0:
            return coupled

        def outside_axes(index: int) -> Tensor:
            others = output_pca(operator.on(rows[fold != index]), plan.s)
            return variance_by_direction(operator.on(rows[fold == index]), others).outside

        by_axes = torch.cat([outside_axes(index) for index in fold.unique().tolist()]).mean()
        if variance_by_direction(operator, coupled.V).outside.mean() <= by_axes:
            return coupled
    return _find(held, plan, "sharp", axes)


def with_spectra(held: Held, plan: Plan, pair: Pair) -> Pair:
    """`pair`, with the eigenvalues that its method did not need."""
    r, s, inputs, outputs = pair.U.shape[1], pair.V.shape[1], pair.inputs, pair.outputs
    if inputs is None:
        core = core_around(held, plan, pair.V)
        inputs = core.input_eigen(pair.V, r, pair.U, FREE_PASSES if core.held else 1)
    if outputs is None and (plan.strategy != "probes" or held.operator.has_jvp):
        # Sweeps leave a core that holds the leading directions. After any other search they may lie anywhere.
        swept = held.core.basis.shape[1] > 0 and bool(pair.objective)
        core = core_around(held, plan, pair.V) if swept else free_core(held, plan)
        outputs = core.output_eigen(pair.U, s, pair.V, 1)
    return replace(pair, inputs=inputs, outputs=outputs)


def core_around(held: Held, plan: Plan, columns: Tensor) -> Core:
    """A core whose basis holds the orthonormal `columns`: the held one if they fit, or one that calls the model."""
    core, count, capacity = held.core, columns.shape[1], core_capacity(held.operator, plan.settings.max_memory)
    if plan.strategy == "probes":
        return _probed(held, plan, columns)
    if core.complete:
        return core
    if plan.strategy == "streaming" or capacity < count:
        return Core(held.operator, columns)
    if core.capacity >= count:
        missing = outside(core.basis, columns)
        missing = column_space(missing[:, missing.norm(dim=0) > 1e-10], 1e-8)
        if core.basis.shape[1] + missing.shape[1] <= core.capacity:
            core.extend(completion(core.basis, missing) if missing.shape[1] else missing)
            return core
    core.reset(min(capacity, 4 * count + 32))
    core.extend(columns)
    return core


def free_core(held: Held, plan: Plan) -> Core:
    """A core in which V may lie anywhere, or as nearly so as a model without JVPs allows."""
    if plan.strategy == "probes":
        return _probed(held, plan)
    if held.core.complete:
        return held.core
    if held.operator.has_jvp or plan.strategy == "dense":
        return Core(held.operator)
    return core_around(held, plan, output_pca(held.operator, 2 * oversampled(plan.s)))


def _find(held: Held, plan: Plan, method: str, axes: Tensor) -> Pair:
    U, V = held.operator.fixed_U, held.operator.fixed_V
    if U is not None and V is not None:
        return Pair(method, U, V)
    if method in ("pca", "cca", "joint"):
        found = _baseline(held, plan, method, axes[:, : plan.s])
        return Pair(method, found[0] if U is None else U, found[1] if V is None else V)
    if V is None and U is None and plan.strategy == "probes" and not held.operator.has_jvp:
        V = axes[:, : plan.s]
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
    return _finished(plan, alternate_sharp(core, axes[:, : plan.s], plan.r, _stopping(plan, core)))


def _baseline(held: Held, plan: Plan, method: str, axes: Tensor) -> tuple[Tensor, Tensor]:
    if method == "pca":
        return baselines.input_pca(held.operator, plan.r), axes
    if method == "cca":
        return baselines.cca(held.operator, plan.r, plan.s)
    if plan.strategy == "probes":
        return baselines.joint_by_probes(held.operator, plan.r, plan.s, axes)
    return baselines.joint(core_around(held, plan, axes), plan.r, plan.s, axes)


def _for_input_goal(held: Held, plan: Plan, method: str, U: Tensor, axes: Tensor) -> Pair:
    if method == "sharp":
        core = core_around(held, plan, output_pca(held.operator, 2 * oversampled(plan.s)))
        return Pair(method, U, sharp_output_basis(core, U, plan.s, core.covariance()))
    passes = FREE_PASSES if plan.strategy == "dense" else PAID_PASSES
    outputs = free_core(held, plan).output_eigen(U, plan.s, axes[:, : plan.s], passes)
    return Pair(method, U, outputs.vectors[:, : plan.s], None, outputs)


def _coupled(held: Held, plan: Plan, axes: Tensor) -> Pair:
    operator, r, s, start = held.operator, plan.r, plan.s, axes
    in_core = plan.strategy in ("dense", "core")
    if in_core and not held.core.complete:
        # A core must hold the directions that V will want. JVPs point them out, and the principal axes are a guess.
        if operator.has_jvp:
            rough = alternate_coupled(_probed(held, plan), axes[:, :s], r, Stopping(1, 0.0))
            assert rough.outputs is not None
            start = column_space(torch.cat([rough.outputs.vectors[:, : oversampled(s)], axes[:, :s]], 1), 1e-8)
        else:
            start = output_pca(operator, 3 * oversampled(s))
        start = start[:, : max(s, core_capacity(operator, plan.settings.max_memory))]
    if not in_core or not core_around(held, plan, start).held:
        core = free_core(held, plan)
        return _finished(plan, alternate_coupled(core, start[:, :s], r, _stopping(plan, core)))
    warm = held.core.eigen_in_basis(held.core.energy)
    return alternate_coupled(held.core, warm.vectors[:, :s], r, plan.settings.stopping)


def _probed(held: Held, plan: Plan, basis: Tensor | None = None) -> ProbedCore:
    return ProbedCore(held.probes, probe_count(held.operator, max(plan.r, plan.s)), basis)


def _stopping(plan: Plan, core: Core) -> Stopping:
    stopping = plan.settings.stopping
    if plan.strategy == "probes":
        # The probes' noise hides what a sweep gains, so their number is fixed.
        return Stopping(min(2, stopping.sweeps), -math.inf)
    return stopping if core.held else replace(stopping, tolerance=PRICE_OF_CALLS * stopping.tolerance)


def _finished(plan: Plan, pair: Pair) -> Pair:
    """Two sweeps of probes differ mostly by noise, so only the last is recorded."""
    return replace(pair, objective=pair.objective[-1:], converged=True) if plan.strategy == "probes" else pair
