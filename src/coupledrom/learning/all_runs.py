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
from coupledrom.learning.planning import FIRST_RUNS, VALIDATION_RUNS
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.corrected import CorrectedSurrogate
from coupledrom.training.cross_validation import ENOUGH_ROWS, FOLDS
from coupledrom.training.selection import Effort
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
        whole = find_bases(samples, torch.zeros_like(latest), options, quick=not self.final)
        underway.bases = find_bases(samples, latest, options, quick=not self.final, like=whole)
        log.describe(underway.bases.reduction, cost)
        selection = selection_on(samples, underway.bases, options, self.trainings, earlier, quick=not self.final)
        underway.selection = selection.wary_of_luck()
        winner = selection.run(effort)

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
