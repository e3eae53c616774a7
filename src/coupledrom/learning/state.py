"""What a study remembers between rounds, and how it takes up the work in a store."""

from dataclasses import dataclass, field, replace
from typing import Any

from coupledrom.learning.journal import Journal
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.options import Options
from coupledrom.learning.planning import Plan
from coupledrom.learning.study import Round
from coupledrom.sampling import StoreMismatch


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

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> "State":
        """The state whose fields a file holds."""
        rounds = [Round(**one | {"transforms": tuple(one["transforms"])}) for one in fields["rounds"]]
        if (plan := fields["plan"]) and "hope" in plan:  # Version 1.
            plan["target_error"], _ = plan.pop("hope"), plan.pop("final")
        fields.pop("networks", None)
        return replace(State(**fields), rounds=rounds, plan=plan and Plan(**plan))


def resume(journal: Journal, ledger: Ledger, options: Options) -> State:
    """The state in `journal`, or a new one. Its runs, and what is known of the model, go to `ledger`."""
    stored, with_samples = journal.state(), (journal.store.path / "values").exists()
    state = State.from_dict(stored) if stored else State(options.seed, options.key, with_samples)
    if state.seed != options.seed:
        raise StoreMismatch(f"The study in {journal.store.path} was made with seed={state.seed}, not {options.seed}.")
    ledger.batches, ledger.findings = journal.batches(state.with_samples), state.findings
    if ledger.batches and not any(batch.ran.any() for batch in ledger.batches):
        # Nothing but failures shows a fault of the set-up, which the user may have mended since.
        journal.drop_runs()
        ledger.batches, ledger.findings = [], {}
        return State(options.seed, options.key, False)
    if not journal.same_model and state.findings.get("adjoint"):
        ledger.findings["adjoint"] = None  # They are checked again before any more are taken.
    if state.key == options.key:
        return state
    # The runs serve any norm or network, but the rounds and their surrogates do not.
    index = state.index + state.under_way
    return State(state.seed, options.key, state.with_samples, index, plan=state.plan, log=state.log)
