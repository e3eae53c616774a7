"""The surrogate's likelihood, in as few standard normal coordinates as it depends on."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._linalg import column_space
from coupledrom.priors import Prior
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import Surrogate


@dataclass(frozen=True)
class Observations:
    """The `values` seen at the output `indices`, and the deviation `noise` of each."""

    indices: Tensor
    values: Tensor
    noise: Tensor

    def energy(self, outputs: Tensor) -> Tensor:
        """Minus the exact log likelihood of `outputs`, (n, m). Infinite for a run that failed."""
        squares = ((outputs[:, self.indices] - self.values) / self.noise).square().sum(1)
        return squares.nan_to_num(nan=torch.inf, posinf=torch.inf) / 2


class Coordinates:
    """Standard normal z for a prior, split into the w that the surrogate reads and a rest that it ignores.

    Under a prior that is not Gaussian in the surrogate's coordinates the two are dependent, so w is all of z. So it is
    for a surrogate that reads more than its reduced inputs.
    """

    def __init__(self, surrogate: Surrogate, prior: Prior) -> None:
        self.surrogate, self.prior = surrogate.for_evaluation(prior.mean.device), prior.gaussianized()
        functionals = None
        if surrogate.is_low_rank:
            encoder = self.surrogate.double().encoder
            # A tabulated encoder is linear in z only under the very marginals that it was made for.
            if self.prior.affine if encoder.knots is None else surrogate.was_made_under(prior):
                functionals = self.prior.functionals_of(encoder)
                self._origin = encoder(self.prior.unwhiten(torch.zeros_like(functionals[None, :, 0])))
        self._functionals, self.size = functionals, prior.dim
        self.basis: Tensor | None = None
        self.include(prior.mean.new_empty(prior.dim, 0))

    def include(self, directions: Tensor) -> None:
        """Let w cover the whitened `directions`, (d, k), beside those that the surrogate reads."""
        if self._functionals is not None:
            self.basis = column_space(torch.cat([self._functionals, directions], 1), 1e-7)
            self.size, self._mixing = self.basis.shape[1], self.basis.T @ self._functionals

    def coefficients(self, w: Tensor) -> Tensor:
        """The surrogate's output coefficients, differentiable in w."""
        if self.basis is not None:
            return self.surrogate.coefficients(self._origin + w @ self._mixing)
        return self.surrogate.coefficients(self.surrogate.features(_Unwhiten.apply(w, self.prior)))

    def outputs(self, w: Tensor) -> Tensor:
        """The flat physical outputs where w is all of z, differentiable in w."""
        return from_log_scale(self.surrogate.on_own_scale(_Unwhiten.apply(w, self.prior)), self.surrogate.log_outputs)

    def physical(self, w: Tensor, rest: Tensor) -> Tensor:
        """The inputs with these w, and otherwise as the standard normal `rest`, (n, d), has them."""
        z = w if self.basis is None else rest + (w - rest @ self.basis) @ self.basis.T
        return self.prior.unwhiten(z)


@dataclass(frozen=True)
class Discrepancy:
    """The surrogate's error at the t observed outputs, as a Gaussian.

    Its mean is `bias` + `patterns` `slopes` z, with shapes (t,), (t, k) and (k, d), and its covariance is
    F^T F + diag(`variances`) for `factor` F.
    """

    bias: Tensor
    factor: Tensor
    variances: Tensor
    patterns: Tensor
    slopes: Tensor


class Misfit:
    """The whitened gap between the data and the surrogate, whose error is added to the noise."""

    def __init__(self, coordinates: Coordinates, data: Observations, error: Discrepancy) -> None:
        self._coordinates, surrogate = coordinates, coordinates.surrogate
        self._slopes = error.slopes if coordinates.basis is None else error.slopes @ coordinates.basis
        self._scale = (data.noise.square() + error.variances).sqrt()
        _, singular, self._axes = torch.linalg.svd(error.factor / self._scale, full_matrices=False)
        self._shrinking = (1 + singular.square()).rsqrt() - 1
        self._indices, self._patterns, self._data = data.indices, error.patterns, data.values - error.bias
        if not surrogate.is_low_rank:
            return
        self._mean = surrogate.mean.add_to(torch.zeros_like(surrogate.basis[:, 0]))[data.indices]
        self._basis = surrogate.basis[data.indices]
        self._logged = None if surrogate.log_outputs is None else surrogate.log_outputs[data.indices]
        if self._logged is None:
            # The gap is then linear in the coefficients. What lies outside the span of their columns is the same for
            # every input and drops out, so many readings cost no more than few.
            span, self._triangle = torch.linalg.qr(self._whiten(torch.cat([self._basis, self._patterns], 1).T).T)
            self._target = self._whiten(self._data - self._mean) @ span

    def __call__(self, w: Tensor) -> Tensor:
        shifts = w @ self._slopes.T
        if not self._coordinates.surrogate.is_low_rank:
            return self._whiten(self._coordinates.outputs(w)[:, self._indices] + shifts @ self._patterns.T - self._data)
        coefficients = self._coordinates.coefficients(w)
        if self._logged is None:
            return torch.cat([coefficients, shifts], 1) @ self._triangle.T - self._target
        readings = from_log_scale(self._mean + coefficients @ self._basis.T, self._logged)
        return self._whiten(readings + shifts @ self._patterns.T - self._data)

    def _whiten(self, gaps: Tensor) -> Tensor:
        """`gaps`, (..., t), times an inverse root of the covariance of the noise and the error together."""
        scaled = gaps / self._scale
        return scaled + ((scaled @ self._axes.T) * self._shrinking) @ self._axes


class _Unwhiten(torch.autograd.Function):
    """A prior's own map, which may leave torch, with its derivative."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, prior: Prior) -> Tensor:
        x = prior.unwhiten(z)
        ctx.prior, ctx.slopes = (prior, None if prior.affine else prior.push(x, torch.ones_like(x[:, None]))[:, 0])
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.prior.pull(gradient, gradient) if ctx.slopes is None else gradient * ctx.slopes, None
