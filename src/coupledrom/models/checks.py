"""What follows from the derivative checks: go on, warn, or refuse."""

from collections.abc import Sequence

from torch import Tensor

from coupledrom._arrays import ArrayLike, as_tensor
from coupledrom._warnings import warn
from coupledrom.models.base import Check, Traits
from coupledrom.models.differences import DOUBTFUL, FiniteDifferenceCheck


class DerivativeError(ValueError):
    """A model's derivatives failed their checks, which are in `checks`."""

    def __init__(self, message: str, checks: Sequence[Check] = ()) -> None:
        super().__init__(message)
        self.checks = tuple(checks)


def require(
    check: Check, checks: Sequence[Check], remedy: str, advice: str = "Tighten the solver's tolerances."
) -> None:
    """Refuse a model that failed `check`, and warn of one that barely passed."""
    finding = f"The check '{check.name}' shows a relative error of {check.error:.2g}"
    if not check.passed:
        raise DerivativeError(f"{finding}, so the model's derivatives are wrong. {remedy}", checks)
    if check.error is not None and check.error > DOUBTFUL:
        warn(f"{finding}, and the bounds are no more accurate than that. {advice}")


def as_step(step: ArrayLike | None) -> Tensor | None:
    """A user's `difference_step`, flat."""
    if step is None:
        return None
    if ((steps := as_tensor(step, "difference_step").flatten()) <= 0).any():
        raise ValueError("difference_step must be above zero.")
    return steps


def difference_steps(
    differences: FiniteDifferenceCheck, scale: Tensor, batch: int, given: Tensor | None, earlier: Sequence[Check] = ()
) -> tuple[Tensor, Traits]:
    """The steps, (d,), and the traits of a model whose Jacobians come from finite differences.

    A step that is `given` is in deviations, for all the inputs or for each.
    """
    if given is not None and len(given) not in (1, len(scale)):
        raise ValueError(f"difference_step must be one number, or one for each of {len(scale)} inputs.")
    step, check = differences.best_step(None if given is None else float(given.median()))
    checks = (*earlier, check)
    remedy = "Its values are too noisy, rough or rounded for this: write more digits, or set another difference_step."
    require(check, checks, remedy, remedy)
    runs = 2 * int((scale > 0).sum())
    description = f"central finite differences at a step of {step:.2g} deviations, {runs:,} runs a Jacobian"
    return scale * (step if given is None else given.to(scale)), Traits(
        description, False, False, runs, batch, checks=checks
    )
