"""Growing a core until no output direction outside it would lower the bound.

Rare steep samples can carry directions that a plain subset misses, so subsets are drawn by steepness.
"""

from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._linalg import completion, outside
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.alternation import Pair, Stopping, alternate_coupled
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.plan import SUBSET

MOST_ROUNDS = 12
STEEPNESS_PROBES = 3
EVEN_SHARE = 0.3


def steepness(gradients: Gradients, rows: Tensor, seed: int) -> Tensor:
    """A rough ||J_i||^2 for each of the rows, from a few random VJPs."""
    probes = standard_normal(random_stream(seed, "steepness"), gradients.m, STEEPNESS_PROBES, like=gradients.x)
    sums = ((chunk, block.square().sum((1, 2))) for chunk, block in gradients.adjoints(rows, probes))
    return gradients.samples.gather(rows, sums, ()) / STEEPNESS_PROBES


def steep_subset(rows: Tensor, energies: Tensor, size: int, seed: int, turn: int) -> tuple[Tensor, Tensor]:
    """About `size` of the rows, the steep ones more likely, and weights by row that undo the bias."""
    shares = EVEN_SHARE / len(rows) + (1 - EVEN_SHARE) * energies / energies.sum().clamp(min=1e-300)
    chance = (size * shares).clamp(max=1)
    drawn = torch.from_numpy(random_stream(seed, "subset", turn).random(len(rows))) < chance.cpu()
    weights = energies.new_zeros(int(rows.max()) + 1)
    weights[rows] = 1 / (len(rows) * chance)
    return rows[drawn], weights


def widen(core: HeldCore, pair: Pair, stopping: Stopping, worth: float, spare: Tensor, steep: Tensor | None) -> Pair:
    """Extend `core` and alternate again, for as long as that gains more than the share `worth` of the bound.

    Args:
        core: The core on which `pair` has converged.
        pair: The bases so far.
        stopping: For each alternation.
        worth: The smallest gain to pay for.
        spare: Directions to try in turn, if the model has no JVP by which to find the missing ones.
        steep: The `steepness` of the rows, if there are so many that a subset should be used.
    """
    r, s = pair.U.shape[1], pair.V.shape[1]
    for turn in range(MOST_ROUNDS):
        if core.complete:
            break
        assert pair.outputs is not None
        if core.gradients.samples.derivatives.traits.jvp:
            wanted = _missing_directions(core, pair, worth, steep, turn)
        else:
            wanted, spare = spare[:, :s], spare[:, s:]
        if wanted.shape[1] == 0:
            break
        if core.basis.shape[1] + wanted.shape[1] > core.capacity and core.capacity < core.gradients.m:
            # V is kept whole, and beside it as many of the next best directions as there is room for.
            kept = torch.cat([pair.V, completion(pair.V, pair.outputs.vectors[:, s:])], 1)
            core.shrink(kept[:, : core.capacity - wanted.shape[1]])
        core.extend(completion(core.basis, wanted))
        better = alternate_coupled(core, core.output_eigen(pair.U, s, None, 1).vectors[:, :s], r, stopping, pair.inputs)
        gain = better.gains[-1] - pair.gains[-1]
        pair = replace(better, gains=pair.gains + better.gains)
        if gain <= 2 * worth * pair.remainder:
            break
    return pair


def _missing_directions(core: HeldCore, pair: Pair, worth: float, steep: Tensor | None, turn: int) -> Tensor:
    """What the unrestricted half sweep from U has outside the core, as far as it carries energy."""
    assert pair.outputs is not None
    s, rows, weights = pair.V.shape[1], core.rows, core.weights
    if steep is not None:
        rows, weights = steep_subset(rows, steep + core.row_energies, SUBSET, core.solver.seed, turn + 1)
    free = Core(core.gradients, rows, core.solver, None, weights)
    eigen = free.output_eigen(pair.U, s, pair.outputs.vectors[:, : oversampled(s)], 1)
    beyond = outside(core.basis, eigen.vectors[:, :s] * eigen.values[:s].clamp(min=0).sqrt())
    directions, sizes, _ = torch.linalg.svd(beyond, full_matrices=False)
    tail = sizes.square().flip(0).cumsum(0).flip(0)
    floor = worth * (pair.remainder + max(0.0, eigen.trace - pair.outputs.trace) * (steep is None))
    return core.solver.group.agree(directions)[:, tail > floor + 1e-13 * pair.gains[-1]]
