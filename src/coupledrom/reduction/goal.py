"""A goal: the quantity of the inputs, or of the outputs, that the user cares about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, IndicesLike, as_indices, as_tensor
from coupledrom._linalg import column_space
from coupledrom._names import is_mask, labels_of, named_indices, places_of, unlabelled
from coupledrom.models import TorchModel
from coupledrom.priors import Prior
from coupledrom.reduction.norm import OutputNorm
from coupledrom.sampling.problem import unambiguous_batch

Side: TypeAlias = Literal["input", "output"]
SIDES: tuple[Side, Side] = ("input", "output")
# A quantity whose deviation is below this share of the numbers that it is computed from is rounding noise.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Goal:
    """A quantity of the physical input or output. A `Reduction` remembers its own, and every `goal=` takes one.

    Attributes:
        side: "input" or "output".
        functionals: For a linear goal, a matrix (size, k) whose columns span it.
        function: For a goal that is a torch function, that function.
    """

    side: Side
    functionals: Tensor | None = None
    function: TorchModel | None = None

    def input_basis(self, prior: Prior) -> Tensor:
        """The orthonormal U for which U^T z says just what this goal says."""
        assert self.functionals is not None
        if self.functionals[prior.discrete.to(self.functionals.device)].any():
            raise ValueError("An input goal cannot hold a discrete input, which has no gradient. It is kept anyway.")
        basis = prior.subspace_of(self.functionals.to(prior.mean))
        if basis.shape[1] == 0:
            raise ValueError("The input goal has no variance under the prior, so there is nothing to learn of it.")
        return basis

    def output_basis(self, norm: OutputNorm | None = None) -> Tensor:
        """The orthonormal basis of this goal, in the coordinates in which `norm` is Euclidean."""
        assert self.functionals is not None
        return column_space(self.functionals if norm is None else norm.factor.solve(self.functionals.T).T)

    def require_linear_under(self, log_outputs: Tensor) -> None:
        """Refuse a combination of outputs that takes in one on the log scale, where it would mean something else."""
        assert self.functionals is not None
        used = (self.functionals != 0).any(1).cpu()
        if (used & log_outputs).any() and int(used.sum()) != self.output_basis().shape[1]:
            raise ValueError(
                "A combination of outputs is not linear in their logarithms. Give output_goal as indices, or leave "
                "those outputs out of output_transform."
            )

    def values(self, points: Tensor) -> Tensor:
        """The goal, (n, k), at a batch of inputs or outputs. A linear one is given in its orthonormal basis."""
        if self.function is not None:
            return self.function.values(points).flatten(1)
        return points.flatten(1) @ self.output_basis().to(points)

    def derivative(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from a batch to the goal's Jacobians there, (n or 1, k, size). It is checked on `points`."""
        function = self.function
        if function is None:
            constant = self.output_basis().to(points).T[None]
            return lambda batch: constant
        function.inspect(points[: unambiguous_batch(points.shape[1:])], points.flatten(1).std(0))
        return lambda batch: function.linearize(batch).jacobian()


GoalLike: TypeAlias = Goal | IndicesLike | ArrayLike
FunctionGoalLike: TypeAlias = GoalLike | Callable[[Tensor], Tensor]


def read_goal(
    goal: FunctionGoalLike | None,
    side: Side,
    typical: Tensor,
    name: str,
    names: Sequence[str] | None,
    *,
    functions: bool = False,
) -> Goal | None:
    """What a user gave as the argument `name`, as a `Goal`.

    Args:
        goal: Indices, names, a Boolean mask, weights by name, a matrix whose columns span the goal, a function, a
            `Goal`, or None.
        side: What it must be a quantity of.
        typical: A batch of such inputs or outputs.
        name: That of the argument, for messages.
        names: Those of the entries.
        functions: Whether the caller can work with a goal that is not linear.
    """
    if isinstance(goal, Goal):
        if goal.side != side:
            raise ValueError(f"{name} must be a quantity of the {side}, but this goal is one of the {goal.side}.")
        goal = goal.functionals if goal.function is None else goal.function.definition()
    if goal is None:
        return None
    if not callable(goal):
        return Goal(
            side, _as_functionals(_without_names(goal, names, name), typical[0].numel(), name).to(typical, copy=True)
        )
    if not functions:
        raise ValueError(f"{name} must be linear here: give indices, or a matrix whose columns span it.")
    function = TorchModel(goal)
    function.connect(typical[: unambiguous_batch(typical.shape[1:])])
    return Goal(side, function=function)


def varying_values(goal: Goal | None, y: Tensor) -> Tensor:
    """The `goal`, or all the outputs, at `y`, as (n, k), once they are known to be finite and not constant."""
    values = y.flatten(1) if goal is None else goal.values(y)
    linear = goal is not None and goal.function is None
    # A linear goal, such as a conserved sum, can be far smaller than the terms whose rounding it carries.
    sizes = y.flatten(1).abs() @ goal.output_basis().to(y).abs() if goal and linear else values.abs()
    if not values.isfinite().all() or not (values.std(0) > ROUNDING * sizes.mean(0)).any():
        raise ValueError("The goal must be finite, and must vary between the samples by more than rounding.")
    return values


def _without_names(goal: Any, names: Sequence[str] | None, name: str) -> Any:
    """Names as indices, and weights by name as a matrix. Those of a DataFrame go by its index."""
    labels = labels_of(goal.T if hasattr(goal, "iloc") else goal)
    if labels is None or is_mask(goal) or np.asarray(unlabelled(goal)).dtype.kind not in "iuf":
        return named_indices(goal, names, name)
    places = places_of(labels, names, f"The list that {name} chooses from")
    weights = as_tensor(goal, name).reshape(len(labels), -1)
    return weights.new_zeros(len(names or ()), weights.shape[1]).index_put_((torch.tensor(places),), weights)


def _as_functionals(goal: Any, size: int, name: str) -> Tensor:
    given = as_tensor(sorted(goal) if isinstance(goal, set | frozenset) else goal, name)
    masks = is_mask(goal) and hasattr(goal, "dtype")
    if given.shape == (size,) and torch.as_tensor(next(iter(goal))).is_floating_point():
        given = given[:, None]  # One column of weights.
    if given.ndim < 2 or (masks and given.shape[1:] != (1,)):
        indices = as_indices(given.bool() if masks else goal, size, name)
        columns = given.new_zeros(size, len(indices))
        columns[indices, torch.arange(len(indices))] = 1
        return columns
    if given.ndim != 2 or len(given) != size or not given.any():
        raise ValueError(
            f"{name}, as a matrix, must have {size} rows and a column that is not zero. "
            f"It has shape {tuple(given.shape)}."
        )
    return given
