"""Checks of the bounds' assumptions that cost no further run. For any part f of the output,

    c ||E grad f||^2  <=  Var f  <=  C E||grad f||^2

The values measure the middle and the gradients both ends, so a model, prior or gradient that is not what the bounds
assume can show as a significant breach of either side.
"""

from collections.abc import Sequence

from torch import Tensor

from coupledrom._warnings import warn
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.unseen_inputs import unseen_inputs
from coupledrom.sampling.consistency import label

SHOWN_INPUTS = 5
# Variances and energies below this share of the whole variance are rounding noise.
ROUNDING = 1e-9


def report_excess_variance(finding: str) -> str:
    """Warn that the values vary more than the gradients allow, and return the doubt in short."""
    warn(
        f"The values vary more than their gradients allow: {finding}. The upper bounds cannot be trusted. Likely "
        "causes are a jump or noise in the model, a steep region that no sample has met, gradients that are too "
        "small, or a prior that is narrower than the inputs."
    )
    return "the values vary more than their gradients allow"


def report_missing_variance(finding: str) -> str:
    """Warn that the values vary less than the gradients imply, and return the doubt in short."""
    warn(
        f"The values vary less than their gradients imply: {finding}. The lower bound cannot be trusted. Likely "
        "causes are failed or filtered runs, gradients that are too large, a jump against the slope, or a prior "
        "that is wider than the inputs."
    )
    return "the values vary less than their gradients imply"


def check_unseen_inputs(operator: JacobianOperator, sketch: Tensor, values: Tensor) -> list[str]:
    """Warn of any `unseen_inputs`, by name, and return the doubt in short if there is one."""
    if not (found := unseen_inputs(operator, sketch, values)):
        return []
    names = _listed([label(operator.input_names, index, "input") for index in found])
    warn(
        f"The values depend on {names}, but the gradient there is zero in all {len(operator.rows):,} samples that "
        "were measured, so the bounds miss that effect. Look for a jump, a rounding, a table lookup or a detach."
    )
    return [f"the gradients miss {names}"]


def warn_if_heavy_tailed(energies: Tensor) -> bool:
    """Warn, and return True, if a few samples carry most of the gradient `energies`, (n,)."""
    few = max(2, round(0.02 * len(energies)))
    if len(energies) < 10 * few or energies.topk(few).values.sum() <= 0.5 * energies.sum():
        return False
    share = float(energies.topk(few).values.sum() / energies.sum())
    warn(
        f"The gradients are heavy-tailed: {few} of {len(energies)} samples carry {share:.0%} of their energy, so "
        "bounds from gradients alone, and their standard errors, are unreliable. Estimates from values are not "
        "affected: the sharp bound's output part, optimal_error and sobol_indices."
    )
    return True


def _listed(names: Sequence[str]) -> str:
    more = len(names) - SHOWN_INPUTS
    return ", ".join(names[:SHOWN_INPUTS]) + (f" and {more:,} more" if more > 0 else "")
