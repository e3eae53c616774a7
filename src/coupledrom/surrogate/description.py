"""A surrogate in words, for a header, an FMU or a page: its variables, and what it states of its error."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._names import split_unit
from coupledrom._parts import Label, Part, Parts
from coupledrom._results import percent
from coupledrom.reduction.uncertainty import student_quantile
from coupledrom.sampling.transform import ON_SCALE
from coupledrom.surrogate.statements import MapWithErrors

USUAL_COVERAGE = 0.9
_SOURCES = {
    "audit": "an audit on {:,} fresh runs of the simulator",
    "validation": "{:,} validation runs, and not from an audit",
    "cross-validation": "cross-validation on {:,} runs, and not from an audit",
}


@dataclass(frozen=True)
class Variable:
    """One part of an input or an output, which begins at `start` in the flat vector. `key` is its whole name."""

    key: str
    name: str
    unit: str
    start: int
    size: int
    shape: tuple[int, ...]
    labels: tuple[Label, ...]
    is_integer: bool

    @property
    def place(self) -> slice:
        """That in the flat vector."""
        return slice(self.start, self.start + self.size)


def parts_of(surrogate: MapWithErrors, side: str) -> Parts:
    """Those of the "input" or the "output". If it has none, each named entry is one, or else the whole is x or y."""
    shape, names, parts = (getattr(surrogate, f"{side}_{one}") for one in ("shape", "names", "parts"))
    return parts or Parts(tuple(map(Part, names)) if names else (Part("x" if side == "input" else "y", shape),))


def variables_of(surrogate: MapWithErrors, side: str) -> list[Variable]:
    """One for each of those parts."""
    parts, found = parts_of(surrogate, side), []
    for part in parts:
        name, unit = (part.name, "") if part.labels else split_unit(part.name)
        place = parts.slices[part.name].start, part.size
        found.append(Variable(part.name, name or part.name, unit, *place, part.shape, part.labels, part.is_integer))
    return found


def usual_coverage(surrogate: MapWithErrors) -> float | None:
    """That of the error bars which nobody has asked for, or None if it has too few held-out runs for them."""
    return USUAL_COVERAGE if surrogate.errors.has_bars(USUAL_COVERAGE) else None


def output_bars(surrogate: MapWithErrors, x: Tensor, y: Tensor, coverage: float) -> Tensor:
    """The ends of a bar for each of the flat predictions `y` at `x`, (2, n, m).

    A single output has its `error_bar`. Several have Student's intervals from their own held-out errors, which widen
    and narrow as that bar does.
    """
    errors, bars = surrogate.errors, surrogate.error_bar(x, coverage)[:, None]
    if y.shape[1] == 1:
        reach, logged = (
            bars / surrogate.error_scale.norm.squared(torch.ones_like(y[:1])).sqrt(),
            surrogate.error_scale.log_outputs,
        )
    else:
        deviations = (errors.factor.double().square().sum(0) + errors.variances).sqrt()
        factor = student_quantile((1 + coverage) / 2, len(errors.bar_scores)) / max(
            errors.bar_quantile(coverage), 1e-300
        )
        reach, logged = factor * bars * deviations, surrogate.log_outputs
    reach = torch.stack([-reach, reach])
    return y + reach if logged is None else torch.where(logged, y * reach.exp(), y + reach)


def error_statement(surrogate: MapWithErrors) -> tuple[str, str]:
    """Its error, and then where that comes from and what it does not cover."""
    if (report := surrogate.report) is None:
        return "Its error has not been measured.", ""
    limit = "" if report.error_upper is None else f", and at most {percent(report.error_upper)} with 95% confidence"
    source = f"That is from {_SOURCES[report.method].format(report.n)}." if report.n else ""
    error = f"Its error{ON_SCALE[report.scale]} is {percent(report.error)} of the spread of the outputs{limit}."
    return error, " ".join([source, *report.caveats]).strip()


def bar_statement(surrogate: MapWithErrors, coverage: float | None) -> str:
    """What its error bar of this `coverage` means."""
    if coverage is None:
        return "NaN, since the surrogate has too few held-out runs for error bars. Audit it, and export it again."
    scale = surrogate.error_scale
    norm = "Euclidean norm" if scale.norm.is_plain else "weighted norm"
    return (
        f"A radius that holds the {norm} of the outputs' error{ON_SCALE[scale.name]}, for {100 * coverage:g}% of the "
        "inputs from the prior."
    )
