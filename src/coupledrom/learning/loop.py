"""The rounds of a study on a live simulator, and the decisions between them."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace

from coupledrom._warnings import warn
from coupledrom.learning import messages, planning
from coupledrom.learning.entries import LIMITED_BY_TRAINING
from coupledrom.learning.journal import Journal
from coupledrom.learning.noise import NOISE_RUNS, measure_noise
from coupledrom.learning.options import Options
from coupledrom.learning.planning import LEAST_BUDGET, Goals, Plan
from coupledrom.learning.rounds import LiveRound, Result, TooFewRuns, make_first_runs
from coupledrom.learning.runs import Runs
from coupledrom.learning.simulator import Simulator
from coupledrom.learning.state import State, resume, verify
from coupledrom.learning.study import FIRST_SLOPE, Round, Study
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.faults import why_none_ran
from coupledrom.sampling.problem import join_outputs
from coupledrom.surrogate import Surrogate, load
from coupledrom.surrogate.advice import NEGLIGIBLE

# Rounds in which too few runs succeed are tried this often.
ATTEMPTS = 3
# The noise is measured once the error falls by no more than this power of the cost.
SLOW = 0.3
# An error within this factor of the noise cannot be lowered much.
NEAR_NOISE = 1.25
# A round's surrogate is passed over if the best earlier one has less than this share of its error.
SETBACK = 0.8
# An operator whose audit shows more error than this has found no local rule, however far it leads.
LOCAL_RULE = 1 / 3


class Loop:
    """A study under way. `on_round` is given the study so far after each round."""

    def __init__(
        self, simulator: Simulator, options: Options, journal: Journal | None, on_round: Callable[[Study], None]
    ) -> None:
        self._simulator, self._options, self._journal, self._on_round = simulator, options, journal, on_round
        self._goals = Goals(options.tol, simulator.budget)
        self._state = resume(journal, simulator, options) if journal else State(options.seed, options.key, False)
        self._best: tuple[Surrogate, Reduction] | None = None
        self._networks: dict[str, Surrogate] = {}
        self._verified = False
        if journal is not None:
            self._load(journal)
            if not journal.same_model and simulator.batches:
                self._verify()

    def run(self) -> Study:
        """Play rounds until there is a reason to stop. After Ctrl-C, the study so far is returned if there is one."""
        try:
            attempts = 0
            while not (stopped := self._reason_to_stop()):
                self._verify()
                try:
                    self._play()
                except TooFewRuns:
                    self._state.index, self._state.under_way, attempts = self._state.index + 1, False, attempts + 1
                    if self._is_broken() or attempts == ATTEMPTS or self._simulator.left < LEAST_BUDGET / 2:
                        raise self._too_few_runs() from None
        except KeyboardInterrupt:
            if self._best is None:
                raise
            stopped = "interrupted"
        study = self._study(stopped)
        for note in self._state.notes:
            warn(note)
        return study

    def _reason_to_stop(self) -> str | None:
        state, goals = self._state, self._goals
        if self._best is None or state.under_way:
            return None
        report = self._best[0].report
        assert report is not None
        if report.method == "audit" and state.best == state.index - 1 and goals.is_met(state.rounds):
            return "tol"
        if state.noise is not None and state.noise > (goals.tol or 0) and report.error < NEAR_NOISE * state.noise:
            return "noise"
        if self._simulator.left < LEAST_BUDGET or (state.plan and state.plan.last and state.plan.cost >= goals.budget):
            return "budget"
        if report.error < NEGLIGIBLE / 10 or goals.has_stalled(state.rounds):
            return "stalled"
        return None

    def _play(self) -> None:
        state, simulator = self._state, self._simulator
        if not state.under_way:
            if not simulator.batches:
                make_first_runs(simulator, self._options.seed)
            state.k = self._first_probes() if state.k is None else state.k
            state.plan, state.under_way = self._plan(state.k), True
            self._save()
        assert state.plan is not None
        if state.plan.k and not simulator.has_adjoint(self._samples().x[:2]):
            state.plan = replace(state.plan, k=0, pairs=0)
        best = self._best and self._best[0]
        playing = LiveRound(state.index, state.plan, simulator, self._options, best, self._networks)
        result = playing.play(measure_probes=state.plan.k > 0 and not state.plan.last)
        record = self._record(result)
        if self._journal is not None:
            result.reduction.save(self._journal.path_of("reduction", state.index))
            for name, surrogate in {"surrogate": result.surrogate, **result.verdict.networks}.items():
                surrogate.save(self._journal.path_of(name, state.index))
        k, tried = self._next_probes(result, state.plan, [*state.rounds, record])
        rounds = [*state.rounds, replace(record, limit="products") if k and record.limit == "values" else record]
        state = replace(state, rounds=rounds, k=k, tried_probes=tried, networks=list(result.verdict.networks))
        if self._best is None or result.gain is None or result.gain > SETBACK or self._goals.is_met(rounds):
            self._best = result.surrogate, result.reduction
            state = replace(state, best=state.index, notes=result.notes)
        self._state, self._networks = replace(state, index=state.index + 1, under_way=False), result.verdict.networks
        self._save()
        self._on_round(self._study("interrupted"))
        self._measure_noise_if_slow()

    def _plan(self, k: int) -> Plan:
        state, simulator = self._state, self._simulator
        target = self._goals.next_cost(state.rounds, simulator.cost)
        if k and not simulator.has_adjoint(self._samples().x[:2]):
            state.k = k = 0
        m, d = self._samples().output_dim if k else 0, simulator.problem.prior.dim
        k = planning.probes_in_memory(k, target / simulator.work_of(k, m).cost(simulator.product_cost), d)
        run, with_bounds = (
            simulator.work_of(count, m).cost(simulator.product_cost) for count in (k, k and k + 1 + (m > 1))
        )
        return self._goals.plan(state.rounds, state.plan, simulator.cost, k, (run, max(with_bounds - run, 1e-3)))

    def _first_probes(self) -> int:
        simulator = self._simulator
        if simulator.product_cost > planning.CHEAP:
            return 0
        if sum(int(batch.ran.sum()) for batch in simulator.batches) < 2:
            return 0
        m = self._samples().output_dim
        k = planning.first_probes(simulator.product_cost, m)
        return k if simulator.work_of(k, m).cost(simulator.product_cost) <= 1 + 2 * planning.PROBE_SPENDING else 0

    def _next_probes(self, result: Result, plan: Plan, rounds: list[Round]) -> tuple[int, bool]:
        """The probes a run for the next round, and whether they have had their chance."""
        simulator, bases, gain = self._simulator, result.bases, result.verdict.probe_gain
        d, m = len(bases.U), len(bases.V)
        if gain is not None:
            return planning.next_probes(plan.k, gain, result.price, bases.slope, m, simulator.product_cost), True
        if plan.k or self._state.tried_probes or (result.verdict.by_values and rounds[-1].error < LOCAL_RULE):
            return plan.k, self._state.tried_probes
        k = max(1, planning.first_probes(simulator.product_cost, m))
        affordable = simulator.work_of(k, m).cost(simulator.product_cost) <= 1 + planning.DEAREST_PROBES
        # Until there are more runs than inputs, values learn little, and their error hides how many outputs matter.
        early = len(result.reduction.signature) < 2 * d <= self._goals.next_cost(rounds, simulator.cost)
        outputs = m if early else bases.outputs_needed
        return k * (affordable and planning.worth_trying_probes(max(bases.slope, rounds[-1].slope), d, outputs)), False

    def _record(self, result: Result) -> Round:
        state, report, reduction = self._state, result.surrogate.report, result.reduction
        assert report is not None and report.error_upper is not None and state.plan is not None
        cost, slope = self._simulator.cost, result.bases.slope
        if result.gain is not None and state.rounds and cost > 1.1 * state.rounds[-1].cost:
            slope = math.log(result.gain) / math.log(cost / state.rounds[-1].cost)
        elif not state.rounds:
            slope = max(slope, FIRST_SLOPE)
        winner = result.verdict.winner
        final_network = not isinstance(winner.recipe, str) and state.plan.final
        underfit = final_network and report.training_error > LIMITED_BY_TRAINING * winner.error
        free = reduction.r < len(reduction.U) or reduction.s < len(reduction.V)
        limit = "training" if underfit and state.plan.effort < planning.MOST_EFFORT else "values"
        limit = "ranks" if free and report.shares.truncation > 0.5 else limit
        sizes = len(reduction.signature), state.plan.k, reduction.r, reduction.s
        model = winner.name, result.bases.coordinates.transforms
        return Round(cost, report.error, report.error_upper, *sizes, *model, limit, slope)

    def _measure_noise_if_slow(self) -> None:
        state, simulator = self._state, self._simulator
        slow = len(state.rounds) > 1 and state.rounds[-1].slope <= SLOW
        wanted = self._goals.tol is not None and state.noise is None and not self._goals.is_met(state.rounds)
        if wanted and (slow or simulator.findings.get("noisy")) and simulator.left >= LEAST_BUDGET + NOISE_RUNS:
            assert self._best is not None
            state.noise = measure_noise(simulator, self._samples().from_prior, self._best[0].error_scale)
            self._save()

    def _samples(self) -> Samples:
        return Runs(self._simulator.problem, self._simulator.batches).samples

    def _study(self, stopped: str) -> Study:
        assert self._best is not None
        (surrogate, reduction), simulator, state = self._best, self._simulator, self._state
        samples = self._samples()
        samples.derivatives.counts = simulator.counts
        message = messages.outcome(stopped, state.rounds, self._goals, simulator.cost, state.noise)
        messages.advise(surrogate, message, simulator.counts)
        reduction = replace(reduction, counts=simulator.counts)
        outcome = stopped == "tol", stopped, message, tuple(state.rounds), self._goals.tol
        return Study(surrogate, reduction, samples, simulator.cost, simulator.counts, *outcome)

    def _is_broken(self) -> bool:
        """Whether no run has succeeded, and an error or an output that is always NaN shows that none will."""
        batches = self._simulator.batches
        partly = any(batch.y.isfinite().any() for batch in batches)
        return not any(batch.ran.any() for batch in batches) and (partly or self._simulator.failures.first is not None)

    def _too_few_runs(self) -> ValueError:
        batches, failures = self._simulator.batches, self._simulator.failures
        ran, made = sum(int(batch.ran.sum()) for batch in batches), sum(map(len, batches))
        if made and not ran:
            y, names = join_outputs([batch.y for batch in batches]), self._simulator.problem.output_names
            error = ValueError(f"The model failed at all {made:,} draws. {why_none_ran(y, names, failures)}")
            error.samples = None  # type: ignore[attr-defined]
            return error
        kept = f"are in the store at {self._journal.store.path}" if self._journal else "are this error's `samples`"
        error = ValueError(
            f"The model failed on {made - ran:,} of {made:,} draws, which leaves too few runs to learn from. "
            f"Narrow the prior to where it runs. The {ran} finished runs {kept}.{failures.sentence}"
        )
        error.samples = self._samples() if ran else None  # type: ignore[attr-defined]
        return error

    def _save(self) -> None:
        if self._journal is not None:
            self._state.findings = self._simulator.findings
            self._journal.save(asdict(self._state), {self._state.index - 1, self._state.index, self._state.best or 0})

    def _load(self, journal: Journal) -> None:
        if (state := self._state).best is not None:
            device = self._simulator.problem.prior.mean.device
            reduction = Reduction.load(journal.path_of("reduction", state.best))
            self._best = load(journal.path_of("surrogate", state.best)).to(device), reduction
            paths = {name: journal.path_of(name, state.index - 1) for name in state.networks}
            self._networks = {name: load(path).to(device) for name, path in paths.items() if path.exists()}

    def _verify(self) -> None:
        verified, self._verified = self._verified, True
        if not verified and self._journal is not None:
            verify(self._journal, self._simulator)
