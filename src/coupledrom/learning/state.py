"""What a study remembers between rounds, and how it takes up the work in a store."""

from dataclasses import dataclass, field, replace
from typing import Any

from coupledrom._files import DamagedFile
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.learning.journal import Journal
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.options import Options
from coupledrom.learning.planning import FIRST_RUNS, Plan
from coupledrom.learning.study import Round
from coupledrom.reduction import Reduction
from coupledrom.sampling import StoreMismatch
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.file import load_holding


@dataclass
class State:
    """What a study must remember, beside its runs and surrogates.

    Attributes:
        key: The arguments that make rounds comparable.
        with_samples: Whether the study began with runs that `sample` had stored.
        index: That of the next round, or of the one under way.
        plan: That of the round under way, or else of the last one.
        best: The index of the round with the best surrogate.
        k: The probes a run for the next round.
        tried_probes: Whether probes have been measured against values.
        noise: The model's, as a relative error, if it was measured.
        notes: The warnings that hold for the best surrogate.
        bounds_due: Whether its bounds are still to be measured.
        log: The rows that were logged.
        given: How many runs had been told unasked or late, when the last round ended.
    """

    seed: int
    key: str
    with_samples: bool
    index: int = 0
    under_way: bool = False
    plan: Plan | None = None
    rounds: list[Round] = field(default_factory=list)
    best: int | None = None
    k: int | None = None
    tried_probes: bool = False
    noise: float | None = None
    notes: list[str] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    bounds_due: bool = False
    log: list[dict[str, float]] = field(default_factory=list)
    given: int = 0

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> "State":
        """The state whose fields a file holds."""
        rounds = [Round(**one | {"transforms": tuple(one["transforms"])}) for one in fields["rounds"]]
        if (plan := fields["plan"]) and "hope" in plan:  # Version 1.
            plan["target_error"], _ = plan.pop("hope"), plan.pop("final")
        fields.pop("networks", None)
        return replace(State(**fields), rounds=rounds, plan=plan and Plan(**plan))


def resume(journal: Journal, ledger: Ledger, options: Options) -> tuple[State, tuple[Surrogate, Reduction] | None]:
    """The state in `journal`, or a new one, and its best surrogate. Its runs and findings go to `ledger`."""
    stored, with_samples = journal.state(), (journal.store.path / "values").exists()
    # Unless `sample` began the store, its seed is the study's.
    seed = options.seed if with_samples else journal.store.manifest()[1]["seed"]
    state = State.from_dict(stored) if stored else State(seed, options.key, with_samples)
    batches = journal.batches(state.with_samples) if ledger.is_live else ledger.batches
    if state.seed != options.seed and (stored or batches):
        raise StoreMismatch(f"The study in {journal.store.path} was made with seed={state.seed}, not {options.seed}.")
    if ledger.is_live and not any(batch.ran.any() for batch in batches):
        # Nothing but failures shows a fault of the set-up, which the user may have mended since.
        journal.drop_runs()
        journal.store.amend({} if with_samples else {"seed": options.seed})
        return State(options.seed, options.key, False), None
    ledger.restore(batches if ledger.is_live else [])
    ledger.findings, own = state.findings, [one for one in ledger.batches if one.round >= 0 and one.purpose != "given"]
    # The record of the cost may be lost too.
    ledger.charge(Counts(values=max(0, ledger.asked - ledger.counts.values)))
    if not stored and any(batch.purpose != "first" for batch in own):
        warn(f"The state of the study in {journal.store.path} is damaged or missing, so it is rebuilt from the runs.")
        plain = sum(len(batch.x) for batch in own if batch.purpose == "plain")
        plan = Plan(FIRST_RUNS, plain, 0, 0, 0, 0, 0, ledger.cost, False, 1.0, 1.0)
        return replace(state, index=own[-1].round + 1, plan=plan), None
    if state.key == options.key:
        try:
            return state, None if state.best is None else _best(journal, state.best, ledger, options)
        except DamagedFile as error:
            warn(f"The study's surrogate is built again from its runs: {error}")
    # The runs serve any norm or network, but the rounds and their surrogates do not.
    index = state.index + state.under_way
    return State(state.seed, options.key, state.with_samples, index, plan=state.plan, log=state.log), None


def _best(journal: Journal, index: int, ledger: Ledger, options: Options) -> tuple[Surrogate, Reduction]:
    surrogate, problem = load_holding(journal.path_of("surrogate", index), options.own_network), ledger.problem
    # Names may have been added since.
    surrogate.input_names = surrogate.input_names or problem.prior.names
    surrogate.output_names = surrogate.output_names or (tuple(problem.output_names) if problem.output_names else None)
    return surrogate.to(problem.prior.mean.device), Reduction.load(journal.path_of("reduction", index))
