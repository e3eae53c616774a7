"""One round on a live simulator: new runs, bases, their bounds, the selection and an audit."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._random import derived_seed, random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import collected
from coupledrom.learning.coordinates import Coordinates
from coupledrom.learning.design import even_draws
from coupledrom.learning.ledger import Asking, Ledger
from coupledrom.learning.log import StudyLog
from coupledrom.learning.modelling import Underway, find_bases, selection_on
from coupledrom.learning.options import Options
from coupledrom.learning.planning import AUDIT_RUNS, AUDIT_STAGES, HEADROOM, LEAST_ROUND, Plan
from coupledrom.learning.runs import AIMED, Batch, Order, mask_of, samples_of
from coupledrom.priors import Prior
from coupledrom.reduction import Reduction
from coupledrom.reduction.paired import FEWEST_PAIRS, paired_directions, with_paired_bounds
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.probes import dealt
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import FEWEST_RUNS, POOL, Pool, aimed_rows, audited
from coupledrom.training.selection import Effort
from coupledrom.training.trainings import Fitted, Trainings

# The fewest runs to train on, and to validate on.
FEWEST_ROWS = (8, 4)
# The free draws to aim runs among, unless they are an audit that may be the last.
SMALL_POOL = 4000
# A plain draw is not run if its chance of failing is above this.
SURE = 0.8


class TooFewRuns(Exception):
    """So many runs failed that there is nothing to learn from yet."""


def plain_draws(prior: Prior, n: int, seed: int) -> Tensor:
    """The first n of a study's evenly spread draws."""
    return even_draws(prior, n, derived_seed(seed, "learn"))


def measure_bounds(
    ledger: Ledger, index: int, reduction: Reduction, pairs: int, seed: int
) -> Asking[tuple[Reduction, list[str]]]:
    """`reduction` with bounds from the products at fresh runs in round `index`, and the warnings that those give."""
    # Where U is complete it loses nothing, and the products serve only the two lesser bounds.
    pairs = FEWEST_PAIRS if reduction.r == reduction.largest_r else pairs
    x = ledger.problem.prior.draws(2 * pairs, seed := derived_seed(seed, f"learn {index} bounds"))
    directions = reduction.norm.factor.apply(paired_directions(reduction.euclidean_V, pairs, seed))
    filling = ledger.waves.whole(len(x)) - len(x) if ledger.waves else 0
    spare = ledger.problem.prior.draws(filling + 1, derived_seed(seed, "spare"))[:filling]
    paired = Order(index, "bounds", x, directions, reduction.log_outputs)
    yield from ledger.run(paired, Order(index, "bounds", spare, start=len(x)))
    batches = ledger.until(index, "bounds")
    samples, rows = samples_of(ledger.problem, batches), mask_of(batches, "bounds", round=index).nonzero().flatten()
    if reduction.log_outputs is not None and not (samples.y.flatten(1)[:, reduction.log_outputs] > 0).all():
        return reduction, []
    with collected() as notes:
        return with_paired_bounds(reduction, samples, rows), notes


@dataclass(eq=False)
class LiveRound(Underway):
    """Round `index` of a study. Every draw depends on the seed and the plan alone, so a repeat finds its runs made.

    Attributes:
        best: The best surrogate so far, which aims the new runs.
    """

    index: int
    plan: Plan
    ledger: Ledger
    options: Options
    trainings: Trainings
    log: StudyLog
    best: Surrogate | None

    def play(self) -> Asking[tuple[Fitted, float | None]]:
        """Returns the winner, with its audited surrogate, and the error of `best` over its own on that audit."""
        plan, options, ledger, tol = self.plan, self.options, self.ledger, self.options.tol
        yield from self._new_runs()
        batches = ledger.until(self.index, "validation")
        samples = samples_of(ledger.problem, batches, without_probes_for="bounds")
        self.bases = bases = find_bases(samples, self._held(batches), options, plan.target_error)
        if plan.pairs:
            seed = options.draw_seed
            reduction, notes = yield from measure_bounds(ledger, self.index, bases.reduction, plan.pairs, seed)
            self.bases = bases = replace(bases, reduction=reduction, notes=notes)
            reserve, is_strict = plan.audit * (not ledger.waves), ledger.waves and ledger.waves.is_strict
            if plan.last and not is_strict and (spare := int(ledger.left - reserve)) > 0:
                x = ledger.problem.prior.draws(spare, self._seed("spare"))
                start = ledger.waves.whole(2 * plan.pairs) if ledger.waves else 2 * plan.pairs
                yield from ledger.run(Order(self.index, "bounds", x, reserve=reserve, start=start))
            more = samples_of(ledger.problem, ledger.until(self.index, "bounds"), without_probes_for="bounds")
            samples = more if bases.coordinates.suit(more) else samples

        self.log.describe(bases.reduction, ledger.cost)
        self.selection = selection_on(samples, bases, options, self.trainings, self.best)
        # A round that is sure to be followed by another only has to aim the runs and to judge the probes.
        factor, useful = plan.effort if plan.last or tol else 0.0, tol if tol and not plan.last else math.inf
        # One margin is for the audit's limit, and one for luck on the validation rows.
        winner = self.selection.run(Effort(options.steps, factor, (tol or 0.0) / HEADROOM**2, useful))
        final = plan.last or winner.error <= HEADROOM * (tol or 0.0) or self.trainings.seconds_left() <= 0
        surrogate = self.selection.on_all_rows(winner) if final else winner.surrogate
        winner = replace(winner, surrogate=surrogate.for_evaluation(samples.x.device))
        return winner, (yield from self._audit(winner.surrogate, final))

    def _new_runs(self) -> Asking[None]:
        plan, ledger, prior = self.plan, self.ledger, self.ledger.problem.prior
        # What comes later has its part of the budget kept back.
        reserve = plan.audit * (not ledger.waves) + (plan.pairs and 2 * plan.pairs * ledger.price_of(2))
        # Once a later order has been begun, its part is partly spent, and these are as complete as they will be.
        if len(ledger.until(self.index, "validation")) < len(ledger.batches) and plan.last and not ledger.waves:
            return
        validation = prior.draws(max(1, plan.validation), self._seed("validation"))[: plan.validation]
        plain = plain_draws(prior, plan.start + plan.plain, self.options.draw_seed)[plan.start :]
        inputs = {"validation": self._runnable(validation, "validation"), "plain": self._runnable(plain, "plain")}
        inputs |= ledger.decided(self.index, "aimed", self._aimed) if plan.aimed else {}
        orders = [self._order(purpose, x, plan.k, reserve) for purpose, x in inputs.items()]
        if ledger.waves:
            k = 0 if plan.last or self.options.tol is not None else plan.k
            orders += [self._order("audit", self._audit_in_advance()["x"], k, reserve)] if plan.audit else []
            yield from ledger.run(*orders)
        else:
            for order in orders:
                yield from ledger.run(order)
        if not ledger.succeeded:
            raise TooFewRuns

    def _aimed(self) -> dict[str, Tensor]:
        n, prior, seed = self.plan.aimed, self.ledger.problem.prior, self._seed("aimed")
        if self.best is None:
            return {"aimed": prior.draws(n, seed)}
        pool = Pool.of(self.best, prior, max(SMALL_POOL, 10 * n), 2 * n, seed)
        return {"aimed": pool.x[aimed_rows(pool.sizes, n, random_stream(seed, "rows"))[0]]}

    def _audit_in_advance(self) -> dict[str, Tensor]:
        """The runs of an audit that shares the round's waves. The last surrogate aims them, which serves any other."""
        n, prior, seed = self.plan.audit, self.ledger.problem.prior, self._seed("audit")

        def decide() -> dict[str, Tensor]:
            x = Pool.draws(self.best, prior, SMALL_POOL, 2 * n + 1, seed)
            sizes = Pool.at(self.best, x).sizes if self.best else x.new_ones(len(x))
            rows, chances = aimed_rows(sizes, n, random_stream(seed, "rows"))
            return {"x": x[rows], "rows": rows, "chances": chances, "pool": torch.tensor(len(x))}

        return self.ledger.decided(self.index, "audit", decide)

    def _runnable(self, x: Tensor, purpose: str) -> Tensor:
        """`x`, with other draws from the prior in the place of those that are all but sure to fail."""
        if len(x) == 0 or self.best is None or (chance := self.best.failure_chance(x)) is None:
            return x
        spare, doomed = self.ledger.problem.prior.draws(4 * len(x), self._seed(f"{purpose} spare")), chance > SURE
        spare = spare[self.best.failure_chance(spare) <= SURE][: int(doomed.sum())]  # type: ignore[operator]
        return x.index_put((doomed.nonzero().flatten()[: len(spare)],), spare)

    def _held(self, batches: list[Batch]) -> Tensor:
        """The rows to validate on: this round's, and the last audit's, which no model has seen either."""
        held = mask_of(batches, "validation", round=self.index)
        if held.sum() < FEWEST_ROWS[1]:
            plain = (~mask_of(batches, *AIMED)).nonzero().flatten()
            held[plain[-max(FEWEST_ROWS[1], len(plain) // 8) :]] = True
        held |= mask_of(batches, "audit", round=self.index - 1)
        if (~held).sum() < FEWEST_ROWS[0]:
            raise TooFewRuns
        return held

    def _order(self, purpose: str, x: Tensor, k: int, reserve: float = 0.0) -> Order:
        if k == 0 or len(x) == 0:
            return Order(self.index, purpose, x, reserve=reserve)
        options, ledger = self.options, self.ledger
        known = samples_of(ledger.problem, ledger.until(self.index, "first"))
        given = Coordinates.given(known, options.output_norm, options.output_transform, options.output_goal)
        V = None if given.goal is None else given.goal.output_basis(given.own.norm)
        size = known.output_dim if V is None else V.shape[1]
        draws = standard_normal(random_stream(self._seed(purpose), "signs"), len(x), size, like=x)
        signs = dealt(draws.sign(), min(k, size))
        directions = given.own.norm.factor.apply(signs if V is None else signs @ V.T)
        return Order(self.index, purpose, x, directions, given.own.log_outputs, reserve)

    def _audit(self, surrogate: Surrogate, final: bool) -> Asking[float | None]:
        """Audit `surrogate` as far as the budget allows, and return its gain over the best earlier one."""
        plan, seed = self.plan, self._seed("audit")
        ledger, prior, tol, stages = self.ledger, self.ledger.problem.prior, self.options.tol, []
        if (n := plan.audit if final or ledger.waves else min(plan.audit, AUDIT_RUNS[0])) < FEWEST_RUNS:
            return None
        if ledger.waves:
            chosen = self._audit_in_advance()
            pool = Pool.at(surrogate, prior.draws(int(chosen["pool"]), seed))
            pool.x[chosen["rows"]] = chosen["x"]
        else:
            pool = Pool.of(surrogate, prior, POOL if final else SMALL_POOL, n, seed)
        for stage in range(1, AUDIT_STAGES + 1):
            if ledger.waves:
                stages.append((chosen["rows"].cpu(), chosen["chances"]))
            else:
                stages.append(aimed_rows(pool.sizes, n, random_stream(seed, "rows", *range(1, stage))))
            rows, chances = (torch.cat(part) for part in zip(*stages, strict=True))
            order = self._order("audit", pool.x[rows], 0 if final or tol is not None else plan.k)
            yield from ledger.run(order)
            made, y = ledger.found(order)
            if (ran := succeeded(y)).sum() < FEWEST_RUNS:
                return None
            rows, chances = rows[made], stage * chances[made]
            chances = chances * (1 / chances).sum() / len(pool.x) if len(rows) < stage * n else chances
            with collected():
                surrogate.report = audited(surrogate, pool, rows, chances, y, self.ledger.problem.packing, Counts())
            rows, chances, y = rows[ran], chances[ran], y[ran]
            # Where only the limit misses tol, more runs may narrow it enough. If not, they are trained on anyway.
            error, upper = surrogate.report.judged
            narrowest = error * (upper / max(error, 1e-300)) ** math.sqrt(stage / AUDIT_STAGES)
            if tol is None or ledger.waves or not narrowest <= tol < upper or ledger.left < n + LEAST_ROUND:
                break
        if self.best is None:
            return None
        before, now = (judged_squares(one, pool.x[rows], y) @ (1 / chances) for one in (self.best, surrogate))
        return math.sqrt(max(float(before), 1e-300) / max(float(now), 1e-300))

    def _seed(self, purpose: str) -> int:
        return derived_seed(self.options.draw_seed, f"learn {self.index} {purpose}")


def judged_squares(surrogate: Surrogate, x: Tensor, y: Tensor) -> Tensor:
    """Its squared errors at some runs, on the scale that it states them on. With a goal, those of the goal."""
    scale = surrogate.error_scale
    errors = scale.norm.euclidean(scale.of(y) - surrogate.on_error_scale(x))
    if surrogate.report is not None and surrogate.report.goal_error is not None:
        errors = errors @ scale.norm.euclidean(surrogate.basis.T.double()).T
    return torch.linalg.vector_norm(errors, dim=1).square()
