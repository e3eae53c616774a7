"""Fitting one model: solving for it, or training it with a Trainer of its own."""

import contextlib
import copy
import math
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._random import seeded_torch
from coupledrom._warnings import collected, quiet
from coupledrom.sampling.group import Group
from coupledrom.surrogate import FitReport, Surrogate
from coupledrom.surrogate.families.contract import STEPS, Family
from coupledrom.training.assessment import assess
from coupledrom.training.callback import bound_metrics
from coupledrom.training.data import SurrogateData
from coupledrom.training.isolation import LIGHTNING_LOGGERS, GroupEnvironment, passing_on_signals
from coupledrom.training.module import SurrogateModule
from coupledrom.training.objectives.choice import objective_of
from coupledrom.training.trainer_options import trainer_options

# The factors on the learning rates for weights that are good already, and the most for a short trial.
RATE_FACTORS = (0.4, 3.0)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model of `family`, fitted without the validation rows.

    Attributes:
        squares: What `assess` returned.
        start: The surrogate that it began from, if any.
        steps: The optimiser's steps so far.
        seconds: The time that they took.
    """

    family: Family
    surrogate: Surrogate
    squares: Tensor
    start: Surrogate | None = None
    steps: int = 0
    seconds: float = 0.0

    @property
    def report(self) -> FitReport:
        assert self.surrogate.report is not None
        return self.surrogate.report

    @property
    def error(self) -> float:
        """The best guess at its relative error over the prior, times its family's penalty."""
        return self.family.penalty * math.sqrt(self.squares.mean())

    @property
    def underfit(self) -> float:
        """Its training error over its validation error, up to 1. The higher, the more can further steps gain."""
        share = self.report.training_error / max(self.report.error, 1e-300) * (not self.family.is_solved)
        return min(share, 1.0) if math.isfinite(share) else 0.0

    @property
    def lacks_training(self) -> bool:
        """Whether it does hardly better on its own runs than on others."""
        return self.underfit > 0.7

    @property
    def promise(self) -> float:
        """The least `error` that further steps may give."""
        return self.error / (1 + (self.family.catch_up - 1) * self.underfit)


@dataclass(frozen=True)
class Trainings:
    """How the models of one `fit` or one study are fitted.

    Attributes:
        group: The processes that train together.
        hardware: Arguments for every Trainer. By default they train where the samples are.
        main: Gives the Trainer of a main training, or the arguments for what ours shows and writes.
        slack: Later weights are kept if their validation error is within this factor of the least.
        seconds_left: The time that may still be taken.
    """

    dtype: torch.dtype
    seed: int
    group: Group = field(default_factory=Group)
    hardware: Mapping[str, Any] = field(default_factory=dict)
    main: Callable[[], Trainer | dict[str, Any]] = trainer_options
    slack: float = 1.0
    seconds_left: Callable[[], float] = lambda: math.inf

    def fit(
        self, family: Family, data: SurrogateData, steps: int, start: Surrogate | None = None, *, main: bool = False
    ) -> Fitted:
        """A new model of `family`, which knows what `start` does."""
        with ordinary_mode():
            surrogate = family.build(data, self.dtype, self.seed, start)
            if start is not None:
                surrogate.inherit_runs(start)
        if not family.is_solved:
            return self.train(Fitted(family, surrogate, torch.empty(0), start), data, steps, main=main)
        objective = objective_of(surrogate, data)
        squares, bounds = objective.mean_squares(), data.reduction.bounds
        metrics = {"val/error": math.sqrt(sum(squares) / bounds.variance)}
        metrics |= bound_metrics(surrogate, bounds, objective.shares(*squares))
        history = {name: [value] for name, value in metrics.items()}
        return Fitted(family, surrogate, assess(surrogate, data, history, 0), start)

    def train(self, fitted: Fitted, data: SurrogateData, steps: int, *, main: bool = False) -> Fitted:
        """A copy of `fitted` after `steps` more, rounded up to whole epochs. Ctrl-C carries it as its `fitted`."""
        family, began = fitted.family, time.monotonic()
        surrogate, data = copy.deepcopy(fitted.surrogate), copy.copy(data)
        # At the rates of a long training, a short one would end before the weights have got anywhere.
        factor = 1.0 if main else min(max(1.0, math.sqrt(STEPS[0] / steps)), RATE_FACTORS[1])
        # A few more runs must not wipe out what many have taught it.
        if not data.holds_out or (fitted.start is not None and fitted.start.runs_seen > data.samples.total):
            factor = RATE_FACTORS[0]
        surrogate.report, rates = None, (factor * family.learning_rate, factor * family.vector_rate)
        if family.is_low_rank:
            rows_and_probes = len(data.training.features) + data.training.products.count
            data.batch_size = min(max(32, rows_and_probes // 8), family.batch_size)
        data.steps_per_epoch = family.steps_per_epoch
        module = SurrogateModule(surrogate, family.derivative_weight, *rates, family.weight_decay)
        module._slack, given = self.slack, self.main() if main else trainer_options(bounds=False)

        def outcome() -> Fitted:
            surrogate.zero_grad()
            surrogate.to(data.samples.x.device).eval()
            # A spawned process hands back the surrogate alone.
            squares = torch.zeros(1) if module._squares is None else module._squares
            taken = fitted.steps + (trainer.global_step or steps), fitted.seconds + time.monotonic() - began
            return Fitted(fitted.family, surrogate, squares, fitted.start, *taken)

        with (
            quiet(*LIGHTNING_LOGGERS) if isinstance(given, dict) else contextlib.nullcontext(),
            torch.enable_grad(),
            seeded_torch(self.seed, "dropout"),
            # Only the surrogate that is returned may warn of its error.
            collected(),
            # Under SLURM, a Trainer resumes from any hpc_ckpt file that it finds in its folder.
            tempfile.TemporaryDirectory() as empty,
        ):
            trainer = self._trainer(data, steps, given, empty) if isinstance(given, dict) else given
            try:
                with passing_on_signals(trainer):
                    trainer.fit(module, datamodule=data)
            except KeyboardInterrupt as stop:
                module.finish()
                if module._squares is not None:
                    stop.fitted = outcome()  # type: ignore[attr-defined]
                raise
        if surrogate.report is None:
            raise ValueError("The trainer took no step. A Trainer that has finished one fit cannot run another.")
        return outcome()

    def _trainer(self, data: SurrogateData, steps: int, options: dict[str, Any], folder: str) -> Trainer:
        device, size, local = data.samples.x.device, self.group.size, self.group.local_size
        epochs, seconds = math.ceil(steps / data.steps_per_epoch), self.seconds_left()
        settings: dict[str, Any] = {
            "accelerator": device.type,
            "devices": local if size > 1 or device.index is None else [device.index],
            "num_nodes": size // local,
            "strategy": "ddp" if size > 1 else "auto",
            "plugins": GroupEnvironment(self.group),
            "default_root_dir": folder,
            "max_epochs": epochs,
            "limit_train_batches": math.ceil(steps / epochs),
            "max_time": timedelta(seconds=max(seconds, 0)) if math.isfinite(seconds) else None,
            "num_sanity_val_steps": 0,
            "enable_model_summary": False,
        }
        return Trainer(**settings | dict(self.hardware) | options)
