"""What the user wants to know of the outputs: all of them, some of them, or a function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._names import numbered
from coupledrom._parts import Parts
from coupledrom.meshes.mesh import Meshes
from coupledrom.models import TorchModel
from coupledrom.models.packing import BARE, Packing
from coupledrom.reduction.goal import FunctionGoalLike, Goal, read_goal
from coupledrom.sampling.problem import unambiguous_batch
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import Surrogate


@dataclass(frozen=True)
class Deferred:
    """A goal that `make` gives once there is a surrogate, which knows the outputs. `key` tells it from others."""

    make: Callable[[Surrogate], Any]
    key: str


class Quantity:
    """The `goal` of the outputs of `surrogate`, which the user gave as the argument `name`. It is tried at inputs `x`.

    Attributes:
        shape: That of one value.
        names: Those of its entries, if they have any. `parts` and `mesh` are None likewise.
    """

    def __init__(self, goal: FunctionGoalLike | Deferred | None, surrogate: Surrogate, x: Tensor, name: str) -> None:
        self.surrogate = surrogate
        self._function: TorchModel | None = None
        self._matrix: Tensor | None = None
        self.shape, self.parts = surrogate.output_shape, surrogate.output_parts
        self.names: Sequence[str] | None = surrogate.output_names
        self.mesh: Meshes | None = surrogate.output_mesh
        y = self.outputs_at(x[: unambiguous_batch(self.shape)]).view(-1, *self.shape)
        goal = goal.make(surrogate) if isinstance(goal, Deferred) else goal
        goal = goal.function.definition() if isinstance(goal, Goal) and goal.function else goal
        if callable(goal):
            self._function = cast(
                TorchModel, TorchModel(_by_part(goal, self.parts)).with_parts(self.parts, packing := Packing())
            )
            try:
                self._function.connect(y)
            except ValueError as error:
                raise ValueError(f"{name} must be a torch function of the outputs. {error}") from error
            self.shape, self.parts = tuple(self._function.values(y).shape[1:]), packing.parts
            self.names, self.mesh = self.parts.names if self.parts else None, None
            self.names = (name,) if self.parts is None and torch.Size(self.shape).numel() == 1 else self.names
        elif (linear := read_goal(goal, "output", y, name, self.names)) is not None:
            matrix = cast(Tensor, linear.functionals)
            names, rows = numbered(self.names, len(matrix), "y"), matrix.argmax(0).tolist()
            is_choice = bool(((matrix != 0).sum(0) == 1).all() and (matrix.sum(0) == 1).all())
            self._matrix, self.shape, self.parts, self.mesh = matrix, (len(rows),), None, None
            self.names = [names[row] for row in rows] if is_choice else None

    def __call__(self, y: Tensor) -> Tensor:
        """Its flat values at a batch of outputs. Those of a run that has failed are NaN."""
        y = y.flatten(1) if y.ndim > 1 else y[:, None]
        if self._function is None:
            return y if self._matrix is None else y @ self._matrix
        ran = y.isfinite().all(1)
        values = y.new_full((len(y), torch.Size(self.shape).numel()), torch.nan)
        if ran.any():
            values[ran] = self._function(rows := y[ran].view(-1, *self.surrogate.output_shape)).reshape(len(rows), -1)
        return values if y.requires_grad else values.detach()

    def outputs_at(self, x: Tensor) -> Tensor:
        """The surrogate's, flat."""
        return from_log_scale(self.surrogate.on_own_scale(x).double(), self.surrogate.log_outputs)

    def predicted(self, x: Tensor, entries: slice = slice(None)) -> Tensor:
        """Some `entries` of its values by the surrogate, at any number of inputs."""
        parts = x.split(block_size(len(self.surrogate.basis), most=4096))
        return torch.cat([self(self.outputs_at(part))[:, entries].clone() for part in parts])

    def shaped(self, values: Tensor) -> Any:
        """Flat `values`, (..., size), in its own shape, or by part."""
        if self.parts is None:
            return values.reshape((*values.shape[:-1], *self.shape))
        return self.parts.split(values)


def _by_part(function: Any, parts: Parts | None) -> Any:
    """A `Field` that came without a dict goes to `function` as its values."""
    return (lambda y: function(y[BARE])) if parts and parts.is_bare else function
