"""A study as one run in the user's loggers, and the Lightning settings of its trainings."""

import copy
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger

from coupledrom._warnings import quiet
from coupledrom.reduction import Reduction
from coupledrom.sampling.group import Group
from coupledrom.training.callback import BoundsCallback
from coupledrom.training.isolation import LIGHTNING_LOGGERS, GroupEnvironment
from coupledrom.training.module import require_precision

# The arguments of a Trainer that hold for the trials too, and those that a study must set itself.
HARDWARE = ("accelerator", "devices", "precision")
RESERVED = ("max_epochs", "min_epochs", "max_steps", "min_steps", "max_time", "num_nodes", "fast_dev_run", "barebones")


class StudyLog(Logger):
    """Passes every row on to the loggers in `options`, at steps that go on rising from one training to the next.

    Attributes:
        rows: All that was logged, each with its "step".
        hardware: The arguments for every Trainer.
    """

    def __init__(self, options: Mapping[str, Any] | None, folder: str) -> None:
        super().__init__()
        if not isinstance(options, Mapping | None):
            raise ValueError("trainer_options must be a dict of arguments for lightning.Trainer.")
        self._options, self._folder = dict(options or {}), folder
        if reserved := [name for name in RESERVED if name in self._options]:
            raise ValueError(
                f"A study trains many times, so trainer_options cannot set {reserved[0]}. Use steps or max_time."
            )
        self._loggers = _listed(self._options.pop("logger", None), Logger, "logger")
        self._callbacks = _listed(self._options.pop("callbacks", None), Callback, "callbacks")
        stoppers = (one for one in self._callbacks if isinstance(one, EarlyStopping))
        self._patience = [(one, copy.deepcopy(one.state_dict())) for one in stoppers]
        self.hardware = {name: self._options.pop(name) for name in HARDWARE if name in self._options}
        if "accelerator" in self.hardware:
            self.hardware.setdefault("devices", 1)
        self.rows, self._context, self._offset = list[dict[str, float]](), dict[str, float](), 0
        if options:
            self._require_usable()

    def main_options(self) -> dict[str, Any]:
        """The arguments for the Trainer of the next main training."""
        self._offset = self._next_step
        for callback, state in self._patience:
            callback.load_state_dict(state)
        bounds = [] if any(isinstance(one, BoundsCallback) for one in self._callbacks) else [BoundsCallback(False)]
        saving = any(isinstance(one, ModelCheckpoint) for one in self._callbacks)
        bar = any(isinstance(one, ProgressBar) for one in self._callbacks)
        usual = {"enable_checkpointing": saving, "enable_progress_bar": bar}
        return usual | self._options | {"logger": self, "callbacks": [*bounds, *self._callbacks]}

    def describe(self, reduction: Reduction, cost: float) -> None:
        """Add these to the rows from now on."""
        self._context = {"rank/r": reduction.r, "rank/s": reduction.s, "cost": cost}
        self._context["bound/estimated"] = reduction.bounds.estimated

    def add(self, metrics: Mapping[str, float]) -> None:
        """Log a row between trainings."""
        self._offset = self._next_step
        self.log_metrics(metrics, 0)
        self.save()

    def close(self, status: str = "success") -> None:
        """End the run."""
        for logger in self._loggers:
            logger.finalize(status)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {name: float(value) for name, value in {**self._context, **metrics}.items()}
        step = self._offset + (step or 0)
        if self.rows and self.rows[-1]["step"] == step:
            self.rows[-1] |= row
        else:
            self.rows.append({"step": step, **row})
        for logger in self._loggers:
            logger.log_metrics(row, step)

    def log_hyperparams(self, params: dict[str, Any] | Namespace, *arguments: Any, **options: Any) -> None:
        """They change from one training to the next, which some loggers refuse."""

    def save(self) -> None:
        for logger in self._loggers:
            logger.save()

    @property
    def name(self) -> str | None:
        return self._loggers[0].name if self._loggers else ""

    @property
    def version(self) -> int | str | None:
        return self._loggers[0].version if self._loggers else ""

    @property
    def save_dir(self) -> str | None:
        own = self._loggers[0].save_dir if self._loggers else None
        return own or self._options.get("default_root_dir", self._folder)

    @property
    def experiment(self) -> Any:
        """That of the user's first logger, for callbacks that draw into it."""
        return getattr(self._loggers[0], "experiment", None) if self._loggers else None

    @property
    def _next_step(self) -> int:
        return int(self.rows[-1]["step"]) + 1 if self.rows else 0

    def _require_usable(self) -> None:
        """Refuse now what would fail only after the first runs are paid for."""
        options = {"accelerator": "cpu", "plugins": GroupEnvironment(Group()), **self.hardware, **self.main_options()}
        try:
            with quiet(*LIGHTNING_LOGGERS), torch.random.fork_rng(devices=[]):
                trainer = Trainer(**options)
        except Exception as error:
            raise ValueError(f"Lightning refuses the trainer_options: {error}") from error
        require_precision(trainer)
        if trainer.num_devices > 1:
            raise ValueError("A study trains on one device. For several, use fit on its samples and reduction.")


def _listed(given: Any, kind: type, name: str) -> list[Any]:
    items = [] if given is None or given is False else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, kind) for item in items):
        raise ValueError(f"trainer_options[{name!r}] must be a Lightning {kind.__name__}, or a list of them.")
    return items
