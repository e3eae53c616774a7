"""A round's contest between the kernel models and the networks, on the validation rows.

Short trials rank the networks, and only a leader that may beat the kernel gets the long training. The winner then takes
in the validation rows too.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter

import torch

from coupledrom.learning.bases import Bases
from coupledrom.learning.entries import CLEAR_WIN, ENHANCED, KERNEL, Entry, Verdict, ranked, winner_of
from coupledrom.sampling.group import Group
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.networks import OPERATOR
from coupledrom.training.assessment import HeldOutErrors, assess
from coupledrom.training.build import initial_surrogate
from coupledrom.training.data import SurrogateData
from coupledrom.training.enhanced_fit import Enhancement, adds_enough
from coupledrom.training.kernel_fit import kernel_surrogate
from coupledrom.training.session import Recipe, Session
from coupledrom.training.trials import AFFORDABLE_RANK, has_many_probes, low_rank_floor, recipes_for, run_trials
from coupledrom.training.warm_start import carry_over

TRIAL_STEPS = 250
# The networks are not tried against a kernel model with less error than this, which they hardly ever reach.
BEYOND_NETWORKS = 1e-3
# Long training is not expected to lower the error of a trial by more than this factor.
CATCH_UP = 2.2
# An operator learns slowly, and has not shown what it can do while it underfits. In a close contest it then gets a
# second trial, of this many times the steps.
SECOND_TRIAL = 3
# The operator is slow, so it is not tried again once it is this many times worse than the leading network.
DROPPED = 1.6
# The share of the steps, and of the learning rates, for taking in the validation rows.
LAST_STEPS, LAST_RATE = 0.3, 0.4
# Few validation rows favour an early epoch by chance, so later weights are kept unless they are this much worse.
SLACK = 1.15
WIDTHS, BATCH_SIZES = (64, 128), (32, 128)
# A dense network above the least width has learnt its rows and probes by heart after this many passes over them.
# The usual operator gains little after them, so it gets more only in a round that no other can follow.
MOST_PASSES = 160
# Where the rows and probes are few, a pass over them is cut into this many batches.
FEWEST_BATCHES = 8
WARM_START_ROWS = 2000
DTYPE = torch.float32
BY_ERROR = attrgetter("error")


@dataclass(frozen=True, eq=False)
class Contest:
    """One on `data`, whose bases are `bases`. `earlier` are the networks of the last `Verdict`.

    Unless `exact_steps`, a long training is shortened or lengthened to suit its network. `effort` is the factor
    by which the study has already raised the steps. `last` is whether no further round can bring more runs.
    """

    data: SurrogateData
    bases: Bases
    seed: int
    earlier: dict[str, Surrogate] = field(default_factory=dict)
    exact_steps: bool = False
    effort: float = 1.0
    last: bool = True

    def decide(self, network: str, trial_steps: int, steps: int, measure_probes: bool, enough: float = 0.0) -> Verdict:
        """The best of the entries that `network` allows.

        Args:
            network: "auto", or the name of one.
            trial_steps: The steps of each trial.
            steps: Those of the long training. With 0, the trials decide.
            measure_probes: Whether to try the leading network without its probes too.
            enough: An entry with less error than this spares the networks their long training.
        """
        names = [KERNEL, *[ENHANCED] * adds_enough(self.data, self.bases.outputs_needed)]
        floor, kernels, trials = low_rank_floor(self.data, AFFORDABLE_RANK), [], []
        if network != KERNEL and floor > BEYOND_NETWORKS:
            trials = self._trials(network, trial_steps)
        # A kernel model too lies between the bases, so an operator that is below their floor has beaten it.
        if network in ("auto", KERNEL) and not (trials and trials[0].name == OPERATOR and trials[0].error < floor):
            kernels = [self.enter(name, 0) for name in names]
        kernel = min(kernels, key=BY_ERROR, default=None)
        if not trials and (kernel is None or (network != KERNEL and kernel.error > BEYOND_NETWORKS)):
            trials = self._trials(network, trial_steps)
        # What a second trial gains must not be put down to the probes.
        least = min(one.error for one in (*kernels, *trials))
        trials = self._with_second_trial(trials, kernels, SECOND_TRIAL * trial_steps, enough)
        kept = [one for one in trials if one.name != OPERATOR or one.error <= DROPPED * trials[0].error]
        networks = {one.kind: one.surrogate for one in reversed(kept)}
        gain = None
        if measure_probes and len(self.data.training.jacobians):
            if trials and isinstance(recipe := trials[0].recipe, Recipe):
                on_values = replace(recipe, derivative_weight=0.0)
                if all(one.recipe != on_values for one in trials):
                    trials.append(self.enter(on_values, trial_steps))
            without = min(one.error for one in (*kernels, *trials) if not one.uses_probes)
            gain = without / max(min(least, without), 1e-300)
        if not trials:
            return Verdict(min(kernels, key=BY_ERROR), gain)
        leader = ranked(trials)[0]
        if steps and self._worth_long_training(leader, kernel, enough):
            assert isinstance(leader.recipe, Recipe)
            leader = self.enter(leader.recipe, self._length(leader.recipe, steps, 1 - LAST_STEPS), leader.surrogate)
            networks[leader.kind] = leader.surrogate
        return Verdict(winner_of(leader, kernels), gain, networks)

    def enter(self, recipe: Recipe | str, steps: int, start: Surrogate | None = None) -> Entry:
        """Train one contestant from `start`, or give it a trial, from the earlier network of its kind or afresh."""
        if isinstance(recipe, str):
            surrogate = self._solved(recipe, self.data)
            return self._entry(recipe, surrogate, assess(surrogate, self.data, {}, 0))
        if start is None:
            return self._trial(recipe, steps, self._first_weights(recipe))
        return self._entry(recipe, *self._trained(self.data, recipe, steps, start))

    def on_all_rows(self, entry: Entry, steps: int) -> Surrogate:
        """The surrogate of `entry` once it has taken in the validation rows. It keeps the report of `entry`."""
        data, recipe = self.data.with_all_rows(), entry.recipe
        if isinstance(recipe, str):
            final = self._solved(recipe, data)
        else:
            # A network whose best epoch came early would only overfit further.
            assert entry.surrogate.report is not None
            errors = entry.surrogate.report.history["val/error"]
            if errors[-1] > SLACK * min(errors):
                return entry.surrogate
            gently = replace(
                recipe, learning_rate=LAST_RATE * recipe.learning_rate, vector_rate=LAST_RATE * recipe.vector_rate
            )
            final = self._trained(data, gently, self._length(recipe, steps, LAST_STEPS), entry.surrogate)[0]
        final.report, final.errors = entry.surrogate.report, entry.surrogate.for_evaluation(data.pool.device).errors
        return final

    @property
    def _width(self) -> int:
        return min(max(WIDTHS[0], min(self.data.samples.input_dim, self.data.samples.output_dim)), WIDTHS[1])

    @property
    def _rows_and_probes(self) -> int:
        return len(self.data.training.features) + self.data.training.products.count

    @property
    def _coarse(self) -> bool:
        """Whether Muon may leave weak directions weak.

        That is quicker, and no worse unless many probes tell those directions apart. Even then the time saved is worth
        more on a small problem, where training is most of a study.
        """
        samples = self.data.samples
        return not has_many_probes(self.data) or max(samples.input_dim, samples.output_dim) <= WIDTHS[1]

    @cached_property
    def _enhancement(self) -> Enhancement:
        return Enhancement.of(self.data, self.bases.model.axes)

    def _entry(self, recipe: Recipe | str, surrogate: Surrogate, error: float) -> Entry:
        squares = surrogate.error_scale.norm.squared(HeldOutErrors.of(surrogate, self.data.held_out).errors)
        squares = squares * error**2 / squares.mean().clamp(min=1e-300)
        return Entry(surrogate, recipe, error, squares.nan_to_num(nan=1e100).clamp(max=1e100))

    def _trial(self, recipe: Recipe, steps: int, start: Surrogate) -> Entry:
        surrogate, error = self._trained(self.data, recipe, recipe.trial_steps(steps), start)
        return self._entry(recipe, surrogate, error * recipe.handicap)

    def _solved(self, name: str, data: SurrogateData) -> Surrogate:
        if name == ENHANCED:
            enhancement = self._enhancement if data is self.data else self._enhancement.for_more_rows(data)
            return self._stating_errors(enhancement.surrogate(data, DTYPE, self.seed))
        return self._stating_errors(kernel_surrogate(data, self.bases.model, DTYPE, self.seed))

    def _trials(self, network: str, steps: int) -> list[Entry]:
        """The networks after a short training, with the leader first."""
        size = min(max(BATCH_SIZES[0], self._rows_and_probes // FEWEST_BATCHES), BATCH_SIZES[1])
        recipes = [
            replace(one, batch_size=min(one.batch_size, size), slack=SLACK, coarse=self._coarse)
            for one in recipes_for(self.data, network, None)
        ]
        recipes = [one for one in recipes if not (self.earlier and one.has_operator) or one.kind in self.earlier]
        entries = list[Entry]()

        def error_of(recipe: Recipe) -> float:
            entries.append(self.enter(recipe, steps))
            return entries[-1].error

        run_trials(self.data, recipes, error_of)
        return ranked(entries)

    def _with_second_trial(self, trials: list[Entry], kernels: list[Entry], steps: int, enough: float) -> list[Entry]:
        """`trials`, once the best operator has trained for `steps` more, if that may win it a clear lead."""
        operator = next((one for one in trials if one.name == OPERATOR), None)
        rival = min((one.error for one in (*trials, *kernels) if one.name != OPERATOR), default=0.0)
        if operator is None or not operator.underfits or rival <= enough:
            return trials
        if not CLEAR_WIN * rival < operator.error < CATCH_UP * rival:
            return trials
        assert isinstance(operator.recipe, Recipe)
        again = self._trial(operator.recipe, steps, operator.surrogate)
        return ranked([again if one is operator else one for one in trials])

    def _worth_long_training(self, leader: Entry, kernel: Entry | None, enough: float) -> bool:
        if leader.error <= enough or (kernel is not None and kernel.error <= max(enough, leader.error / CATCH_UP)):
            return False
        # The usual operator gains little by it while it is short of values, and another round can bring those.
        return self.last or leader.kind != OPERATOR or leader.uses_probes or not leader.short_of_data

    def _first_weights(self, recipe: Recipe) -> Surrogate:
        start = initial_surrogate(self.data, recipe.network, DTYPE, self.seed, self._width, recipe.large)
        start = self._stating_errors(start)
        if (earlier := self.earlier.get(recipe.kind)) is not None:
            carry_over(earlier, start, self.data.pool[:WARM_START_ROWS])
        return start

    def _trained(self, data: SurrogateData, recipe: Recipe, steps: int, start: Surrogate) -> tuple[Surrogate, float]:
        start = start.for_evaluation(data.pool.device)
        module = Session(data, Group(), DTYPE, self.seed).run(recipe, steps, start=start)
        return module.surrogate, module._expected_error

    def _stating_errors(self, surrogate: Surrogate) -> Surrogate:
        coordinates = self.bases.coordinates
        surrogate.physical_norm = None if coordinates.own is coordinates.stated else coordinates.stated.norm
        return surrogate

    def _length(self, recipe: Recipe, steps: int, share: float) -> int:
        suited = steps * recipe.most_steps / Recipe.most_steps
        wide = recipe.network in ("gated", "polynomial") and self._width > WIDTHS[0]
        if wide or (recipe.kind == OPERATOR and not self.last):
            batches = max(FEWEST_BATCHES, self._rows_and_probes / recipe.batch_size)
            suited = min(suited, self.effort * MOST_PASSES * batches)
        return max(1, round(share * (steps if self.exact_steps else suited)))
