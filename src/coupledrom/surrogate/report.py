"""How accurate a trained surrogate is, and what limits it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from coupledrom._results import Counts
from coupledrom.reduction import Bounds


@dataclass(frozen=True)
class Shares:
    """The estimated shares of the squared error that are due to the `inputs` left out, the `outputs`, and the `fit`."""

    inputs: float
    outputs: float
    fit: float

    @property
    def truncation(self) -> float:
        """The share that no training on these bases can remove."""
        return self.inputs + self.outputs

    @staticmethod
    def of(coefficient_error: float, output_residual: float, bounds: Bounds, jacobian_error: float | None) -> "Shares":
        """Split the mean squared error. Without bounds, the share of r counts as fit.

        Args:
            coefficient_error: Its part inside V.
            output_residual: Its part outside V.
            bounds: Those of the bases.
            jacobian_error: C times the mean squared error of the reduced Jacobians, if it is known.
        """
        total, inputs = coefficient_error + output_residual, 0.0
        if not total > 0:
            return Shares(0, 0, 1)
        if bounds.available and bounds.input_part > 0:
            inputs = bounds.input_part
            if jacobian_error is not None:
                # The bound can be far above the error, as for a fine ripple. The network's error of the Jacobians
                # bounds the fit's share in the same way, so the error is split in the ratio of the two.
                by_ratio = coefficient_error * inputs / (inputs + jacobian_error)
                inputs = min(inputs, max(by_ratio, bounds.lower - bounds.output_part))
            inputs = min(inputs, coefficient_error)
        return Shares(inputs / total, output_residual / total, (coefficient_error - inputs) / total)


@dataclass(frozen=True)
class FitReport:
    """The error of a surrogate, from `fit` or from `audit`. Errors are relative, and in the full output space.

    Attributes:
        error: The estimate. On validation samples it is often too low, since they chose the network and seldom
            include the worst inputs. An audit's is unbiased.
        error_stderr: Its standard error.
        training_error: The error on the training samples.
        linear_error: The validation error of a linear map between the same bases.
        shares: What the error is due to.
        advice: The error and what to do next, in a few sentences.
        counts: The simulator work spent on the samples up to the end of training, and on audits.
        history: For each logged name, its value at every validation.
        error_upper: A one-sided 95% limit on the error. None in files of release 0.1.0.
        output_errors: The error of each output over its own deviation, (m,). 0 for an output that is constant.
        goal_error: With an output goal, the error of the goal alone.
        method: Where the figures come from: "validation", "cross-validation" or "audit".
        n: The runs behind them.
        scale: That of the outputs in these errors: "linear", "log", or "mixed" if only some are on the log scale.
        tol: The reduction's tolerance, if it had one.
        remedy: The arguments that should lower the error most: `r` and `s` for `reduce`, `n` for `sample`, or
            `steps` for `fit`.
        diagnosis: The reason for the remedy, in a sentence.
        suggestions: Transforms that are likely to help, in a sentence each.
        has_operator: Whether an operator goes around the bases, so that their lower bound does not apply.
        goal_error_upper: A one-sided 95% limit on `goal_error`.
        reduced_error: If another family beat the network between the bases, the validation error that this reached.
        comparison: The same in a sentence, with the winner's name and validation error.
        caveats: What the error does not cover, such as inputs at which the simulator fails, in a sentence or two each.
        part_errors: The error of each named part of the output, over its own deviation.
        fidelities: With a cheap model: "cheap_runs", their "cheap_cost", and "dear_runs". Also "cheap_error",
            "dear_error" and "both_error", at dear runs that were left out, as far as they can be had.
    """

    error: float
    error_stderr: float
    training_error: float
    linear_error: float
    shares: Shares
    advice: str
    counts: Counts
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)
    error_upper: float | None = None
    output_errors: Tensor | None = field(default=None, repr=False, compare=False)
    goal_error: float | None = None
    method: str = "validation"
    n: int = 0
    scale: str = "linear"
    tol: float | None = None
    remedy: dict[str, int] = field(default_factory=dict)
    diagnosis: str = field(default="", repr=False)
    suggestions: tuple[str, ...] = field(default=(), repr=False)
    has_operator: bool = False
    goal_error_upper: float | None = None
    reduced_error: float | None = None
    comparison: str = field(default="", repr=False)
    caveats: tuple[str, ...] = field(default=(), repr=False)
    part_errors: dict[str, float] = field(default_factory=dict)
    fidelities: dict[str, float] = field(default_factory=dict, repr=False)

    @property
    def judged(self) -> tuple[float, float]:
        """The error that a tolerance is about, which is the goal's if there is one, and its limit."""
        error, upper = (
            (self.error, self.error_upper) if self.goal_error is None else (self.goal_error, self.goal_error_upper)
        )
        return error, math.inf if upper is None else upper

    @staticmethod
    def from_dict(fields: Mapping[str, Any], output_errors: Tensor | None) -> "FitReport":
        """The report whose fields a file holds."""
        parts = {"shares": Shares(**fields["shares"]), "counts": Counts(**fields["counts"])}
        parts |= {name: tuple(fields.get(name, ())) for name in ("suggestions", "caveats")}
        parts |= {"output_errors": output_errors}
        return FitReport(**{**fields, **parts})
