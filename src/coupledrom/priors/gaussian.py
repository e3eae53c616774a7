"""Gaussian priors. In whitened coordinates both constants are 1, so both bounds are proven."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_choice, as_tensor, ordinary_mode
from coupledrom._names import by_name, matrix_by_name
from coupledrom.priors.base import Prior, names_among
from coupledrom.priors.factors import Factor, dense_root, diagonal_root, low_rank_root
from coupledrom.priors.matern import matern_spectrum
from coupledrom.priors.spectral import CosineFactor, FourierFactor


class Gaussian(Prior):
    """N(mean, cov). The covariance may be singular.

    Args:
        mean: One input. A field keeps its shape. A Series or a dict gives the names, and `cov` is matched to them.
        cov: A variance, one variance for each entry, or a (d, d) matrix over the flattened entries.
        names: A name for each entry.

    >>> Gaussian([0.0, 1.0], [[2.0, 1.0], [1.0, 2.0]]).sample(5, seed=0).shape
    torch.Size([5, 2])
    """

    @ordinary_mode()
    def __init__(self, mean: ArrayLike, cov: ArrayLike, names: Sequence[str] | None = None) -> None:
        names = names_among(names, mean, cov)
        centre = as_tensor(by_name(mean, names, "mean"), "mean").clone()
        spread = as_tensor(matrix_by_name(cov, names, "cov"), "cov").to(centre.device)
        if centre.ndim == 0:
            square = spread.ndim == 2 and spread.shape[0] == spread.shape[1]
            centre = centre.expand(spread.shape[:1] if square else spread.shape or (1,)).clone()
        d = centre.numel()
        if spread.ndim == 0 or spread.shape in (centre.shape, (d,)):
            factor: Factor = diagonal_root(spread.flatten().expand(d), "The variance")
        elif spread.shape == (d, d):
            factor = dense_root(spread, "cov")
        else:
            raise ValueError(
                f"mean has {d} entries, so cov must be a number, {d} variances or a {d} x {d} matrix, "
                f"but it has shape {tuple(spread.shape)}."
            )
        super().__init__(centre, factor, names)

    @staticmethod
    @ordinary_mode()
    def from_factor(mean: ArrayLike, factor: ArrayLike, names: Sequence[str] | None = None) -> "Gaussian":
        """The Gaussian with covariance F F^T, for a `factor` F of shape (d, k). It takes O(dk) memory."""
        columns = as_tensor(factor, "factor")
        if columns.ndim != 2 or columns.numel() == 0:
            raise ValueError(f"factor must be a (d, k) matrix, but has shape {tuple(columns.shape)}.")
        centre = _mean_of_size(mean, (len(columns),), "factor")
        return with_root(centre, low_rank_root(columns.to(centre.device)), names)

    @staticmethod
    @ordinary_mode()
    def from_precision(mean: ArrayLike, precision: Any, names: Sequence[str] | None = None) -> "Gaussian":
        """The Gaussian whose inverse covariance is the sparse matrix `precision`, as an SPDE gives it."""
        from coupledrom.priors.sparse import InverseFactor, SparseFactor, as_sparse

        matrix = as_sparse(precision, "precision")
        centre = _mean_of_size(mean, matrix.shape[:1], "precision")
        return with_root(centre, InverseFactor(SparseFactor(matrix, "precision"), centre.device), names)

    @staticmethod
    @ordinary_mode()
    def from_spectrum(mean: ArrayLike, variances: ArrayLike, basis: str = "fourier") -> "Gaussian":
        """A field on a grid, with independent coefficients on orthonormal modes.

        Args:
            mean: A number, or a field.
            variances: The eigenvalues of the covariance, in the shape of the field.
            basis: "fourier" (a periodic field, by FFT, with modes in FFT order) or "cosine".
        """
        spectrum = torch.atleast_1d(as_tensor(variances, "variances"))
        centre = _mean_of_size(mean, tuple(spectrum.shape), "variances")
        deviations = diagonal_root(spectrum.flatten(), "The variance").scale.reshape(spectrum.shape)
        kind = FourierFactor if as_choice(basis, ("fourier", "cosine"), "basis") == "fourier" else CosineFactor
        return with_root(centre, kind(deviations.to(centre.device)), None)

    @staticmethod
    def matern_field(mean: ArrayLike, length: float, nu: float = 2.5, variance: float = 1.0) -> "Gaussian":
        """A periodic Matern field on an even grid over the unit cube, by FFT. `mean` gives the grid."""
        centre = as_tensor(mean, "mean")
        if centre.ndim == 0:
            raise ValueError("mean must be a field, such as torch.zeros(64, 64): its shape gives the grid.")
        return Gaussian.from_spectrum(centre, matern_spectrum(tuple(centre.shape), length, nu, variance))


def with_root(mean: Tensor, factor: Factor, names: Sequence[str] | None) -> Gaussian:
    """The Gaussian whose covariance has the root `factor`."""
    prior = Gaussian.__new__(Gaussian)
    Prior.__init__(prior, mean, factor, names)
    return prior


def _mean_of_size(mean: ArrayLike, shape: tuple[int, ...], other: str) -> Tensor:
    centre = as_tensor(mean, "mean")
    if centre.ndim == 0:
        return centre.expand(shape).clone()
    if centre.numel() != torch.Size(shape).numel() or (len(shape) > 1 and centre.shape != shape):
        raise ValueError(f"mean has shape {tuple(centre.shape)}, but {other} describes the shape {shape}.")
    return centre.clone()
