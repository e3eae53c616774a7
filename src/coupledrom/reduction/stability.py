"""How far the leading eigenspaces of H_X(V) and H_Y(U) move when the samples are resampled."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._linalg import completion
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.eigen import nystrom, oversampled
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.result import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks

REPLICATES = 24
MOST_CELLS = 64
MOST_ENTRIES = 2**26


@dataclass(frozen=True, eq=False)
class Stability:
    """For each bootstrap replicate and each k, the distance that the span of the first k eigenvectors moved.

    The distance is the root mean square sine of the principal angles: 0 for the same span, 1 for an
    orthogonal one. `inputs` is (replicates, r), and `outputs` is (replicates, s).
    """

    inputs: Tensor
    outputs: Tensor


@ordinary_mode()
def subspace_stability(samples: Samples, reduction: Reduction, seed: int = 0) -> Stability:
    """Bootstrap the diagnostic matrices of `reduction`, at r + s products a sample."""
    rows, gradients = samples.require_derivatives("subspace_stability"), reduction.gradients(samples)
    U, V = reduction.U, reduction.euclidean_V
    inputs = _distances(gradients, rows, gradients.adjoints(rows, V), U, seed)
    if samples.derivatives.traits.jvp or samples.holds_jacobians(rows):
        tangents = gradients.tangents(rows, U)
    else:
        # Without JVPs, V can only be seen to turn within itself, which is no test at the full rank.
        return Stability(inputs, inputs.new_empty(REPLICATES, 0))
    return Stability(inputs, _distances(gradients, rows, tangents, V, seed))


def _distances(gradients: Gradients, rows: Tensor, blocks: Blocks, basis: Tensor, seed: int) -> Tensor:
    (size, rank), stream = basis.shape, random_stream(seed, "stability")
    width = size if size <= 256 else min(size, oversampled(rank))
    probe = torch.cat([basis, completion(basis, standard_normal(stream, size, width - rank, like=basis))], 1)
    cells = min(len(rows), MOST_CELLS, max(4, MOST_ENTRIES // probe.numel()))
    cell_of = dict(zip(rows.tolist(), torch.arange(len(rows)).remainder(cells).tolist(), strict=True))
    images = basis.new_zeros(cells, *probe.shape)
    for chunk, block in blocks:
        for row, factor in zip(chunk.tolist(), block, strict=True):
            images[cell_of[row]].addmm_(factor.T, factor @ probe)
    images = gradients.group.sum(images)
    reference, distances = nystrom(probe, images.sum(0))[1][:, :rank], []
    for weights in torch.from_numpy(stream.multinomial(cells, [1 / cells] * cells, REPLICATES)).to(basis):
        moved = nystrom(probe, torch.tensordot(weights, images, 1))[1][:, :rank]
        overlaps = (reference.T @ moved).square().cumsum(0).cumsum(1).diagonal()
        distances.append((1 - overlaps / torch.arange(1, rank + 1).to(basis)).clamp(min=0).sqrt())
    return torch.stack(distances)
