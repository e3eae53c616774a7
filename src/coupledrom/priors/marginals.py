"""One-dimensional distributions. SciPy does the work, since torch lacks most quantile functions."""

import math
import numbers
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.linalg import eigh_tridiagonal
from torch import distributions

# Poincare constants over the variance, where they are known in closed form.
_KNOWN_CONSTANTS = {"norm": 1.0, "uniform": 12 / math.pi**2, "expon": 4.0, "laplace": 2.0}

_FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("loc", "scale"), stats.norm),
    "Uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "LogNormal": (("loc", "scale"), lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "Exponential": (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    "Laplace": (("loc", "scale"), stats.laplace),
    "Gamma": (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "Chi2": (("df",), stats.chi2),
    "Beta": (("concentration1", "concentration0"), stats.beta),
    "Gumbel": (("loc", "scale"), stats.gumbel_r),
    "Weibull": (("concentration", "scale"), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "StudentT": (("df", "loc", "scale"), stats.t),
    "Cauchy": (("loc", "scale"), stats.cauchy),
    "HalfNormal": (("scale",), lambda scale: stats.halfnorm(scale=scale)),
    "Pareto": (("alpha", "scale"), lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "InverseGamma": (("concentration", "rate"), lambda shape, rate: stats.invgamma(shape, scale=rate)),
}


class Constant:
    """Inputs at `value`. Those that are `fixed` stay there, and any others are uniform over `width` above it."""

    def __init__(self, value: Any, width: Any = 0.0) -> None:
        self.fixed = np.asarray(width) == 0
        # The fixed ones get a stand-in, which the prior overrides.
        self.stand_in = stats.uniform(value, np.where(self.fixed, 1.0, width))


def as_marginal(distribution: Any, name: str) -> Any:
    """A torch or frozen SciPy distribution as a SciPy one, whose parameters may be arrays."""
    if isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        return distribution
    if isinstance(distribution, stats.rv_continuous) and distribution.numargs == 0:
        return distribution  # Such as a histogram.
    if isinstance(distribution, numbers.Real):
        return Constant(float(distribution))
    if hasattr(distribution, "iccdf"):
        return _from_random_variable(distribution, name)
    if isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    if not isinstance(distribution, distributions.Distribution):
        raise ValueError(f"{name} must be a continuous distribution of torch or scipy.stats, or a number.")
    if distribution.event_shape or distribution.support is None or distribution.support.is_discrete:
        raise ValueError(f"{name} is {type(distribution).__name__}, not a continuous scalar distribution.")
    family = type(distribution).__name__
    if family in _FAMILIES and type(distribution) is getattr(distributions, family):
        parameters, build = _FAMILIES[family]
        return build(*(getattr(distribution, key).detach().cpu().double().numpy() for key in parameters))
    if distribution.batch_shape:
        raise ValueError(f"{name} is a batch of {family}. Pass a list with one distribution an input.")
    try:
        ends = _evaluate(distribution.icdf, np.array([0.0, 1.0]))
    except NotImplementedError:
        raise ValueError(f"{name} ({family}) has no icdf. Use its scipy.stats counterpart.") from None
    marginal = _TorchMarginal(a=ends[0], b=ends[1])
    marginal.source = distribution
    return marginal


def poincare_constants(marginal: Any) -> tuple[np.ndarray, np.ndarray]:
    """The Poincare constants of `marginal`, and whether each holds on the whole support.

    Without a closed form, the constant is that of the distribution cut off at its far quantiles. It
    then stands for the whole only if the support is bounded: heavy tails have no finite constant.
    """
    variance = np.ravel(marginal.var())
    if family_of(marginal) in _KNOWN_CONSTANTS:
        return _KNOWN_CONSTANTS[family_of(marginal)] * variance, np.full(len(variance), True)
    levels = stats.norm.cdf(np.linspace(-4.5, 4.5, 2 * 400 + 1))
    quantiles = marginal.ppf(levels.reshape(-1, *[1] * np.ndim(marginal.var()))).reshape(len(levels), -1)
    bounded = np.isfinite(np.ravel(np.subtract(*marginal.support()))) & np.full(len(variance), True)
    return np.array([_inverse_spectral_gap(levels, column) for column in quantiles.T]), bounded


def family_of(marginal: Any) -> str:
    """SciPy's name for the family of `marginal`."""
    return str(getattr(marginal, "dist", marginal).name)


def _from_random_variable(variable: Any, name: str) -> Any:
    """One of SciPy's newer distributions, under the names of the older ones."""
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        raise ValueError(f"{name} is {variable}, not a continuous distribution.")
    if type(variable).__name__ in ("Normal", "StandardNormal"):
        return stats.norm(variable.mean(), variable.standard_deviation())
    if type(variable).__name__ == "Uniform":
        return stats.uniform(variable.a, variable.b - variable.a)
    same = ("mean", "median", "support", "cdf", "logpdf")
    renamed = {"std": "standard_deviation", "var": "variance", "ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}
    methods = {old: getattr(variable, new) for old, new in (dict(zip(same, same, strict=True)) | renamed).items()}
    return SimpleNamespace(name="", **methods)


def _inverse_spectral_gap(levels: np.ndarray, quantiles: np.ndarray) -> float:
    # Linear elements with lumped mass for -(p f')' = lambda p f, on nodes at least a thousandth apart.
    _, kept = np.unique(np.floor(1000 * (quantiles - quantiles[0]) / np.ptp(quantiles)), return_index=True)
    probability, width = np.diff(levels[kept]), np.diff(quantiles[kept])
    stiffness = probability / width**2
    mass = (np.r_[probability, 0] + np.r_[0, probability]) / 2
    diagonal = (np.r_[stiffness, 0] + np.r_[0, stiffness]) / mass
    beside = -stiffness / np.sqrt(mass[:-1] * mass[1:])
    return 1 / float(eigh_tridiagonal(diagonal, beside, True, "i", (1, 1))[0])


class _TorchMarginal(stats.rv_continuous):
    source: distributions.Distribution

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return _evaluate(self.source.cdf, x)

    def _ppf(self, level: np.ndarray) -> np.ndarray:
        return _evaluate(self.source.icdf, np.clip(level, 1e-15, 1 - 1e-15))

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(_evaluate(self.source.log_prob, x))

    def _stats(self) -> tuple[float, float, None, None]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(96)
        values, weights = self._ppf(stats.norm.cdf(nodes)), weights / weights.sum()
        mean = weights @ values
        return mean, weights @ (values - mean) ** 2, None, None


def _evaluate(function: Callable[[torch.Tensor], torch.Tensor], values: np.ndarray) -> np.ndarray:
    result = function(torch.tensor(np.atleast_1d(values), dtype=torch.float64))
    return result.detach().numpy().reshape(np.shape(values))
