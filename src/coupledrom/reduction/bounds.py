"""Bounds on E||G - G*||^2, with G* the best function between the two subspaces.

upper = C (E||V^T J (I - U U^T)||^2 + E||(I - V V^T) J||^2)
sharp = C  E||V^T J (I - U U^T)||^2 + Tr Cov (I - V V^T) G
lower = c ||E J - V V^T E J U U^T||^2
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from coupledrom._results import percent
from coupledrom.sampling.transform import ON_SCALE, scale_name


@dataclass(frozen=True)
class Bounds:
    """Monte Carlo estimates of bounds on the squared error of the best surrogate on two bases. NaN without derivatives.

    The lower bound holds for every surrogate on the bases, and the upper ones for the best alone. Where noise
    crosses two estimates, they are shown in order. A larger crossing is left as it is, and clears `certified`.

    Attributes:
        upper: The upper bound from gradients alone.
        sharp: The sharp upper bound, which uses the values too.
        lower: The lower bound.
        variance: Tr Cov G.
        upper_stderr: The standard error of `upper`, and so on. 1.96 of them give a 95% interval.
        input_part: The share of the sharp bound that a larger r would lower. With an output goal, it bounds the
            error of the goal itself.
        output_part: The variance outside V, which a larger s would lower.
        certified: Whether the prior's constants are proven, and there are no `doubts`.
        held_out: Whether the samples are others than those that chose the bases. If not, all are too low.
        heavy_tailed: Whether a few samples carry most of the gradient energy.
        n: The samples with derivatives behind the estimates.
        raw_upper: `upper` as measured, before any ordering. None in files of release 0.1.0.
        raw_sharp: The same for `sharp`. It is the sum of the two parts.
        raw_lower: The same for `lower`. It is unbiased, and so may be negative.
        doubts: What the samples show against the bounds' assumptions, in a few words each.
        estimated: Whether the gradients are those of a model that was fitted to the values, not the simulator's.
            Then these are estimates, and miss whatever that model does.
        scale: That of the outputs in these bounds: "linear", "log", or "mixed" if only some are on the log scale.
    """

    upper: float
    sharp: float
    lower: float
    variance: float
    upper_stderr: float
    sharp_stderr: float
    lower_stderr: float
    variance_stderr: float
    input_part: float
    output_part: float
    certified: bool
    held_out: bool
    heavy_tailed: bool
    n: int
    raw_upper: float | None = None
    raw_sharp: float | None = None
    raw_lower: float | None = None
    doubts: tuple[str, ...] = ()
    estimated: bool = False
    scale: str = "linear"

    @property
    def available(self) -> bool:
        """Whether there were derivatives to take the bounds from."""
        return self.n > 0

    def relative(self, name: str) -> float:
        """A bound, such as "sharp", as a relative error: the root of its ratio to the variance."""
        return math.sqrt(max(getattr(self, name), 0.0) / self.variance)

    @staticmethod
    def from_dict(fields: Mapping[str, Any], log_outputs: Tensor | None) -> "Bounds":
        """The bounds whose fields a file holds. Before release 0.3.0, only its `log_outputs` told their scale."""
        return Bounds(**{"scale": scale_name(log_outputs), **fields, "doubts": tuple(fields.get("doubts", ()))})

    def __str__(self) -> str:
        if not self.available:
            return "Bounds are unavailable: the samples have no derivatives."
        lower, sharp = percent(self.relative("lower")), percent(self.relative("sharp"))
        size = f"about {sharp}" if lower == sharp else f"at most {sharp}" if self.lower == 0 else f"{lower} to {sharp}"
        rows = "held-out samples" if self.held_out else "samples that also chose the bases, so it is too low"
        size += ON_SCALE[self.scale]
        text = f"The best surrogate on these bases would have an error of {size}, going by {self.n} {rows}."
        if self.estimated:
            return f"{text} This is only an estimate: {'; '.join(self.doubts)}."
        if not self.certified:
            text += f" This is uncertified: {'; '.join(self.doubts) or 'the constants of the prior are not proven'}."
        return text + " The gradients are heavy-tailed." * self.heavy_tailed
