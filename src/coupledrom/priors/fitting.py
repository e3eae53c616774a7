"""A prior for stored runs that came without one. It is only a guess, so no bound under it is certified."""

import math

import torch
from torch import Tensor

from coupledrom._parts import Part, Parts
from coupledrom.priors.base import MOST_MODES, Prior
from coupledrom.priors.discrete import Levels
from coupledrom.priors.factors import ModalFactor, reciprocal
from coupledrom.priors.gaussian import Gaussian, with_root
from coupledrom.priors.joint import Fixed, Joint

# The most inputs that get a dense covariance.
DENSE_INPUTS = 4096


def fitted_prior(x: Tensor, parts: Parts | None = None) -> Prior:
    """One with the mean and about the covariance of the inputs `x`. Of `parts`, only the scalars are correlated."""
    prior: Prior
    if parts is None:
        prior = _gaussian(x)
    else:
        from scipy.stats import norm

        values = {part.name: x[:, parts.slices[part.name]] for part in parts}
        priors = {part.name: _for_part(part, values[part.name]) for part in parts}
        scalars = [part.name for part in parts if not (part.shape or part.is_discrete)]
        columns = torch.cat([x[:, :0], *(values[name] for name in scalars)], 1).cpu()
        varying = {name: one for name, one in zip(scalars, columns.T, strict=True) if (one != one[0]).any()}
        priors |= {name: float(values[name][0]) for name in scalars}  # type: ignore[misc]
        priors |= {name: norm(float(one.mean()), float(one.std())) for name, one in varying.items()}
        correlation = (
            torch.corrcoef(columns.T).nan_to_num().reshape(len(scalars), -1).fill_diagonal_(1) if varying else None
        )
        prior = Joint(priors, correlation if len(x) > 2 * len(scalars) else None)
        for one in prior.priors.values():
            one.certified = False
    prior.certified, prior.is_fitted = False, True
    return prior


def _for_part(part: Part, x: Tensor) -> Prior | None:
    if part.is_discrete:
        values, counts = x.cpu().unique(dim=0, return_counts=True)
        if len(values) < max(2, len(part.labels)):
            raise ValueError(f"The runs that succeeded lack some levels of {part.name!r}, so give the prior.")
        return Levels(part, values, counts.double())
    if not part.shape:
        return None
    fields = x.reshape(-1, *part.shape)
    return _gaussian(fields) if (x != x[0]).any() else Fixed(fields[0])


def _gaussian(x: Tensor) -> Gaussian:
    (n, d), mean = x.flatten(1).shape, x.mean(0)
    centred = (x - x[0]).flatten(1)
    centred -= centred.mean(0)
    varying = int((scale := centred.norm(dim=0) / math.sqrt(max(n - 1, 1))).count_nonzero())
    if n < 2 or (varying < n and d <= DENSE_INPUTS) or not varying:
        return Gaussian(mean, centred.T @ centred / max(n - 1, 1))
    # The runs span only a part of the space. Half of their modes are kept, and the rest of the variance is spread
    # evenly, so that a new input is whitened as the stored ones are.
    centred *= reciprocal(scale) / math.sqrt(n - 1)
    values, vectors = (one.flip(-1) for one in torch.linalg.eigh(centred @ centred.T))
    k = min(n // 2, MOST_MODES, int((values > 1e-12 * values[0]).sum()))
    floor = max(float(values[k:].sum()) / max(varying - k, 1), 1e-12 * float(values[0]))
    roots = values[:k].sqrt()
    return with_root(mean, ModalFactor(scale, centred.T @ (vectors[:, :k] / roots), roots, math.sqrt(floor)), None)
