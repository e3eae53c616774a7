"""Serving the training data to Lightning."""

import pickle
from collections.abc import Iterable
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from coupledrom._arrays import as_count
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.batches import EVALUATION_BATCH, Steps
from coupledrom.training.objectives.between_bases import BetweenBases
from coupledrom.training.objectives.choice import objective_of
from coupledrom.training.objectives.contract import Batch, Objective


class SurrogateData(TrainingData, LightningDataModule):
    """The training and validation samples of a surrogate. It validates on the rows that `reduction` held out.

    Args:
        samples: Runs of the simulator, with or without derivatives.
        reduction: The bases.
        test: Samples for `Trainer.test` and `Trainer.predict`. By default, the validation rows.
        batch_size: The rows of a step, over all processes together. By default 128, or 2 to 8 for an operator.
        steps_per_epoch: The steps between two validations. An epoch is not one pass, which may be one step.
        seed: Picks the batches, and the validation rows if the reduction has none for these samples.

    Attributes:
        training: The `Reduced` training samples.
        validation: The `Reduced` validation samples.
    """

    def __init__(
        self,
        samples: Samples,
        reduction: Reduction,
        test: Samples | None = None,
        batch_size: int | None = None,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__(samples, reduction, seed)
        self._test, self.steps_per_epoch = test, as_count(steps_per_epoch, "steps_per_epoch")
        self.batch_size = None if batch_size is None else as_count(batch_size, "batch_size")

    def __getstate__(self) -> dict[str, Any]:
        # A spawning strategy pickles this. Training needs no model, and a model may be a lambda. As bytes, the
        # tensors are copied, where otherwise each would be moved to shared memory and take a file descriptor.
        if not isinstance(self._objective, BetweenBases):
            _ = self.field_probes
        state = {name: one.without_model() if isinstance(one, Samples) else one for name, one in vars(self).items()}
        return {"trainer": state.pop("trainer"), "rest": pickle.dumps(state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(pickle.loads(state["rest"]), trainer=state["trainer"])

    @property
    def _objective(self) -> Objective:
        """That of the surrogate in training. Without one, the batches are those between the bases."""
        surrogate = getattr(self.trainer and self.trainer.lightning_module, "surrogate", None)
        return BetweenBases(surrogate, self) if surrogate is None else objective_of(surrogate, self)  # type: ignore[arg-type]

    def train_dataloader(self) -> Steps:
        module = self.trainer and self.trainer.lightning_module
        weight = module.hparams.get("derivative_weight", 0.0) if module else 0.0
        return self._objective.training_batches(weight, self.batch_size, self.steps_per_epoch, self.trainer)

    def val_dataloader(self) -> Iterable[Batch]:
        return self._objective.evaluation_batches()

    def test_dataloader(self) -> Iterable[Batch]:
        return self._objective.evaluation_batches(self._test)

    def predict_dataloader(self) -> DataLoader[Tensor]:
        x = self.held_out.x if self._test is None else self._test.x
        return DataLoader(x, batch_size=EVALUATION_BATCH, generator=torch.Generator())  # type: ignore[arg-type]
