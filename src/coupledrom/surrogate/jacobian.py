"""A surrogate's Jacobians, kept as their low-rank factors."""

from dataclasses import dataclass

from torch import Tensor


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
