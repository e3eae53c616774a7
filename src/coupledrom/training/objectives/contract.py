"""What every objective gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from lightning import Trainer
from torch import Tensor, nn

from coupledrom.sampling import Samples
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.batches import Steps

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Objective(ABC):
    """How `surrogate` is trained and judged on `data`."""

    surrogate: Surrogate
    data: TrainingData

    @abstractmethod
    def loss(self, batch: Batch, weight: float) -> Tensor:
        """That of a training batch, with this `weight` on the Jacobians."""

    @staticmethod
    @abstractmethod
    def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
        """The squared relative errors of an evaluation batch's rows: what training can lower, and the rest."""

    @abstractmethod
    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        """Those of an epoch."""

    @abstractmethod
    def evaluation_batches(self, samples: Samples | None = None) -> Iterable[Batch]:
        """Those of `samples`, by default of the validation rows."""

    @abstractmethod
    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        """The mean squared error on the validation or the training rows: what training can lower, and the rest."""

    @abstractmethod
    def shares(self, inside: float, outside: float) -> Shares:
        """What those two on the validation rows are due to."""

    @abstractmethod
    def diagnose(self, shares: Shares, error: float, overfitting: float, steps: int) -> tuple[str, dict[str, int]]:
        """As `diagnosis.diagnose`."""

    @property
    @abstractmethod
    def trained_part(self) -> nn.Module:
        """All that training changes."""

    @property
    def foreign_parameters(self) -> list[nn.Parameter]:
        """Those whose axes may mean anything, so that they are no matrices to orthogonalise."""
        return []

    def before_step(self, step: int, steps: float) -> None:  # noqa: B027
        """Is called before each of the optimiser's `steps`."""
