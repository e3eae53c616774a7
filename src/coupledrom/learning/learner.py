"""`Learner`: the study that `learn` drives, for runs that are made elsewhere. Each call starts from the store."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from coupledrom._arrays import ArrayLike, ordinary_mode
from coupledrom._files import PathLike, scratch_folder
from coupledrom._pace import Pace, paced
from coupledrom._warnings import collected
from coupledrom.io.folder import STORE
from coupledrom.learning.asked import Asked, Runs
from coupledrom.learning.driver import cheap_model
from coupledrom.learning.journal import Journal
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.options import Options
from coupledrom.learning.output import require_room
from coupledrom.learning.planning import Waves
from coupledrom.learning.setting import Setting, checked_budget, closing_words
from coupledrom.learning.study import Study
from coupledrom.learning.told import UNCHANGED, Results, as_ids, place_of
from coupledrom.meshes.mesh import Meshes
from coupledrom.models.absent import AbsentModel
from coupledrom.models.base import PRODUCT_COST
from coupledrom.priors import Prior
from coupledrom.reduction import GoalLike
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.consistency import gradients_fit_values
from coupledrom.sampling.store import Store, StoreMismatch
from coupledrom.sampling.transform import TransformLike
from coupledrom.surrogate import Surrogate


class Learner:
    """A study that hands out runs and is told their results. It never calls a simulator.

    All its state is in `store`, so each call may come from a new process with the same arguments. The arguments that
    are not listed mean what they do in `learn`, or in `Problem`.

    Args:
        prior: The distribution of the inputs. Or a `Problem`, of which all but the model is used.
        store: The folder of the study. By default one inside `out`, or else a temporary one.
        batch: The runs of each wave. By default, a wave has as many as the study can use next.
        low_fidelity: A live one is run in this process, during `ask`.
        max_time: The seconds of training for each call.
    """

    def __init__(
        self,
        prior: Prior | Problem,
        store: PathLike | None = None,
        budget: float | None = None,
        batch: int | None = None,
        *,
        tol: float | None = None,
        seed: int = 0,
        out: PathLike | None = None,
        low_fidelity: Problem | Samples | None = None,
        low_fidelity_cost: float | None = None,
        output_names: Sequence[str] | None = None,
        input_mesh: Meshes | None = None,
        output_mesh: Meshes | None = None,
        failure_marker: ArrayLike | None = None,
        output_norm: NormLike | None = None,
        output_transform: TransformLike | None = None,
        r: int | None = None,
        s: int | None = None,
        method: str = "auto",
        output_goal: GoalLike | None = None,
        network: str | nn.Module = "auto",
        start: Surrogate | PathLike | None = None,
        max_time: float | None = None,
        trainer_options: Mapping[str, Any] | None = None,
        steps: int | None = None,
        progress: bool = True,
    ) -> None:
        about: dict[str, Any] = {"input_mesh": input_mesh, "output_mesh": output_mesh, "failure_marker": failure_marker}
        if isinstance(prior, Problem):
            about = {name: getattr(prior, name) if one is None else one for name, one in about.items()}
            output_names, prior = output_names or prior._output_names, prior.prior
        about["output_names"] = output_names
        self._prior, self._about, self._progress = prior, about, progress
        problem = self._problem()
        self._budget, waves = checked_budget(budget, tol, batch, 1, prior)
        options = Options(tol, seed, output_norm, output_transform, network, steps, r, s, method, output_goal, start)  # type: ignore[arg-type]
        options = replace(options, low_fidelity=cheap_model(low_fidelity, low_fidelity_cost, problem))
        self._waves, self._settings = waves or Waves(), (options, out, max_time, trainer_options)
        setting = Setting(problem, *self._settings)
        self._start, self._seed = setting.options.start, setting.options.seed
        if store is None and setting.folder is None:
            store = scratch_folder(self)
        self._path = Path(store) if store is not None else Path(str(out)) / STORE
        if setting.folder:
            require_room(setting.folder, resumed=Journal.has_study(self._path))
        self._known: tuple[Any, Study] | None = None
        with self._opened():
            pass

    def ask(self) -> Runs | None:
        """The runs to make next, or None once the study is over. All the training happens here.

        While some runs of a wave have not been told or skipped, it gives those again.
        """
        with self._opened() as (ledger, asked):
            self._advance(ledger, asked, hands_out=True)
            return asked.runs(pending) if (pending := _pending(ledger, asked)) else None

    def tell(self, ids: Any, y: Any, jacobians: ArrayLike | None = None, *, x: Any = None) -> None:
        """Take the results of some runs, in any order. Telling the same result again is harmless.

        If any of them contradicts what was asked or told, all are refused.

        Args:
            ids: Those of the runs, or one id. None stands for runs that were not asked for, which cost nothing.
            y: Their outputs, (n, *output shape), or by name, or as a model would give them. NaN marks a failed run.
            jacobians: (n, m, d), as for `Samples`. They cost nothing.
            x: Their inputs. With ids, they are only checked.
        """
        with self._opened() as (ledger, asked):
            assert ledger.journal is not None
            problem = ledger.problem
            batches = Results.of(ledger, ids, y, jacobians, x).batches(ledger, asked)
            if problem.output_names is not None and any(batch.ran.any() for batch in batches):
                ledger.journal.store.amend({"output_names": problem.output_names})
            for batch in batches:
                ledger.journal.add(batch)
        if any(batch.probes for batch in batches):
            self._check_gradients()

    def skip(self, ids: Any = None) -> None:
        """Go on without some pending runs, by default without all. They cost nothing, and may still be told later."""
        with self._opened() as (ledger, asked):
            pending = _pending(ledger, asked)
            chosen = pending if ids is None else as_ids(ids)
            if unknown := [number for number in chosen if number not in asked]:
                raise ValueError(f"No run has the id {unknown[0]}. {UNCHANGED}")
            for number in set(pending).intersection(chosen):
                asked[number].is_skipped = True
            if asked:
                asked.save()

    @property
    def pending(self) -> Runs | None:
        """The runs that have been asked for, and neither told nor skipped. It trains nothing."""
        with self._opened() as (ledger, asked):
            return asked.runs(pending) if (pending := _pending(ledger, asked)) else None

    @property
    def study(self) -> Study:
        """The best surrogate from the waves that are complete. Until the study is over, it has `stopped` "waiting"."""
        if (study := self._advanced()) is None:
            raise ValueError("The study has no surrogate yet. Ask for runs, and tell or skip all those of a wave.")
        return study

    def _advanced(self) -> Study | None:
        with self._opened() as (ledger, asked):
            return self._advance(ledger, asked, hands_out=False)

    def _overview(self) -> tuple[list[int], Ledger]:
        """The ids that have not been told, and the runs that have."""
        with self._opened() as (ledger, asked):
            return _untold(ledger, asked), ledger

    def _problem(self) -> Problem:
        return Problem(AbsentModel(), self._prior, **self._about)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Ledger, Asked]]:
        """The runs in the store, as its only writer."""
        problem, store = self._problem(), Store(self._path)
        with store.locked(waits=True), ordinary_mode():
            problem.packing.parts = self._start.output_parts if self._start else None
            journal = Journal(store, problem, self._seed)
            if problem.output_parts is None:
                problem.output_names = _same_names(store, problem.output_names)
            ledger = Ledger(problem, self._budget, PRODUCT_COST, journal, self._waves)
            asked = Asked(journal, self._prior)
            ledger.is_live = ledger.may_differentiate = False
            ledger.skipped = {(run.round, run.purpose, run.row) for run in asked.values() if run.is_skipped}
            ledger.restore(journal.batches(with_samples=True))
            yield ledger, asked

    def _advance(self, ledger: Ledger, asked: Asked, hands_out: bool) -> Study | None:
        """Go on until runs are needed. Returns the study so far, if it has a surrogate."""
        stamp = [(one.place, one.first, one.probes is None) for one in ledger.batches], set(ledger.skipped), len(asked)
        known = self._known[1] if self._known and self._known[0] == stamp else None
        if known is not None and not (hands_out and known.stopped == "waiting"):
            return known
        setting, is_waiting = Setting(ledger.problem, *self._settings), bool(_pending(ledger, asked))
        with (
            collected(passing_on=True) as notes,
            paced(Pace(setting.clock.left, False)),
            contextlib.closing(setting.log),
        ):
            loop = setting.loop(ledger, notes, print if self._progress else None)
            while not is_waiting and (wave := loop.ask()) is not None:
                count = int(min(len(wave), max(0.0, ledger.left - wave.order.reserve)))
                if (is_waiting := count > 0) and hands_out:
                    asked.add(wave[:count], after=ledger.asked)
            if not loop.has_study:
                return None
            study = loop.study if is_waiting else setting.concluded(loop.study, notes, "")
        if self._progress and not is_waiting:
            print(closing_words(study))
        self._known = stamp, study._without_model()
        return self._known[1]

    def _check_gradients(self) -> None:
        with self._opened() as (ledger, _):
            if not ledger.succeeded:
                return
            samples = ledger.samples
            whole = [one for one in samples.probes(samples.probed_rows) if one.gradients.shape[1] == samples.output_dim]
            if whole and not samples.prior.discrete.any():
                rows = torch.cat([one.rows for one in whole])
                jacobians = torch.cat([torch.linalg.solve(one.directions, one.gradients) for one in whole])
                names = samples.input_names, samples.output_names
                gradients_fit_values(samples.x.flatten(1), samples.y.flatten(1), rows, jacobians, *names)


def _untold(ledger: Ledger, asked: Asked) -> list[int]:
    told = {place_of(batch.purpose, x) for batch in (*ledger.batches, *ledger.repeats) for x in batch.x}
    return [number for number, run in asked.items() if place_of(run.purpose, run.x) not in told]


def _pending(ledger: Ledger, asked: Asked) -> list[int]:
    return [number for number in _untold(ledger, asked) if not asked[number].is_skipped]


def _same_names(store: Store, given: list[str] | None) -> list[str] | None:
    """The names of the outputs, which must not have changed since runs were stored under them."""
    known = store.manifest()[1]["output_names"]
    if given and known and given != known and (store.path / "runs").exists():
        raise StoreMismatch(
            f"The store at {store.path} has the outputs {', '.join(known[:12])}, not {', '.join(given[:12])}."
        )
    return given or known
