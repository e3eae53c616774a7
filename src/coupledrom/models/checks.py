"""What follows from the derivative checks: go on, warn, or refuse."""

from collections.abc import Sequence

from torch import Tensor

from coupledrom._warnings import warn
from coupledrom.models.base import Check, Traits
from coupledrom.models.differences import DOUBTFUL, FiniteDifferenceCheck


class DerivativeError(ValueError):
    """A model's derivatives failed their checks, which are in `checks`."""

    def __init__(self, message: str, checks: Sequence[Check] = ()) -> None:
        super().__init__(message)
        self.checks = tuple(checks)


def require(check: Check, checks: Sequence[Check], remedy: str) -> None:
    """Refuse a model that failed `check`, and warn of one that barely passed."""
    finding = f"The check '{check.name}' shows a relative error of {check.error:.2g}"
    if not check.passed:
        raise DerivativeError(f"{finding}, so the model's derivatives are wrong. {remedy}", checks)
    if check.error is not None and check.error > DOUBTFUL:
        warn(f"{finding}, and the bounds are no more accurate than that. Tighten the solver's tolerances.")


def difference_steps(
    differences: FiniteDifferenceCheck, scale: Tensor, batch: int, earlier: Sequence[Check] = ()
) -> tuple[Tensor, Traits]:
    """The steps, (d,), and the traits of a model whose Jacobians come from finite differences."""
    step, check = differences.best_step()
    checks = (*earlier, check)
    require(check, checks, "Its values are too noisy or too rough for finite differences: supply derivatives.")
    runs = 2 * int((scale > 0).sum())
    description = f"central finite differences, {runs:,} runs a Jacobian"
    return step * scale, Traits(description, False, False, runs, batch, checks=checks)
