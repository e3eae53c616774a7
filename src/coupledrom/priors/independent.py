"""Independent inputs, whitened affinely or mapped to Gaussians.

Affine whitening keeps ridges straight, but its Poincare constant is proven for the coordinate axes
alone, so the bounds are uncertified and the lower one is 0. The map z = Phi^-1(F(x)) bends ridges, and
certifies both bounds.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from coupledrom._arrays import ArrayLike, as_tensor, ordinary_mode
from coupledrom._linalg import column_space
from coupledrom._names import by_name, labels_of, places_of
from coupledrom.priors.base import FAR, Prior, names_among
from coupledrom.priors.conditional import walk_within_slice
from coupledrom.priors.encoder import KNOT_STEPS, REACH, Encoder
from coupledrom.priors.factors import DiagonalFactor

SMALLEST_TAIL = 1e-16


class Independent(Prior):
    """Independent inputs with the given marginals.

    Args:
        marginals: A list, or a mapping by name, of distributions from `torch.distributions` or `scipy.stats`. A number
            among them is a constant. Or one distribution whose batch shape is that of the input.
        gaussianize: Map each input to a standard normal, which certifies both bounds.
        names: A name for each entry.

    >>> from torch.distributions import Gamma, Normal
    >>> Independent([Normal(0.0, 2.0), Gamma(3.0, 1.0)], gaussianize=True).certified
    True
    """

    @ordinary_mode()
    def __init__(self, marginals: Any, gaussianize: bool = False, names: Sequence[str] | None = None) -> None:
        from coupledrom.priors.marginals import Constant, as_marginal, family_of

        names = names_among(names, marginals)
        if (labels := labels_of(marginals)) is not None:
            entries = [entry for _, entry in marginals.items()]
            marginals = [entries[place] for place in places_of(names or labels, labels, "marginals")]
        listed = isinstance(marginals, Sequence)
        if listed and not marginals:
            raise ValueError("marginals is empty. Give one distribution an input.")
        given = marginals if listed else [marginals]
        found = [
            one if isinstance(one, Constant) else as_marginal(one, f"Marginal {index}")
            for index, one in enumerate(given)
        ]
        self._marginals = [one.stand_in if isinstance(one, Constant) else one for one in found]
        self._shapes = [np.shape(marginal.median()) for marginal in self._marginals]
        masks = (
            np.broadcast_to(getattr(one, "fixed", False), shape) for one, shape in zip(found, self._shapes, strict=True)
        )
        self._fixed = torch.from_numpy(np.concatenate([mask.ravel() for mask in masks]))
        self._all_normal = all(
            np.all(one.fixed) if isinstance(one, Constant) else family_of(one) == "norm" for one in found
        )
        mean, std = self._collect(lambda one: one.mean()), self._collect(lambda one: one.std())
        usable = mean.isfinite() & std.isfinite() & (std > 0)
        if not usable.all():
            raise ValueError(
                f"Input {int((~usable).nonzero()[0])} has no finite, positive variance. Check its "
                "parameters, or truncate a heavy tail."
            )
        mean, std = self._collect(lambda one: one.support()[0]).where(self._fixed, mean), std * ~self._fixed
        shape = self._shapes[0] if not listed and self._shapes[0] else (len(mean),)
        super().__init__(mean.reshape(shape), DiagonalFactor(std), names)
        self._choose_coordinates(gaussianize)

    def plausible_range(self) -> tuple[Tensor, Tensor]:
        tail = float(ndtr(torch.tensor(-FAR, dtype=torch.float64)))
        low, high = self._collect(lambda one: one.support()[0]), self._collect(lambda one: one.support()[1])
        low = torch.where(low.isfinite(), low, self._collect(lambda one: one.ppf(tail)))
        high = torch.where(high.isfinite(), high, self._collect(lambda one: one.isf(tail)))
        return low.to(self.mean), self._unless_fixed(high.to(self.mean), self.mean.flatten())

    @property
    def bounded(self) -> Tensor:
        return self._collect(lambda one: np.subtract(*one.support())).isfinite().to(self.mean.device) & (self.std > 0)

    def from_normal(self, draws: Tensor) -> Tensor:
        # Each tail is read from its own side, where the probabilities keep their digits.
        tail = (torch.special.erfc(draws.abs() / math.sqrt(2)) / 2).clamp(min=SMALLEST_TAIL)
        x = torch.where(draws < 0, self._evaluate("ppf", tail), self._evaluate("isf", tail))
        return self._unless_fixed(x, self.mean.flatten())

    def whiten(self, x: Tensor) -> Tensor:
        if self.affine:
            return super().whiten(x)
        below, above = (self._evaluate(side, x).clamp(min=SMALLEST_TAIL) for side in ("cdf", "sf"))
        return self._unless_fixed(torch.where(below < above, ndtri(below), -ndtri(above)))

    def unwhiten(self, z: Tensor) -> Tensor:
        return super().unwhiten(z) if self.affine else self.from_normal(z)

    def push(self, x: Tensor, directions: Tensor) -> Tensor:
        return super().push(x, directions) if self.affine else directions * self._slopes(x)[:, None]

    def pull(self, x: Tensor, gradients: Tensor) -> Tensor:
        return self.push(x, gradients)

    def encoder(self, basis: Tensor) -> Encoder:
        if self.affine:
            return super().encoder(basis)
        levels = torch.linspace(-REACH, REACH, KNOT_STEPS + 1, dtype=basis.dtype, device=basis.device)
        knots = self.from_normal(levels[:, None].expand(-1, self.dim)) - self.mean.flatten()
        return Encoder(self.mean.flatten(), self._unless_fixed(basis.T).T, knots.T.contiguous())

    def subspace_of(self, functionals: Tensor) -> Tensor:
        if self.affine:
            return super().subspace_of(functionals)
        functionals = self._unless_fixed(functionals.T).T
        basis = column_space(functionals)
        if int((functionals != 0).any(1).sum()) != basis.shape[1]:
            raise ValueError(
                "A combination of inputs is not linear in gaussianized coordinates. Give the goal as "
                "indices, or use gaussianize=False."
            )
        return basis

    def redraw(self, x: Tensor, basis: Tensor, stream: np.random.Generator) -> Tensor:
        if self.normal:
            return super().redraw(x, basis, stream)
        frozen = basis.square().sum(1)
        if ((frozen < 1e-12) | (frozen > 1 - 1e-12)).all():
            fresh = self.from_normal(torch.from_numpy(stream.standard_normal(x.shape)).to(x))
            return torch.where(frozen > 0.5, x, fresh)
        return self.unwhiten(walk_within_slice(self._log_density, self.whiten(x), basis, stream))

    def marginal_poincare(self) -> Tensor:
        constants, proven = self._constants
        return self._unless_fixed(torch.where(proven, constants, math.inf).to(self.mean))

    def gaussianized(self) -> "Independent":
        return self._in_coordinates(gaussianize=True)

    def whitened_like(self, encoder: Encoder) -> "Independent":
        return self._in_coordinates(gaussianize=encoder.knots is not None)

    def unwhitened(self) -> Prior:
        return Prior.unwhitened(self._in_coordinates(gaussianize=False))

    def _in_coordinates(self, gaussianize: bool) -> "Independent":
        other = copy.copy(self)
        other._choose_coordinates(gaussianize)
        return other

    def _choose_coordinates(self, gaussianize: bool) -> None:
        self.normal = self.certified = gaussianize or self._all_normal
        self.affine = self._all_normal or not gaussianize
        self.cramer_rao = float(self.normal)
        self.poincare = (
            1.0 if self.normal else float((self._constants[0] / self.std.cpu().square())[~self._fixed].max())
        )

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor]:
        from coupledrom.priors.marginals import poincare_constants

        constants, proven = zip(*map(poincare_constants, self._marginals), strict=True)
        return torch.from_numpy(np.concatenate(constants)), torch.from_numpy(np.concatenate(proven))

    def _log_density(self, z: Tensor) -> Tensor:
        return self._unless_fixed(self._evaluate("logpdf", self.unwhiten(z))).sum(-1)

    def _slopes(self, x: Tensor) -> Tensor:
        """dx/dz of the Gaussian map. It vanishes at the edge of a bounded support."""
        log_normal = -0.5 * self.whiten(x).square() - 0.5 * math.log(2 * math.pi)
        return self._unless_fixed((log_normal - self._evaluate("logpdf", x)).exp().nan_to_num(posinf=0.0))

    def _unless_fixed(self, values: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """`values`, (..., d), with `otherwise` or 0 at the inputs that are constants."""
        if not self._fixed.any():
            return values
        return torch.where(self._fixed.to(values.device), 0.0 if otherwise is None else otherwise.to(values), values)

    def _collect(self, read: Callable[[Any], Any]) -> Tensor:
        parts = zip(self._marginals, self._shapes, strict=True)
        values = [np.broadcast_to(read(marginal), shape).ravel() for marginal, shape in parts]
        return torch.from_numpy(np.concatenate(values).astype(np.float64))

    def _evaluate(self, function: str, values: Tensor) -> Tensor:
        rows = values.detach().reshape(-1, self.dim).cpu()
        parts = rows.split([math.prod(shape) for shape in self._shapes], 1)
        results = [
            getattr(marginal, function)(part.numpy().reshape(len(rows), *shape)).reshape(part.shape)
            for marginal, shape, part in zip(self._marginals, self._shapes, parts, strict=True)
        ]
        return torch.from_numpy(np.concatenate(results, 1)).reshape(values.shape).to(values)


class Uniform(Independent):
    """Inputs uniform on the box from `low` to `high`. One with equal bounds is a constant.

    The bounds may be Series or dicts, which give the names. The other arguments are those of `Independent`.

    >>> Uniform([0.0, -1.0], [1.0, 1.0]).certified
    False
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, gaussianize: bool = False, names: Sequence[str] | None = None
    ) -> None:
        from coupledrom.priors.marginals import Constant

        names = names_among(names, low, high)
        start, end = as_tensor(by_name(low, names, "low"), "low"), as_tensor(by_name(high, names, "high"), "high")
        if start.ndim and end.ndim and start.shape != end.shape:
            shapes = f"{tuple(start.shape)} and {tuple(end.shape)}"
            raise ValueError(f"low and high must have the same shape, or be numbers, but have {shapes}.")
        width = torch.atleast_1d(end.to(start) - start)
        if (width < 0).any():
            index = int((width < 0).flatten().nonzero()[0])
            raise ValueError(f"high must be above low, or equal to it, but is not for input {index}.")
        super().__init__(Constant(start.cpu().numpy().copy(), width.cpu().numpy()), gaussianize, names)
        with ordinary_mode():
            self.mean, self.factor = self.mean.to(start.device), DiagonalFactor(self.std.to(start.device))
            self.std = self.std.to(start.device)
