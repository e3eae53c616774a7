"""One round on a live simulator: new runs, bases, validation runs, the contest and an audit."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._random import derived_seed, random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import collected
from coupledrom.learning.bases import Bases, find_bases, reduction_of
from coupledrom.learning.contest import TRIAL_STEPS, Contest
from coupledrom.learning.coordinates import Coordinates, best_coordinates
from coupledrom.learning.entries import Verdict
from coupledrom.learning.options import Options
from coupledrom.learning.planning import FIRST_RUNS, HEADROOM, Plan
from coupledrom.learning.runs import PURPOSES, Runs
from coupledrom.learning.simulator import Order, Simulator
from coupledrom.priors import Prior
from coupledrom.priors.draws import SOBOL_DIMENSIONS
from coupledrom.reduction import Reduction
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.paired import FEWEST_PAIRS, paired_directions, paired_residuals
from coupledrom.reduction.residuals import Projection, Residual
from coupledrom.reduction.split import Split
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import FEWEST_RUNS, POOL, Pool, aimed_rows, audited
from coupledrom.surrogate.networks import OPERATOR
from coupledrom.training.data import SurrogateData

FEWEST_TRAINING_RUNS, FEWEST_VALIDATION_RUNS = 8, 4
# Free draws for each aimed run, and at least.
POOL_A_RUN, SMALL_POOL = 10, 4000


def make_first_runs(simulator: Simulator, seed: int) -> None:
    """A few values, which show the shape and the scale of the outputs before anything is planned."""
    x = _plain_draws(simulator.problem.prior, FIRST_RUNS, seed)
    first = simulator.run(Order(0, "first", x))
    simulator.problem.require_mesh_fits(first.y)
    simulator.check_repeats(x[first.rows], first.y)


def _plain_draws(prior: Prior, n: int, seed: int) -> Tensor:
    return prior.sample(n, derived_seed(seed, "learn"), "sobol" if prior.dim <= SOBOL_DIMENSIONS else "random")


class TooFewRuns(Exception):
    """So many runs failed that there is nothing to learn from yet."""


@dataclass(frozen=True, eq=False)
class Result:
    """A round's surrogate, and what the planning needs to know of it.

    Attributes:
        gain: The error of the best earlier surrogate over that of this one, on the same audit.
        price: The cost of the runs over what their values alone cost.
        notes: The warnings that hold for this surrogate.
    """

    surrogate: Surrogate
    reduction: Reduction
    bases: Bases
    verdict: Verdict
    gain: float | None
    price: float
    notes: list[str]


@dataclass(frozen=True, eq=False)
class LiveRound:
    """Round `index` of a study. Every draw depends on the seed and the plan alone, so a repeat finds its runs made.

    Attributes:
        best: The best surrogate so far, which aims the new runs.
        networks: The last round's, by name.
    """

    index: int
    plan: Plan
    simulator: Simulator
    options: Options
    best: Surrogate | None
    networks: dict[str, Surrogate]

    def play(self, measure_probes: bool) -> Result:
        """Make the runs and the surrogate."""
        plan, options, prior = self.plan, self.options, self.simulator.problem.prior
        self._train_runs()
        runs = self._runs("aimed")
        bases = self._bases(runs)
        x = prior.sample(max(1, plan.validation), self._seed("validation"))[: plan.validation]
        directions = paired_directions(bases.V, plan.pairs, self._seed("pairs")) if plan.pairs >= FEWEST_PAIRS else None
        order = self._order("validation", x, bases.coordinates, plan.k)
        order = order if directions is None else replace(order, extras=bases.coordinates.physical(directions))
        extras = self.simulator.run(order, plan.audit).extras

        runs, fresh = self._runs("validation"), True
        if runs.mask("validation", self.index).sum() < FEWEST_VALIDATION_RUNS:
            fresh = False  # The budget has none left for them, so earlier ones serve again.
        held = self._held(runs)
        if not fresh or not bases.coordinates.suit(runs.samples):
            bases, extras = self._bases(runs), {}
        with collected() as notes:
            operator = bases.coordinates.operator(runs.samples, options.seed)
            everything = operator.on(torch.arange(len(runs.samples)))
            products = runs.products(everything, bases.U, bases.V, bases.coordinates.own.log_outputs)
            measured = None if directions is None else self._measured(runs, operator, bases, x, directions, extras)
            reduction = reduction_of(runs.samples, bases, held, products, options.seed, measured)
            if runs.samples.may_share_a_grid or options.network == OPERATOR:
                reduction = replace(reduction, field_probes=runs.field_probes(everything, reduction.log_outputs))
        with collected():
            contest = Contest(
                SurrogateData(runs.samples, reduction, seed=options.seed),
                bases,
                options.seed,
                self.networks if fresh else {},
                options.steps is not None,
                plan.effort,
                plan.last,
            )
            steps = round(plan.effort * options.steps_for(len(runs.samples), plan.k))
            trial_steps = min(TRIAL_STEPS, max(1, steps // 4))
            # One margin is for the audit's limit, and one for luck on the validation rows.
            enough = (options.tol or 0.0) / HEADROOM**2
            verdict = contest.decide(options.network, trial_steps, steps * plan.final, measure_probes, enough)
            surrogate = contest.on_all_rows(verdict.winner, steps) if plan.final else verdict.winner.surrogate
            surrogate = surrogate.for_evaluation(x.device)
            gain = self._audit(surrogate, bases.coordinates)
        work = sum(
            len(rows) * (self.simulator.work_of(batch.k, operator.m).cost(self.simulator.product_cost) - 1)
            for rows, batch in runs.probed
        )
        return Result(surrogate, reduction, bases, verdict, gain, 1 + work / len(runs.samples), notes)

    def _train_runs(self) -> None:
        plan, simulator, prior = self.plan, self.simulator, self.simulator.problem.prior
        x = _plain_draws(prior, plan.start + plan.plain, self.options.seed)
        given = self.options.coordinates(self._runs("first").samples) if plan.k else None
        m = 0 if given is None else given.own.norm.factor.rank
        reserve = plan.audit + plan.validation * simulator.work_of(plan.k, m).cost(simulator.product_cost)
        made = sum(
            len(batch) for batch in simulator.batches if batch.place == (self.index, PURPOSES.index("validation"))
        )
        reserve = reserve if made == 0 else math.inf
        simulator.run(self._order("plain", x[plan.start :], given, plan.k), reserve)
        if plan.aimed and self.best is not None:
            pool = Pool.of(
                self.best, prior, max(SMALL_POOL, POOL_A_RUN * plan.aimed), 2 * plan.aimed, self._seed("aimed")
            )
            rows = aimed_rows(pool.uncertainty, plan.aimed, random_stream(self._seed("aimed"), "rows"))[0]
            simulator.run(self._order("aimed", pool.x[rows], given, plan.k), reserve)

    def _runs(self, until: str) -> Runs:
        """The runs up to those for the purpose `until` in this round. After a resume there may be later ones."""
        batches = [one for one in self.simulator.batches if one.place <= (self.index, PURPOSES.index(until))]
        if not any(batch.ran.any() for batch in batches):
            raise TooFewRuns
        return Runs(self.simulator.problem, batches)

    def _held(self, runs: Runs) -> Tensor:
        """The rows to validate on: this round's, and the last audit's, which no network has seen either."""
        held, plain = runs.mask("validation", self.index), (~runs.samples.aimed).nonzero().flatten()
        if held.sum() < FEWEST_VALIDATION_RUNS:
            held[plain[-max(FEWEST_VALIDATION_RUNS, len(plain) // 8) :]] = True
        return held | runs.mask("audit", self.index - 1)

    def _bases(self, runs: Runs) -> Bases:
        samples, seed = runs.samples, self.options.seed
        validated = runs.mask("validation", self.index).any() or self.plan.validation < FEWEST_VALIDATION_RUNS
        rows = (~(self._held(runs) if validated else runs.mask("audit", self.index - 1))).nonzero().flatten()
        if len(rows) < FEWEST_TRAINING_RUNS:
            raise TooFewRuns
        self.options.require_variation(samples[rows])
        # With VJPs, the dense networks may gain far more from logarithms than the kernel model on values shows.
        operator_leads = self.best is not None and self.best.operator is not None and not runs.probed
        coordinates = best_coordinates(self.options.coordinates(samples), samples, rows, seed, operator_leads)
        training = coordinates.operator(samples, seed).on(rows)
        probed = any(torch.isin(some, rows).any() for some, _ in runs.probed)
        return find_bases(
            coordinates, training, (lambda V: runs.gradients(training)) if probed else None, self.plan.hope
        )

    def _order(self, purpose: str, x: Tensor, coordinates: Coordinates | None, k: int) -> Order:
        if k == 0 or coordinates is None or len(x) == 0:
            return Order(self.index, purpose, x)
        sizes = coordinates.own.norm.factor.diagonal().sqrt()
        signs = standard_normal(random_stream(self._seed(purpose), "signs"), len(x), len(sizes), like=x).sign()
        return Order(self.index, purpose, x, signs * sizes, k, None, coordinates.own.log_outputs)

    def _measured(
        self,
        runs: Runs,
        operator: JacobianOperator,
        bases: Bases,
        x: Tensor,
        directions: Tensor,
        extras: dict[int, Tensor],
    ) -> tuple[JacobianOperator, Projection, Residual] | None:
        """The residuals from the pairs of validation runs whose products are all there."""
        rows = runs.mask("validation", self.index).nonzero().flatten()
        matches = (x[: len(directions)].flatten(1)[:, None, :8] == operator.x[rows][:, :8]).all(2)
        sound = [
            row in extras and bool(extras[row].isfinite().all() & matches[row].any()) for row in range(len(directions))
        ]
        places = [row for row in range(len(directions)) if sound[row] and sound[row ^ 1]]
        if len(places) < 2 * FEWEST_PAIRS:
            return None
        validation = Split.of(operator, self._held(runs)).validation.with_derivatives_on(
            rows[matches[places].int().argmax(1).cpu()]
        )
        gradients = operator.prior.pull(x[places].flatten(1), torch.stack([extras[row] for row in places]))
        return validation, *paired_residuals(validation, bases.U, bases.V, directions[places], gradients)

    def _audit(self, surrogate: Surrogate, coordinates: Coordinates) -> float | None:
        """Audit `surrogate` as far as the budget allows, and return its gain over the best earlier one."""
        plan, seed = self.plan, self._seed("audit")
        if plan.audit < FEWEST_RUNS:
            return None
        pool = Pool.of(surrogate, self.simulator.problem.prior, POOL if plan.final else SMALL_POOL, plan.audit, seed)
        rows, chances = aimed_rows(pool.uncertainty, plan.audit, random_stream(seed, "rows"))
        k = 0 if plan.final or self.options.tol is not None else plan.k
        delivery = self.simulator.run(self._order("audit", pool.x[rows], coordinates, k))
        ran = delivery.y.flatten(1).isfinite().all(1)
        if ran.sum() < FEWEST_RUNS:
            return None
        rows, chances, y = rows[delivery.rows][ran.cpu()], chances[delivery.rows][ran], delivery.y[ran]
        chances = chances * (1 / chances).sum() / len(pool.x) if len(rows) < plan.audit else chances
        surrogate.report = audited(surrogate, pool, rows, chances, y, Counts())
        if self.best is None:
            return None
        scale, models = surrogate.error_scale, (self.best, surrogate)
        before, now = (
            scale.norm.squared(scale.of(y) - one.on_error_scale(pool.x[rows])) @ (1 / chances) for one in models
        )
        return math.sqrt(max(float(before), 1e-300) / max(float(now), 1e-300))

    def _seed(self, purpose: str) -> int:
        return derived_seed(self.options.seed, f"learn {self.index} {purpose}")
