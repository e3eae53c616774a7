"""The LightningModule."""

import copy
import math
import os
from collections import defaultdict
from typing import Any, Self

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn

from coupledrom._arrays import as_positive, as_tensor
from coupledrom._files import PathLike
from coupledrom._pace import pace
from coupledrom.reduction import Reduction
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.surrogate.advice import warn_if_poor
from coupledrom.surrogate.file import unpack
from coupledrom.surrogate.model import MovedSurrogate
from coupledrom.surrogate.precision import widest_dtype
from coupledrom.surrogate.regressor import traits_of
from coupledrom.training.assessment import assess
from coupledrom.training.checkpoints import on_bases, own_part, packed, restore
from coupledrom.training.data import SurrogateData
from coupledrom.training.muon import Muon
from coupledrom.training.objectives.choice import objective_class, objective_of

WARM_UP = 0.03
# Mixed precision is accepted, and ignored: the networks are too small to gain from it, and would lose digits.
PRECISIONS = ("32-true", "64-true", "16-mixed", "bf16-mixed")
_OUTCOME = "coupledrom_outcome"


class SurrogateModule(LightningModule):
    """Trains a `Surrogate` on `SurrogateData`, and logs its relative error as "val/error" and "test/error".

    When `fit` ends, the surrogate has the best weights that were seen, its `report` and its error bars. So has the
    one in each checkpoint, for the weights at that time.

    Args:
        surrogate: From `build_surrogate`, or a trained one to go on with.
        derivative_weight: That of the Jacobian loss. With 0, only the values count.
        learning_rate: The peak rate of the weight matrices. It falls linearly to the last step.
        vector_rate: That of the other parameters.
        weight_decay: That of the matrices.

    Attributes:
        history: For each logged name, its value at every validation of `fit`.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        derivative_weight: float = 0.3,
        learning_rate: float = 0.012,
        vector_rate: float = 0.003,
        weight_decay: float = 0.1,
    ) -> None:
        super().__init__()
        settings = {
            "derivative_weight": float(as_tensor(derivative_weight, "derivative_weight")),
            "learning_rate": as_positive(learning_rate, "learning_rate"),
            "vector_rate": as_positive(vector_rate, "vector_rate"),
            "weight_decay": float(as_tensor(weight_decay, "weight_decay")),
        }
        if min(settings.values()) < 0:
            raise ValueError("derivative_weight and weight_decay cannot be negative.")
        if isinstance(surrogate, MovedSurrogate):
            raise ValueError("A surrogate from on(...) cannot be trained. Train the one that it came from.")
        if not list(surrogate.parameters()) and traits_of(surrogate.network).members > 1:
            raise ValueError("A kernel model is solved for, and has no weights to train. Fit it again on more samples.")
        self.save_hyperparameters(settings)
        self.surrogate = surrogate.train()
        if not any(parameter.requires_grad for parameter in surrogate.parameters()):
            surrogate.requires_grad_(True)
        self.history = defaultdict[str, list[float]](list)
        self._best: dict[str, Any] = {"error": math.inf}
        self._sums, self._steps = list[Tensor](), math.inf
        self._process, self._validated_step = os.getpid(), -1
        # Later weights are kept if their validation error is within this factor of the least.
        self._slack = 1.0
        # What `assess` returned at the end of training.
        self._squares: Tensor | None = None
        self.register_state_dict_post_hook(_send_outcome)
        self.register_load_state_dict_pre_hook(_receive_outcome)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: PathLike, map_location: Any = "cpu", network: nn.Module | None = None, **settings: Any
    ) -> Self:
        """The module in a checkpoint, from which no code is run. `network` is as for `coupledrom.load`."""
        checkpoint = torch.load(checkpoint_path, map_location, weights_only=True)
        settings.pop("weights_only", None)
        own = own_part(checkpoint)
        surrogate = unpack(own["tensors"], own["info"], network)
        module = cls(surrogate, **checkpoint["hyper_parameters"] | settings)
        module.on_load_checkpoint(checkpoint)
        return module.eval()

    def forward(self, x: Tensor) -> Any:
        return self.surrogate(x)

    def setup(self, stage: str) -> None:
        require_precision(self.trainer)
        self.surrogate.train(stage == "fit")
        data = self._data() if stage == "fit" else getattr(self.trainer, "datamodule", None)
        if isinstance(data, SurrogateData):
            self._objective = objective_of(self.surrogate, data)
            if stage != "predict" and not _fits(self.surrogate, data.reduction):
                raise ValueError(
                    "The surrogate was built on other bases than those of the data. Give SurrogateData the reduction "
                    "that it was built on, or carry it over to new ones with learn(samples, start=surrogate)."
                )

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # The samples are float64, which some devices lack. Physical inputs need it until their mean is taken off.
        wide = widest_dtype(self.device)
        if isinstance(batch, dict):
            dtype = wide if "x" in batch else self.surrogate.basis.dtype
            return {name: tensor.to(dtype) for name, tensor in batch.items()}
        inputs = batch if isinstance(batch, Tensor) else batch[0]
        return inputs.to(wide) if inputs.dtype == torch.float64 else inputs

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if self.trainer.progress_bar_callback is None:
            pace().say(f"training a network, at step {self.trainer.global_step:,} of {self._steps:,.0f}")
        self._objective.before_step(self.trainer.global_step, self._steps)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        with self._full_precision():
            loss = self._objective.loss(batch, self.hparams["derivative_weight"])
        if index % 10 == 0:
            size = len(next(iter(batch.values())))
            self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True)
        return loss

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        with self._full_precision():
            inside, outside = objective_class(self.surrogate).batch_squares(self.surrogate, batch)
        self._sums.append(torch.stack([inside.sum(), outside.sum(), inside.new_tensor(len(inside))]))

    def test_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.validation_step(batch, index)

    def predict_step(self, batch: Tensor | list[Tensor], index: int = 0) -> Tensor:
        with self._full_precision():
            return self.surrogate(batch if isinstance(batch, Tensor) else batch[0])

    def on_validation_epoch_end(self) -> None:
        self.record({"val/error": self._relative_error()}, prog_bar=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._keep_if_best()
            self._validated_step = self.trainer.global_step

    def on_test_epoch_end(self) -> None:
        self.log("test/error", self._relative_error(), sync_dist=True)

    def validation_shares(self) -> Shares:
        """What the error of the validation epoch that is ending is due to. For callbacks."""
        squares, data = self._mean_squares(), getattr(self.trainer, "datamodule", None)
        if isinstance(data, SurrogateData):
            return objective_of(self.surrogate, data).shares(*squares)
        return Shares.of(*squares, self.surrogate.bounds, None)

    def record(self, values: dict[str, float], prog_bar: bool = False) -> None:
        """Log `values`, which every process agrees on, and during `fit` keep them in `history`."""
        self.log_dict(values, prog_bar=prog_bar, sync_dist=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            for name, value in values.items():
                self.history[name].append(value)

    def on_train_start(self) -> None:
        self.surrogate.report = None
        self.surrogate.errors.forget()
        # The weights that training starts from are kept if no step improves on them.
        self._keep_if_best()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True).isfinite():
            optimizer.zero_grad()

    def on_train_end(self) -> None:
        # The last steps may have come after the last validation, or there may have been none.
        error = self._keep_if_best()
        if self.history["val/error"] and self._validated_step != self.trainer.global_step:
            self.history["val/error"].append(error)
        self.finish()
        assert self.surrogate.report is not None
        warn_if_poor(self.surrogate)

    def finish(self) -> None:
        """Go back to the best weights, if training has begun, and give the surrogate its report."""
        if "weights" in self._best:
            self._objective.trained_part.load_state_dict(self._best["weights"])
            self._squares = assess(self.surrogate.eval(), self._data(), dict(self.history), self.trainer.global_step)

    def configure_optimizers(self) -> Any:
        rates, decay = (self.hparams["learning_rate"], self.hparams["vector_rate"]), self.hparams["weight_decay"]
        stacked, foreign = traits_of(self.surrogate.network).stacked, self._objective.foreign_parameters
        optimizer = Muon(self.parameters(), *rates, decay, stacked, foreign)
        steps = float(self.trainer.estimated_stepping_batches)
        self._steps = steps if 0 < steps < math.inf else 2000

        def share(step: int) -> float:
            if not 0 < steps < math.inf:
                return min((step + 1) / 50, math.sqrt(500 / (step + 1)), 1.0)
            return max(0.0, min((step + 1) / (WARM_UP * steps), (1 - step / steps) / (1 - WARM_UP), 1.0))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        surrogate = self.surrogate
        if surrogate.report is None and isinstance(data := getattr(self.trainer, "datamodule", None), SurrogateData):
            surrogate = surrogate.for_evaluation(data.pool.device)
            assess(surrogate, data, dict(self.history), self.trainer.global_step)
        checkpoint["coupledrom"] = packed(surrogate) | {"best": self._best, "history": dict(self.history)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = own_part(checkpoint)
        restore(self.surrogate, own)
        self._best, self.history = own["best"], defaultdict(list, own["history"])
        self._validated_step = checkpoint.get("global_step", -1)

    def _full_precision(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)

    def _data(self) -> SurrogateData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SurrogateData):
            raise ValueError("SurrogateModule trains on a SurrogateData: call trainer.fit(module, datamodule=data).")
        return data

    def _keep_if_best(self) -> float:
        """Keep the weights if none were better on all the validation rows, and return their error."""
        surrogate, was_training = self.surrogate, self.surrogate.training
        surrogate.eval()
        square = sum(self._objective.mean_squares())
        surrogate.train(was_training)
        error = math.sqrt(square / surrogate.bounds.variance)
        if error < self._slack * self._best["error"] or "weights" not in self._best:
            state = self._objective.trained_part.state_dict()
            weights = {name: tensor.detach().clone() for name, tensor in state.items()}
            least = min(self._best["error"], error if math.isfinite(error) else math.inf)
            self._best = {"error": least, "weights": weights}
        return error

    def _mean_squares(self) -> tuple[float, float]:
        """The mean squared errors of this epoch, inside V and outside it."""
        # The sums and the count are each added over the processes before they are divided.
        inside, outside, count = self.trainer.strategy.reduce(torch.stack(self._sums).sum(0), reduce_op="sum").tolist()
        return inside / count * self.surrogate.bounds.variance, outside / count * self.surrogate.bounds.variance

    def _relative_error(self) -> float:
        squares, self._sums = sum(self._mean_squares()), []
        return math.sqrt(squares / self.surrogate.bounds.variance)


def _fits(surrogate: Surrogate, reduction: Reduction) -> bool:
    """Whether the reduced inputs and outputs mean the same to both."""
    if not on_bases(surrogate, reduction.encoder.matrix, reduction.V):
        return False
    x = surrogate.typical_inputs().flatten(1).to(reduction.V)
    shifts = reduction.encoder(x) - copy.deepcopy(surrogate.encoder).to(x)(x)
    gap = copy.deepcopy(surrogate.mean).to(x).subtract_from(reduction.mean)
    same_mean = reduction.norm.squared(gap[None]) <= 1e-6 * reduction.bounds.variance
    return bool(same_mean and shifts.norm() <= 1e-3 * reduction.encoder(x).norm())


def require_precision(trainer: Trainer) -> None:
    """Refuse a Trainer that would round the surrogate itself to fewer digits than float32."""
    if trainer.precision not in PRECISIONS:
        raise ValueError(
            f"precision={trainer.precision!r} would round the surrogate's bases and offsets for good. Use '32-true' "
            "or '64-true'."
        )


def _send_outcome(module: SurrogateModule, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    """A spawned process hands back only its state dict, so there the finished surrogate travels inside it."""
    if module._process != os.getpid() and module.surrogate.report is not None:
        state[prefix + _OUTCOME] = packed(module.surrogate)


def _receive_outcome(module: SurrogateModule, state: dict[str, Any], prefix: str, *others: Any) -> None:
    if (outcome := state.pop(prefix + _OUTCOME, None)) is not None:
        restore(module.surrogate, outcome)
        module.surrogate.eval()
        module.history = defaultdict(list, outcome["info"]["report"]["history"])
