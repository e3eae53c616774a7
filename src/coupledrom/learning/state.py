"""What a study remembers between rounds, and how it takes up the work in a store."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from coupledrom._warnings import warn
from coupledrom.learning.journal import Journal
from coupledrom.learning.options import Options
from coupledrom.learning.planning import Plan
from coupledrom.learning.simulator import Simulator
from coupledrom.learning.study import Round
from coupledrom.sampling import StoreMismatch
from coupledrom.sampling.resume import SUSPICIOUS_RERUNS, require_same_outputs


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
    """

    seed: int
    key: str
    with_samples: bool
    index: int = 0
    under_way: bool = False
    plan: Plan | None = None
    rounds: list[Round] = field(default_factory=list)
    best: int | None = None
    networks: list[str] = field(default_factory=list)
    k: int | None = None
    tried_probes: bool = False
    noise: float | None = None
    notes: list[str] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> "State":
        """The state whose fields a file holds."""
        rounds = [Round(**one | {"transforms": tuple(one["transforms"])}) for one in fields["rounds"]]
        return replace(State(**fields), rounds=rounds, plan=fields["plan"] and Plan(**fields["plan"]))


def resume(journal: Journal, simulator: Simulator, options: Options) -> State:
    """The state in `journal`, or a new one. Its runs, and what is known of the model, go to `simulator`."""
    stored, with_samples = journal.state(), (journal.store.path / "values").exists()
    state = State.from_dict(stored) if stored else State(options.seed, options.key, with_samples)
    if state.seed != options.seed:
        raise StoreMismatch(f"The study in {journal.store.path} was made with seed={state.seed}, not {options.seed}.")
    simulator.batches, simulator.findings = journal.batches(state.with_samples), state.findings
    if simulator.batches and not any(batch.ran.any() for batch in simulator.batches):
        # Nothing but failures shows a fault of the set-up, which the user may have mended since.
        journal.drop_runs()
        simulator.batches, simulator.findings = [], {}
        return State(options.seed, options.key, False)
    if not journal.same_model and state.findings.get("adjoint"):
        simulator.findings["adjoint"] = None  # They are checked again before any more are taken.
    if state.key == options.key:
        return state
    # The runs serve any norm or network, but the rounds and their surrogates do not.
    return State(state.seed, options.key, state.with_samples, state.index + state.under_way, plan=state.plan)


def verify(journal: Journal, simulator: Simulator) -> None:
    """Repeat a stored run, since a model can change where no fingerprint shows it."""
    if not (done := [batch[batch.ran] for batch in simulator.batches if batch.ran.any()]):
        return
    stored = done[0][torch.arange(min(len(done[0]), 1 if journal.same_model else SUSPICIOUS_RERUNS))]
    now = simulator.rerun(stored.x)
    if now is not None and not simulator.findings.get("noisy"):
        require_same_outputs(journal.store, now, stored.y)
    if not journal.same_model:
        finding = "The budget allows no check" if now is None else f"It gives the same on {len(now)} stored runs"
        warn(
            f"The model's code or constants have changed since the store at {journal.store.path} was begun. "
            f"{finding}, and the store is used. If the change matters, give another folder as the store."
        )
