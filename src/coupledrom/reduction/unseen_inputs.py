"""Finding inputs that the values depend on although every gradient says that they do not.

That is the mark of a jump, a rounding, a lookup or a detach. If G does not depend on input j, it is independent of
the part of x_j that the other inputs do not explain. So any correlation between functions of the two gives it away.
"""

import math

import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size
from coupledrom._linalg import column_space, outside
from coupledrom.reduction.jacobian import Bins, JacobianOperator
from coupledrom.reduction.uncertainty import SIGNIFICANCE

SKETCH_ROWS = 8
COMPONENTS = 8
HARMONICS = 4
MOST_ROWS = 4000
# A gradient below this share of the largest is the rounding error of whitening.
ZERO = 1e-8


def sketch_bins(operator: JacobianOperator) -> Bins:
    """Where `sketch_terms` are summed."""
    return operator.bins(torch.arange(len(operator.rows)) % SKETCH_ROWS, SKETCH_ROWS, operator.d)


def sketch_terms(rows: Tensor, gradients: Tensor) -> Tensor:
    """One combination, (rows, d), of each sample's `gradients`, (rows, k, d), under weights that cannot cancel."""
    angles = (rows[:, None].double() + 1) * math.sqrt(2) + torch.arange(gradients.shape[1]).double().square()
    return (angles.cos().to(gradients)[:, None] @ gradients)[:, 0]


def unseen_inputs(operator: JacobianOperator, sketch: Tensor, values: Tensor) -> list[int]:
    """The inputs whose gradient is zero, but on which the values depend, the clearest first.

    Args:
        operator: The samples.
        sketch: Combinations of all the whitened gradients that were measured, (k, d).
        values: What they are the gradients of, at every sample, (n, ...).
    """
    prior = operator.prior
    sizes = prior.factor.solve_transpose(sketch).norm(dim=0) * prior.std
    silent = ((sizes <= ZERO * sizes.max()) & (prior.smooth_std > 0)).nonzero().flatten()
    if len(silent) == 0:
        return []
    n = block_size(max(operator.d, values[0].numel()), RESIDENT // 4, least=2, most=MOST_ROWS)
    x = operator.x[:n]
    responses = _responses(values[:n].flatten(1), prior.whiten(x) @ sketch.T)
    if responses.shape[1] == 0:
        return []
    innovations = prior.innovations(x)[:, silent].split(block_size(len(x)), 1)
    scores = torch.cat([_largest_score(part, responses) for part in innovations])
    threshold = math.sqrt(2 * math.log(2 * len(silent) * HARMONICS * responses.shape[1] / SIGNIFICANCE))
    order = scores.argsort(descending=True)
    return silent[order[scores[order] > threshold]].tolist()


def _responses(values: Tensor, seen: Tensor) -> Tensor:
    """Functions of the values to correlate with, (n, t). `seen` are coordinates that the gradients do act on."""
    centred, seen = values - values.mean(0), column_space(seen - seen.mean(0))
    wide = centred.shape[1] > len(centred)
    vectors = torch.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)[1][:, -COMPONENTS:]
    components = vectors * (vectors.T @ centred).norm(dim=1) if wide else centred @ vectors
    # Taking away the linear effect of the other inputs makes a small jump stand out.
    rest = outside(seen, components)
    rest = rest[:, rest.norm(dim=0) > 1e-5 * centred.norm()]
    # The sizes show a jump in the spread, and the products one in a slope.
    responses = torch.cat([rest, rest.abs(), (rest[:, :, None] * seen[:, None]).flatten(1)], 1)
    return responses - responses.mean(0)


def _largest_score(innovations: Tensor, responses: Tensor) -> Tensor:
    """For each column of `innovations`, its largest self-normalised covariance, which heavy tails cannot inflate."""
    levels = torch.special.ndtr((innovations - innovations.mean(0)) / innovations.std(0).clamp(min=1e-300))
    scores = []
    for harmonic in range(1, HARMONICS + 1):
        waves = (harmonic * math.pi * levels).cos()
        waves = waves - waves.mean(0)
        spread = (waves.square().T @ responses.square()).sqrt().clamp(min=1e-300)
        scores.append(((waves.T @ responses).abs() / spread).amax(1))
    return torch.stack(scores).amax(0)
