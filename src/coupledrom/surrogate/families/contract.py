"""What a family of models must offer, so that it can be trained, compared with the others and stored."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from coupledrom.sampling import Samples
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.regressor import Regressor

# The steps of a main training lie between these, unless there are more runs than the second.
STEPS = (1000, 4500)


@dataclass(frozen=True)
class Family(ABC):
    """A kind of model, with the settings that suit it. Those that `SurrogateModule` takes mean what they do there.

    Attributes:
        name: Its last word picks it as `network`.
        regressors: The classes that its files may hold. The first is the one that it builds.
        is_low_rank: Whether it stays between the bases.
        is_solved: Whether `build` gives the finished model, which takes no optimiser.
        catch_up: The most that long training may lower its error by after a trial, as a factor.
        penalty: A factor on its error in comparisons, for a model that is slow to predict with.
        pace: The steps that it gets in a trial, for each step of the others.
    """

    name: ClassVar[str]
    regressors: ClassVar[tuple[type[Regressor], ...]] = ()
    is_low_rank: ClassVar[bool] = True
    is_solved: ClassVar[bool] = False
    catch_up: ClassVar[float] = 8.0

    derivative_weight: float = 0.0
    learning_rate: float = 0.012
    vector_rate: float = 0.003
    weight_decay: float = 0.05
    batch_size: int = 128
    steps_per_epoch: int = 50
    penalty: float = 1.0
    pace: float = 1.0

    @property
    def title(self) -> str:
        """What a sentence calls it."""
        return self.name + " model" * self.is_solved

    def suits(self, data: TrainingData) -> bool:
        """Whether it should compete on `data` without being asked for."""
        return True

    def require_fit(self, samples: Samples) -> None:  # noqa: B027
        """If it is asked for, refuse runs of a form that it cannot learn. A few runs must be enough to tell."""

    def variants(self, data: TrainingData) -> list[Self]:
        """The settings that are worth a trial on `data`."""
        return [self]

    def steps(self, data: TrainingData) -> int:
        """Those of a main training. More data, and larger Jacobians, repay more."""
        n, reduction = len(data.training.features), data.reduction
        worth = min(4.5 * math.sqrt(n * reduction.r * reduction.s), 70 * math.sqrt(n + data.training.products.count))
        return round(min(max(STEPS[0], worth), max(STEPS[1], n)))

    def continues(self, surrogate: Surrogate) -> bool:
        """Whether `build` can start from `surrogate`."""
        return type(surrogate.regressor) is self.regressors[0]

    @abstractmethod
    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        """A surrogate on the bases of `data`, with no report yet. It knows what `start` does, which it `continues`."""
