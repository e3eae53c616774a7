"""A report on a model's derivatives and their cost."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from coupledrom._arrays import ordinary_mode
from coupledrom._random import random_stream, standard_normal
from coupledrom.models import Check
from coupledrom.models.calling import Unrepeatable
from coupledrom.models.checks import DerivativeError
from coupledrom.models.failures import tolerating
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.problem import PROBE_SEED, Problem

TIMED_ROWS = 64
TIMED_DIRECTIONS = 4


@dataclass(frozen=True)
class ModelReport:
    """What `check_model` found. Printing it gives a table.

    Attributes:
        ok: Whether the model has derivatives that passed their checks.
        description: The routes chosen, or why the model is refused.
        checks: Every test made, those of routes that were passed over included.
        value_seconds: The time of one forward run, a sample.
        jvp_seconds: The time of one J u, a sample. NaN if the model is refused.
        vjp_seconds: The time of one J^T v, a sample. NaN if the model is refused.
    """

    ok: bool
    description: str
    checks: tuple[Check, ...]
    value_seconds: float
    jvp_seconds: float = math.nan
    vjp_seconds: float = math.nan

    def __str__(self) -> str:
        lines = [self.description]
        for check in self.checks:
            verdict = "unavailable" if check.error is None else "passed" if check.passed else "FAILED"
            error = "" if check.error is None else f" (relative error {check.error:.1e})"
            lines.append(f"  {verdict:<12}{check.name}{error}")
        costs = {"value": self.value_seconds, "JVP": self.jvp_seconds, "VJP": self.vjp_seconds}
        shown = [f"{name} {1e3 * seconds:.3g} ms" for name, seconds in costs.items() if not math.isnan(seconds)]
        return "\n".join([*lines, f"Cost a sample: {', '.join(shown)}"])


@ordinary_mode()
@tolerating()
def check_model(problem: Problem) -> ModelReport:
    """Check the model's derivatives against finite differences and each other, and time them.

    Wrong derivatives are reported here, where `reduce` would raise an error.
    """
    x = problem.probe_points()
    try:
        traits = problem.traits
    except (DerivativeError, Unrepeatable) as error:
        return ModelReport(
            False, str(error), getattr(error, "checks", ()), _seconds(lambda: problem.values(x)) / len(x)
        )
    if min(traits.batch, TIMED_ROWS) > len(x):
        x = problem.prior.draws(min(traits.batch, TIMED_ROWS), PROBE_SEED)
        x = x[succeeded(problem.values(x))]
    point, stream = problem.linearize(x), random_stream(0, "timing")

    def product_seconds(kind: str, size: int, direct: bool) -> float:
        directions = standard_normal(stream, 1, TIMED_DIRECTIONS, size, like=x)
        if not direct:  # The first product pays for a whole Jacobian.
            return _seconds(problem.linearize(x).jacobian) / len(x)
        getattr(point, kind)(directions[:, :1])
        return _seconds(lambda: getattr(point, kind)(directions)) / (len(x) * TIMED_DIRECTIONS)

    return ModelReport(
        True,
        traits.description,
        traits.checks,
        _seconds(lambda: problem.values(x)) / len(x),
        product_seconds("jvp", problem.prior.dim, traits.jvp),
        product_seconds("vjp", point.y[0].numel(), traits.vjp),
    )


def _seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start
