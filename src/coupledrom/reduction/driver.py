"""`reduce`: from samples to bases and bounds."""

from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_choice, as_count, as_positive, as_tensor, ordinary_mode
from coupledrom._linalg import with_fixed_signs
from coupledrom.reduction.alternation import Pair, Stopping
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.eigen import Eigen
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.judge import Candidate, Judge, held_out_rows
from coupledrom.reduction.norm import OutputNorm, warn_if_swamped
from coupledrom.reduction.plan import STRATEGIES, as_bytes
from coupledrom.reduction.ranks import meet_tolerance
from coupledrom.reduction.residuals import Inside, measure_inside
from coupledrom.reduction.result import Reduction, signature_of
from coupledrom.reduction.search import Search, Settings
from coupledrom.sampling import Samples

METHODS = ("auto", "coupled", "sharp", "joint", "pca", "cca")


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
    input_goal: Any = None,
    output_goal: Any = None,
    output_norm: Any = None,
    whiten: bool = True,
    max_memory: float | str = "1GB",
    strategy: str = "auto",
    max_sweeps: int = 50,
    sweep_tol: float = 1e-4,
) -> Reduction:
    """Find the input and output subspaces that matter to each other, and bound what they lose.

    Args:
        samples: Runs of the simulator.
        r: The input rank.
        s: The output rank.
        method: "coupled" minimises the paper's bound, and "sharp" the sharp one. "auto" finds both pairs and
            keeps the one with the lower sharp bound. "joint", "pca" and "cca" are baselines, and the last
            two need no derivatives.
        holdout: The share of the samples kept back for the bounds. With 0 they are in sample, and too low.
        seed: Picks the held-out share and the probes.
        tol: In place of r or s or both: the relative error that the sharp bound should meet.
        input_goal: In place of r: indices of the physical input, or a matrix whose columns span the goal.
        output_goal: In place of s: the same for the output.
        output_norm: Weights, a dense or sparse mass matrix, or "standardize" to weigh all outputs alike.
        whiten: With False, work in x - mean, as the paper's raw form does.
        max_memory: For derivative products and tapes, as bytes or a text such as "4GB".
        strategy: "dense", "core" or "streaming", to overrule the choice by cost and memory.
        max_sweeps: The most sweeps of one alternation.
        sweep_tol: Stop once a sweep lowers the bound by less than this share of it.
    """
    if not isinstance(samples, Samples):
        raise ValueError(f"reduce takes Samples, not a {type(samples).__name__}. Call sample(problem) first.")
    share = float(as_tensor(holdout, "holdout"))
    if not 0 <= share < 1:
        raise ValueError(f"holdout is a share, from 0 to below 1, not {holdout!r}.")
    held = held_out_rows(samples, share, seed)
    prior = samples.prior if whiten else samples.prior.unwhitened()
    gradients = Gradients(samples, prior, OutputNorm.of(output_norm, samples))
    if not (samples.y != samples.y[0]).any():
        raise ValueError("The outputs are the same in every sample, so there is nothing to reduce.")
    settings = Settings(
        seed,
        Stopping(as_count(max_sweeps, "max_sweeps"), as_positive(sweep_tol, "sweep_tol")),
        as_bytes(max_memory),
        as_choice(strategy, STRATEGIES, "strategy"),
        None if input_goal is None else gradients.input_goal(input_goal),
        None if output_goal is None else gradients.output_goal(output_goal),
    )
    r = _rank(r, "r", gradients.d, settings.input_goal, tol)
    s = _rank(s, "s", gradients.m, settings.output_goal, tol)
    methods = _methods(as_choice(method, METHODS, "method"), samples, settings)
    if tol is not None and r and s:
        raise ValueError("tol chooses the ranks, but both are fixed. Leave out tol, r or s.")
    if output_norm is None and output_goal is None:
        warn_if_swamped(samples)

    samples.derivatives.limit_memory(settings.max_memory // 2)
    search = Search(gradients, *_rows(samples, ~held), settings)
    judge = Judge(search, *_rows(samples, held if share else ~held), held_out=share > 0)
    if r and s:
        candidate = judge.best(methods, r, s)
        return _result(judge, candidate, judge.bounds(candidate), whiten)
    samples.require_derivatives("Choosing the ranks by tol")
    return _result(judge, *meet_tolerance(judge, methods, as_positive(tol, "tol"), r, s), whiten)


def _rank(rank: int | None, name: str, size: int, goal: Tensor | None, tol: float | None) -> int | None:
    side = "input" if name == "r" else "output"
    if goal is not None:
        if rank not in (None, goal.shape[1]):
            raise ValueError(f"{side}_goal fixes {name}={goal.shape[1]}, but {name}={rank} is given. Leave it out.")
        return goal.shape[1]
    if rank is None and tol is None:
        if size == 1:
            return 1
        raise ValueError(f"Give the {side} rank {name}, or tol to have it chosen, or an {side}_goal.")
    return None if rank is None else as_count(rank, f"With {size} {side}s, {name}", most=size)


def _methods(method: str, samples: Samples, settings: Settings) -> tuple[str, ...]:
    if method not in ("auto", "pca", "cca") and len(samples.derivative_rows) == 0:
        raise ValueError(f"method={method!r} needs Jacobians, but the samples have none. Use 'pca' or 'cca'.")
    if method != "auto":
        return (method,)
    if len(samples.derivative_rows) == 0:
        return "pca", "cca"
    # With a goal, the paper's answer is in closed form, and it alone respects causality exactly.
    return ("coupled",) if settings.input_goal is not None or settings.output_goal is not None else ("sharp", "coupled")


def _rows(samples: Samples, mask: Tensor) -> tuple[Tensor, Tensor]:
    return mask.nonzero().flatten(), samples.derivative_rows[mask[samples.derivative_rows]]


def _result(judge: Judge, candidate: Candidate, bounds: Bounds, whiten: bool) -> Reduction:
    search, pair, measured = judge.search, candidate.pair, list[Inside]()
    gradients, samples = search.gradients, search.gradients.samples
    if candidate.inside is not None:
        pair = search.with_spectra(pair)
        measured.append(candidate.inside)
        if judge.held_out and search.strategy != "streaming":
            measured.append(measure_inside(search.core_around(pair.V), pair.U, pair.V, False))
    U, V = with_fixed_signs(pair.U), with_fixed_signs(pair.V)
    flips = (V * pair.V).sum(0).sign()[:, None] * (U * pair.U).sum(0).sign()
    # Outside a core nothing is known, so only its leading values stand for those of the whole matrix.
    partial = search.strategy != "dense" or search.core is None or not search.core.complete
    return Reduction(
        U=U,
        V=gradients.norm.factor.solve_transpose(V.T).T.contiguous(),
        input_spectrum=_spectrum(pair.inputs, U),
        output_spectrum=_spectrum(pair.outputs, V)[: V.shape[1] if partial else None],
        bounds=bounds,
        rank_bounds=candidate.table,
        history=_history(pair, bounds, gradients.prior.poincare, exact=not partial),
        converged=pair.converged,
        method=pair.method,
        strategy=search.strategy,
        counts=samples.counts,
        holdout=judge.value_rows if judge.held_out else judge.value_rows[:0],
        mean=gradients.mean,
        norm=gradients.norm,
        encoder=gradients.prior.encoder(U),
        whitened=whiten,
        input_shape=tuple(samples.x.shape[1:]),
        output_shape=tuple(samples.y.shape[1:]),
        signature=signature_of(samples),
        measured_rows=torch.cat([judge.rows[:0], *(part.rows for part in measured)]),
        measured_jacobians=torch.cat([flips[None][:0], *(part.reduced * flips for part in measured)]),
    )


def _spectrum(eigen: Eigen | None, like: Tensor) -> Tensor:
    return like.new_empty(0) if eigen is None else eigen.values.clamp(min=0)


def _history(pair: Pair, bounds: Bounds, poincare: float, exact: bool) -> Tensor:
    gains = pair.U.new_tensor(pair.gains)
    if pair.method != "coupled" or not pair.gains or pair.inputs is None:
        return pair.remainder + gains[-1:] - gains
    # The energy outside a core is a constant of the search, and is known only from the probes of the bounds.
    estimated = poincare * pair.inputs.beyond(pair.U.shape[1]) + max(0.0, bounds.upper - bounds.input_part)
    return (poincare * pair.remainder if exact else estimated) + poincare * (gains[-1] - gains)
