"""`failure_probability`: rounds of runs near the limit state, and then fresh ones that verify what those have shown."""

import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size
from coupledrom._files import PathLike
from coupledrom._random import derived_seed, random_stream
from coupledrom.analysis.quantity import Deferred, Quantity
from coupledrom.analysis.reliability.limit_state import FEW_INPUTS, LimitModel, LimitRuns, LimitState
from coupledrom.analysis.reliability.modes import FailureMode, failure_modes
from coupledrom.analysis.reliability.result import FailureProbability, outcome
from coupledrom.analysis.reliability.subsets import Subsets
from coupledrom.analysis.reliability.verification import LEVEL_SHARE, PRIOR_SHARE, Verification, aim
from coupledrom.estimation.spending import Spending, Task, Terms, require_fit, spend
from coupledrom.kernels.choice import greedy_rows, scaled
from coupledrom.learning.ledger import Asking
from coupledrom.learning.planning import CHEAP, LEAST_BUDGET
from coupledrom.learning.runs import Batch, Order
from coupledrom.models.contents import fingerprint
from coupledrom.sampling import Problem
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import aimed_rows
from coupledrom.surrogate.failure_region import FailureRegion

# The shares of the budget for a surrogate, if none is given, and of the rest for the verification.
SURROGATE_SHARE, VERIFIED_SHARE = 0.3, 0.5
ROUNDS, FEWEST_RUNS = 6, 6
# The free draws of each level: for a round, and at least and at most for the verification. So many keep their inputs.
ROUND_DRAWS, FINAL_DRAWS, KEPT_DRAWS = 2000, (10_000, 40_000), 2000
# A round picks its runs from this many times as many aimed draws.
CANDIDATES = 6
# A run with a gradient may cost so many runs. Unless gradients are cheap, they wait for an error above this.
MOST_PRICE, LARGE_ERROR = 4, 0.1
# Until runs have tested the surrogate, this weight sends most of them all along the way to its failures.
FIRST_LEVEL_SHARE = 2.0


def failure_probability(
    problem: Problem,
    limit_state: Callable[[Any], Tensor],
    budget: float = 400,
    surrogate: Surrogate | None = None,
    seed: int = 0,
    *,
    batch: int | None = None,
    product_cost: float | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
    distributed: bool | None = None,
    progress: bool = True,
) -> FailureProbability:
    """The chance that `limit_state(y)` is at most 0, with a 95% interval and the likeliest ways to fail.

    Runs near the limit state correct the surrogate there, and fresh ones then remove what bias is left. The arguments
    that are not listed mean what they do in `learn`.

    Args:
        problem: The simulator, and the prior of its inputs.
        limit_state: A torch function of the outputs, for a batch or for one run, that falls as failure comes nearer.
            With several values, the run fails if any of them is at most 0.
        budget: The most that it may cost, in runs.
        surrogate: It is left as it is. By default, 30% of the budget goes into learning one.
        store: A folder that keeps the runs. The same call resumes, and a higher budget goes on.
    """
    require_fit(problem, surrogate, executor, "failure_probability")
    if not callable(limit_state) and not isinstance(limit_state, Deferred):
        raise ValueError("limit_state must be a torch function of the outputs, such as lambda y: 3.0 - y[:, 0].")
    terms = Terms(budget, seed, batch, product_cost, store, executor, distributed, progress)
    key = limit_state.key if isinstance(limit_state, Deferred) else fingerprint(limit_state)
    task = Task("failure", key, SURROGATE_SHARE, limit_state, "limit_state")
    return spend(problem, surrogate, terms, task, lambda spending: _Search(spending, limit_state).steps())


class _Search:
    """The rounds of one estimate. What each has picked is kept, so a resumed one trains nothing until it needs to."""

    def __init__(self, spending: Spending, limit_state: Callable[..., Any]) -> None:
        self._spending, self._ledger, self._prior = spending, spending.ledger, spending.ledger.problem.prior
        x = self._prior.draws(spending.surrogate.free_draws(1000, 64), derived_seed(spending.seed, "limit state"))
        self._limit_state = LimitState(Quantity(limit_state, spending.surrogate, x, "limit_state"), self._prior, x)
        self._first_model = LimitModel(self._limit_state, x.new_empty(self._prior.dim, 0))

    def steps(self) -> Asking[FailureProbability]:
        """Rounds, and a verification. If the budget has been raised since, that is learnt from, and more follow."""
        ledger, start, index = self._ledger, self._ledger.other_cost, 0
        while True:
            verified = max(LEAST_BUDGET, VERIFIED_SHARE * (ledger.budget - start))
            cost = self._spending.waves.whole(max(FEWEST_RUNS, (ledger.budget - start - verified) / ROUNDS))
            kept = ledger.journal.kept(index, "runs") if ledger.journal else None
            is_round = "chances" not in kept if kept else ledger.left - cost >= 0.9 * verified
            if is_round:
                yield from self._round(index, kept or (yield from self._plan(index, cost)))
            else:
                check = Verification(**ledger.decided(index, "runs", partial(self._verification, index)))
                yield from ledger.run(order := Order(index, "audit", self._shaped(check.x)))
                start, goes_on = ledger.cost, ledger.journal is not None and ledger.journal.kept(index + 1, "runs")
                if not goes_on and ledger.left < max(2 * LEAST_BUDGET, ledger.budget / 10):
                    return self._result(index + 1, check, *ledger.found(order))
            index += 1

    def _plan(self, index: int, cost: float) -> Asking[dict[str, Tensor]]:
        """The inputs of a round of this `cost`, and the directions of the VJPs at the first few."""
        ledger, model = self._ledger, self._model(index)
        # Among a few inputs, values alone find the directions that matter.
        is_wanted = ledger.succeeded >= 2 and int(self._prior.smooth_std.count_nonzero()) > FEW_INPUTS
        most_price = MOST_PRICE if model.error > LARGE_ERROR else 1 + CHEAP
        pays = is_wanted and ledger.price_of(1) <= most_price and (yield from ledger.has_adjoint())
        # The gradients may take half of the round's cost.
        price = ledger.price_of(1)
        probed = int(min(cost / price, cost / 2 / (price - 1 + 1e-9))) if pays else 0
        x = self._picked(index, model, self._spending.affordable(cost - probed * (price - 1)))
        plan = {"x": x, "directions": self._limit_state.directions(x[:probed]) if probed else x[:0]}
        return ledger.decided(index, "runs", lambda: plan)

    def _round(self, index: int, plan: dict[str, Tensor]) -> Asking[None]:
        x, probed = self._shaped(plan["x"]), len(plan["directions"])
        # After a resume, the derivatives of a model that has been edited are checked again.
        directions = plan["directions"] if probed and (yield from self._ledger.has_adjoint()) else None
        orders = Order(index, "aimed", x[:probed], directions), Order(index, "aimed", x[probed:], start=probed)
        yield from self._ledger.run(*orders)

    def _picked(self, index: int, model: LimitModel, n: int) -> Tensor:
        stream = random_stream(self._spending.seed, "failure", index)
        subsets = self._subsets(model, ROUND_DRAWS, stream)
        sizes = aim(subsets, 0 * subsets.kept_scores, level_share=LEVEL_SHARE if model.mixture else FIRST_LEVEL_SHARE)
        count = n if model.mixture is None else min(CANDIDATES * n, len(sizes))
        x = self._prior.from_normal(subsets.u[aimed_rows(sizes, count, stream)[0]])
        modelled = float(subsets.weights @ torch.special.ndtr(-subsets.scores))
        self._spending.show(f"Cost {self._ledger.cost:,.0f}: a probability of about {modelled:.2g}, not yet verified")
        if model.mixture is None:
            return x
        process, inputs = model.mixture.parts[0], model.inputs_at(x)[0]
        return x[greedy_rows(scaled([(process, inputs, 1.0)]), x.new_ones(len(x)), n)]

    def _verification(self, index: int) -> dict[str, Tensor]:
        spending = self._spending
        spending.require_runs(n := spending.affordable())
        model, stream = self._model(index), random_stream(spending.seed, "failure", index)
        subsets = self._subsets(model, spending.surrogate.free_draws(*FINAL_DRAWS[::-1]), stream)
        x, y = self._made(index)
        g = self._limit_state(y)
        region = FailureRegion.of(x[~g.isnan()], x[g.isnan()], 0)
        crash = 0 * subsets.kept_scores if region is None else region.chance(self._prior.from_normal(subsets.u))
        sizes = aim(subsets, crash, PRIOR_SHARE if (g <= 0).any() else 1.0)
        check = Verification.of(model, subsets, crash, sizes, n, stream)
        return {one.name: getattr(check, one.name) for one in fields(check)}

    def _subsets(self, model: LimitModel, draws: int, stream: np.random.Generator) -> Subsets:
        d, n = self._prior.dim, self._spending.affordable()
        draws = block_size(d, RESIDENT // 4, least=200, most=draws)
        kept = block_size(d, RESIDENT // 16, least=100, most=KEPT_DRAWS)
        return Subsets.of(model.at_normal, max(draws, 4 * n), max(kept, 4 * n), self._prior.mean, stream)

    def _result(self, index: int, check: Verification, made: Tensor, y: Tensor) -> FailureProbability:
        """That of the outputs `y` of the runs `made` for `check`. `index` is that of the round after it."""
        ledger, spending, every = self._ledger, self._spending, self._limit_state(self._made(index)[1])
        spending.require_runs(len(made))
        g = self._limit_state(y)
        failures, crashes = int((every <= 0).sum()), int(every.isnan().sum())
        alone, found = (check.chance(made, g, with_crashes) for with_crashes in (False, True))
        high, modes = max(found.high, alone.high), tuple[FailureMode, ...]()
        if failures:
            model, stream = self._model(index), random_stream(spending.seed, "failure modes")
            modes = failure_modes(model, self._subsets(model, ROUND_DRAWS, stream), stream)
        else:
            plain = spending.learnt[1].count("first", "plain", "validation") if spending.learnt else 0
            high = max(high, 1 - 0.05 ** (1 / (plain + check.plain_runs(made))))
        interval, lost = (min(alone.low, found.value), high), alone.is_lost
        message = outcome(found.value, interval, ledger.cost, failures, crashes, lost, ledger.failures.sentence)
        return FailureProbability(
            found.value, interval, ledger.cost, spending.counts, failures, crashes, lost, modes, message, spending.study
        )

    def _batches(self, index: int) -> tuple[list[Batch], list[Batch]]:
        """The runs of the surrogate's study, and those of the rounds before `index`."""
        learnt = self._spending.learnt[1].batches if self._spending.learnt else []
        return learnt, [batch for batch in self._ledger.batches if batch.round < index]

    def _made(self, index: int) -> tuple[Tensor, Tensor]:
        """Their flat inputs and outputs."""
        batches, m = list(itertools.chain(*self._batches(index))), len(self._spending.surrogate.basis)
        x = torch.cat([self._prior.mean.new_empty(0, self._prior.dim), *(one.x.flatten(1) for one in batches)])
        return x, torch.cat([x.new_empty(0, m), *(one.y.flatten(1).expand(-1, m) for one in batches)])

    def _runs(self, index: int) -> LimitRuns:
        (x, y), (learnt, own) = self._made(index), self._batches(index)
        g, first = self._limit_state(y), sum(len(one.x) for one in learnt)
        is_fresh, gradients = torch.arange(len(x), device=x.device) >= first, torch.full_like(x, torch.nan)
        for batch in own:
            if batch.probes is not None:
                gradients[first + batch.probes.rows] = batch.probes.gradients[:, 0]
            first += len(batch.x)
        ran = g.isfinite()
        probed = gradients[ran].isfinite().all(1).nonzero().flatten()
        return LimitRuns(x[ran], g[ran], is_fresh[ran], probed, gradients[ran][probed])

    def _model(self, index: int) -> LimitModel:
        return self._first_model.refitted(self._runs(index), derived_seed(self._spending.seed, f"limit state {index}"))

    def _shaped(self, x: Tensor) -> Tensor:
        return x.view(-1, *self._prior.shape)
