"""The contestants of a round, and the verdict on them."""

from dataclasses import dataclass, field

from torch import Tensor

from coupledrom.kernels.mixture import clearly_lower
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.networks import OPERATOR
from coupledrom.training.session import Recipe
from coupledrom.training.trials import leader_of

KERNEL, ENHANCED = "kernel", "gradient kernel"
# A network underfits while its error on its own data is above this share of that on the validation rows.
UNDERFIT = 0.5
# Above this share, training limits it more than the data do.
LIMITED_BY_TRAINING = 0.7
# An error below this share of another is lower beyond doubt.
CLEAR_WIN = 0.8


@dataclass(frozen=True, eq=False)
class Entry:
    """A contestant, trained without the validation rows.

    Attributes:
        recipe: That of a network, or the name of a kernel model.
        error: Its relative error there, raised by what free prior draws show, and in a trial by its handicap.
        squares: Its squared errors there, scaled to match.
    """

    surrogate: Surrogate
    recipe: Recipe | str
    error: float
    squares: Tensor

    @property
    def name(self) -> str:
        """That of its network."""
        return self.recipe if isinstance(self.recipe, str) else str(self.recipe.network)

    @property
    def kind(self) -> str:
        """That of its recipe."""
        return self.recipe if isinstance(self.recipe, str) else self.recipe.kind

    @property
    def underfits(self) -> bool:
        """Whether it does not yet fit its own data."""
        assert self.surrogate.report is not None
        return self.surrogate.report.training_error > UNDERFIT * self.surrogate.report.error

    @property
    def short_of_data(self) -> bool:
        """Whether more runs would lower its error more than longer training would."""
        assert self.surrogate.report is not None
        return self.surrogate.report.training_error < LIMITED_BY_TRAINING * self.surrogate.report.error

    @property
    def uses_probes(self) -> bool:
        """Whether it was trained on derivatives."""
        return self.recipe == ENHANCED if isinstance(self.recipe, str) else self.recipe.derivative_weight > 0


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a contest found.

    Attributes:
        winner: The best entry.
        probe_gain: The factor by which training on the probes lowered the error, if that was tried.
        networks: The networks to go on with in the next round, by their recipe's kind.
    """

    winner: Entry
    probe_gain: float | None = None
    networks: dict[str, Surrogate] = field(default_factory=dict)

    @property
    def by_values(self) -> bool:
        """Whether the winner learns from every node of a run's output, which is as much as a VJP tells, and cheaper."""
        return self.winner.name in (OPERATOR, "convolutional")


def ranked(networks: list[Entry]) -> list[Entry]:
    """`networks` with their leader first, and the others by their errors."""
    leader = leader_of({one.recipe: one.error for one in networks if isinstance(one.recipe, Recipe)})
    return sorted(networks, key=lambda one: (one.recipe != leader, one.error))


def winner_of(network: Entry, kernels: list[Entry]) -> Entry:
    """The entry with the least error. `network` counts only if it beats the kernel on values by more than chance.

    A network has had many looks at the validation rows, and that kernel none. The gradient kernel chose its axes on
    them, so it competes on equal terms. A margin in its favour would decide too often where a few rows carry the error.
    """
    in_doubt = any(
        network.error >= CLEAR_WIN * one.error and not clearly_lower(network.squares, one.squares, 1)
        for one in kernels
        if one.name == KERNEL
    )
    return min(kernels if in_doubt else [*kernels, network], key=lambda one: one.error)
