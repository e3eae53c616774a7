"""The callback that sets the bounds beside the validation error."""

from lightning import Callback, LightningModule, Trainer

from coupledrom.training.module import SurrogateModule


class BoundsCallback(Callback):
    """Logs the three bounds on the scale of "val/error", and the shares of truncation and fit, every epoch.

    The names are "bound/lower", "bound/sharp", "bound/upper", "share/truncation" and "share/fit". The upper
    bounds are those of the best surrogate on the bases, which the network can only approach. The lower one does
    not apply to a surrogate with an operator, and is then logged as "bound/lower_without_operator".

    Args:
        verbose: Whether to print the advice when training ends.
    """

    def __init__(self, verbose: bool = True) -> None:
        self.verbose = verbose

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not isinstance(module, SurrogateModule):
            raise ValueError("BoundsCallback goes with a SurrogateModule.")
        bounds, shares = module.surrogate.bounds, module.validation_shares()
        values = {"share/truncation": shares.truncation, "share/fit": shares.fit}
        if bounds.available:
            values |= {f"bound/{name}": bounds.relative(name) for name in ("lower", "sharp", "upper")}
        if bounds.available and module.surrogate.operator is not None:
            del values["bound/lower"]
            if (reduction := getattr(getattr(trainer, "datamodule", None), "reduction", None)) is not None:
                values["bound/lower_without_operator"] = reduction.bounds.relative("lower")
        module.record(values)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.verbose and trainer.is_global_zero and isinstance(module, SurrogateModule) and module.surrogate.report:
            print(module.surrogate.report.advice)
