"""`fit`: the short way from samples and a reduction to a trained surrogate."""

import copy
import functools
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import torch
from lightning import Trainer
from torch import nn

from coupledrom._arrays import as_choice, as_count
from coupledrom._files import PathLike
from coupledrom._random import random_stream
from coupledrom._warnings import ReliabilityWarning, ignoring, quiet
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.group import Group
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.advice import NEGLIGIBLE, warn_if_poor
from coupledrom.surrogate.networks import NETWORKS
from coupledrom.training.assessment import assess
from coupledrom.training.build import build_surrogate, fits_a_line
from coupledrom.training.callback import BoundsCallback
from coupledrom.training.cross_validation import errors_on_training_rows, needs_cross_validation
from coupledrom.training.data import SurrogateData
from coupledrom.training.module import SurrogateModule, require_precision
from coupledrom.training.trainer_options import trainer_options

TRIAL_STEPS = 300
FEWEST_STEPS = 1000
# A trial this near to the least error that the bases allow leaves nothing to gain.
SETTLED = 1.005
MARGIN = 1.03


@dataclass(frozen=True)
class _Recipe:
    network: str | nn.Module
    derivative_weight: float
    weight_decay: float
    vector_rate: float = 0.003
    batch_size: int = 128
    most_steps: int = 4500


_RECIPES = (
    _Recipe("gated", 0.3, 0.2),
    _Recipe("polynomial", 1.0, 0.05),
    _Recipe("convolutional", 0.0, 0.05, vector_rate=0.02, batch_size=32, most_steps=2000),
    _Recipe("gated", 0.01, 0.2),
)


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
        network: "auto", "gated", "polynomial", "convolutional", or your own module from (n, r) to (n, s).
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
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        # For the dropout of a user's network.
        torch.default_generator.manual_seed(int(random_stream(seed, "dropout").integers(2**62)))
        data = SurrogateData(samples, reduction, seed=seed)
        group = samples.group if samples.problem else Group.join(None if trainer is None else False)
        session = _Session(data, group if trainer is None else Group(), dtype, seed)
        recipes = _recipes(data, network, derivative_weight)
        planned = steps if trainer is None else _planned_steps(trainer, data)
        # Only the surrogate that is returned may warn of its error, once that is known for good.
        with ignoring("The surrogate", ReliabilityWarning):
            recipe, settled = session.choose(recipes, planned)
            if trainer is None:
                steps = steps or (TRIAL_STEPS if settled else session.default_steps(recipe))
                module = session.run(recipe, steps, trainer_options(log_dir, tensorboard, progress))
            else:
                callbacks = trainer.callbacks  # type: ignore[attr-defined]
                if not any(isinstance(callback, BoundsCallback) for callback in callbacks):
                    callbacks.insert(0, BoundsCallback(verbose=False))
                module = session.train(recipe, trainer)
                steps = trainer.global_step or planned or session.default_steps(recipe)
        surrogate = module.surrogate
        if needs_cross_validation(data):
            others = errors_on_training_rows(
                data, lambda fold: session.run(recipe, steps, trainer_options(), fold).surrogate
            )
            assess(surrogate, data, dict(module.history), steps, others)
    assert surrogate.report is not None
    warn_if_poor(surrogate.report, surrogate.output_names, surrogate.norm)
    if progress and (group.rank == 0 if trainer is None else _leaves_advice_to_fit(trainer)):
        print(surrogate.report.advice)
    return surrogate


def _leaves_advice_to_fit(trainer: Trainer) -> bool:
    """Whether the user's trainer shows progress, and has no callback of its own that prints the advice."""
    verbose = any(isinstance(one, BoundsCallback) and one.verbose for one in trainer.callbacks)  # type: ignore[attr-defined]
    return trainer.is_global_zero and trainer.progress_bar_callback is not None and not verbose


class _Session:
    """Trainings on the same data, each with a Trainer of its own."""

    def __init__(self, data: SurrogateData, group: Group, dtype: torch.dtype, seed: int) -> None:
        self._data, self._group, self._dtype, self._seed = data, group, dtype, seed
        bounds = data.reduction.bounds
        # The input part may be far above the error that it bounds, so it is scaled down by lower / upper.
        confirmed = bounds.input_part * bounds.lower / bounds.upper if bounds.upper > 0 else 0.0
        self._floor = math.sqrt((float(data.validation.output_residual.mean()) + confirmed) / bounds.variance)

    def default_steps(self, recipe: _Recipe) -> int:
        """More data, and larger Jacobians, repay longer training."""
        size = len(self._data.training.features) * self._data.reduction.r * self._data.reduction.s
        return min(max(FEWEST_STEPS, round(4.5 * math.sqrt(size))), recipe.most_steps)

    def choose(self, recipes: list[_Recipe], planned: int | None) -> tuple[_Recipe, bool]:
        """The recipe with the best trial, and whether that trial left nothing for more training to gain."""
        if len(recipes) == 1 and planned:
            return recipes[0], False
        steps, errors = min(TRIAL_STEPS, max(1, (planned or 10**9) // 4)), dict[_Recipe, float]()
        for recipe in recipes:
            # A second weighting is worth a trial only for the network that leads.
            if all(tried.network != recipe.network for tried in errors) or _leader(errors).network == recipe.network:
                errors[recipe] = self._trial(recipe, steps)
            if errors[_leader(errors)] < max(NEGLIGIBLE, MARGIN * self._floor):
                return _leader(errors), errors[_leader(errors)] < max(NEGLIGIBLE, SETTLED * self._floor)
        return _leader(errors), False

    def _trial(self, recipe: _Recipe, steps: int) -> float:
        return self.run(recipe, steps, trainer_options()).expected_error

    def run(
        self, recipe: _Recipe, steps: int, options: dict[str, Any], data: SurrogateData | None = None
    ) -> SurrogateModule:
        """Train for `steps`, rounded up to whole epochs."""
        device, size = self._data.samples.x.device, self._group.size
        local = int(os.environ.get("LOCAL_WORLD_SIZE", size)) if size > 1 else 1
        epochs = math.ceil(steps / self._data.steps_per_epoch)
        with quiet("lightning.pytorch", "lightning.pytorch.utilities.rank_zero", "lightning.fabric"):
            trainer = Trainer(
                accelerator=device.type,
                devices=local if size > 1 or device.index is None else [device.index],
                num_nodes=size // local,
                strategy="ddp" if size > 1 else "auto",
                max_epochs=epochs,
                limit_train_batches=math.ceil(steps / epochs),
                num_sanity_val_steps=0,
                enable_model_summary=False,
                **options,
            )
            return self.train(recipe, trainer, data)

    def train(self, recipe: _Recipe, trainer: Trainer, data: SurrogateData | None = None) -> SurrogateModule:
        """Train a fresh surrogate with `trainer`, on other `data` than the session's if they are given."""
        data = copy.copy(data or self._data)
        data.batch_size = recipe.batch_size
        surrogate = build_surrogate(data, recipe.network, dtype=self._dtype, seed=self._seed)
        rates = {"vector_rate": recipe.vector_rate, "weight_decay": recipe.weight_decay}
        module = SurrogateModule(surrogate, recipe.derivative_weight, **rates)
        trainer.fit(module, datamodule=data)
        if surrogate.report is None:
            raise ValueError("The trainer took no step. A Trainer that has finished one fit cannot run another.")
        surrogate.zero_grad()
        surrogate.to(data.samples.x.device).eval().requires_grad_(False)
        return module


def _leader(errors: dict[_Recipe, float]) -> _Recipe:
    """Recipes are listed from safe to bold, so a later one must win by a margin."""
    return functools.reduce(lambda best, other: other if MARGIN * errors[other] < errors[best] else best, errors)


def _recipes(data: SurrogateData, network: str | nn.Module, derivative_weight: float | None) -> list[_Recipe]:
    if isinstance(network, nn.Module):
        recipes = [
            replace(recipe, network=network, weight_decay=0.05) for recipe in _RECIPES if recipe.network == "gated"
        ]
    elif as_choice(network, ("auto", *NETWORKS), "network, unless a module,") == "auto":
        recipes = [recipe for recipe in _RECIPES if recipe.network != "convolutional" or fits_a_line(data)]
    else:
        recipes = [recipe for recipe in _RECIPES if recipe.network == network]
    if len(data.training.jacobians) == 0:
        if derivative_weight:
            raise ValueError("derivative_weight is given, but the samples have no derivatives.")
        derivative_weight = 0.0
    if derivative_weight is not None:
        recipes = [replace(recipe, derivative_weight=derivative_weight) for recipe in recipes]
    return list(dict.fromkeys(recipes))


def _planned_steps(trainer: Trainer, data: SurrogateData) -> int | None:
    limits = [trainer.max_steps, (trainer.max_epochs or -1) * data.steps_per_epoch]
    return min((limit for limit in limits if limit > 0), default=None)
