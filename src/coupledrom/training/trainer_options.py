"""What a training shows and writes: its progress bar, logs and checkpoint."""

import math
import sys
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from tqdm.auto import tqdm

from coupledrom._files import PathLike
from coupledrom._results import percent
from coupledrom.training.callback import BoundsCallback


def trainer_options(
    log_dir: PathLike | None = None, tensorboard: bool = False, progress: bool = False, bounds: bool = True
) -> dict[str, Any]:
    """The Trainer's arguments for what it shows and writes."""
    loggers: list[Logger] = []
    callbacks = [*[BoundsCallback(verbose=False)] * bounds, *[_EpochBar()] * progress]
    if log_dir is not None:
        loggers.append(CSVLogger(Path(log_dir), name="", version=""))
        callbacks.append(ModelCheckpoint(Path(log_dir), "best", monitor="val/error", enable_version_counter=False))
    if tensorboard and log_dir is not None:
        loggers.append(tensorboard_logger(log_dir))
    return {
        "logger": loggers or False,
        "callbacks": callbacks,
        "enable_checkpointing": log_dir is not None,
        "enable_progress_bar": progress,
    }


def tensorboard_logger(log_dir: PathLike) -> Logger:
    """One that writes to the folder "tensorboard" in `log_dir`."""
    try:
        return TensorBoardLogger(Path(log_dir), name="tensorboard", version="", default_hp_metric=False)
    except ModuleNotFoundError as error:
        raise ValueError("TensorBoard logs need another package: pip install tensorboard") from error


def is_watched() -> bool:
    """Whether progress goes to a terminal or a notebook, where a bar can be redrawn."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class _EpochBar(ProgressBar):
    """One bar over the whole training. Epochs last a fraction of a second, too short for a bar each.

    A log file gets four plain lines in its place.
    """

    def __init__(self) -> None:
        super().__init__()
        self._shown = True
        self._bar: Any = None

    def disable(self) -> None:
        self._shown = False

    def enable(self) -> None:
        self._shown = True

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar = tqdm(
            desc="Training",
            total=trainer.max_epochs,
            unit="epoch",
            disable=not (self._shown and is_watched()),
            mininterval=0.5,
        )

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update()
        done, epochs = trainer.current_epoch + 1, trainer.max_epochs or 1
        if self._shown and not is_watched() and 4 * done // epochs > 4 * (done - 1) // epochs:
            error = percent(trainer.progress_bar_metrics.get("val/error", math.nan))
            print(f"Training: epoch {done} of {epochs}, validation error {error}", file=sys.stderr, flush=True)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()
