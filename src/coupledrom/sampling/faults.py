"""What to tell a user whose model fails, or gives two answers for one input."""

from collections.abc import Sequence

from torch import Tensor

from coupledrom._results import percent
from coupledrom.models.failures import Failures
from coupledrom.sampling.consistency import label

# Two answers that differ by these shares of the outputs' spread get a warning, and are refused by the analyses.
NOTICEABLE_NOISE, INTOLERABLE_NOISE = 1e-4, 1e-2


def succeeded(y: Tensor) -> Tensor:
    """Which of the runs with the outputs `y` did not fail, on the CPU."""
    # The least and the largest entry take no memory of the size of y, and cannot overflow as a sum can.
    low, high = y.flatten(1).aminmax(dim=1)
    return (low.isfinite() & high.isfinite()).cpu()


def noise_between(y: Tensor, again: Tensor) -> float:
    """How far `again`, a repeat of the first of the outputs `y`, is from it, over their spread. 0 if it failed."""
    y, again = y.flatten(1), again.flatten(1)
    if again.shape[1] != y.shape[1] or not again.isfinite().all():
        return 0.0
    # An output that is constant, or mere rounding, has no spread to go by.
    spread = y.std(0) + 1e-3 * y.abs().amax(0) * (y.std(0) == 0) + 1e-11 * y.abs().max() + 1e-300
    return float(((again[0] - y[0]) / spread).square().mean().sqrt())


def two_answers(noise: float) -> str:
    """The message for that `noise`."""
    return (
        f"The model gave two answers for the same input, which differ by {percent(noise)} of the outputs' spread. "
        "Make its randomness part of the input, or fix its seed. Or use learn, which takes noisy models."
    )


def never_finite(y: Tensor, names: Sequence[str] | None) -> str | None:
    """In words, the outputs that are NaN or infinite in all the runs `y`, though others are not."""
    finite = y.flatten(1).isfinite().any(0)
    if finite.all() or not finite.any():
        return None
    first, *others = (~finite).nonzero().flatten().tolist()
    more = f", and so {'are' if others[1:] else 'is'} {str(others[:10])[1:-1]}{', ...' * bool(others[10:])}" * bool(
        others
    )
    return f"The {label(names, first, 'output')} is NaN or infinite in every run{more}."


def why_none_ran(y: Tensor, names: Sequence[str] | None, failures: Failures) -> str:
    """The likely cause that the runs `y` failed, and its remedy."""
    if finding := never_finite(y, names):
        return f"{finding} Leave such outputs out, with drop_outputs in the problem."
    return failures.sentence.strip() or "It gave NaN or infinity. Check the prior's range."
