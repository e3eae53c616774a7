"""How accurate a trained surrogate is, what limits it, and what to do about that."""

import math
from dataclasses import dataclass, field

from coupledrom._results import Counts
from coupledrom.reduction import Bounds, Reduction

# Validation errors this far above training errors mean that the network has run out of data.
OVERFITTING = 1.5
NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Shares:
    """The estimated shares of the squared error due to the input rank, the output rank and the fit."""

    inputs: float
    outputs: float
    fit: float

    @property
    def truncation(self) -> float:
        """The share that no training on these bases can remove."""
        return self.inputs + self.outputs

    @staticmethod
    def of(coefficient_error: float, output_residual: float, bounds: Bounds) -> "Shares":
        """Split the mean squared error, given inside V and outside it. Without bounds, r's share counts as fit."""
        # The input part is an upper bound, which one steep sample can inflate by its own standard error.
        bound = bounds.input_part - bounds.sharp_stderr * bounds.heavy_tailed if bounds.available else 0.0
        inputs, total = min(max(bound, 0.0), coefficient_error), coefficient_error + output_residual
        return (
            Shares(inputs / total, output_residual / total, (coefficient_error - inputs) / total)
            if total > 0
            else Shares(0, 0, 1)
        )


@dataclass(frozen=True)
class FitReport:
    """The outcome of training. Errors are relative, and in the full output space.

    Attributes:
        error: That of the weights kept, on the validation samples. They chose those weights, so it is a
            little low.
        error_stderr: Its standard error.
        training_error: The same on the training samples.
        linear_error: The validation error of a linear map between the same bases.
        shares: What the error is due to.
        advice: One sentence on what to do next.
        counts: The simulator work spent on the samples up to the end of training.
        history: For each logged name, its value at every epoch.
    """

    error: float
    error_stderr: float
    training_error: float
    linear_error: float
    shares: Shares
    advice: str
    counts: Counts
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)


def advise(error: float, shares: Shares, overfitting: float, reduction: Reduction) -> str:
    """What would help most.

    Args:
        error: The relative validation error.
        shares: What it is due to.
        overfitting: The validation error within V over the training error within V.
        reduction: The bases.
    """
    opening, inputs_left = f"The relative error is {error:.3g}", reduction.r < len(reduction.U)
    # A goal fixes its rank, so what that rank leaves out is left out on purpose.
    inputs_left &= reduction.input_goal is None
    outputs, inputs = shares.outputs * (reduction.output_goal is None), shares.inputs * (reduction.input_goal is None)
    if not math.isfinite(error):
        return "Training diverged, so lower the learning rate or choose another network."
    if error < NEGLIGIBLE:
        return f"{opening}, which is near rounding, so there is nothing to raise."
    if outputs > 0 and outputs >= max(inputs, shares.fit):
        # Further outputs are often driven by further inputs, and gain nothing without them.
        remedy = "raise s, and r with it" if inputs_left and reduction.r <= reduction.s else "raise s"
        return f"{opening}, and {shares.outputs:.0%} of its square lies outside the output basis, so {remedy}."
    if inputs > 0 and inputs >= shares.fit:
        return f"{opening}, and about {shares.inputs:.0%} of its square comes from inputs left out, so raise r."
    if inputs_left and not reduction.bounds.available:
        return f"{opening}, from the fit or from inputs left out, so add data or raise r."
    remedy = "add data" if overfitting > OVERFITTING else "add training steps"
    return f"{opening}, and about {shares.fit:.0%} of its square comes from the fit, so {remedy}."
