"""A surrogate of all of a few runs. The latest are first predicted from the others, which picks the family."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom.learning.left_out import Misses, state_error
from coupledrom.learning.log import StudyLog
from coupledrom.learning.modelling import Bases, Underway, data_on, find_bases, selection_on
from coupledrom.learning.options import Options
from coupledrom.learning.planning import FIRST_RUNS, LEAST_BUDGET, VALIDATION_RUNS
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.corrected import CorrectedSurrogate
from coupledrom.surrogate.families.corrected import CorrectionModel
from coupledrom.training.cross_validation import ENOUGH_ROWS, FOLDS
from coupledrom.training.selection import Effort, Selection, winner_of
from coupledrom.training.trainings import Fitted, Trainings


@dataclass(frozen=True)
class AllRuns:
    """The work on `samples`. Unless it is `final`, it only has to show how far a study has come."""

    samples: Samples
    options: Options
    trainings: Trainings
    final: bool

    @property
    def latest(self) -> Tensor:
        """A mask of the runs that are predicted first."""
        n = len(self.samples)
        return torch.arange(n) >= n - min(max(self._least_held, n // FOLDS), VALIDATION_RUNS[1])

    def fit(self, effort: Effort, earlier: Surrogate | None, log: StudyLog, cost: float, underway: Underway) -> Fitted:
        """The winner, with its stated error. A network goes on from the `earlier` one."""
        samples, options, latest = self.samples, self.options, self.latest
        whole, selection, winner = self._selected(effort, earlier, log, cost, underway)
        if self.final and isinstance(whole.model, CorrectionModel) and len(samples) >= LEAST_BUDGET:
            # The networks compete as they would without the cheap model, in the coordinates that suit the dear runs.
            alone, other = replace(self, options=replace(options, low_fidelity=None)), Underway()
            bases, theirs, rival = alone._selected(effort, earlier, log, cost, other)
            if not rival.family.is_solved and winner_of(rival, winner, theirs.clear_win) is rival:
                assert other.bases is not None
                whole, selection, winner = replace(bases, fidelities=whole.fidelities), theirs, rival
                underway.bases, underway.selection = replace(other.bases, fidelities=whole.fidelities), theirs

        misses = Misses.of(winner.surrogate, whole.model, samples, latest)
        if winner.family.is_solved:
            data = data_on(samples, whole, options).with_all_rows()
            surrogate, known = self.trainings.fit(winner.family, data, 0, winner.start).surrogate, samples.x
            if latest.sum() < ENOUGH_ROWS:
                misses = sum(self._left_out(winner, whole), misses)
            underway.bases, surrogate.report = whole, winner.report
        else:
            # A network takes in the latest runs with a few more steps, and gets no credit for that.
            surrogate, known = selection.on_all_rows(winner), samples.x[~latest]
        surrogate, underway.predicted = (
            surrogate.for_evaluation(samples.x.device),
            {"x": misses.x, "y": misses.predicted},
        )
        low = options.low_fidelity if isinstance(surrogate, CorrectedSurrogate) else None
        state_error(surrogate, misses, whole.model, known, selection.data, low.unseen_error(samples) if low else 0.0)
        return replace(winner, surrogate=surrogate)

    def vary(self, rows: Tensor) -> bool:
        """Whether the outputs differ among the rows of a mask."""
        return bool((self.samples.y[rows] != self.samples.y[rows][0]).any())

    @property
    def _least_held(self) -> int:
        # Fewer runs than those of a first wave come only with a cheap model, whose bases need none held out.
        return 2 if len(self.samples) >= FIRST_RUNS else 1

    def _selected(
        self, effort: Effort, earlier: Surrogate | None, log: StudyLog, cost: float, underway: Underway
    ) -> tuple[Bases, Selection, Fitted]:
        """The bases of all the runs, and the selection without the latest ones."""
        samples, options, quick = self.samples, self.options, not self.final
        whole = find_bases(samples, torch.zeros_like(self.latest), options, quick=quick)
        underway.bases = find_bases(samples, self.latest, options, quick=quick, like=whole)
        log.describe(underway.bases.reduction, cost)
        is_solved = quick or isinstance(whole.model, CorrectionModel)
        selection = selection_on(samples, underway.bases, options, self.trainings, earlier, quick=is_solved)
        underway.selection = selection.wary_of_luck()
        return whole, selection, selection.run(effort)

    def _left_out(self, winner: Fitted, whole: Bases) -> Iterator[Misses]:
        """Those of models like `winner` on the earlier runs, which are left out a fold at a time."""
        samples, options, earlier = self.samples, self.options, ~self.latest
        for fold in range(folds := min(FOLDS - (self._least_held > 1), int(earlier.sum()) // self._least_held)):
            held = earlier & (torch.arange(len(samples)) % folds == fold)
            if self.vary(~held) and self.trainings.seconds_left() > 0:
                data = data_on(samples, find_bases(samples, held, options, quick=not self.final, like=whole), options)
                like = winner.family.build(data, self.trainings.dtype, self.trainings.seed, winner.start)
                yield Misses.of(like, whole.model, samples, held)


def as_draws(samples: Samples) -> Samples:
    """`samples` with none marked as aimed. Those from the prior are too few to find the bases by."""
    other = copy.copy(samples)
    other.aimed = torch.zeros_like(samples.aimed)
    return other
