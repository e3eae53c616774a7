"""The error of G* itself, by pick-freeze. With x' drawn anew given U^T z,

E||G - G*||^2 = Tr Cov (I - V V^T) G + E||V^T (G(x) - G(x'))||^2 / 2
"""

import torch

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._linalg import column_space
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts, Estimate
from coupledrom._warnings import warn
from coupledrom.models.failures import tolerating
from coupledrom.reduction.result import Reduction
from coupledrom.sampling import Problem
from coupledrom.sampling.transform import to_log_scale


@ordinary_mode()
@tolerating()
def optimal_error(problem: Problem, reduction: Reduction, n: int = 2000, seed: int = 0) -> Estimate:
    """Estimate the least squared error of any surrogate on these bases, from 2n fresh runs."""
    n, prior, V = as_count(n, "n", least=2), problem.prior.whitened_like(reduction.encoder), reduction.euclidean_V
    if not reduction.was_made_under(prior):
        if reduction.encoder.knots is not None or prior.dim != len(reduction.U):
            raise ValueError("The reduction was made under another prior. Use the same one, or reduce again.")
        # An affine encoder means the same under any prior, so the error under this one can still be had.
        warn("The reduction was made under another prior, so its bounds do not apply to this error.")
    problem.require_repeatable()
    stream, terms, total = random_stream(seed, "pick-freeze"), [], torch.zeros_like(reduction.mean)
    frozen = column_space(prior.functionals_of(reduction.encoder))
    step = block_size(max(prior.dim, len(V)))
    for start in range(0, n, step):
        x = prior.from_normal(standard_normal(stream, min(step, n - start), prior.dim, like=V))
        y = torch.stack([problem.values(x), problem.values(prior.redraw(x, frozen, stream))]).flatten(2)
        if y.shape[2] != len(V) and not y.isnan().all():
            raise ValueError(f"The model has {y.shape[2]} outputs, but the reduction is for {len(V)}.")
        y = torch.stack([to_log_scale(half, reduction.log_outputs) for half in y[:, y.isfinite().all(2).all(0)]])
        y = reduction.norm.euclidean(y - reduction.mean)
        along = y @ V
        output_residual = y - along @ V.T
        terms.append(output_residual.square().sum(2).mean(0) + (along[0] - along[1]).square().sum(1) / 2)
        total += output_residual.mean(0).sum(0)
    joined = torch.cat(terms)
    if len(joined) < 2:
        raise ValueError("The model fails on nearly every draw from the prior. Check the prior's range.")
    if len(joined) < n:
        warn(f"The model failed on {n - len(joined)} of {n} pairs of draws, which are left out.")
    # The reduction's mean is itself an estimate, and its error is no part of the error of G*.
    return Estimate.from_terms(joined - (total / len(joined)).square().sum(), Counts(values=2 * n))
