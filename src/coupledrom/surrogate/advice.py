"""Putting a report into words: the error, how far to trust it, and what to do next."""

import math
from collections.abc import Sequence
from dataclasses import replace

from coupledrom._results import percent
from coupledrom._warnings import warn
from coupledrom.reduction import OutputNorm
from coupledrom.sampling.consistency import label
from coupledrom.sampling.transform import ON_SCALE
from coupledrom.surrogate.report import FitReport
from coupledrom.surrogate.statements import MapWithErrors

NEGLIGIBLE = 1e-5
# With fewer runs, a region that holds a tenth of the prior is missed by all of them more than one time in ten.
FEWEST_ROWS = 20
# Below this, a report says what its runs cannot see.
MANY_ROWS = 100
# An output is named if its error is this many times the whole one, and is not small itself.
FAR_WORSE, NOTICEABLE = 5.0, 0.1
SHOWN_OUTPUTS = 3

_SOURCES = {
    "validation": "{} validation runs",
    "cross-validation": "cross-validation on {} runs",
    "audit": "an audit of {} runs",
}


def state_report(surrogate: MapWithErrors, report: FitReport, names: Sequence[str] | None = None) -> FitReport:
    """Give `surrogate` this `report`, with the advice that follows from it. `names` serve if its outputs have none."""
    advice = _advice(report, surrogate.output_names or names, surrogate.error_scale.norm)
    surrogate.report = replace(report, advice=advice)
    return surrogate.report


def _advice(report: FitReport, names: Sequence[str] | None, norm: OutputNorm) -> str:
    assert report.error_upper is not None
    if not math.isfinite(report.error):
        return "Training diverged, so lower the learning rate or choose another network."
    source = _SOURCES[report.method].format(f"{report.n:,}")
    sentences = [
        f"The relative error is {percent(report.error)}{ON_SCALE[report.scale]}, and at most "
        f"{percent(report.error_upper)} with 95% confidence, by {source}."
    ]
    if report.goal_error is not None:
        limit = "" if report.goal_error_upper is None else f", and at most {percent(report.goal_error_upper)}"
        sentences.append(f"That of the goal alone is {percent(report.goal_error)}{limit}.")
    elif report.error_upper >= 1:
        sentences.append(f"It {'is' if report.error >= 1 else 'may be'} no better than predicting the mean.")
    if len(report.part_errors) > 1:
        shown = (f"{percent(error)} for {name!r}" for name, error in report.part_errors.items())
        sentences.append(f"By part, it is {', '.join(shown)}.")
    sentences += [report.comparison] * bool(report.comparison)
    if report.has_operator:
        sentences.append("Its network goes around the bases, so their lower bound does not apply.")
    return " ".join([*sentences, *report.caveats, next_steps(report, names, norm)])


def next_steps(report: FitReport, names: Sequence[str] | None, norm: OutputNorm) -> str:
    """The end of the advice, which says what to do."""
    if report.error_upper is None or not math.isfinite(report.error):
        return report.advice
    error, upper = report.judged
    if error < NEGLIGIBLE:
        return "The error is near rounding, so you are done."
    sentences = ["The error rests on too few runs to be sure of: audit it on 100 fresh ones."] * (
        report.n < FEWEST_ROWS
    )
    if report.tol is not None and error <= report.tol:
        doubt = "" if upper <= report.tol else ", though the limit does not"
        sentences.append(f"The error meets tol={report.tol:g}{doubt}, so you are done.")
    else:
        sentences += [report.diagnosis, *report.suggestions]
    return " ".join(filter(None, [*sentences, _worst_outputs(report, names, norm)]))


def blind_spot(n: int, what: str = "runs") -> tuple[str, ...]:
    """The caveat of a limit that rests on n independent draws, if they are few."""
    return (f"{n} {what} cannot show a feature that is rarer than about one draw in {n}.",) * (n < MANY_ROWS)


def warn_if_poor(surrogate: MapWithErrors, names: Sequence[str] | None = None) -> None:
    """Warn of a surrogate that is of no use, or of a named output for which it is of none."""
    report, names, norm = surrogate.report, surrogate.output_names or names, surrogate.error_scale.norm
    assert report is not None
    if not report.judged[0] < 1:
        warn(f"The surrogate is no better than predicting the mean: its relative error is {report.error:.3g}.")
    elif poor := [name for name, error in report.part_errors.items() if error > 0.5 > 2 * report.error]:
        warn(f"The surrogate's error of {percent(report.error)} does not hold for {poor[0]!r}.")
    elif names and (finding := _worst_outputs(report, names, norm, least=0.5)):
        warn(f"The surrogate's error of {percent(report.error)} does not hold for every output. {finding}")


def _worst_outputs(report: FitReport, names: Sequence[str] | None, norm: OutputNorm, least: float = NOTICEABLE) -> str:
    errors = report.output_errors
    if errors is None or report.goal_error is not None or report.part_errors:
        return ""
    count = int((errors > (threshold := max(FAR_WORSE * report.error, least))).sum())
    if count == 0:
        return ""
    worst = errors.topk(min(count, SHOWN_OUTPUTS)).indices.tolist()
    shown = ", ".join(f"{percent(float(errors[index]))} for {label(names, index, 'output')}" for index in worst)
    others = f", and over {percent(threshold)} for {count - len(worst):,} more" * (count > len(worst))
    if report.has_operator:
        # Standardised, the nodes of a field that hardly vary would outweigh all the others.
        remedy = "raise their weights in output_norm"
    elif norm.is_plain:
        remedy = "set output_norm='standardize'"
    else:
        remedy = f"reduce with a higher s, or with output_goal=[{worst[0]}]"
    return f"Against its own deviation, the error is {shown}{others}. If that matters, {remedy}."
