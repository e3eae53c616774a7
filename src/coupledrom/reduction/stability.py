"""How far the leading eigenspaces of H_X(V) and H_Y(U) move when the samples are resampled."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._linalg import completion
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.eigen import nystrom, oversampled
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.probes import probe_count, random_frames
from coupledrom.reduction.result import Reduction
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks, Directions

REPLICATES = 24
MOST_CELLS = 64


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
    """Bootstrap the diagnostic matrices of `reduction`, at r + s products a sample, or a few if it used probes."""
    samples.require_derivatives("subspace_stability")
    operator, U, V = reduction.operator(samples, seed), reduction.U[:, : reduction.r], reduction.euclidean_V
    probed, k = reduction.strategy in ("probes", "fitted"), probe_count(operator, max(reduction.r, reduction.s))

    def along(basis: Tensor) -> tuple[Directions, int]:
        rank = basis.shape[1]
        return lambda rows: random_frames(operator, "stability", rows, k, rank) @ basis.T, min(k, rank)

    inputs = _distances(operator, operator.adjoints_by_row(*along(V)) if probed else operator.adjoints(V), U)
    if not operator.has_jvp and reduction.strategy != "dense":
        # Without JVPs, V can only be seen to turn within itself, which is no test at the full rank.
        return Stability(inputs, inputs.new_empty(REPLICATES, 0))
    tangents = operator.tangents_by_row(*along(U)) if probed else operator.tangents(U)
    return Stability(inputs, _distances(operator, tangents, V))


def _distances(operator: JacobianOperator, blocks: Blocks, basis: Tensor) -> Tensor:
    """The samples are pooled into cells, and the bootstrap resamples those, so memory does not grow with n."""
    (size, rank), n, stream = basis.shape, len(operator.rows), random_stream(operator.seed, "stability")
    width = size if size <= 256 else min(size, oversampled(rank))
    probe = torch.cat([basis, completion(basis, standard_normal(stream, size, width - rank, like=basis))], 1)
    cells = min(n, block_size(probe.numel(), RESIDENT, least=4, most=MOST_CELLS))
    step = block_size(probe.numel())
    terms = (
        (rows, part.mT @ (part @ probe))
        for chunk, block in blocks
        for rows, part in zip(chunk.split(step), block.split(step), strict=True)
    )
    (images,) = operator.sums(terms, operator.bins(torch.arange(n) % cells, cells, *probe.shape))
    reference, distances = nystrom(probe, images.sum(0))[1][:, :rank], []
    for weights in torch.from_numpy(stream.multinomial(cells, [1 / cells] * cells, REPLICATES)).to(basis):
        moved = nystrom(probe, torch.tensordot(weights, images, 1))[1][:, :rank]
        overlaps = (reference.T @ moved).square().cumsum(0).cumsum(1).diagonal()
        distances.append((1 - overlaps / torch.arange(1, rank + 1).to(basis)).clamp(min=0).sqrt())
    return torch.stack(distances)
