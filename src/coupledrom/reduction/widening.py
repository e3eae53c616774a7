"""Growing a core until no output direction outside it would lower the bound.

Rare samples with large gradients can carry directions that a plain subset misses, so subsets are drawn by importance
sampling on the gradient energy ||J_i||^2.
"""

from dataclasses import replace

import torch
from torch import Tensor

from coupledrom._linalg import completion, outside
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.alternation import Pair, Stopping, alternate_coupled
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import oversampled
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.plan import SUBSET

MOST_ROUNDS = 12
ENERGY_PROBES = 3
# This share of a subset is drawn evenly, which bounds the weights.
EVEN_SHARE = 0.3


def rough_energies(operator: JacobianOperator) -> Tensor:
    """A rough ||J_i||^2 for each of the rows, from a few random VJPs."""
    probes = standard_normal(random_stream(operator.seed, "steepness"), operator.m, ENERGY_PROBES, like=operator.x)
    sums = ((chunk, block.square().sum((1, 2))) for chunk, block in operator.adjoints(probes))
    return operator.per_row(sums) / ENERGY_PROBES


def importance_subset(operator: JacobianOperator, energies: Tensor, size: int, turn: int) -> JacobianOperator:
    """About `size` of the rows, those with large `energies` more likely, under weights that undo the bias."""
    rows = operator.rows
    shares = EVEN_SHARE / len(rows) + (1 - EVEN_SHARE) * energies / energies.sum().clamp(min=1e-300)
    chance = (size * shares).clamp(max=1)
    drawn = torch.from_numpy(random_stream(operator.seed, "subset", turn).random(len(rows))) < chance.cpu()
    weights = energies.new_zeros(int(rows.max()) + 1)
    weights[rows] = 1 / (len(rows) * chance)
    return operator.with_derivatives_on(rows[drawn], weights)


def widen(core: HeldCore, pair: Pair, stopping: Stopping, least_gain: float, energies: Tensor | None) -> Pair:
    """Extend `core` and alternate again, for as long as that pays.

    Args:
        core: The core on which `pair` has converged.
        pair: The bases so far.
        stopping: For each alternation.
        least_gain: The share of the bound that a round must gain for another to follow.
        energies: The `rough_energies` of the rows, if there are so many that a subset should be used.
    """
    operator, r, s = core.operator, pair.U.shape[1], pair.V.shape[1]
    if core.complete:
        return pair
    # Without JVPs to point out the missing directions, the next principal axes are tried in turn.
    spare = None if operator.has_jvp else output_pca(operator, oversampled(s) + MOST_ROUNDS * s)[:, oversampled(s) :]
    for turn in range(MOST_ROUNDS):
        assert pair.outputs is not None
        if spare is None:
            wanted = _missing_directions(core, pair, least_gain, energies, turn)
        else:
            wanted = spare[:, turn * s : (turn + 1) * s]
        if wanted.shape[1] == 0:
            break
        if core.basis.shape[1] + wanted.shape[1] > core.capacity and core.capacity < operator.m:
            # V is kept whole, and beside it as many of the next best directions as there is room for.
            kept = torch.cat([pair.V, completion(pair.V, pair.outputs.vectors[:, s:])], 1)
            core.shrink(kept[:, : core.capacity - wanted.shape[1]])
        core.extend(completion(core.basis, wanted))
        better = alternate_coupled(core, core.output_eigen(pair.U, s, None, 1).vectors[:, :s], r, stopping, pair.inputs)
        gain = better.objective[-1] - pair.objective[-1]
        pair = replace(better, objective=pair.objective + better.objective)
        if core.complete or gain <= 2 * least_gain * pair.bound:
            break
    return pair


def _missing_directions(core: HeldCore, pair: Pair, least_gain: float, energies: Tensor | None, turn: int) -> Tensor:
    """Where V would leave the core if it were free to, as far as that could gain `least_gain`."""
    assert pair.outputs is not None
    s, operator = pair.V.shape[1], core.operator
    if energies is not None:
        operator = importance_subset(operator, energies + core.row_energies, SUBSET, turn + 1)
    eigen = Core(operator).output_eigen(pair.U, s, pair.outputs.vectors[:, : oversampled(s)], 1)
    missing = outside(core.basis, eigen.vectors[:, :s] * eigen.values[:s].clamp(min=0).sqrt())
    directions, sizes = operator.solver.left_singular(missing)
    tail = sizes.square().flip(0).cumsum(0).flip(0)
    # On a subset, the difference of the two traces would be mostly sampling noise.
    bound = pair.bound + max(0.0, eigen.trace - pair.outputs.trace) * (energies is None)
    return directions[:, tail > least_gain * bound + 1e-13 * pair.objective[-1]]
