"""A surrogate's Jacobians, kept as their low-rank factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import CACHE, block_size
from coupledrom._linalg import identity


@dataclass(frozen=True, eq=False)
class FactoredJacobian:
    """J_i = diag(output_scaling[i]) @ left @ core[i] @ right.T @ diag(scaling[i]).

    The shapes are (n, m), (m, s), (n, s, r), (d, r) and (n, d). `scaling` is None unless the prior was gaussianized,
    and `output_scaling` unless some outputs are on the log scale.
    """

    left: Tensor
    core: Tensor
    right: Tensor
    scaling: Tensor | None
    output_scaling: Tensor | None = None

    def dense(self) -> Tensor:
        """The Jacobians themselves, (n, m, d)."""
        jacobians = self.left @ self.core @ self.right.T
        jacobians = jacobians if self.scaling is None else jacobians * self.scaling[:, None]
        return jacobians if self.output_scaling is None else jacobians * self.output_scaling[..., None]

    def vjp(self, directions: Tensor) -> Tensor:
        """J_i^T v for k `directions`, (k, m), as (n, k, d), without the dense Jacobians."""
        scaled = directions if self.output_scaling is None else directions * self.output_scaling[:, None]
        products = scaled @ self.left @ self.core @ self.right.T
        return products if self.scaling is None else products * self.scaling[:, None]


class FullJacobian(FactoredJacobian):
    """Those of a `function` with m outputs and no low rank, at the flat inputs `x`. Both bases are identities."""

    scaling = None
    _function: Callable[[Tensor], Tensor]
    _x: Tensor
    _m: int

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor, m: int) -> None:
        with ordinary_mode():
            vars(self).update(_function=function, _x=x.detach().clone(), _m=m)

    def __repr__(self) -> str:
        return f"FullJacobian(n={len(self._x)}, m={self._m}, d={self._x.shape[1]})"

    @cached_property
    def left(self) -> Tensor:
        return identity(self._m, self._x)

    @cached_property
    def core(self) -> Tensor:
        return self.vjp(self.left)

    @cached_property
    def right(self) -> Tensor:
        return identity(self._x.shape[1], self._x)

    def dense(self) -> Tensor:
        return self.core

    def vjp(self, directions: Tensor) -> Tensor:
        (n, d), k = self._x.shape, len(directions)
        with ordinary_mode(), torch.enable_grad():
            products = self._x.new_empty(n * k, d)
            for pairs in torch.arange(n * k).split(block_size(max(d, self._m), CACHE // 8)):
                x = self._x[pairs // k].requires_grad_()
                y = self._function(x).flatten(1)
                products[pairs] = torch.autograd.grad(y, x, directions[pairs % k].to(y))[0]
        return products.view(n, k, d)
