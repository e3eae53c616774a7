"""`fit`: the short way from samples and a reduction to a trained surrogate."""

import torch
from lightning import Trainer
from torch import nn

from coupledrom._arrays import as_count
from coupledrom._files import PathLike
from coupledrom._pace import Pace, paced
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.group import Group
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import warn_if_poor
from coupledrom.surrogate.families import contestants, named
from coupledrom.training.build import as_dtype
from coupledrom.training.callback import BoundsCallback
from coupledrom.training.cross_validation import cross_validate
from coupledrom.training.data import SurrogateData
from coupledrom.training.module import require_precision
from coupledrom.training.selection import Effort, Selection
from coupledrom.training.trainer_options import trainer_options
from coupledrom.training.trainings import Trainings


def fit(
    samples: Samples,
    reduction: Reduction,
    seed: int = 0,
    *,
    trainer: Trainer | None = None,
    network: str | nn.Module = "auto",
    steps: int | None = None,
    derivative_weight: float | None = None,
    dtype: torch.dtype = torch.float32,
    log_dir: PathLike | None = None,
    tensorboard: bool = False,
    progress: bool = True,
) -> Surrogate:
    """Train a surrogate on the bases of `reduction`, and return it with the weights of its best epoch.

    Short trials choose the network and the weight of the Jacobian loss, by their validation error and by how they
    behave at free draws from the prior. No new run is spent. Few stored runs are cross-validated, which trains four
    more times.

    Args:
        samples: Runs of the simulator.
        reduction: The bases.
        seed: Picks the initial weights and the batches.
        trainer: Your own, for the main training. It then sets the length, the logs and the progress bar.
        network: "auto", or one of those that it tries: "gated", "polynomial", "operator" for fields on a grid,
            "recurrent" for a driven system, and "coordinate" for fronts on any mesh. Or "kernel" for a Gaussian process
            on the values, "convolutional", a `FieldNetwork`, or your own module from (n, r) to (n, s).
        steps: The optimiser's steps. By default, from the size of the data.
        derivative_weight: That of the Jacobian loss. By default, chosen with the network.
        dtype: That of the weights.
        log_dir: A folder for CSV logs and checkpoints. By default nothing is written.
        tensorboard: Whether to write TensorBoard logs there too.
        progress: Whether to show a progress bar and the closing advice.
    """
    if trainer is not None and (steps is not None or log_dir is not None or tensorboard):
        raise ValueError(
            "With your own trainer, set its max_steps and logger, in place of steps, log_dir and tensorboard."
        )
    if tensorboard and log_dir is None:
        raise ValueError("tensorboard=True needs a log_dir to write to.")
    if trainer is not None:
        require_precision(trainer)
    steps = steps if steps is None else as_count(steps, "steps")
    families = named(network)
    if all(family.is_solved for family in families):
        if trainer is not None or steps is not None or derivative_weight:
            raise ValueError(
                "A kernel model is solved for from the values, so it takes no trainer, steps or derivative_weight."
            )
        derivative_weight = 0.0
    with torch.inference_mode(False), torch.enable_grad(), paced(Pace(is_shown=progress and trainer is None)):
        data = SurrogateData(samples, reduction, seed=seed)
        if network == "auto":
            families = [family for family in families if family.suits(data) and not family.is_solved]
        group = samples.group if samples.problem else Group.join(None if trainer is None else False)
        main = trainer_options(log_dir, tensorboard, progress) if trainer is None else _with_bounds(trainer)
        trainings = Trainings(as_dtype(dtype), seed, group if trainer is None else Group(), main=lambda: main)
        selection = Selection(trainings, data, contestants(data, families, derivative_weight))
        fitted = selection.run(Effort(steps) if trainer is None else Effort(_planned_steps(trainer, data), once=True))
        cross_validate(trainings, data, fitted, fitted.steps)
    surrogate = fitted.surrogate.requires_grad_(False)
    warn_if_poor(surrogate)
    if progress and (group.rank == 0 if trainer is None else _leaves_advice_to_fit(trainer)):
        print(fitted.report.advice)
    return surrogate


def _with_bounds(trainer: Trainer) -> Trainer:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    if not any(isinstance(callback, BoundsCallback) for callback in callbacks):
        callbacks.insert(0, BoundsCallback(verbose=False))
    return trainer


def _leaves_advice_to_fit(trainer: Trainer) -> bool:
    """Whether the user's trainer shows progress, and has no callback of its own that prints the advice."""
    verbose = any(isinstance(one, BoundsCallback) and one.verbose for one in trainer.callbacks)  # type: ignore[attr-defined]
    return trainer.is_global_zero and trainer.progress_bar_callback is not None and not verbose


def _planned_steps(trainer: Trainer, data: SurrogateData) -> int | None:
    limits = [trainer.max_steps, (trainer.max_epochs or -1) * data.steps_per_epoch]
    return min((limit for limit in limits if limit > 0), default=None)
