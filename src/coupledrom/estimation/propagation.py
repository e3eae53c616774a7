"""`propagate`: a surrogate gives the statistics at free draws, and runs at some of those remove its bias."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_count, as_tensor, ordinary_mode
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._files import PathLike
from coupledrom._random import derived_seed, random_stream
from coupledrom._results import Counts, percent
from coupledrom._warnings import warn
from coupledrom.analysis.quantity import Quantity
from coupledrom.analysis.statistics.estimators import Control
from coupledrom.analysis.statistics.result import Statistics
from coupledrom.analysis.statistics.table import statistics_of
from coupledrom.estimation.spending import Spending, Task, Terms, require_fit, spend
from coupledrom.learning.ledger import Asking
from coupledrom.learning.runs import Order
from coupledrom.priors import Prior
from coupledrom.reduction.goal import FunctionGoalLike
from coupledrom.sampling import Problem
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import FEWEST_RUNS, Pool

# The share of the budget for a surrogate, if none is given. It is the best one for an error that falls as 1 / sqrt(n).
SURROGATE_SHARE = 0.5
# The free draws, at least and at most. They do not depend on the budget, so that a higher one only adds runs.
DRAWS = (10_000, 100_000)
# The shares of the runs that are spread evenly, that go where the surrogate is unsure, and that go to extreme outputs.
SHARES = (0.5, 0.25, 0.25)
# With fewer runs than this, the intervals are rough.
ENOUGH_RUNS = 30


def propagate(
    problem: Problem,
    budget: float = 300,
    surrogate: Surrogate | None = None,
    goal: FunctionGoalLike | None = None,
    quantiles: ArrayLike = (0.05, 0.95),
    seed: int = 0,
    *,
    batch: int | None = None,
    product_cost: float | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    distributed: bool | None = None,
    progress: bool = True,
) -> Statistics:
    """The mean, the deviation and quantiles of the outputs, each with a 95% interval that rests on real runs.

    A better surrogate makes the intervals narrower. A poor one does not make them wrong. The arguments that are not
    listed mean what they do in `learn`.

    Args:
        problem: The simulator, and the prior of its inputs.
        budget: The most that it may cost, in runs. With 0, the figures are the surrogate's own, and unverified.
        surrogate: It is left as it is. By default, half of the budget goes into learning one.
        goal: Some outputs by index or name, a matrix with a column for each combination, or a torch function of the
            outputs. By default, all the outputs.
        quantiles: Their levels, between 0 and 1.
        store: A folder that keeps the runs. The same call resumes, a higher budget adds runs, and another goal or
            other quantiles take none.
    """
    require_fit(problem, surrogate, executor, "propagate")
    levels = tuple(as_tensor(quantiles, "quantiles").flatten().tolist()) if np.asarray(quantiles).size else ()
    if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
        raise ValueError(f"quantiles must be distinct levels between 0 and 1, such as 0.95, not {quantiles!r}.")
    if budget == 0:
        if surrogate is None:
            raise ValueError("With a budget of 0, give the surrogate whose figures you want.")
        with ordinary_mode():
            return _unverified(surrogate.for_evaluation(problem.prior.mean.device), problem.prior, goal, levels, seed)
    terms = Terms(budget, seed, batch, product_cost, store, executor, distributed, progress)
    task = Task("propagate", "", SURROGATE_SHARE, goal, "goal")
    return spend(problem, surrogate, terms, task, partial(_verified, goal, levels))


def _unverified(
    surrogate: Surrogate, prior: Prior, goal: FunctionGoalLike | None, levels: tuple[float, ...], seed: int
) -> Statistics:
    x = _free_draws(surrogate, prior, 0, as_count(seed, "seed", least=0))
    quantity = Quantity(goal, surrogate, x, "goal")

    def figures(free: Tensor, wanted: Sequence[float], _: slice) -> Tensor:
        mean = free.nanmean(0)
        values = [mean, (free - mean).square().nanmean(0).sqrt(), *(free.nanquantile(level, 0) for level in wanted)]
        return torch.stack(values) * free.new_tensor([1, torch.nan, torch.nan])[:, None, None]

    message = "Unverified: these are the surrogate's own figures, and no run has checked them."
    return statistics_of(quantity, x, levels, figures, message, 0.0, Counts(), None)


def _verified(goal: FunctionGoalLike | None, levels: tuple[float, ...], spending: Spending) -> Asking[Statistics]:
    ledger, surrogate = spending.ledger, spending.surrogate
    most = int(ledger.budget - ledger.other_cost)
    x = _free_draws(surrogate, ledger.problem.prior, most, spending.seed)
    quantity = Quantity(goal, surrogate, x, "goal")
    sizes = ledger.decided(0, f"sizes-{len(x)}", lambda: {"sizes": _sizes(surrogate, x)})["sizes"]
    # The draws are run in the order of u / size. Any first few are then a sample with known chances (Ohlsson, 1998).
    ranks, rows = (torch.from_numpy(random_stream(spending.seed, "propagate").random(len(x))).to(sizes) / sizes).sort()
    yield from ledger.run(order := Order(0, "audit", x[rows[:most]]))
    made, y = ledger.found(order)
    spending.require_runs(len(made))
    rows, actual = rows[made], _whole_rows(quantity(y))
    weights = 1 / (sizes[rows] * ranks[int(made.max()) + 1]).clamp(max=1)
    weights, ran = weights / weights.sum(), actual.isfinite().all(1)
    if ran.sum() < FEWEST_RUNS:
        raise ValueError(f"The goal is a finite number in only {int(ran.sum())} of {len(ran):,} runs.")

    def figures(free: Tensor, wanted: Sequence[float], entries: slice) -> Tensor:
        control = Control(free, rows, actual[:, entries], weights).rescaled()
        mean = control.mean()
        return torch.cat([mean[:, None], control.deviation(mean)[:, None], control.quantiles(wanted)], 1)

    message = f"The surrogate at {len(x):,} draws, corrected by {len(made):,} runs. The intervals are for 95%."
    if crashes := int((~ran).sum()):
        finding = (
            f"{crashes:,} of {len(made):,} runs gave no result. The figures are for the inputs that do, which are "
            f"about {percent(float(weights[ran].sum()))} of the prior.{ledger.failures.sentence}"
        )
        warn(finding)
        message += f" {finding}"
    if ran.sum() < ENOUGH_RUNS:
        warn(f"Intervals from {int(ran.sum())} runs are rough, and under a heavy tail too narrow. Raise the budget.")
    return statistics_of(quantity, x, levels, figures, message, ledger.cost, spending.counts, spending.study)


def _free_draws(surrogate: Surrogate, prior: Prior, runs: int, seed: int) -> Tensor:
    count = block_size(len(surrogate.basis), RESIDENT // 4, least=DRAWS[0], most=surrogate.free_draws(*DRAWS[::-1]))
    count = block_size(prior.dim, RESIDENT // 2, least=max(200, 4 * runs), most=count)
    return prior.draws(count, derived_seed(seed, "propagate"))


def _sizes(surrogate: Surrogate, x: Tensor) -> Tensor:
    """What each draw's chance of a run is in proportion to. It does not depend on the goal, so the runs serve any."""
    quantity = Quantity(None, surrogate, x, "goal")
    some = quantity.predicted(x[:1000]).nan_to_num()
    centre, spread = some.mean(0), some.std(0).clamp(min=1e-300)
    parts = x.split(block_size(len(centre)))
    extremes = torch.cat(
        [((quantity.predicted(part) - centre) / spread).square().clamp(max=1e6).nanmean(1) for part in parts]
    )
    aims = torch.stack([torch.ones_like(extremes), Pool.at(surrogate, x).sizes, extremes.nan_to_num()])
    return x.new_tensor(SHARES) @ (aims / aims.mean(1, keepdim=True).clamp(min=1e-300))


def _whole_rows(values: Tensor) -> Tensor:
    """`values`, with NaN all along a row that has an entry that is not finite."""
    return values.where(values.isfinite().all(1, keepdim=True), torch.nan)
