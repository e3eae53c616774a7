"""The simulator's work for one estimate, within its budget. It goes through a study's own ledger, runner and store."""

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

from coupledrom._arrays import as_count, as_positive, ordinary_mode
from coupledrom._files import PathLike, digest
from coupledrom._random import derived_seed
from coupledrom._results import Counts
from coupledrom._warnings import collected
from coupledrom.analysis.quantity import Quantity
from coupledrom.learning import Study
from coupledrom.learning.driver import cost_bar, is_frugal, live_study, on_first_process, packed_like, workers_of
from coupledrom.learning.journal import Journal
from coupledrom.learning.ledger import Asking, Ledger
from coupledrom.learning.messages import too_few_runs
from coupledrom.learning.options import Options
from coupledrom.learning.planning import CHEAP, LEAST_BUDGET, Waves
from coupledrom.learning.runs import Batch
from coupledrom.learning.setting import Setting, checked_budget
from coupledrom.learning.simulator import Simulator
from coupledrom.models.base import as_product_cost
from coupledrom.sampling import Problem
from coupledrom.sampling.draw import require_problem
from coupledrom.sampling.identity import open_store, trusting
from coupledrom.sampling.runner import Runner
from coupledrom.sampling.store import Store
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.auditing import FEWEST_RUNS
from coupledrom.surrogate.statements import require_own_prior

T = TypeVar("T")


@dataclass(frozen=True)
class Terms:
    """The arguments that `propagate` and `failure_probability` share with `learn`."""

    budget: float
    seed: int
    batch: int | None
    product_cost: float | None
    store: PathLike | None
    executor: Executor | None
    distributed: bool | None
    progress: bool


@dataclass(frozen=True)
class Task:
    """What is to be estimated. Its runs are kept under its `name` and `key`.

    Attributes:
        share: That of the budget for a surrogate, if none is given.
        goal: What the user gave as the `argument` of that name.
    """

    name: str
    key: str
    share: float
    goal: Any
    argument: str


class Spending:
    """The runs of one estimate.

    Attributes:
        surrogate: A frozen copy of the user's, or the one that has been learnt.
        learnt: The study that it came from and the ledger of that, if it has been.
    """

    surrogate: Surrogate

    def __init__(self, ledger: Ledger, runner: Runner, terms: Terms) -> None:
        self.ledger, self.waves, self.seed = ledger, ledger.waves or Waves(), terms.seed
        self.learnt: tuple[Study, Ledger] | None = None
        self.show: Callable[[str], None] = lambda text: None
        self._runner, self._terms = runner, terms
        self._simulator = Simulator(ledger, runner, is_frugal(None, ledger.budget, ledger.waves))
        ledger.may_differentiate = ledger.product_cost <= CHEAP or not is_frugal(None, ledger.budget, ledger.waves)
        if ledger.journal is not None:
            batches = ledger.journal.batches(with_samples=False)
            if any(batch.ran.any() for batch in batches):
                ledger.restore(batches)
            else:
                # Nothing but failures shows a fault of the set-up, which the user may have mended since.
                ledger.journal.drop_runs()
            ledger.findings = (ledger.journal.state() or {}).get("findings", {})

    def begin(self, surrogate: Surrogate | None, task: Task) -> None:
        """Take the user's `surrogate`, or learn one."""
        ledger = self.ledger
        if surrogate is None:
            study, its_ledger = self.learnt = self._learn(task)
            if study.stopped in ("interrupted", "outage"):
                raise its_ledger.streak.outage or KeyboardInterrupt
            surrogate, ledger.other_cost = study.surrogate, study.cost
            ledger.findings = ledger.findings or its_ledger.findings
        self.surrogate = surrogate.for_evaluation(ledger.problem.prior.mean.device)
        self._simulator.require_same_model()

    def _learn(self, task: Task) -> tuple[Study, Ledger]:
        ledger, terms, problem = self.ledger, self._terms, self.ledger.problem
        runs = self.waves.whole(max(LEAST_BUDGET, task.share * ledger.budget - self.waves.size + 1))
        runs = min(runs, int(ledger.budget) - LEAST_BUDGET)
        # With a higher budget, the surrogate that the stored runs were aimed by must stay as it is.
        runs = int(ledger.decided(0, "surrogate", lambda: {"runs": torch.tensor(runs)})["runs"])
        path = None if terms.store is None else Path(terms.store) / f"surrogate-{self.seed}-{runs}"
        setting = Setting(problem, Options(None, derived_seed(self.seed, "surrogate")), None, None, None)
        # A slip in the goal is found after the first round, and not once the runs are spent.
        setting.check = lambda study: Quantity(task.goal, study.surrogate, problem.prior.draws(99), task.argument)
        # The estimate states its own doubts, and the model is checked against its own runs.
        with collected() as notes, trusting(path if ledger.succeeded else None), contextlib.closing(setting.log):
            limits = runs, ledger.waves, ledger.product_cost
            return live_study(problem, setting, self._runner, *limits, path, notes, terms.progress)

    @property
    def counts(self) -> Counts:
        """All the work, with that of the surrogate."""
        return self.ledger.counts + self.learnt[0].counts if self.learnt else self.ledger.counts

    @property
    def study(self) -> Study | None:
        """That of a surrogate which has been learnt."""
        return self.learnt and self.learnt[0]._without_model()

    def affordable(self, spending: float = math.inf) -> int:
        """The runs that are left, or that `spending` buys in full waves."""
        left = max(0, math.floor(self.ledger.left + 1e-9))
        return left if spending >= self.ledger.left else min(left, self.waves.whole(max(1, int(spending))))

    def require_runs(self, count: int) -> None:
        """Refuse to go on if a `count` of runs is too few to verify by, or if hardly any run has succeeded."""
        ledger = self.ledger
        if count < FEWEST_RUNS:
            raise ValueError(
                f"After the checks of the model and any runs that were cut short, the budget of {ledger.budget:,.0f} "
                f"leaves only {count} runs to verify by. Raise it."
            )
        if ledger.succeeded < min(FEWEST_RUNS, ledger.asked):
            raise too_few_runs(ledger)

    def carry_out(self, steps: Asking[T]) -> T:
        """The result of `steps`, whose runs it makes."""
        ledger = self.ledger
        with cost_bar(ledger, self._terms.progress) as bar:
            self.show = bar.write if self._terms.progress else self.show
            while True:
                try:
                    wave = next(steps)
                except StopIteration as end:
                    ledger.streak.settle()
                    return end.value
                try:
                    for batch in self._simulator.run(wave):
                        self._require_fit(batch)
                        ledger.add(batch)
                finally:
                    if ledger.journal is not None:
                        ledger.journal.save({"findings": ledger.findings})

    def _require_fit(self, batch: Batch) -> None:
        if batch.ran.any() and (m := batch.y[0].numel()) != len(self.surrogate.basis) and not self.ledger.succeeded:
            raise ValueError(f"The model has {m} outputs, but the surrogate has {len(self.surrogate.basis)}.")


def require_fit(problem: Problem, surrogate: Surrogate | None, executor: Executor | None, caller: str) -> None:
    """Refuse a `surrogate` that cannot be one of `problem`."""
    require_problem(problem, executor, caller)
    if surrogate is None:
        return
    if not isinstance(surrogate, Surrogate):
        raise ValueError(f"surrogate must be a coupledrom surrogate, not a {type(surrogate).__name__}.")
    require_own_prior(surrogate, problem.prior, problem.output_names, "the problem")


def spend(
    problem: Problem, surrogate: Surrogate | None, terms: Terms, task: Task, steps: Callable[[Spending], Asking[T]]
) -> T:
    """The result of the `steps` of a `task`. Without a `surrogate`, one is learnt first."""
    seed = as_count(terms.seed, "seed", least=0)
    budget, waves = checked_budget(
        as_positive(terms.budget, "budget"), None, terms.batch, workers_of(problem, terms.executor), problem.prior
    )
    least = (1 + (surrogate is None)) * (waves if waves and waves.is_strict else Waves()).whole(LEAST_BUDGET)
    if budget < least:
        raise ValueError(
            f"Learning a surrogate and verifying it takes a budget of at least {least} here. Raise it, or give a "
            "surrogate. No run has been made."
        )
    price = problem.simulator.product_cost if terms.product_cost is None else as_product_cost(terms.product_cost)
    if surrogate is not None and surrogate.output_parts is not None:
        packed_like(problem, surrogate.output_parts)

    def work(runner: Runner) -> T:
        with ordinary_mode(), contextlib.ExitStack() as locks:
            journal = None
            if terms.store is not None:
                with (whole := Store(terms.store)).locked(waits=True):
                    open_store(whole, problem, seed, "random")
                key = digest(surrogate.state_dict() if surrogate else {}, f"{task.key} {seed}")
                locks.enter_context((store := Store(whole.path / f"{task.name}-{key[:12]}")).locked())
                journal = Journal(store, problem, seed)
            spending = Spending(Ledger(problem, budget, price, journal, waves), runner, terms)
            spending.begin(surrogate, task)
            return spending.carry_out(steps(spending))

    return on_first_process(problem, terms.executor, terms.distributed, work)
