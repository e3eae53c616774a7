"""`reduce`: from samples to bases and bounds. `learn` and cross-validation call `find_reduction` too."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_bytes, as_choice, as_count, as_positive, as_tensor, ordinary_mode
from coupledrom._linalg import column_space, orthonormal, outside, with_fixed_signs
from coupledrom.kernels.mixture import FEWEST_ROWS
from coupledrom.reduction.alternation import Pair, Stopping
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.candidates import Candidate, bounds_of, find_candidate, measure, measured_products
from coupledrom.reduction.eigen import Eigen
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.goal import GoalLike, read_goal, varying_values
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.norm import NormLike, OutputNorm, warn_if_swamped
from coupledrom.reduction.plan import STRATEGIES, Settings
from coupledrom.reduction.ranks import meet_tolerance
from coupledrom.reduction.result import Reduction
from coupledrom.reduction.search import Held, with_spectra
from coupledrom.reduction.split import Split, held_out_rows
from coupledrom.sampling import Samples
from coupledrom.sampling.samples import require_samples
from coupledrom.sampling.transform import TransformLike, log_mask, scale_name

METHODS = ("auto", "coupled", "sharp", "joint", "pca", "cca")


@dataclass(frozen=True, eq=False)
class Request:
    """What bases are wanted. The attributes that `reduce` has as arguments mean what they do there.

    Attributes:
        strict: Whether `tol` is a promise to the user, so that it is checked, and a miss is a warning.
        including: Columns in the operator's coordinates, for U and for V. A side whose rank is free spans them too,
            and one whose rank is their number spans them alone.
    """

    r: int | None
    s: int | None
    method: str = "auto"
    tol: float | None = None
    log_outputs: Tensor | None = None
    whiten: bool = True
    settings: Settings = field(default_factory=lambda: Settings((), Stopping(50, 1e-3), 10**9, "auto"))
    strict: bool = True
    including: tuple[Tensor, Tensor] | None = None


@ordinary_mode()
def reduce(
    samples: Samples,
    r: int | None = None,
    s: int | None = None,
    method: str = "auto",
    holdout: float = 0.2,
    seed: int = 0,
    *,
    tol: float | None = None,
    input_goal: GoalLike | None = None,
    output_goal: GoalLike | None = None,
    output_norm: NormLike | None = None,
    output_transform: TransformLike | None = None,
    whiten: bool = True,
    max_memory: float | str = "1GB",
    strategy: str = "auto",
    max_sweeps: int = 50,
    sweep_tol: float = 1e-4,
) -> Reduction:
    """Find the input and output subspaces that matter to each other, and bound what they lose.

    Args:
        samples: Runs of the simulator.
        r: The input rank. Discrete inputs are kept whole, beside it.
        s: The output rank.
        method: "coupled" minimises the bound from gradients alone, and "sharp" the sharp one. "auto" finds both
            pairs and keeps the one with the lower cross-validated sharp bound. "joint", "pca" and "cca" are
            baselines, and the last two need no derivatives.
        holdout: The share of the samples kept back for the bounds. With 0 they are in sample, and too low.
        seed: Picks the held-out share and the probes.
        tol: In place of r or s or both: the relative error that the sharp bound should meet on the held-out
            share. With a goal, it is relative to the goal. Without derivatives, those of a kernel model stand in.
        input_goal: In place of r: indices of the physical input, or a matrix whose columns span the goal.
        output_goal: In place of s: the same for the output.
        output_norm: Weights, a dense or sparse mass matrix, "mass" for that of the output mesh, or "standardize" to
            weigh all outputs alike. Named parts count alike by default, and a dict gives some another weight.
        output_transform: "log" to work with the logarithms of all the outputs, or a mapping such as
            {"pressure": "log"} from some outputs' names or indices. The bounds and errors are then on that scale.
        whiten: With False, work in x - mean, as the paper's raw form does.
        max_memory: For derivative products and tapes, as bytes or a text such as "4GB".
        strategy: "probes", "dense", "core" or "streaming", to overrule the choice by cost and memory. With "auto",
            a study's samples that mostly have VJPs cost no further product.
        max_sweeps: The most sweeps of one alternation.
        sweep_tol: Stop once a sweep lowers the bound by less than this share of it.
    """
    require_samples(samples, "reduce")
    samples = samples.held
    share = float(as_tensor(holdout, "holdout"))
    if not 0 <= share < 1:
        raise ValueError(f"holdout is a share, from 0 to below 1, not {holdout!r}.")
    held_rows = held_out_rows(samples, share, seed)
    if not (samples.y != samples.y[0]).any():
        raise ValueError("The outputs are the same in every sample, so there is nothing to reduce.")
    logged = log_mask(output_transform, samples.output_dim, samples.output_names)
    scaled = samples.on_log_scale(logged)
    operator = JacobianOperator.of(
        scaled,
        samples.prior if whiten else samples.prior.unwhitened(),
        OutputNorm.of(output_norm, scaled),
        input_goal=read_goal(input_goal, "input", samples.x, "input_goal", samples.input_names),
        output_goal=read_goal(output_goal, "output", samples.y, "output_goal", samples.output_names),
        seed=seed,
    )
    if logged is not None and operator.output_goal is not None:
        operator.output_goal.require_linear_under(logged)
    settings = Settings(
        (),
        Stopping(as_count(max_sweeps, "max_sweeps"), as_positive(sweep_tol, "sweep_tol")),
        as_bytes(max_memory),
        as_choice(strategy, STRATEGIES, "strategy"),
    )
    estimated = _needs_estimates(samples, as_choice(method, METHODS, "method"), tol, strategy)
    _methods(method, operator, estimated)
    r, s = checked_ranks(r, s, operator)
    for rank, name, side, size in ((r, "r", "input", operator.largest_r), (s, "s", "output", operator.m)):
        if rank is None and tol is None and size > 1:
            raise ValueError(f"Give the {side} rank {name}, or tol to have it chosen, or an {side}_goal.")
    if tol is not None:
        tol = as_positive(tol, "tol")
        if r and s:
            raise ValueError("tol chooses the ranks, but both are fixed. Leave out tol, r or s.")
        if operator.output_goal is not None:
            varying_values(operator.output_goal, scaled.y)
    if output_norm is None and output_goal is None:
        warn_if_swamped(scaled)

    samples.limit_memory(settings.max_memory // 2)
    model = FittedModel.of(operator.on((~held_rows).nonzero().flatten())) if estimated else None
    try:
        return find_reduction(samples, operator, held_rows, Request(r, s, method, tol, logged, whiten, settings), model)
    finally:
        # The tapes gave way to the probes, which are gone now.
        samples.limit_memory(settings.max_memory // 2)


@ordinary_mode()
def find_reduction(
    samples: Samples, operator: JacobianOperator, held_rows: Tensor, request: Request, model: FittedModel | None
) -> Reduction:
    """The bases that the rows outside the mask `held_rows` choose, and their bounds on the rows inside it.

    `operator` describes `samples` in the coordinates that are wanted. With a `model` of the former rows, its
    Jacobians and the samples' kept probes take the place of the simulator's derivatives.
    """
    if model is not None:
        sides = ~held_rows, held_rows & ~samples.aimed
        operator = model.operator_like(operator, *(side.nonzero().flatten() for side in sides))
    settings = replace(request.settings, methods=_methods(request.method, operator, model is not None))
    split = Split.of(operator, held_rows)
    held, r, s = Held.empty(split.training, settings.max_memory), request.r, request.s
    if request.tol is None or (r and s):
        candidate, bounds = find_candidate(split, held, settings, r or 1, s or 1), None
    else:
        candidate, bounds = meet_tolerance(split, held, settings, request.tol, r, s, request.strict)
    if request.including is not None:
        pair = candidate.pair
        U, V = map(_including, (pair.U, pair.V), request.including, (r, s))
        pair, plan = replace(pair, U=U, V=V), replace(candidate.plan, r=U.shape[1], s=V.shape[1])
        candidate, bounds = measure(split, held, plan, pair), None
    bounds = replace(bounds or bounds_of(split, held, candidate), scale=scale_name(request.log_outputs))
    arguments: dict[str, Any] = {"whitened": request.whiten, "log_outputs": request.log_outputs}
    arguments |= {"holdout": held_rows.nonzero().flatten(), "tol": request.tol if request.strict else None}
    return _result(samples, split, held, candidate, bounds, **arguments)


def checked_ranks(r: int | None, s: int | None, operator: JacobianOperator) -> tuple[int | None, int | None]:
    """The ranks that are given or that a goal fixes."""
    ranks = []
    sides = (r, "r", "input", operator.largest_r, operator.fixed_U), (s, "s", "output", operator.m, operator.fixed_V)
    for rank, name, side, size, goal in sides:
        if goal is not None and rank not in (None, goal.shape[1]):
            raise ValueError(f"{side}_goal fixes {name}={goal.shape[1]}, but {name}={rank} is given. Leave it out.")
        rank = rank if goal is None else goal.shape[1]
        ranks.append(None if rank is None else as_count(rank, f"With {size} {side}s, {name}", most=size))
    return ranks[0], ranks[1]


def _including(basis: Tensor, wanted: Tensor, rank: int | None) -> Tensor:
    if rank is not None:
        return orthonormal(wanted) if rank == wanted.shape[1] else basis
    missing = outside(basis, column_space(wanted))
    return orthonormal(torch.cat([basis, column_space(missing, 1e-2, missing.new_ones(missing.shape[1]))], 1))


def _needs_estimates(samples: Samples, method: str, tol: float | None, strategy: str) -> bool:
    """Whether a fitted model should give the Jacobians, since the simulator has none, or they would be a waste."""
    if 2 * len(samples.probed_rows) >= len(samples) and (strategy == "auto" or len(samples.derivative_rows) == 0):
        return True
    if len(samples.derivative_rows) == 0:
        return tol is not None
    # Finite differences are too dear for bounds alone.
    by_values = method in ("pca", "cca") and len(samples) >= 2 * FEWEST_ROWS
    return by_values and samples.problem is not None and not samples.problem.has_derivatives


def _methods(method: str, operator: JacobianOperator, estimated: bool) -> tuple[str, ...]:
    values_alone = len(operator.rows) == 0 and not estimated
    if method not in ("auto", "pca", "cca") and values_alone:
        raise ValueError(
            f"method={method!r} needs Jacobians, but the samples have none. Use 'pca' or 'cca', or give tol to have "
            "them estimated."
        )
    if method != "auto":
        return (method,)
    if values_alone:
        return "cca", "pca"
    if (estimated and operator.input_goal is None) or (operator.largest_r < operator.d and not operator.output_goal):
        return ("sharp",)  # It takes V from the values, which are measured.
    # With a goal, the coupled answer is in closed form, and it alone respects causality exactly.
    return ("coupled",) if operator.input_goal or operator.output_goal else ("sharp", "coupled")


def _result(
    samples: Samples, split: Split, held: Held, candidate: Candidate, bounds: Bounds, **arguments: Any
) -> Reduction:
    operator, plan, pair = split.whole, candidate.plan, candidate.pair
    if candidate.projection is not None:
        pair = with_spectra(held, plan, pair)
    U, V = with_fixed_signs(pair.U), with_fixed_signs(pair.V)
    products = measured_products(split, held, candidate).flipped((U * pair.U).sum(0), (V * pair.V).sum(0))
    # Outside a core nothing is known, so only its leading values stand for those of the whole matrix.
    exact = plan.strategy == "dense" and held.core.complete
    has_fields = samples.output_mesh is not None or samples.may_share_a_grid
    return Reduction.of(
        samples,
        operator,
        U,
        V,
        products,
        input_spectrum=_spectrum(pair.inputs, U),
        output_spectrum=_spectrum(pair.outputs, V)[: None if exact else plan.s],
        bounds=bounds,
        rank_bounds=candidate.input_table + candidate.output_table,
        history=_history(pair, bounds, operator.prior.poincare, exact),
        converged=pair.converged,
        method=pair.method,
        strategy=plan.strategy if not operator.estimated else "fitted" if len(samples.probed_rows) else "values",
        field_probes=held.probes.whole() if not operator.estimated and has_fields else None,
        **arguments,
    )


def _spectrum(eigen: Eigen | None, like: Tensor) -> Tensor:
    return like.new_empty(0) if eigen is None else eigen.values.clamp(min=0)


def _history(pair: Pair, bounds: Bounds, poincare: float, exact: bool) -> Tensor:
    objective = pair.U.new_tensor(pair.objective)
    if pair.method != "coupled" or not pair.objective or pair.inputs is None:
        return pair.bound + objective[-1:] - objective
    # The energy outside a core is a constant of the search, and is known only from the probes of the bounds.
    outside = max(0.0, (bounds.raw_upper or 0.0) - bounds.input_part)
    last = poincare * pair.bound if exact else poincare * pair.inputs.tail(pair.U.shape[1]) + outside
    return last + poincare * (objective[-1] - objective)
