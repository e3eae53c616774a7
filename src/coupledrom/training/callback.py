"""The callback that sets the bounds beside the validation error."""

from lightning import Callback, LightningModule, Trainer

from coupledrom.reduction import Bounds
from coupledrom.surrogate import Shares, Surrogate
from coupledrom.training.module import SurrogateModule


class BoundsCallback(Callback):
    """Logs the three bounds on the scale of "val/error", and the shares of truncation and fit, every epoch.

    The names are "bound/lower", "bound/sharp", "bound/upper", "share/truncation" and "share/fit". The upper
    bounds are those of the best surrogate on the bases, which the network can only approach. The lower one does
    not apply to a surrogate with an operator, and is then logged as "bound/lower_without_operator". A
    coordinate network adds "bound/input", and a recurrent one on fields "bound/step_lower" and "bound/step_sharp".

    Args:
        verbose: Whether to print the advice when training ends.
    """

    def __init__(self, verbose: bool = True) -> None:
        self.verbose = verbose

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not isinstance(module, SurrogateModule):
            raise ValueError("BoundsCallback goes with a SurrogateModule.")
        reduction = getattr(getattr(trainer, "datamodule", None), "reduction", module.surrogate)
        module.record(bound_metrics(module.surrogate, reduction.bounds, module.validation_shares()))

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.verbose and trainer.is_global_zero and isinstance(module, SurrogateModule) and module.surrogate.report:
            print(module.surrogate.report.advice)


def bound_metrics(surrogate: Surrogate, bounds: Bounds, shares: Shares) -> dict[str, float]:
    """What `BoundsCallback` logs, for the `bounds` of the reduction."""
    lower = "lower" if surrogate.is_low_rank else "lower_without_operator"
    names = {lower: "lower", "sharp": "sharp", "upper": "upper"} if bounds.available else {}
    values = {"share/truncation": shares.truncation, "share/fit": shares.fit}
    return values | surrogate.own_bounds | {f"bound/{name}": bounds.relative(bound) for name, bound in names.items()}
