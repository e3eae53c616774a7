"""The LightningModule. Its loss is the error of the values plus that of the reduced Jacobians,

    E||g - V^T y||^2 / scale^2  +  weight E||v^T (grad g - V^T J U)||^2 / E||V^T J U||^2

along one random direction v a sample and step.
"""

import math
from collections import defaultdict
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from coupledrom._arrays import as_positive, as_tensor
from coupledrom._files import PathLike
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.report import Shares
from coupledrom.training.assessment import assess
from coupledrom.training.data import SurrogateData
from coupledrom.training.muon import Muon

CHECKPOINT_VERSION = 2
WARM_UP = 0.03


class SurrogateModule(LightningModule):
    """Trains a `Surrogate` on `SurrogateData`, and logs its relative error as "val/error" and "test/error".

    When `fit` ends, the surrogate has the weights of the best epoch, its `report`, and its error covariance.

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
        self.save_hyperparameters(settings)
        self.surrogate = surrogate.train()
        if not any(parameter.requires_grad for parameter in surrogate.parameters()):
            surrogate.requires_grad_(True)
        self.history = defaultdict[str, list[float]](list)
        self._best: dict[str, Any] = {"error": math.inf}
        self._sums, self._gradient_scale = list[Tensor](), 1.0

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: PathLike, map_location: Any = "cpu", network: nn.Module | None = None, **settings: Any
    ) -> Self:
        """The module in a checkpoint, from which no code is run. `network` is as for `coupledrom.load`."""
        checkpoint = torch.load(checkpoint_path, map_location, weights_only=True)
        settings.pop("weights_only", None)
        own = _own_part(checkpoint)
        surrogate = Surrogate.unpack(own["tensors"], own["info"], network)
        module = cls(surrogate, **checkpoint["hyper_parameters"] | settings)
        module.on_load_checkpoint(checkpoint)
        return module

    def forward(self, x: Tensor) -> Tensor:
        return self.surrogate(x)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        batch = {name: tensor.to(self.surrogate.basis.dtype) for name, tensor in batch.items()}
        weight = self.hparams["derivative_weight"] * (len(batch["gradients"]) > 0)
        features = batch["features"].requires_grad_(weight > 0)
        predicted = self.surrogate.coefficients(features)
        errors = predicted - batch["coefficients"]
        loss = (errors / self.surrogate.network_scale).square().mean()
        if weight:
            if "gradient_features" in batch:
                features = batch["gradient_features"].requires_grad_()
                predicted = self.surrogate.coefficients(features)
            (gradients,) = torch.autograd.grad(predicted, features, batch["probes"], create_graph=True)
            squares = ((gradients - batch["gradients"]) / self._gradient_scale).square().sum(1)
            loss = loss + weight * (squares * batch["weights"]).mean()
        if index % 10 == 0:
            self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=len(errors), sync_dist=True)
        return loss

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        predicted = self.surrogate.coefficients(batch["features"].to(self.surrogate.basis.dtype))
        coefficient_error = (predicted - batch["coefficients"]).square().sum()
        self._sums.append(
            torch.stack(
                [coefficient_error, batch["output_residual"].sum(), coefficient_error.new_tensor(len(predicted))]
            )
        )

    def test_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.validation_step(batch, index)

    def predict_step(self, batch: Tensor | list[Tensor], index: int = 0) -> Tensor:
        return self.surrogate(batch if isinstance(batch, Tensor) else batch[0])

    def on_validation_epoch_end(self) -> None:
        error = self._relative_error()
        self.record({"val/error": error}, prog_bar=True)
        if self.trainer.state.fn == "fit" and error < self._best["error"] and not self.trainer.sanity_checking:
            self._keep(error)

    def on_test_epoch_end(self) -> None:
        self.log("test/error", self._relative_error(), sync_dist=True)

    def validation_shares(self) -> Shares:
        """What the error of the validation epoch that is ending is due to. For callbacks."""
        return Shares.of(*self._mean_squares(), self.surrogate.bounds)

    def record(self, values: dict[str, float], prog_bar: bool = False) -> None:
        """Log `values`, which every process agrees on, and during `fit` keep them in `history`."""
        self.log_dict(values, prog_bar=prog_bar, sync_dist=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            for name, value in values.items():
                self.history[name].append(value)

    def on_fit_start(self) -> None:
        data = self._data()
        training, linear = data.training, self.surrogate.linear.to(data.training.features)
        if len(training.jacobians):
            energies = (training.jacobians - linear.T).square().sum((1, 2)) * training.jacobian_weights
            floor = float(self.surrogate.network_scale) * math.sqrt(linear.shape[1])
            # Where the linear path leaves almost nothing of the Jacobians, their scale is that of the values.
            self._gradient_scale = max(float(energies.mean().sqrt()), floor / float(training.features.std(0).max()))
        # Weights that no epoch improves on are kept, and scores from before this training no longer hold.
        self.surrogate.errors.scores = self.surrogate.errors.scores[:0]
        if "weights" not in self._best:
            self._keep(assess(self.surrogate, data, {}).error)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True).isfinite():
            optimizer.zero_grad()

    def on_train_end(self) -> None:
        if self.history["val/error"]:
            self.surrogate.network.load_state_dict(self._best["weights"])
        self.surrogate.report = assess(self.surrogate, self._data(), dict(self.history), keep_errors=True)

    def configure_optimizers(self) -> Any:
        rates = self.hparams["learning_rate"], self.hparams["vector_rate"]
        optimizer = Muon(self.parameters(), *rates, self.hparams["weight_decay"])
        steps = float(self.trainer.estimated_stepping_batches)

        def share(step: int) -> float:
            if not 0 < steps < math.inf:
                return min((step + 1) / 50, math.sqrt(500 / (step + 1)), 1.0)
            return max(0.0, min((step + 1) / (WARM_UP * steps), (1 - step / steps) / (1 - WARM_UP), 1.0))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        tensors, info = self.surrogate.pack()
        progress = {"best": self._best, "history": dict(self.history)}
        checkpoint["coupledrom"] = {"version": CHECKPOINT_VERSION, "tensors": dict(tensors), "info": info, **progress}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = _own_part(checkpoint)
        for name in ("basis", "encoder.matrix"):
            stored, mine = own["tensors"][name], self.surrogate.state_dict()[name]
            if stored.shape != mine.shape or (stored.to(mine) - mine).norm() > 1e-4 * mine.norm():
                raise ValueError("The checkpoint was trained on other bases. Use the reduction that it was made with.")
        self._best, self.history = own["best"], defaultdict(list, own["history"])

    def _data(self) -> SurrogateData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SurrogateData):
            raise ValueError("SurrogateModule trains on a SurrogateData: call trainer.fit(module, datamodule=data).")
        return data

    def _keep(self, error: float) -> None:
        weights = {name: tensor.detach().clone() for name, tensor in self.surrogate.network.state_dict().items()}
        self._best = {"error": error if math.isfinite(error) else math.inf, "weights": weights}

    def _mean_squares(self) -> tuple[float, float]:
        """The mean squared errors of this epoch, inside V and outside it."""
        # The sums and the count are each added over the processes before they are divided.
        coefficient_error, output_residual, count = self.trainer.strategy.reduce(
            torch.stack(self._sums).sum(0), reduce_op="sum"
        ).tolist()
        return coefficient_error / count, output_residual / count

    def _relative_error(self) -> float:
        squares, self._sums = sum(self._mean_squares()), []
        return math.sqrt(squares / self.surrogate.bounds.variance)


def _own_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if "coupledrom" not in checkpoint:
        raise ValueError("The checkpoint was not written by a SurrogateModule.")
    if (version := checkpoint["coupledrom"]["version"]) > CHECKPOINT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, newer than this release reads. Upgrade coupledrom."
        )
    return dict(checkpoint["coupledrom"])
