"""One round of a study whose budget is too small for an audit, so that every run is trained on.

The latest runs are first predicted by a model of the others, which picks the family. Then they are learnt.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom.learning.design import candidates, first_design, informative_rows
from coupledrom.learning.ledger import Asking
from coupledrom.learning.left_out import Misses, state_error
from coupledrom.learning.modelling import Bases, data_on, find_bases, kernel_model, selection_on
from coupledrom.learning.planning import FIRST_RUNS, HEADROOM, VALIDATION_RUNS
from coupledrom.learning.rounds import LiveRound, TooFewRuns
from coupledrom.learning.runs import samples_of
from coupledrom.sampling import Samples
from coupledrom.surrogate.families.kernel import ValueKernel
from coupledrom.training.cross_validation import ENOUGH_ROWS, FOLDS
from coupledrom.training.selection import CLEAR_WIN, Effort
from coupledrom.training.trainings import Fitted


@dataclass(eq=False)
class SequentialRound(LiveRound):
    """Round `index` of such a study."""

    def play(self) -> Asking[tuple[Fitted, float | None]]:
        plan, options, ledger = self.plan, self.options, self.ledger
        yield from self._new_runs()
        if ledger.succeeded < FIRST_RUNS:
            raise TooFewRuns
        samples = _as_draws(ledger.samples)
        options.require_outputs_fit(samples)
        latest = torch.arange(len(samples)) >= len(samples) - min(max(2, len(samples) // FOLDS), VALIDATION_RUNS[1])
        if not (plan.last or _vary(samples, ~latest)):
            raise TooFewRuns
        # A round that is sure to be followed by another only has to show how far the study has come.
        final = plan.last or options.tol is not None or self.trainings.seconds_left() <= 0
        whole = find_bases(samples, torch.zeros_like(latest), options, quick=not final)
        self.bases = find_bases(samples, latest, options, quick=not final, like=whole)
        self.log.describe(self.bases.reduction, ledger.cost)
        families = None if final else [ValueKernel()]
        self.selection = selection = selection_on(samples, self.bases, options, self.trainings, self.best, families)
        enough, useful = (options.tol or 0.0) / HEADROOM**2, options.tol if options.tol and not plan.last else math.inf
        # On a few rows, a network is often ahead by luck.
        selection.clear_win = min(CLEAR_WIN, math.exp(-2 / math.sqrt(latest.sum())))
        winner = selection.run(Effort(options.steps, 1.0, enough, useful))

        misses = Misses.of(winner.surrogate, whole.model, samples, latest)
        if winner.family.is_solved:
            data = data_on(samples, whole, options).with_all_rows()
            surrogate, known = self.trainings.fit(winner.family, data, 0, winner.start).surrogate, samples.x
            if latest.sum() < ENOUGH_ROWS:
                misses = sum(self._left_out(winner, samples, whole, latest, not final), misses)
            self.bases, surrogate.report = whole, winner.report
        else:
            # A network takes in the latest runs with a few more steps, and gets no credit for that.
            surrogate, known = selection.on_all_rows(winner), samples.x[~latest]
        surrogate, self.predicted = surrogate.for_evaluation(samples.x.device), {"x": misses.x, "y": misses.predicted}
        state_error(surrogate, misses, whole.model, known, selection.data)
        return replace(winner, surrogate=surrogate), None

    def _left_out(
        self, winner: Fitted, samples: Samples, whole: Bases, latest: Tensor, quick: bool
    ) -> Iterator[Misses]:
        """Those of models like `winner` on the earlier runs, which are left out a fold at a time."""
        for fold in range(folds := min(FOLDS - 1, int((~latest).sum()) // 2)):
            held = ~latest & (torch.arange(len(samples)) % folds == fold)
            if _vary(samples, ~held) and self.trainings.seconds_left() > 0:
                data = data_on(samples, find_bases(samples, held, self.options, quick=quick, like=whole), self.options)
                like = winner.family.build(data, self.trainings.dtype, self.trainings.seed, winner.start)
                yield Misses.of(like, whole.model, samples, held)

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
        samples = _as_draws(samples_of(ledger.problem, ledger.until(self.index, "given")))
        coordinates, _, model = kernel_model(samples, torch.arange(len(samples)), self.options, quick=True)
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


def _as_draws(samples: Samples) -> Samples:
    """`samples` with none marked as aimed. Those from the prior are too few to find the bases by."""
    other = copy.copy(samples)
    other.aimed = torch.zeros_like(samples.aimed)
    return other


def _vary(samples: Samples, rows: Tensor) -> bool:
    return bool((samples.y[rows] != samples.y[rows][0]).any())
