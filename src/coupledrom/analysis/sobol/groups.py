"""What Sobol' indices are of, and for: the output goal, and the groups of inputs."""

from typing import Any

import torch
from torch import Tensor

from coupledrom._linalg import column_space
from coupledrom.analysis.arguments import as_groups
from coupledrom.models import TorchModel
from coupledrom.priors import Prior
from coupledrom.reduction.gradients import as_functionals


def require_independent(prior: Prior) -> None:
    """Refuse correlated inputs."""
    if not prior.independent:
        raise ValueError(
            "Sobol' indices need independent inputs, and this prior's are correlated: the variance does not split "
            "among them. Give an independent prior, or make the model's inputs the whitened coordinates."
        )


class Groups:
    """Sets of inputs, with their `names`. Without `groups`, each input is a set."""

    def __init__(self, groups: Any, d: int, input_names: tuple[str, ...] | None) -> None:
        self.members: list[Tensor] | None
        self.members, names = (None, input_names) if groups is None else as_groups(groups, d)
        self._d, self.count = d, d if self.members is None else len(self.members)
        self.names = names or tuple(map(str, range(self.count)))

    def sum(self, by_input: Tensor) -> Tensor:
        """The sum over each set, along the last axis."""
        if self.members is None:
            return by_input
        return torch.stack([by_input[..., group].sum(-1) for group in self.members], -1)

    def mask(self, index: int) -> Tensor:
        """The inputs of one set."""
        mask = torch.zeros(self._d, dtype=torch.bool)
        mask[index if self.members is None else self.members[index]] = True
        return mask


class OutputGoal:
    """A quantity of the outputs: all of them, a linear goal with the orthonormal `basis`, or a function.

    Args:
        goal: None, indices, a matrix whose columns span the goal, or a torch function of a batch of outputs.
        y: Typical outputs.
    """

    def __init__(self, goal: Any, y: Tensor) -> None:
        self.function = TorchModel(goal) if callable(goal) else None
        linear = goal is not None and self.function is None
        self.basis = column_space(as_functionals(goal, y[0].numel(), "goal").to(y)) if linear else None
        self._typical, self._scale = (y[: next(n for n in range(3, 99) if n not in y.shape[1:])], y.flatten(1).std(0))
        self._inspected = False
        if self.function is not None:
            self.function.connect(self._typical)

    def values(self, y: Tensor) -> Tensor:
        """The goal, (n, s), at the outputs `y`."""
        if self.function is not None:
            return self.function.values(y).flatten(1)
        return y.flatten(1) if self.basis is None else y.flatten(1) @ self.basis

    def jacobians(self, y: Tensor) -> Tensor:
        """The derivatives of a goal that is a function, (n, s, m)."""
        assert self.function is not None
        if not self._inspected:
            self.function.inspect(self._typical, self._scale)
            self._inspected = True
        return self.function.linearize(y).jacobian()
