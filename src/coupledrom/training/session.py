"""Trainings that we run ourselves, each by a recipe and with a Trainer of its own."""

import copy
import math
import tempfile
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Trainer
from torch import nn

from coupledrom._warnings import quiet
from coupledrom.sampling.group import Group
from coupledrom.surrogate import FieldNetwork, Surrogate
from coupledrom.surrogate.networks import OPERATOR
from coupledrom.training.build import initial_surrogate, usual_width
from coupledrom.training.data import SurrogateData
from coupledrom.training.isolation import GroupEnvironment, passing_on_signals
from coupledrom.training.module import SurrogateModule
from coupledrom.training.trainer_options import trainer_options

# A large operator is slower to predict with, so its trial must be this much better than the others.
LARGE_HANDICAP = 1.5


@dataclass(frozen=True)
class Recipe:
    """A network, and the settings of `SurrogateModule` and `SurrogateData` that suit it.

    Later weights are kept if their validation error is within the factor `slack` of the least. A `large` operator
    is wider and deeper than the usual one, and has freer filters.
    """

    network: str | nn.Module
    derivative_weight: float
    weight_decay: float
    vector_rate: float = 0.003
    batch_size: int = 128
    most_steps: int = 4500
    learning_rate: float = 0.012
    slack: float = 1.0
    steps_per_epoch: int = 50
    coarse: bool = False
    large: bool = False

    @property
    def has_operator(self) -> bool:
        """Whether the network works on whole fields."""
        return self.network == OPERATOR or isinstance(self.network, FieldNetwork)

    @property
    def kind(self) -> str:
        """A name that recipes share if their weights are of one form."""
        return f"large {OPERATOR}" if self.large else str(self.network)

    @property
    def handicap(self) -> float:
        """The factor on the error of its trial."""
        return LARGE_HANDICAP if self.large else 1.0

    def trial_steps(self, steps: int) -> int:
        """Those of its trial, which takes about as long as `steps` of the usual operator."""
        return math.ceil(steps / 2) if self.large else steps


# From safe to bold.
RECIPES = (
    Recipe("gated", 0.3, 0.2),
    Recipe("polynomial", 1.0, 0.05),
    Recipe("convolutional", 0.0, 0.05, vector_rate=0.02, batch_size=32, most_steps=2000),
    Recipe(OPERATOR, 0.0, 0.05, vector_rate=0.005, most_steps=9000, steps_per_epoch=250),
    Recipe(OPERATOR, 0.0, 0.05, vector_rate=0.005, steps_per_epoch=250, large=True),
    Recipe("gated", 0.01, 0.2),
    Recipe(OPERATOR, 0.3, 0.05, vector_rate=0.005, most_steps=9000, steps_per_epoch=250),
    Recipe(OPERATOR, 0.3, 0.05, vector_rate=0.005, steps_per_epoch=250, large=True),
)


@dataclass(frozen=True)
class Session:
    """Trainings on `data` by the processes of `group`."""

    data: SurrogateData
    group: Group
    dtype: torch.dtype
    seed: int

    def run(
        self, recipe: Recipe, steps: int, options: dict[str, Any] | None = None, start: Surrogate | None = None
    ) -> SurrogateModule:
        """Train for `steps`, rounded up to whole epochs. `options` are those of `trainer_options`."""
        device, size, local = self.data.samples.x.device, self.group.size, self.group.local_size
        epochs = math.ceil(steps / recipe.steps_per_epoch)
        with (
            quiet("lightning.pytorch", "lightning.pytorch.utilities.rank_zero", "lightning.fabric"),
            torch.enable_grad(),
            # Under SLURM, a Trainer resumes from any hpc_ckpt file that it finds in its folder.
            tempfile.TemporaryDirectory() as empty,
        ):
            trainer = Trainer(
                accelerator=device.type,
                devices=local if size > 1 or device.index is None else [device.index],
                num_nodes=size // local,
                strategy="ddp" if size > 1 else "auto",
                plugins=GroupEnvironment(self.group),
                default_root_dir=empty,
                max_epochs=epochs,
                limit_train_batches=math.ceil(steps / epochs),
                num_sanity_val_steps=0,
                enable_model_summary=False,
                **options or trainer_options(),
            )
            return self.train(recipe, trainer, start)

    def train(self, recipe: Recipe, trainer: Trainer, start: Surrogate | None = None) -> SurrogateModule:
        """Train a fresh surrogate with `trainer`, or go on with `start`."""
        data = copy.copy(self.data)
        data.batch_size, data.steps_per_epoch = recipe.batch_size, recipe.steps_per_epoch
        surrogate = start or initial_surrogate(
            data, recipe.network, self.dtype, self.seed, usual_width(data), recipe.large
        )
        rates = recipe.learning_rate, recipe.vector_rate
        module = SurrogateModule(surrogate, recipe.derivative_weight, *rates, recipe.weight_decay)
        module._slack, module._coarse = recipe.slack, recipe.coarse
        with passing_on_signals(trainer):
            trainer.fit(module, datamodule=data)
        if surrogate.report is None:
            raise ValueError("The trainer took no step. A Trainer that has finished one fit cannot run another.")
        surrogate.zero_grad()
        surrogate.to(data.samples.x.device).eval().requires_grad_(False)
        return module
