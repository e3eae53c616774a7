"""The coordinates that a study learns in: inputs that may be gaussianized, and outputs that may be logarithms.

Each transform is tried on a quick kernel model, whose left-out errors cost no run. They are compared on the scale that
the user's tolerance is on.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom.kernels.mixture import clearly_lower
from coupledrom.priors import Prior
from coupledrom.reduction import OutputNorm
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import TransformLike, from_log_scale, log_mask
from coupledrom.surrogate.errors import ErrorScale

# A positive output is worth trying on the log scale if its largest value is this many times its least.
SPAN = 2.0
# The standard errors by which a transform must help.
MARGIN = 1.0
# An operator gains less from logarithms than a kernel model does, and may lose by them. Once one leads, they must help
# the kernel model by this factor.
OPERATOR_MARGIN = 1.6
FEWEST_ROWS, MOST_ROWS = 8, 600


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The whitening of `prior`, and the outputs on the `own` scale. Errors are on the `stated` one."""

    prior: Prior
    own: ErrorScale
    stated: ErrorScale

    @staticmethod
    def given(samples: Samples, norm: NormLike | None, transform: TransformLike | None) -> "Coordinates":
        """Those that the user asked for."""
        logged = log_mask(transform, samples.output_dim, samples.output_names)
        logged = None if logged is None else logged.to(samples.y.device)
        scale = ErrorScale(logged, OutputNorm.of(norm, samples.on_log_scale(logged)))
        return Coordinates(samples.prior, scale, scale)

    @property
    def transforms(self) -> tuple[str, ...]:
        """The names of those that are in use."""
        return (*["gaussianize"] * (not self.prior.affine), *["log"] * (self.own.log_outputs is not None))

    def operator(self, samples: Samples, seed: int) -> JacobianOperator:
        """`samples` in these coordinates."""
        return JacobianOperator.of(samples.on_log_scale(self.own.log_outputs), self.prior, self.own.norm, seed=seed)

    def suit(self, samples: Samples) -> bool:
        """Whether the logarithms that were chosen unasked exist for all of `samples`."""
        return self.own is self.stated or bool((samples.y.flatten(1)[:, self.own.log_outputs] > 0).all())

    def physical(self, directions: Tensor) -> Tensor:
        """Directions in the Euclidean coordinates of the norm, as weights of the outputs on their own scale."""
        return self.own.norm.factor.apply(directions)


def best_coordinates(
    given: Coordinates, samples: Samples, rows: Tensor, seed: int, operator_leads: bool = False
) -> Coordinates:
    """Those in which the values of `rows` are learnt best."""
    candidates = [given] if given.prior.normal else [given, replace(given, prior=given.prior.gaussianized())]
    if _may_take_logarithms(given, samples):
        # The two may help only together, as for a power law of lognormal inputs.
        candidates += [_with_logarithms(one, samples) for one in candidates]
    if len(candidates) == 1:
        return given
    rows = rows[torch.isin(rows, samples.first_occurrences)]
    # Aimed runs are the hardest in any coordinates, and would hide what a transform gains under the prior.
    plain = rows[~samples.aimed[rows]]
    rows = (plain if len(plain) >= FEWEST_ROWS else rows)[-MOST_ROWS:]
    best, errors = given, _left_out_errors(given, samples, rows, seed)
    for other in candidates[1:]:
        others = _left_out_errors(other, samples, rows, seed)
        adds_logarithms = best.own is given.own and other.own is not given.own
        if operator_leads and adds_logarithms and OPERATOR_MARGIN**2 * others.mean() >= errors.mean():
            continue
        # One row may carry the squares, and then no gain in them is ever clear. So their roots are compared.
        if clearly_lower(others.sqrt(), errors.sqrt(), MARGIN):
            best, errors = other, others
    return best


def _spanning(samples: Samples) -> Tensor:
    low, high = samples.y.flatten(1).aminmax(dim=0)
    return (low > 0) & (high > SPAN * low)


def _may_take_logarithms(given: Coordinates, samples: Samples) -> bool:
    return given.own.log_outputs is None and "weights" in given.own.norm.state and bool(_spanning(samples).any())


def _with_logarithms(coordinates: Coordinates, samples: Samples) -> Coordinates:
    # A small error e in a logarithm is one of y e in the output, so the norm weighs each by the size of its y.
    mask, squares = _spanning(samples), samples.from_prior.y.flatten(1).square().mean(0)
    weights = coordinates.own.norm.state["weights"] * torch.where(mask, squares, 1.0)
    return replace(coordinates, own=ErrorScale(mask, OutputNorm({"weights": weights.clamp(min=1e-300)})))


def _left_out_errors(coordinates: Coordinates, samples: Samples, rows: Tensor, seed: int) -> Tensor:
    """The squared errors on the stated scale, with each row predicted from the others.

    Most rows have shaped the kernel, which flatters all coordinates alike. The rest are too few to compare on.
    """
    operator = coordinates.operator(samples, seed).on(rows)
    model = FittedModel.of(operator, quick=True)
    errors = coordinates.own.norm.factor.solve_transpose(model.mixture.left_out_errors @ model.basis.T)
    if coordinates.own is not coordinates.stated:
        predicted = from_log_scale(operator.y[rows].flatten(1) - errors, coordinates.own.log_outputs)
        errors = samples.y[rows].flatten(1) - predicted
    return coordinates.stated.norm.squared(errors).nan_to_num(nan=1e100).clamp(max=1e100)
