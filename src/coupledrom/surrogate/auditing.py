"""Measuring a surrogate's error on fresh runs, aimed at where it is likely to be.

Most of the squared error sits in a few draws, which a hundred plain runs miss. Prior draws are free until they are
simulated, so the runs are picked from a large pool of them, draw i with a chance p_i that grows with the surrogate's
uncertainty there. Weighting each squared error by 1 / p_i makes their sum unbiased (Horvitz and Thompson, 1952).
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._files import PathLike
from coupledrom._random import derived_seed, random_stream
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models.packing import Packing
from coupledrom.priors import Prior
from coupledrom.reduction.uncertainty import widened
from coupledrom.sampling import Problem
from coupledrom.sampling.draw import require_problem, run_some
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.group import Group
from coupledrom.sampling.transform import first_without_log, to_log_scale
from coupledrom.surrogate import error_bars
from coupledrom.surrogate.advice import FEWEST_ROWS, blind_spot, state_report, warn_if_poor
from coupledrom.surrogate.errors import over_deviation
from coupledrom.surrogate.failure_region import failure_caveat
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.points import at_own_points, part_errors
from coupledrom.surrogate.report import FitReport, Shares
from coupledrom.surrogate.statements import require_own_prior

POOL = 20_000
# This share of the runs is spread evenly, in case the signs of uncertainty miss the error.
EVEN_SHARE = 0.3
FEWEST_RUNS = 5
# A draw that is sure to fail keeps this share of its chance, since that may be wrong, and the error is then large.
DOUBT = 0.05


@ordinary_mode()
def audit(
    surrogate: Surrogate,
    problem: Problem,
    n: int = 100,
    seed: int = 1,
    *,
    store: PathLike | None = None,
    executor: Executor | None = None,
    distributed: bool | None = None,
) -> FitReport:
    """Measure the surrogate's error on n fresh runs. The result becomes `surrogate.report`.

    The runs also calibrate its error bars, its radius and its error covariance. They choose nothing, so the estimate
    is unbiased, as long as it is not used to pick the best of many surrogates.

    Args:
        surrogate: A trained surrogate.
        problem: The model, and the prior under which the error is wanted.
        n: The number of runs.
        seed: Picks them. They differ from those of `sample` for every seed.
        store: A folder that keeps the runs as they finish. It must not be that of the training samples.
        executor: Runs the model.
        distributed: As for `sample`.
    """
    if not isinstance(surrogate, Surrogate):
        raise ValueError(f"audit takes a surrogate and then a problem, but the first is a {type(surrogate).__name__}.")
    require_problem(problem, executor, "audit")
    prior, n = problem.prior, as_count(n, "n", least=FEWEST_RUNS)
    require_own_prior(surrogate, prior, problem.output_names, "the problem")
    pool_seed, group = derived_seed(seed, "audit"), Group.join(distributed)
    pool = Pool.of(surrogate, prior, max(POOL, 20 * n), n, pool_seed)
    rows, chances = aimed_rows(group.agree(pool.sizes), n, random_stream(seed, "audit rows"))
    y, counts = run_some(problem, pool.x, pool_seed, rows, store, executor, group)
    report = audited(surrogate, pool, rows, chances, y, problem.packing, counts)
    report = state_report(surrogate, report, problem.output_names)
    warn_if_poor(surrogate, problem.output_names)
    return report


@dataclass(frozen=True, eq=False)
class Pool:
    """Free draws `x` from the prior, a surrogate's `signs` of uncertainty there, and their divisors `scales`.

    `failing` is the chance that the simulator fails at each, if it has been seen to.
    """

    x: Tensor
    signs: Tensor
    scales: Tensor
    failing: Tensor | None

    @staticmethod
    def of(surrogate: Surrogate, prior: Prior, most: int, least: int, seed: int) -> "Pool":
        """As many as fit in memory, between these limits."""
        return Pool.at(surrogate, Pool.draws(surrogate, prior, most, least, seed))

    @staticmethod
    def draws(surrogate: Surrogate | None, prior: Prior, most: int, least: int, seed: int) -> Tensor:
        """Their inputs alone."""
        most, m = (surrogate.free_draws(most, 4 * least), len(surrogate.basis)) if surrogate else (most, 0)
        return prior.draws(block_size(max(prior.dim, m), RESIDENT // 2, least=least, most=most), seed)

    @staticmethod
    def at(surrogate: Surrogate, x: Tensor) -> "Pool":
        """That of the draws `x`."""
        model = surrogate.for_evaluation(x.device)
        signs, failing = model.uncertainty_signs(x), model.failure_chance(x)
        likely = signs if failing is None else signs[failing <= failing.quantile(0.1).clamp(min=0.5)]
        return Pool(x, signs, error_bars.sign_scales(likely), failing)

    @property
    def sizes(self) -> Tensor:
        """What each draw's chance of being run is in proportion to."""
        # The mean of u is about 1, leaving out the few draws that are picked for certain.
        u = error_bars.uncertainty(self.signs, self.scales).nan_to_num(nan=math.inf).clamp(max=1e30)
        sizes = EVEN_SHARE + (1 - EVEN_SHARE) * u
        if self.failing is None:
            return sizes
        # Where no run succeeds, the surrogate is always unsure, and that must not draw the runs there.
        working = (1 - self.failing).clamp(min=DOUBT)
        return working * torch.where(self.failing > 0.5, 1.0, sizes)


def audited(
    surrogate: Surrogate, pool: Pool, rows: Tensor, chances: Tensor, y: Tensor, packed: Packing, counts: Counts
) -> FitReport:
    """The report from the outputs `y` at `rows` of the pool, without its advice. It also calibrates the surrogate."""
    model, m = surrogate.for_evaluation(pool.x.device), len(surrogate.basis)
    packing = Packing().of(model.output_parts)
    y = packing.adopted(packed, y)
    if y[0].numel() != m and not y.isnan().all():
        raise ValueError(f"The model has {y[0].numel()} outputs, but the surrogate has {m}.")
    usable = _usable(y.flatten(1).expand(-1, m), model)
    failed, weights = ~succeeded(y).to(chances.device), 1 / chances
    share = float(weights[failed].sum() / weights.sum())
    if failed.any():
        surrogate.learn_failures(pool.x[rows][~failed], pool.x[rows][failed])
    # Few runs go where failure is expected, so that part of the share comes from the pool.
    if pool.failing is not None:
        share = float(pool.failing.mean())
    # The pool also has draws that cannot be compared, so then it cannot stand for those that can.
    is_whole = pool.failing is None and bool(usable.all())
    y, rows = y.flatten(1)[usable], rows[usable.cpu()]
    weights = weights[usable] / (len(pool.x) if is_whole else weights[usable].sum())

    scale, own = model.error_scale, model.on_own_scale(pool.x[rows])
    errors = at_own_points(model, packing, pool.x[rows], y, scale.of(y) - model.on_error_scale(pool.x[rows]), weights)
    is_whole &= not packing.has_fields
    # Only an error that is stated for the physical outputs gets here with a value that has no logarithm.
    own_errors = to_log_scale(y.where(_has_log(y, model), 1e-3 * own.exp()), model.log_outputs) - own
    norms = scale.norm.squared(errors).sqrt()
    surrogate.errors.record(own_errors, norms, pool.signs[rows], pool.scales, weights, fresh=True)
    report = _report(model, pool.x, _Runs(scale.of(y), errors, weights, is_whole), counts)
    return replace(report, caveats=(*blind_spot(len(y)), *[failure_caveat(share)] * (share > 0)))


def aimed_rows(sizes: Tensor, n: int, stream: np.random.Generator) -> tuple[Tensor, Tensor]:
    """n distinct rows of a pool, and the chance that each had of being picked, which follows its `sizes`."""
    sizes, order = sizes.sort(descending=True)
    chances, certain = torch.ones_like(sizes), 0
    while certain < n and (n - certain) * sizes[certain] >= sizes[certain:].sum():
        certain += 1
    if certain == n < len(sizes):
        certain -= 1
    chances[certain:] = (n - certain) * sizes[certain:] / sizes[certain:].sum()
    # Even steps through the sorted chances give every level of uncertainty its share of the runs.
    steps = torch.arange(n - certain).to(sizes) + stream.random()
    picked = certain + torch.searchsorted(chances[certain:].cumsum(0), steps).clamp(max=len(sizes) - certain - 1)
    picked = torch.cat([torch.arange(certain).to(picked), picked])
    rows, ascending = order[picked].sort()
    return rows.cpu(), chances[picked][ascending]


@dataclass(frozen=True)
class _Runs:
    """The outputs `y` of the runs and their `errors`, both (n, m), and `weights` that sum to about 1.

    They stand for the whole pool if `is_whole`, and otherwise for the part of it at which the model runs.
    """

    y: Tensor
    errors: Tensor
    weights: Tensor
    is_whole: bool


def _usable(y: Tensor, model: Surrogate) -> Tensor:
    """Which runs can be compared with the surrogate."""
    usable = y.isfinite().all(1)
    if not usable.all():
        warn(
            f"The model failed on {int((~usable).sum())} of the audit's {len(y)} runs, so the error is for the "
            "inputs at which it runs."
        )
    if (logged := model.error_scale.log_outputs) is not None and (
        finding := first_without_log(y, logged, model.output_names)
    ):
        usable &= _has_log(y, model).all(1)
        warn(
            f"In the audit, {finding}, which the surrogate can never predict on the log scale. Such runs are left out."
        )
    if usable.sum() < FEWEST_RUNS:
        raise ValueError(f"Only {int(usable.sum())} of the audit's {len(y)} runs can be used. Check the prior's range.")
    return usable


def _has_log(y: Tensor, model: Surrogate) -> Tensor:
    """Which entries are positive, or need not be."""
    return torch.ones_like(y, dtype=torch.bool) if model.log_outputs is None else (y > 0) | ~model.log_outputs


def _report(model: Surrogate, pool: Tensor, runs: _Runs, counts: Counts) -> FitReport:
    before, n = model.report, len(runs.y)
    has_goal = before is not None and before.goal_error is not None
    V = model.norm.euclidean(model.basis.T.double()).T

    def squares(deviations: Tensor) -> Tensor:
        """For each row: the squared norm, that of the part along V, and the square of each output."""
        euclidean = model.error_scale.norm.euclidean(deviations)
        return torch.column_stack([euclidean.square().sum(1), (euclidean @ V).square().sum(1), deviations.square()])

    predictions = [model.on_error_scale(part) for part in pool.split(block_size(len(V), most=4096))]
    # The variance of the predictions is free, and leaves the runs only the small difference to estimate.
    centre = sum(part.sum(0) for part in predictions) / len(pool)
    on_pool = sum(squares(part - centre).sum(0) for part in predictions) / len(pool)
    difference = squares(runs.y - centre) - squares(runs.y - runs.errors - centre)
    controlled = on_pool + runs.weights @ difference - squares((runs.weights @ runs.errors)[None])[0]
    plain = squares(runs.y - runs.weights @ runs.y / runs.weights.sum()) * n / (n - 1)
    terms = squares(runs.errors)
    means, variances = runs.weights @ terms, runs.weights @ plain

    def estimate(column: int) -> tuple[float, float, float, bool]:
        """The relative error, its standard error and its limit, and whether the pool's variance served."""
        noises = [_stderr(part[:, column], runs.weights, len(pool)) for part in (plain, difference)]
        by_pool = bool(runs.is_whole and noises[1] < noises[0] and controlled[column] > 0)
        variance, mean = float((controlled if by_pool else variances)[column]), max(float(means[column]), 1e-300)
        error = math.sqrt(means[column] / variance) if variance else math.nan
        noise = math.hypot(_stderr(terms[:, column], runs.weights, len(pool)) / mean, noises[by_pool] / variance)
        # The runs may have missed an error as large as the largest that they met.
        missed = float((runs.weights * terms[:, column]).max()) / mean
        upper = error * math.sqrt((1 + missed) * math.exp(min(1.645 * noise, 20)))
        # A handful of runs often miss the tail altogether, and then their spread does not show it either.
        return error, error * noise / 2, upper * max(1.0, FEWEST_ROWS / n), by_pool

    (error, stderr, upper, by_pool), goal = estimate(0), estimate(1) if has_goal else (None, None, None)
    variances = torch.where(by_pool & (controlled > 0), controlled, variances)
    blank = FitReport(math.nan, math.nan, math.nan, math.nan, Shares(0, 0, 1), "", Counts())
    return replace(
        before or blank,
        error=error,
        error_stderr=stderr,
        error_upper=upper,
        output_errors=over_deviation(means[2:], variances[2:], runs.y).cpu(),
        part_errors=part_errors(model, runs.errors, runs.y, runs.weights),
        goal_error=goal[0],
        goal_error_upper=goal[2],
        method="audit",
        n=n,
        scale=model.error_scale.name,
        has_operator=model.operator is not None,
        counts=(before or blank).counts + counts,
    )


def _stderr(terms: Tensor, weights: Tensor, pool: int) -> float:
    """The standard error of the weighted sum of `terms`: from picking the runs, and from drawing the pool."""
    n, weighted = len(terms), len(terms) * weights * terms
    from_runs = widened(float(weighted.std()) / math.sqrt(n), weighted)
    return math.sqrt(from_runs**2 + float(weights @ (terms - weights @ terms).square()) / pool)
