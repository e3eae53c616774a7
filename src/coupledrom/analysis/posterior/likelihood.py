"""The surrogate's likelihood, in as few standard normal coordinates as it depends on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import column_space
from coupledrom._warnings import warn
from coupledrom.analysis.posterior.noise import SummedLevel
from coupledrom.analysis.posterior.observations import Observations
from coupledrom.priors import Prior
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Subspace:
    """Standard normal z, (d,), split into w = `basis`^T z and a rest. Without a basis, w is all of z."""

    d: int
    basis: Tensor | None = None

    @property
    def size(self) -> int:
        """That of w."""
        return self.d if self.basis is None else self.basis.shape[1]

    def coordinates(self, z: Tensor) -> Tensor:
        """The w of `z`, (..., d)."""
        return z if self.basis is None else z @ self.basis

    def vectors(self, w: Tensor) -> Tensor:
        """The z with these `w` and no rest."""
        return w if self.basis is None else w @ self.basis.T

    def completed(self, w: Tensor, rest: Tensor) -> Tensor:
        """The z with these `w`, and otherwise as `rest`, (n, d), has it."""
        return w if self.basis is None else rest + self.vectors(w - rest @ self.basis)

    def map_to(self, other: "Subspace") -> Callable[[Tensor], Tensor]:
        """The map from its w to those of `other`."""
        if self.basis is None or other.basis is None:
            return lambda w: other.coordinates(self.vectors(w))
        overlap = self.basis.T @ other.basis
        return lambda w: w @ overlap

    def joined(self, other: "Subspace") -> "Subspace":
        """The smallest that holds both."""
        if self.basis is None or other.basis is None:
            return Subspace(self.d)
        return Subspace(self.d, column_space(torch.cat([self.basis, other.basis], 1), 1e-7))


class Readout:
    """The surrogate at the observed outputs, as a differentiable function of the w of its `space`.

    Under a prior that is not Gaussian in the surrogate's coordinates, those that it ignores depend on those that it
    reads, so w is all of z. So it is for a surrogate that reads more than its reduced inputs.

    Attributes:
        basis: The rows of V at those outputs.
        logged: The mask of those that are predicted through their logarithms, or None.
    """

    def __init__(self, surrogate: Surrogate, prior: Prior, data: Observations) -> None:
        self.surrogate, self.prior, self.data = surrogate.for_evaluation(prior.mean.device), prior.gaussianized(), data
        self.space, surrogate = Subspace(prior.dim), self.surrogate
        if not surrogate.is_low_rank:
            return
        encoder = surrogate.double().encoder
        # A tabulated encoder is linear in z only under the very marginals that it was made for.
        if self.prior.affine if encoder.knots is None else surrogate.was_made_under(prior):
            functionals = self.prior.functionals_of(encoder)
            self.space = Subspace(prior.dim, column_space(functionals, 1e-7))
            self._mixing = self.space.coordinates(functionals.T).T
            self._origin = encoder(self.prior.unwhiten(torch.zeros_like(functionals[None, :, 0])))
        self.mean = surrogate.mean.add_to(torch.zeros_like(surrogate.basis[:, 0]))[data.indices]
        self.basis = surrogate.basis[data.indices]
        self.logged = None if surrogate.log_outputs is None else surrogate.log_outputs[data.indices]

    def coefficients(self, w: Tensor) -> Tensor:
        """The output coefficients of a low-rank surrogate."""
        if self.space.basis is not None:
            return self.surrogate.coefficients(self._origin + w @ self._mixing)
        return self.surrogate.coefficients(self.surrogate.features(_Unwhiten.apply(w, self.prior)))

    def __call__(self, w: Tensor) -> Tensor:
        """The gaps, (n, t), between the surrogate and the readings, in units of the noise."""
        if self.surrogate.is_low_rank:
            readings = from_log_scale(self.mean + self.coefficients(w) @ self.basis.T, self.logged)
        else:
            readings = self.surrogate.some_outputs(_Unwhiten.apply(w, self.prior), self.data.indices)
        return (readings - self.data.values) / self.data.noise


class Uncertainty:
    """The covariance I + F^T F + diag(`variances`) of noise and error together, in units of the noise.

    Attributes:
        factor: F, (k, t).
        variances: The error's part of the diagonal.
        scale: The root of the diagonal part, (t,).
    """

    def __init__(self, factor: Tensor, variances: Tensor) -> None:
        self.factor, self.variances, self.scale = factor, variances, (1 + variances).sqrt()
        _, singular, self._axes = torch.linalg.svd(factor / self.scale, full_matrices=False)
        self._shrinking = (1 + singular.square()).rsqrt() - 1

    @staticmethod
    def of_noise(like: Tensor) -> "Uncertainty":
        """That of the noise alone, on as many readings as `like` has entries."""
        return Uncertainty(torch.zeros_like(like[None]), torch.zeros_like(like))

    @staticmethod
    def held_out(surrogate: Surrogate, data: Observations, uncorrected: bool) -> "Uncertainty":
        """With the surrogate's error over the prior."""
        if surrogate.report is None and uncorrected:
            warn(
                "The surrogate has no error covariance, so the posterior is too narrow unless the noise is far above "
                "its error. Audit it first, or pass model=."
            )
        errors, sizes = surrogate.errors, torch.ones_like(data.values)
        if surrogate.log_outputs is not None:
            # An error in a logarithm is relative, and the output is about as large as its reading.
            sizes = torch.where(surrogate.log_outputs[data.indices], data.values.maximum(data.noise), sizes)
        sizes = sizes / data.noise
        factor, variances = errors.factor[:, data.indices] * sizes, errors.variances[data.indices] * sizes**2
        if not variances.isfinite().all():
            raise ValueError(
                "The variance of the surrogate's error overflows float32. Fit it with dtype=torch.float64."
            )
        return Uncertainty(factor, variances)

    @property
    def deviations(self) -> Tensor:
        """That of each reading, (t,)."""
        return (self.scale.square() + self.factor.square().sum(0)).sqrt()

    def whiten(self, gaps: Tensor) -> Tensor:
        """`gaps`, (..., t), times an inverse root of the covariance."""
        scaled = gaps / self.scale
        return scaled + ((scaled @ self._axes.T) * self._shrinking) @ self._axes


class Likelihood:
    """Takes gaps from `data`, (n, t), to vectors whose squared norm is twice the energy, under this `uncertainty`.

    `span` may have a few columns that all the gaps are combinations of. Errors at two levels of noise are taken to be
    independent.
    """

    def __init__(self, data: Observations, uncertainty: Uncertainty | None = None, span: Tensor | None = None) -> None:
        self._uncertainty, self._levels = uncertainty, list[SummedLevel]()
        error = uncertainty or Uncertainty.of_noise(data.noise)
        for level in data.levels:
            own = level.sensors
            repeated = float(data.scatter[own].sum()), float((data.repeats[own] - 1).sum())
            columns = None if span is None else span[own]
            self._levels.append(SummedLevel(level, error.factor[:, own], error.variances[own], *repeated, columns))

    def __call__(self, gaps: Tensor) -> Tensor:
        if self._levels:
            return torch.cat([level.residuals(gaps) for level in self._levels], 1)
        return gaps if self._uncertainty is None else self._uncertainty.whiten(gaps)

    def slopes(self, gaps: Tensor) -> Tensor:
        """The gradients of the energy by the `gaps`."""
        with torch.enable_grad():
            return torch.autograd.grad(self(leaf := gaps.detach().requires_grad_()).square().sum() / 2, leaf)[0]

    def noise(self, gaps: Tensor, stream: np.random.Generator) -> Tensor:
        """A draw of the unknown deviations, (n, k), given each row of `gaps`."""
        draws = [one.draw(gaps, stream) for one in self._levels if one.level.prior is not None]
        return torch.column_stack([gaps[:, :0], *draws])


class Misfit:
    """The gaps of `readout`, through its `likelihood` under this `uncertainty`."""

    def __init__(self, readout: Readout, uncertainty: Uncertainty) -> None:
        self._readout, self._whiten, data = readout, uncertainty.whiten, readout.data
        is_linear = readout.surrogate.is_low_rank and readout.logged is None
        span = (
            torch.column_stack([readout.basis, readout.mean - data.values]) / data.noise[:, None] if is_linear else None
        )
        self.likelihood, self._is_linear = Likelihood(data, uncertainty, span), is_linear and not data.levels
        if self._is_linear:
            # The gap is then linear in the coefficients. What lies outside the span of their columns is the same for
            # every input and drops out, so many readings cost no more than few.
            span, self._triangle = torch.linalg.qr(self._whiten(readout.basis.T / data.noise).T)
            self._target = self._whiten((data.values - readout.mean) / data.noise) @ span

    def __call__(self, w: Tensor) -> Tensor:
        if self._is_linear:
            return self._readout.coefficients(w) @ self._triangle.T - self._target
        return self.likelihood(self._readout(w))

    def noise(self, w: Tensor, stream: np.random.Generator) -> Tensor:
        """A draw of the unknown deviations, (n, k), given each row of `w`."""
        return self.likelihood.noise(self._readout(w), stream) if self._readout.data.levels else w[:, :0]


class _Unwhiten(torch.autograd.Function):
    """A prior's own map, which may leave torch, with its derivative."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, prior: Prior) -> Tensor:
        x = prior.unwhiten(z)
        ctx.prior, ctx.x = prior, x.clone()
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.prior.pull(ctx.x, gradient[:, None])[:, 0], None
