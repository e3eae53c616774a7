"""The coordinates that a study learns in: inputs that may be gaussianized, and outputs that may be logarithms.

Each transform is tried on a quick kernel model, whose left-out errors cost no run. They are compared on the scale that
the user's tolerance is on.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom.kernels.mixture import clearly_lower
from coupledrom.priors import Prior
from coupledrom.reduction import Goal, GoalLike, OutputNorm
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.goal import read_goal
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Samples
from coupledrom.sampling.findings import require_workable
from coupledrom.sampling.transform import TransformLike, from_log_scale, log_mask
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.errors import ErrorScale

# The transforms are compared on between these numbers of rows.
COMPARED_ROWS = (8, 600)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The whitening of `prior`, and the outputs on the `own` scale. Errors are on the `stated` one.

    If there is a `goal`, only it is learnt.
    """

    prior: Prior
    own: ErrorScale
    stated: ErrorScale
    goal: Goal | None = None

    @staticmethod
    def given(
        samples: Samples, norm: NormLike | None, transform: TransformLike | None, goal: GoalLike | None = None
    ) -> "Coordinates":
        """Those that the user asked for."""
        require_workable(samples)
        logged = log_mask(transform, samples.output_dim, samples.output_names)
        wanted = read_goal(goal, "output", samples.y, "output_goal", samples.output_names)
        if logged is not None and wanted is not None:
            wanted.require_linear_under(logged)
        logged = None if logged is None else logged.to(samples.y.device)
        scale = ErrorScale(logged, OutputNorm.of(norm, samples.on_log_scale(logged)))
        return Coordinates(samples.prior, scale, scale, wanted)

    def like(self, start: Surrogate, samples: Samples) -> "Coordinates":
        """The same, with the transforms that `start` learnt in."""
        found = replace(self, prior=self.prior.whitened_like(start.encoder))
        if start.log_outputs is not None and _may_take_logarithms(self):
            found = _with_logarithms(found, samples, start.log_outputs)
        if not found.are_those_of(start) or not found.suit(samples):
            raise ValueError(
                "start predicts other outputs on the log scale than these runs can be put on. Give the "
                "output_transform that it was made with, and only runs in which those outputs are positive."
            )
        return found

    def are_those_of(self, surrogate: Surrogate) -> bool:
        """Whether it takes the logarithms of the same outputs."""
        masks = [None if one is None else one.tolist() for one in (self.own.log_outputs, surrogate.log_outputs)]
        return masks[0] == masks[1]

    @property
    def transforms(self) -> tuple[str, ...]:
        """The names of those that are in use."""
        return (*["gaussianize"] * (not self.prior.affine), *["log"] * (self.own.log_outputs is not None))

    def operator(self, samples: Samples, seed: int) -> JacobianOperator:
        """`samples` in these coordinates."""
        scaled = samples.on_log_scale(self.own.log_outputs)
        return JacobianOperator.of(scaled, self.prior, self.own.norm, output_goal=self.goal, seed=seed)

    def suit(self, samples: Samples) -> bool:
        """Whether the logarithms that were chosen unasked exist for all of `samples`."""
        return self.own is self.stated or bool((samples.y.flatten(1)[:, self.own.log_outputs] > 0).all())


def best_coordinates(given: Coordinates, samples: Samples, rows: Tensor, seed: int) -> Coordinates:
    """Those in which the values of `rows` are learnt best."""
    candidates = [given] if given.prior.normal else [given, replace(given, prior=given.prior.gaussianized())]
    low, high = samples.output_range
    # An output that varies by less than a factor of 2 is nearly linear in its logarithm.
    if (spanning := (low > 0) & (high > 2 * low)).any() and _may_take_logarithms(given):
        # The two may help only together, as for a power law of lognormal inputs.
        candidates += [_with_logarithms(one, samples, spanning) for one in candidates]
    if len(candidates) == 1:
        return given
    rows = rows[torch.isin(rows, samples.first_occurrences)]
    # Aimed runs are the hardest in any coordinates, and would hide what a transform gains under the prior.
    plain = rows[~samples.aimed[rows]]
    rows = (plain if len(plain) >= COMPARED_ROWS[0] else rows)[-COMPARED_ROWS[1] :]
    best, errors = given, _left_out_errors(given, samples, rows, seed)
    for other in candidates[1:]:
        others = _left_out_errors(other, samples, rows, seed)
        # One row may carry the squares, and then no gain in them is ever clear. So their roots are compared.
        if clearly_lower(others.sqrt(), errors.sqrt(), 1):
            best, errors = other, others
    return best


def _may_take_logarithms(given: Coordinates) -> bool:
    return given.own.log_outputs is None and "weights" in given.own.norm.state and given.goal is None


def _with_logarithms(coordinates: Coordinates, samples: Samples, mask: Tensor) -> Coordinates:
    # A small error e in a logarithm is one of y e in the output, so the norm weighs each by the size of its y.
    squares = samples.from_prior.y.flatten(1).square().mean(0)
    weights = coordinates.own.norm.state["weights"] * torch.where(mask, squares, 1.0)
    return replace(coordinates, own=ErrorScale(mask, OutputNorm({"weights": weights.clamp(min=1e-300)})))


def _left_out_errors(coordinates: Coordinates, samples: Samples, rows: Tensor, seed: int) -> Tensor:
    """The squared errors on the stated scale, with each row predicted from the others.

    Most rows have shaped the kernel, which flatters all coordinates alike. The rest are too few to compare on.
    """
    operator = coordinates.operator(samples, seed).on(rows)
    model = FittedModel.of(operator, quick=True, goal_only=True)
    errors = coordinates.own.norm.factor.solve_transpose(model.mixture.left_out_errors @ model.basis.T)
    if coordinates.own is not coordinates.stated:
        predicted = from_log_scale(operator.y[rows].flatten(1) - errors, coordinates.own.log_outputs)
        errors = samples.y[rows].flatten(1) - predicted
    return coordinates.stated.norm.squared(errors).nan_to_num(nan=1e100).clamp(max=1e100)
