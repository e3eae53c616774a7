"""`fit`: the short way from samples and a reduction to a trained surrogate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from lightning import Trainer
from torch import nn

from coupledrom._arrays import as_choice, as_count
from coupledrom._files import PathLike
from coupledrom._random import seeded_torch
from coupledrom._warnings import ReliabilityWarning, ignoring
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.group import Group
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import NEGLIGIBLE, warn_if_poor
from coupledrom.surrogate.networks import CHOICES
from coupledrom.training.assessment import assess
from coupledrom.training.callback import BoundsCallback
from coupledrom.training.cross_validation import errors_on_training_rows, needs_cross_validation
from coupledrom.training.data import SurrogateData
from coupledrom.training.kernel_fit import fitted_model, kernel_surrogate
from coupledrom.training.module import SurrogateModule, require_precision
from coupledrom.training.session import Recipe, Session
from coupledrom.training.trainer_options import trainer_options
from coupledrom.training.trials import MARGIN, leader_of, low_rank_floor, recipes_for, run_trials

TRIAL_STEPS = 300
FEWEST_STEPS = 1000
# A trial this near to the least error that the bases allow leaves nothing to gain.
SETTLED = 1.005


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
        network: "auto", or one of those that it tries: "gated", "polynomial", and for fields on a grid "operator". Or
            "kernel" for a Gaussian process on the values, "convolutional", a `FieldNetwork`, or your own module from
            (n, r) to (n, s).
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
    if not isinstance(network, nn.Module):
        as_choice(network, CHOICES, "network, unless a module,")
    if network == "kernel" and (trainer is not None or steps is not None or derivative_weight):
        raise ValueError(
            "A kernel model is solved for from the values, so it takes no trainer, steps or derivative_weight."
        )
    with torch.inference_mode(False), torch.enable_grad(), seeded_torch(seed, "dropout"):
        data = SurrogateData(samples, reduction, seed=seed)
        group = samples.group if samples.problem else Group.join(None if trainer is None else False)
        session = Session(data, group if trainer is None else Group(), dtype, seed)
        train: Callable[[SurrogateData], Surrogate]
        history: dict[str, list[float]]
        if network == "kernel":
            train, history, steps = lambda part: kernel_surrogate(part, fitted_model(part, seed), dtype, seed), {}, 0
            assess(surrogate := train(data), data, history, steps)
        else:
            recipes = recipes_for(data, network, derivative_weight)
            options = None if trainer is not None else trainer_options(log_dir, tensorboard, progress)
            # Only the surrogate that is returned may warn of its error, once that is known for good.
            with ignoring("The surrogate", ReliabilityWarning):
                module, recipe, steps = _trained(session, recipes, steps, trainer, options)
            surrogate, history = module.surrogate, dict(module.history)
            train = lambda part: replace(session, data=part).run(recipe, steps).surrogate  # noqa: E731
        if needs_cross_validation(data) and surrogate.operator is None:
            assess(surrogate, data, history, steps, errors_on_training_rows(data, train))
    assert surrogate.report is not None
    warn_if_poor(surrogate.report, surrogate.output_names, surrogate.norm)
    if progress and (group.rank == 0 if trainer is None else _leaves_advice_to_fit(trainer)):
        print(surrogate.report.advice)
    return surrogate


def _leaves_advice_to_fit(trainer: Trainer) -> bool:
    """Whether the user's trainer shows progress, and has no callback of its own that prints the advice."""
    verbose = any(isinstance(one, BoundsCallback) and one.verbose for one in trainer.callbacks)  # type: ignore[attr-defined]
    return trainer.is_global_zero and trainer.progress_bar_callback is not None and not verbose


def _trained(
    session: Session, recipes: list[Recipe], steps: int | None, trainer: Trainer | None, options: dict[str, Any] | None
) -> tuple[SurrogateModule, Recipe, int]:
    """The main training, the recipe that the trials chose for it, and its length."""
    planned = steps if trainer is None else _planned_steps(trainer, session.data)
    recipe, settled = _choose(session, recipes, planned)
    if trainer is None:
        steps = steps or (TRIAL_STEPS if settled else _default_steps(session.data, recipe))
        return session.run(recipe, steps, options), recipe, steps
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    if not any(isinstance(callback, BoundsCallback) for callback in callbacks):
        callbacks.insert(0, BoundsCallback(verbose=False))
    module = session.train(recipe, trainer)
    return module, recipe, trainer.global_step or planned or _default_steps(session.data, recipe)


def _default_steps(data: SurrogateData, recipe: Recipe) -> int:
    """More data, and larger Jacobians, repay longer training."""
    n = len(data.training.features)
    if recipe.has_operator:
        return min(max(2 * FEWEST_STEPS, round(140 * math.sqrt(n))), recipe.most_steps)
    return min(max(FEWEST_STEPS, round(4.5 * math.sqrt(n * data.reduction.r * data.reduction.s))), recipe.most_steps)


def _choose(session: Session, recipes: list[Recipe], planned: int | None) -> tuple[Recipe, bool]:
    """The recipe with the best trial, and whether that trial left nothing for more training to gain."""
    if len(recipes) == 1 and (planned or recipes[0].has_operator):
        return recipes[0], False
    floor, steps = low_rank_floor(session.data), min(TRIAL_STEPS, max(1, (planned or 10**9) // 4))

    def error_of(recipe: Recipe) -> float:
        return recipe.handicap * session.run(recipe, recipe.trial_steps(steps))._expected_error

    errors = run_trials(session.data, recipes, error_of, max(NEGLIGIBLE, MARGIN * floor))
    leader = leader_of(errors)
    return leader, not leader.has_operator and errors[leader] < max(NEGLIGIBLE, SETTLED * floor)


def _planned_steps(trainer: Trainer, data: SurrogateData) -> int | None:
    limits = [trainer.max_steps, (trainer.max_epochs or -1) * data.steps_per_epoch]
    return min((limit for limit in limits if limit > 0), default=None)
