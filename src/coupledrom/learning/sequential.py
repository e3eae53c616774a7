"""One round of a study whose budget is too small for an audit, so that every run is trained on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom.learning.all_runs import AllRuns, as_draws
from coupledrom.learning.design import candidates, first_design, informative_rows
from coupledrom.learning.ledger import Asking
from coupledrom.learning.modelling import kernel_model
from coupledrom.learning.planning import FIRST_RUNS, HEADROOM
from coupledrom.learning.rounds import LiveRound, TooFewRuns
from coupledrom.learning.runs import samples_of
from coupledrom.training.selection import Effort
from coupledrom.training.trainings import Fitted


@dataclass(eq=False)
class SequentialRound(LiveRound):
    """Round `index` of such a study."""

    def play(self) -> Asking[tuple[Fitted, float | None]]:
        plan, options, ledger = self.plan, self.options, self.ledger
        yield from self._new_runs()
        if ledger.succeeded < FIRST_RUNS:
            raise TooFewRuns
        final = plan.last or options.tol is not None or self.trainings.seconds_left() <= 0
        work = AllRuns(as_draws(ledger.samples), options, self.trainings, final)
        options.require_outputs_fit(work.samples)
        if not (plan.last or work.vary(~work.latest)):
            raise TooFewRuns
        enough, useful = (options.tol or 0.0) / HEADROOM**2, options.tol if options.tol and not plan.last else math.inf
        return work.fit(Effort(options.steps, 1.0, enough, useful), self.best, self.log, ledger.cost, self), None

    def _new_runs(self) -> Asking[None]:
        plan, ledger = self.plan, self.ledger
        inputs = ledger.decided(self.index, "runs", self._picked)
        orders = [self._order(purpose, inputs[purpose], plan.k) for purpose in ("plain", "aimed")]
        yield from ledger.run(*orders)
        ledger.problem.require_mesh_fits(ledger.found(orders[0])[1])

    def _picked(self) -> dict[str, Tensor]:
        plan, ledger, prior = self.plan, self.ledger, self.ledger.problem.prior
        plain = first_design(prior, plan.plain, self._seed("plain")) if plan.plain else prior.draws(1)[:0]
        plain = self._runnable(plain, "plain")
        if not plan.aimed:
            return {"plain": plain, "aimed": plain[:0]}
        samples = as_draws(samples_of(ledger.problem, ledger.until(self.index, "given")))
        coordinates, model, _ = kernel_model(samples, torch.arange(len(samples)), self.options, quick=True)
        pool = candidates(prior, 4 * plan.aimed, self._seed("aimed"))
        weights = pool.new_ones(len(pool))
        if self.best is not None and (chances := self.best.failure_chance(pool)) is not None:
            likely = chances <= chances.quantile(2 * plan.aimed / len(pool)).clamp(min=0.5)
            pool, weights = pool[likely], 1 - chances[likely]
        if self.best is not None and coordinates.own is not coordinates.stated:
            # An error in a logarithm counts for more where the output is large.
            weights = weights * coordinates.stated.norm.squared(self.best.physical(pool.flatten(1)))
        known = torch.cat([batch.x for batch in ledger.until(self.index, "given")] + [plain])
        return {"plain": plain, "aimed": pool[informative_rows(model, known, pool, weights, plan.aimed)]}
