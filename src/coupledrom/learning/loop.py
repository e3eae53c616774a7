"""A study on a live simulator. It hands out runs, takes their results, and decides between the rounds."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace

from coupledrom._blocks import RESIDENT, block_size
from coupledrom.learning import messages, planning
from coupledrom.learning.coordinates import Coordinates
from coupledrom.learning.ledger import Asking, Ledger
from coupledrom.learning.log import StudyLog
from coupledrom.learning.modelling import Bases, closing_metrics, record_of, state_what_each_gave
from coupledrom.learning.options import Options
from coupledrom.learning.planning import CHEAP, FIRST_RUNS, LEAST_ROUND, Goals, Plan
from coupledrom.learning.repeats import first_runs, measure_noise
from coupledrom.learning.rounds import FEWEST_ROWS, LiveRound, TooFewRuns, judged_squares, measure_bounds, plain_draws
from coupledrom.learning.runs import AIMED, Batch, Wave, mask_of, rows_of
from coupledrom.learning.sequential import SequentialRound
from coupledrom.learning.state import State, resume
from coupledrom.learning.study import FIRST_SLOPE, Round, Study
from coupledrom.sampling.findings import markers_in
from coupledrom.surrogate.advice import NEGLIGIBLE
from coupledrom.training.callback import bound_metrics
from coupledrom.training.selection import CLEAR_WIN, Selection
from coupledrom.training.trainings import Fitted, Trainings


class Loop:
    """`ask` until it gives None, and `tell` it the runs of each wave in between. Then `study` has the result.

    `on_round` is given the study so far after each round.
    """

    def __init__(
        self, ledger: Ledger, options: Options, trainings: Trainings, log: StudyLog, on_round: Callable[[Study], None]
    ) -> None:
        self._ledger, self._options, self._trainings = ledger, options, trainings
        self._log, self._on_round = log, on_round
        journal = ledger.journal
        fresh = State(options.seed, options.key, False), None
        self._state, self._best = resume(journal, ledger, options) if journal else fresh
        self._round: LiveRound | None = None
        if (low := options.low_fidelity) is not None and journal is not None:
            low.resume(journal, options.own_network)
            ledger.other_cost = low.cost
        self._predicted = (
            journal.kept(self._state.best, "predicted") if journal and self._state.best is not None else None
        )
        self._stopped = "interrupted" if ledger.is_live else "waiting"
        self._orders, log.rows = self._play_rounds(), self._state.log

    def ask(self) -> Wave | None:
        """The next runs. All the training happens here."""
        return next(self._orders, None)

    def tell(self, batch: Batch) -> None:
        """Take some runs of the last wave."""
        self._ledger.add(batch)

    def interrupt(self, reason: str = "interrupted") -> bool:
        """Stop, and keep a model of the round under way if it is clearly better. Returns whether there is one."""
        self._orders.close()
        self._stopped, playing = reason, self._round
        if playing and playing.bases and playing.selection and playing.selection.standings:
            winner, held = playing.selection.conclude(), playing.selection.data.held_out
            surrogate = winner.surrogate.for_evaluation(held.x.device)
            before = judged_squares(self._best[0], held.x, held.y).mean() if self._best else math.inf
            if judged_squares(surrogate, held.x, held.y).mean() < CLEAR_WIN**2 * before:
                rounds = [*self._state.rounds, self._record(winner, playing.bases, playing.selection, None)]
                self._best, self._predicted = (surrogate, playing.bases.reduction), None
                self._state = replace(self._state, rounds=rounds, best=None, notes=playing.bases.notes)
        return self._best is not None

    @property
    def has_study(self) -> bool:
        """Whether there is a surrogate yet."""
        return self._best is not None

    @property
    def study(self) -> Study:
        """The best surrogate so far, and how it came about."""
        assert self._best is not None
        (surrogate, reduction), ledger, state, stopped = self._best, self._ledger, self._state, self._stopped
        samples, audit = ledger.samples, mask_of(ledger.batches, "audit", round=state.best) & (state.best is not None)
        samples.derivatives.counts = ledger.counts
        message = messages.outcome(stopped, state.rounds, self._goals, ledger.cost, state.noise)
        message = f"{message} {ledger.streak.outage}" if stopped == "outage" else markers_in(samples) or message
        messages.advise(surrogate, message, ledger.counts)
        if self._predicted is None:
            held = samples[audit if audit.any() else reduction.holdout]
            shown = held, surrogate.values(held.x).detach()
        else:
            shown = samples[rows_of(self._predicted["x"], samples)], self._predicted["y"]
        outcome = stopped == "tol", stopped, message, tuple(state.rounds), self._goals.tol, tuple(state.notes)
        reduction = replace(reduction, counts=ledger.counts)
        return Study(surrogate, reduction, samples, ledger.cost, ledger.counts, *outcome, shown)

    @property
    def _goals(self) -> Goals:
        ledger = self._ledger
        checks = max(0, ledger.counts.values - ledger.asked) + math.ceil(ledger.other_cost)
        return Goals(self._options.tol, ledger.budget, ledger.waves, checks)

    def _play_rounds(self) -> Asking[None]:
        ledger, attempts = self._ledger, 0
        while not (stopped := self._reason_to_stop()):
            try:
                yield from self._play()
            except TooFewRuns:
                self._state.index, self._state.under_way, attempts = self._state.index + 1, False, attempts + 1
                goals = self._goals
                is_spent = (
                    not goals.affordable(ledger.left)
                    if goals.is_sequential
                    else attempts == 3 or ledger.left < LEAST_ROUND / 2
                )
                if is_spent or messages.is_broken(ledger):
                    raise messages.too_few_runs(ledger) from None
        if self._state.bounds_due:
            yield from self._measure_bounds()
        ledger.streak.settle()
        self._stopped = stopped

    def _reason_to_stop(self) -> str | None:
        state, goals = self._state, self._goals
        if self._best is None or state.under_way:
            return None
        report, is_late = self._best[0].report, self._ledger.is_live and self._trainings.seconds_left() <= 0
        assert report is not None
        # The first round of a sequential study has no run that was picked to find its error.
        is_measured = len(state.rounds) > 1 if state.plan and state.plan.sequential else report.method == "audit"
        if is_measured and state.best == state.index - 1 and goals.is_met(state.rounds):
            return "tol"
        if state.given < self._ledger.given:
            return None
        left, plan = goals.affordable(self._ledger.left), state.plan
        is_spent = plan is not None and plan.last and plan.cost >= goals.budget and not plan.sequential
        if goals.is_sequential:
            # What cannot pay for one more run with its probes is not worth another round.
            is_spent |= plan is not None and plan.last and self._ledger.left + 1e-9 < self._ledger.price_of(plan.k)
            return "budget" if is_spent or not left else "time" if is_late else None
        error = report.judged[0]
        # An error within a quarter of the noise cannot be lowered much. A small audit may miss that it is so near.
        stalled = error < NEGLIGIBLE / 10 or goals.has_stalled(state.rounds)
        if (noise := state.noise or 0) > (goals.tol or 0) and error < (2 if stalled else 1.25) * noise:
            return "noise"
        if is_spent or left < LEAST_ROUND:
            return "budget"
        if stalled:
            return "stalled"
        return "time" if is_late else None

    def _play(self) -> Asking[None]:
        state, ledger = self._state, self._ledger
        self._serve_low_fidelity()
        if not state.under_way:
            if self._goals.is_sequential:
                state.plan = yield from self._sequential_plan()
            else:
                if state.plan is None and all(batch.round >= 0 for batch in ledger.batches):
                    yield from self._first_runs()
                state.plan = yield from self._plan()
            state.under_way = True
            self._save()
        assert state.plan is not None
        if (state.plan.k or state.plan.pairs) and not (yield from ledger.has_adjoint()):
            state.plan = replace(state.plan, k=0, pairs=0)
        best = self._best and self._best[0]
        kind = SequentialRound if state.plan.sequential else LiveRound
        playing = kind(state.index, state.plan, ledger, self._options, self._trainings, self._log, best)
        self._round = playing
        winner, gain = yield from playing.play()
        assert playing.bases is not None and playing.selection is not None
        state_what_each_gave(winner, playing.bases, playing.selection, self._options)
        bases, record = playing.bases, self._record(winner, playing.bases, playing.selection, gain)
        if ledger.journal is not None:
            bases.reduction.save(ledger.journal.path_of("reduction", state.index))
            winner.surrogate.save(ledger.journal.path_of("surrogate", state.index))
            if playing.predicted is not None:
                ledger.journal.keep(state.index, "predicted", playing.predicted)
        k = None if state.plan.sequential else self._next_probes(winner, bases, playing.selection)
        rounds = [*state.rounds, replace(record, limit="products") if k and record.limit == "values" else record]
        state = replace(state, rounds=rounds, k=k, tried_probes=state.tried_probes or state.plan.k > 0)
        # A surrogate that is clearly worse than an earlier one is passed over.
        if self._best is None or gain is None or gain > CLEAR_WIN or self._goals.is_met(rounds):
            self._best, self._predicted = (winner.surrogate, bases.reduction), playing.predicted
            is_due = bases.reduction.bounds.estimated and kind is LiveRound
            state = replace(state, best=state.index, notes=bases.notes, bounds_due=is_due)
        state = replace(state, index=state.index + 1, under_way=False, given=ledger.given)
        self._state, self._round = state, None
        self._log.describe(bases.reduction, ledger.cost)
        self._log.add(closing_metrics(winner, bases.reduction))
        self._save()
        self._on_round(self.study)
        yield from self._measure_noise_if_slow()

    def _serve_low_fidelity(self) -> None:
        """Give the study of a cheap model its share of the budget, before a round is planned."""
        low, state, ledger = self._options.low_fidelity, self._state, self._ledger
        if low is None:
            return
        if low.surrogate is None:
            runs = low.first_runs(ledger.budget)
        elif self._best and not state.under_way and ledger.cost <= state.rounds[-1].cost + 1:
            report = self._best[0].report
            assert report is not None
            runs = low.next_runs(state.rounds[-1], report.fidelities, ledger.cost, ledger.budget)
        else:
            return
        self._options.grow_cheap_study(runs, self._trainings)
        ledger.other_cost = low.cost
        ledger.on_cost(ledger.cost)

    def _first_runs(self) -> Asking[None]:
        """A few values, which show the shape and the scale of the outputs before anything is planned."""
        ledger, options = self._ledger, self._options
        yield from first_runs(ledger, plain_draws(ledger.problem.prior, self._goals.first_runs, options.draw_seed))
        if ledger.succeeded >= 2:
            options.require_outputs_fit(ledger.samples)

    def _sequential_plan(self) -> Asking[Plan]:
        state, ledger, k = self._state, self._ledger, 0
        # With few runs left, the derivatives could not repay their check.
        if ledger.succeeded >= 2 and (ledger.findings.get("adjoint") or ledger.left >= LEAST_ROUND / 2):
            k = planning.probes_for(ledger.product_cost, self._outputs())
            k *= ledger.price_of(k) <= 3 and (yield from ledger.has_adjoint())
            # The rest of the budget may buy a wave of values, but not their probes.
            k *= self._goals.affordable(ledger.left, ledger.price_of(k)) > 0
        y = ledger.samples.y if ledger.succeeded >= FIRST_RUNS else None
        can_aim, plain = y is not None and bool((y != y[0]).any()), ledger.succeeded - ledger.count(*AIMED)
        return self._goals.sequential_plan(
            state.plan, ledger.cost, ledger.succeeded, plain, k, ledger.price_of(k), can_aim
        )

    def _plan(self) -> Asking[Plan]:
        state, ledger, cheap = self._state, self._ledger, self._ledger.product_cost <= CHEAP
        target = self._goals.next_cost(state.rounds, ledger.cost)
        if state.k is None:
            k = planning.probes_for(ledger.product_cost, self._outputs()) if cheap and ledger.succeeded >= 2 else 0
            # A solver that has only whole Jacobians may make even cheap probes dear.
            state.k = k * (ledger.price_of(k) <= 3)
        # A round that may be the last measures its bounds. Towards a tolerance, dear products wait until it was.
        may_end = target >= ledger.budget or (cheap and self._goals.tol is not None)
        bounds = may_end and self._pairs(target, (target - ledger.cost) / 4) > 0
        if (state.k or bounds) and not (yield from ledger.has_adjoint()):
            state.k, bounds = 0, False
        target = max(target, self._goals.next_cost(state.rounds, ledger.cost))  # The check has a cost too.
        entries = target / ledger.price_of(state.k) * (ledger.problem.prior.dim + self._outputs()) if state.k else 0
        k = block_size(entries, RESIDENT, most=state.k) if state.k else 0
        # Where the budget is tight, the bounds and then the probes give way to the fewest runs that can be learnt from.
        for probes, bounds_price in ((k, ledger.price_of(2) if bounds else math.inf), (k, math.inf), (0, math.inf)):
            prices = ledger.price_of(probes), bounds_price
            plan = self._goals.plan(state.rounds, state.plan, ledger.cost, target, probes, prices)
            if ledger.succeeded + plan.plain + plan.validation >= sum(FEWEST_ROWS):
                break
        return plan

    def _outputs(self) -> int:
        """How many there are, or how many the goal has."""
        samples, options = self._ledger.samples, self._options
        goal = Coordinates.given(samples, options.output_norm, options.output_transform, options.output_goal).goal
        return samples.output_dim if goal is None else goal.output_basis().shape[1]

    def _pairs(self, cost: float, most: float) -> int:
        return planning.pairs_for(cost, self._ledger.price_of(2), most) if self._ledger.succeeded >= 2 else 0

    def _next_probes(self, winner: Fitted, bases: Bases, selection: Selection) -> int:
        """The probes a run for the next round. They stay only while the winner uses them, and they pay."""
        state, ledger, model = self._state, self._ledger, bases.model
        assert state.plan is not None
        if not ledger.may_differentiate:
            return 0
        if k := state.plan.k:
            samples = selection.data.samples
            price = 1 + (ledger.price_of(k) - 1) * len(samples.probed_rows) / len(samples)
            gain = selection.probe_gain(model.error) if winner.family.derivative_weight else 1.0
            return planning.probes_after(k, gain, price, model.mixture.slope, ledger.product_cost)
        # An operator learns from every node of a run's output, which is as much as a VJP tells.
        if state.tried_probes or (not winner.family.is_low_rank and winner.error < 1 / 3):
            return 0
        k = planning.probes_for(ledger.product_cost, self._outputs())
        worth = planning.worth_trying_probes(model.axes.shape[1], bases.reduction.s, (ledger.price_of(k) - 1) / k)
        return k * (worth and ledger.price_of(k) <= 11)

    def _record(self, winner: Fitted, bases: Bases, selection: Selection, gain: float | None) -> Round:
        state, cost, slope = self._state, self._ledger.cost, bases.model.mixture.slope
        if gain is not None and state.rounds and cost > 1.1 * state.rounds[-1].cost:
            slope = math.log(gain) / math.log(cost / state.rounds[-1].cost)
            # Within a budget, only the last round trains a network in full, and that gain is not due to the runs.
            if self._goals.tol is None and selection.trained_long and not winner.family.is_solved:
                slope = min(slope, max(bases.model.mixture.slope, 1.0))
        elif not state.rounds or self._goals.is_sequential:
            slope = max(slope, FIRST_SLOPE)
        assert state.plan is not None
        record = record_of(winner, bases, selection, cost, state.plan.k, slope)
        # Past four times the steps, or with those that the user has set, only more runs can be tried.
        exhausted = not state.plan.last and (state.plan.effort >= 4 or self._options.steps)
        return replace(record, limit="values") if record.limit == "training" and exhausted else record

    def _measure_bounds(self) -> Asking[None]:
        assert self._best is not None and self._state.best is not None
        (surrogate, reduction), ledger, state = self._best, self._ledger, self._state
        if self._pairs(ledger.cost, min(ledger.left / 2, ledger.cost / 3)) and (yield from ledger.has_adjoint()):
            pairs, seed = self._pairs(ledger.cost, ledger.left), self._options.draw_seed + 1
            reduction, state.notes = yield from measure_bounds(ledger, state.index - 1, reduction, pairs, seed)
            surrogate.state_bounds(reduction.bounds)
            self._best, state.rounds[-1] = (surrogate, reduction), replace(state.rounds[-1], cost=ledger.cost)
            self._log.describe(reduction, ledger.cost)
            assert surrogate.report is not None
            self._log.add(bound_metrics(surrogate, reduction.bounds, surrogate.report.shares))
            if ledger.journal is not None:
                reduction.save(ledger.journal.path_of("reduction", state.best))
                surrogate.save(ledger.journal.path_of("surrogate", state.best))
        state.bounds_due = False
        self._save()

    def _measure_noise_if_slow(self) -> Asking[None]:
        state, ledger = self._state, self._ledger
        slow = len(state.rounds) > 1 and state.rounds[-1].slope <= 0.3
        wanted = self._goals.tol is not None and state.noise is None and not self._goals.is_met(state.rounds)
        if (
            wanted
            and not self._goals.is_sequential
            and (slow or ledger.findings.get("noisy"))
            and ledger.left >= 1.5 * LEAST_ROUND
        ):
            assert self._best is not None
            state.noise = yield from measure_noise(ledger, self._best[0].error_scale)
            self._save()

    def _save(self) -> None:
        if (journal := self._ledger.journal) is not None:
            self._state.findings = self._ledger.findings
            journal.save(asdict(self._state), {self._state.index, self._state.best or 0})
