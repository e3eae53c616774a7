"""Choosing a model by successive halving on the validation rows.

Every family gets a short trial, and so do the other variants of those that show promise. Those networks go on for twice
as long, and then the half with the best forecast, until one is left, which gets the main training. A model that is
solved for needs no trial, and the network must beat it by more than chance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._results import percent
from coupledrom.kernels.mixture import clearly_lower
from coupledrom.reduction.uncertainty import student_quantile
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import NEGLIGIBLE, state_report
from coupledrom.surrogate.families.contract import Family
from coupledrom.training.data import SurrogateData
from coupledrom.training.trainings import Fitted, Trainings

TRIAL_STEPS = 120
# An error below this share of another is lower beyond doubt.
CLEAR_WIN = 0.8
# The steps for taking in the validation rows, as a share of those so far.
LAST_STEPS = 0.3
# The shares of the time that is left which a further trial may take, and the main training.
TIME_SHARES = (0.2, 0.7)
# A network that is within this factor of what its bases allow cannot gain from more steps.
AT_THE_FLOOR = 1.005


@dataclass(frozen=True)
class Effort:
    """How long the main training is. It is only as long as a trial if the network cannot win, or need not improve.

    Attributes:
        steps: Those of a long one, if the user has set them.
        factor: Otherwise, the factor on its family's own steps. With 0 there are only the first trials.
        enough: It is long only while no model has an error below this.
        useful: And only for a network that may reach this error, or is limited by its training and not by the data.
        once: Whether there can be only one, as with the user's own Trainer.
    """

    steps: int | None = None
    factor: float = 1.0
    enough: float = 0.0
    useful: float = math.inf
    once: bool = False

    def paced(self, family: Family, steps: int) -> int:
        """The `steps` of a trial for `family`. They are in the same ratio between families as the main trainings."""
        return steps if self.steps else math.ceil(family.pace * steps)


class Selection:
    """One among `families` on `data`. A family that can continue `start` begins there.

    Attributes:
        standings: The models so far.
        trained_long: Whether the main training was a long one.
        short_of_time: Whether anything was cut short or left out for lack of time.
        clear_win: If set, a network needs an error below this share of that of a model that is solved for, or a
            clear lead that is steady over the validation rows.
    """

    clear_win: float | None = None

    def __init__(
        self, trainings: Trainings, data: SurrogateData, families: Sequence[Family], start: Surrogate | None = None
    ) -> None:
        self.trainings, self.data, self.standings, self.trained_long = trainings, data, list[Fitted](), False
        self.short_of_time, self._first_errors = False, list[tuple[Family, float]]()
        self._leader: Fitted | None = None
        self._entrants = [(family, start if start and family.continues(start) else None) for family in families]
        # The solved models come first, since a network that cannot catch up with them needs no further trial.
        self._entrants.sort(key=lambda entrant: (not entrant[0].is_solved, entrant[1] is None))

    def wary_of_luck(self) -> "Selection":
        """Let a network win only by more than a few validation rows could give it by chance."""
        self.clear_win = min(CLEAR_WIN, math.exp(-2 / math.sqrt(len(self.data.held_out))))
        return self

    def run(self, effort: Effort) -> Fitted:
        """The winner."""
        try:
            self._compete(effort)
        except KeyboardInterrupt as stop:
            self.standings += filter(None, [getattr(stop, "fitted", None)])
            raise
        return self.conclude()

    def conclude(self) -> Fitted:
        """The best so far. If it is of another kind, its report is told what the network between the bases reached."""
        winner = winner_of(
            self._leader or _best(self.standings, solved=False), _best(self.standings, solved=True), self.clear_win
        )
        network = _best([one for one in self.standings if one.family.is_low_rank], solved=False)
        if network and (winner.family.is_solved or not winner.family.is_low_rank):
            reached = network.report.judged[0]
            sentence = (
                f"The {winner.family.title} was chosen, with a validation error of "
                f"{percent(winner.report.judged[0])}. The network between the bases reached {percent(reached)} in "
                f"{network.steps:,} steps."
            )
            state_report(winner.surrogate, replace(winner.report, reduced_error=reached, comparison=sentence))
        return winner

    def probe_gain(self, otherwise: float) -> float:
        """The factor by which probes lowered the least error in the first trials, or else below `otherwise`."""
        errors = (error for family, error in self._first_errors if not family.derivative_weight)
        on_values = min(errors, default=otherwise)
        return on_values / max(min((error for _, error in self._first_errors), default=otherwise), 1e-300)

    def on_all_rows(self, fitted: Fitted) -> Surrogate:
        """The surrogate of `fitted` once it has taken in the validation rows. It keeps the report of `fitted`."""
        errors, trainings = fitted.report.history["val/error"], self.trainings
        # A network whose best epoch came early would only overfit further.
        if errors[-1] > trainings.slack * min(errors) or not self._has_time():
            return fitted.surrogate
        # One that began with more runs than these would forget them, with no validation left to show it.
        if not fitted.family.is_solved and fitted.start and fitted.start.runs_seen > self.data.samples.total:
            return fitted.surrogate
        data = self.data.with_all_rows()
        if fitted.family.is_solved:
            final = trainings.fit(fitted.family, data, 0, fitted.start).surrogate
        else:
            steps = self._affordable(fitted, math.ceil(LAST_STEPS * fitted.steps), 1.0)
            final = trainings.train(fitted, data, steps).surrogate
        # Nothing validates this fit. If it strays further than its report allows, that would not hold for it.
        if not _distance(fitted.surrogate, final, data.pool) <= fitted.report.error + (fitted.report.error_upper or 0):
            return fitted.surrogate
        final.report, final.errors = fitted.report, fitted.surrogate.for_evaluation(data.pool.device).errors
        return final

    def _compete(self, effort: Effort) -> None:
        trial, (family, start) = min(TRIAL_STEPS, math.ceil((effort.steps or 10**9) / 4)), self._entrants[0]
        if effort.steps and effort.factor and len(self._entrants) == 1 and not (family.is_solved or effort.enough):
            self.standings.append(self.trainings.fit(family, self.data, effort.steps, start, main=True))
            self.trained_long = True
            return
        self._try_each(trial, effort)
        if effort.factor and (leader := _best(self.standings, solved=False)):
            self._train_leader(*self._halve(leader, trial, effort), trial, effort)
            # A promise may not be kept. A network that was passed over for it then gets a main training too.
            best = _best(self.standings, solved=False)
            if best and self._leader and not effort.once and best.error < CLEAR_WIN * self._leader.error:
                self._train_leader(best, True, trial, effort)

    def _try_each(self, steps: int, effort: Effort) -> None:
        """The first variant of each family, and then the other variants of those that show promise."""
        names, standings = [family.name for family, _ in self._entrants], self.standings
        is_later = [names.index(name) < place for place, name in enumerate(names)]
        for place in sorted(range(len(names)), key=is_later.__getitem__):
            family, start = self._entrants[place]
            wanted = not is_later[place] or any(one.family.name == family.name for one in self._promising(standings))
            if not standings or (self._has_time() and wanted):
                standings.append(self.trainings.fit(family, self.data, effort.paced(family, steps), start))
        self._first_errors = [(one.family, one.error) for one in standings]

    def _halve(self, leader: Fitted, steps: int, effort: Effort) -> tuple[Fitted, bool]:
        """The network that is left in the end, and whether it can still win and is still needed."""
        alive = [one for one in self._promising(self.standings) if one.promise < effort.useful or one.lacks_training]
        # Networks start at different speeds, so each goes on, under the loss that suits it best.
        networks = [replace(one.family, derivative_weight=0.0) for one in alive]
        alive = [one for place, one in enumerate(alive) if networks.index(networks[place]) == place]

        def is_needed() -> bool:
            return self._least_error > effort.enough

        while len(alive) > 1 and is_needed() and self._has_time():
            steps *= 2
            earlier = {self._go_on(one, effort.paced(one.family, steps)): one for one in alive}
            leader, alive = min(earlier, key=lambda one: one.error), self._promising(list(earlier))
            alive.sort(key=lambda one: self._forecast(earlier[one], one, effort))
            alive = alive[: max(len(alive) // 2, min(2, len(earlier) - 1))]
        return (alive[0], True) if alive and is_needed() else (leader, False)

    def _forecast(self, earlier: Fitted, later: Fitted, effort: Effort) -> float:
        """The error after a main training. It goes on falling by a power of the steps, as far as it is `underfit`."""
        steps = effort.steps or effort.factor * later.family.steps(self.data)
        stretches = math.log(max(steps / later.steps, 1)) / math.log(later.steps / earlier.steps)
        return later.error * min(later.error / max(earlier.error, 1e-300), 1) ** (stretches * later.underfit)

    def _train_leader(self, leader: Fitted, is_worth_it: bool, trial: int, effort: Effort) -> None:
        least = max(NEGLIGIBLE, AT_THE_FLOOR * self.data.floor * leader.family.is_low_rank)
        self.trained_long = is_worth_it and (bool(effort.steps) or not leader.error < least)
        long = effort.steps or max(trial, round(effort.factor * leader.family.steps(self.data)) - leader.steps)
        if self._has_time():
            self._go_on(leader, long if self.trained_long else trial, main=True)

    @property
    def _least_error(self) -> float:
        return min((one.error for one in self.standings), default=0.0)

    def _promising(self, models: list[Fitted]) -> list[Fitted]:
        """The networks among `models` that may catch up with the best model so far, the most promising first."""
        least, floor = self._least_error, self.data.floor
        # No network between the bases can catch up with an operator that is already below what they allow.
        beaten = least < floor and any(one.error == least and not one.family.is_low_rank for one in self.standings)
        networks = (one for one in models if not one.family.is_solved and one.promise <= least)
        networks = (one for one in networks if not (beaten and one.family.is_low_rank))
        return sorted(networks, key=lambda one: one.promise)

    def _go_on(self, fitted: Fitted, steps: int, main: bool = False) -> Fitted:
        further = self.trainings.train(fitted, self.data, self._affordable(fitted, steps, TIME_SHARES[main]), main=main)
        self.standings[self.standings.index(fitted)] = further
        # The network that is returned must be the one that the logs and the checkpoints are of.
        self._leader = further if main else None
        return further

    def _affordable(self, fitted: Fitted, steps: int, share: float) -> int:
        """`steps`, or as many as fit in this `share` of the time that is left."""
        affordable = share * self.trainings.seconds_left() * fitted.steps / max(fitted.seconds, 1e-9)
        self.short_of_time |= affordable < steps
        return max(1, int(min(steps, affordable)))

    def _has_time(self) -> bool:
        self.short_of_time |= (over := self.trainings.seconds_left() <= 0)
        return not over


@ordinary_mode()
def _distance(first: Surrogate, second: Surrogate, pool: Tensor) -> float:
    """That between their predictions at some of the free draws `pool`, over the deviation of the first one's."""
    x, norm = pool[: first.free_draws(1000, 64)], first.error_scale.norm
    one, other = (model.for_evaluation(x.device).on_error_scale(x) for model in (first, second))
    return math.sqrt(norm.squared(one - other).sum() / norm.squared(one - one.mean(0)).sum().clamp(min=1e-300))


def _best(models: list[Fitted], *, solved: bool) -> Fitted | None:
    return min((one for one in models if one.family.is_solved == solved), key=lambda one: one.error, default=None)


def winner_of(trained: Fitted | None, solved: Fitted | None, clear_win: float | None = None) -> Fitted:
    """The better of the two. A network has had many looks at the validation rows, so a small lead may be luck."""
    if trained is None or solved is None:
        return next(filter(None, (trained, solved)))
    if clear_win is not None:
        # With many outputs, each run is a steady measure, and a smaller lead at all of them is no luck either.
        own, other = (one.squares.clamp(min=1e-300).log() for one in (trained, solved))
        is_steady = clearly_lower(own, other, student_quantile(0.95, max(len(own) - 1, 1)))
        return trained if trained.error < (CLEAR_WIN if is_steady else clear_win) * solved.error else solved
    penalised = trained.squares * trained.family.penalty**2
    clear = trained.error < CLEAR_WIN * solved.error or clearly_lower(penalised, solved.squares, 1)
    return trained if clear else solved
