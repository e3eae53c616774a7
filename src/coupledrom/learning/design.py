"""Choosing runs for the error that they will remove.

A Gaussian process knows how its variance falls after a run, before the output is in. So runs are picked one by one from
free draws, each for the variance that it removes over the whole prior, given those picked before it (Cohn, 1996). That
spreads the runs of one wave out. A kernel that was fitted to a few runs may wrongly ignore an input, so half of the
weight goes to a neutral kernel, for which all the inputs count alike.
"""

import math

import torch
from torch import Tensor

from coupledrom._blocks import RESIDENT, block_size, evenly_spaced
from coupledrom._linalg import descending_eigh, identity, orthonormal
from coupledrom._random import derived_seed
from coupledrom.kernels.choice import greedy_rows, scaled
from coupledrom.kernels.likelihood import first_kernel
from coupledrom.kernels.mixture import MOST_CENTRES
from coupledrom.kernels.regression import Regression
from coupledrom.priors import Prior
from coupledrom.priors.draws import SOBOL_DIMENSIONS
from coupledrom.priors.factors import reciprocal
from coupledrom.reduction.fitted import FittedModel

# The free draws that stand for the prior, and the principal axes of them that the neutral kernel sees.
CANDIDATES, NEUTRAL_AXES = 1024, 64
# A first wave is the best of this many Sobol' designs. A large one has little to gain, and gets fewer.
DESIGNS = 32


def even_draws(prior: Prior, n: int, seed: int) -> Tensor:
    """The first n of a sequence of evenly spread draws."""
    return prior.draws(n, seed, "sobol" if prior.dim <= SOBOL_DIMENSIONS else "random")


def candidates(prior: Prior, least: int, seed: int) -> Tensor:
    """Free draws to pick runs from."""
    return even_draws(prior, block_size(prior.dim, RESIDENT // 4, least=least, most=CANDIDATES), seed)


class Neutral:
    """The kernel under which all the inputs of `prior` count alike, and a field as much as a scalar."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self.draws = prior, candidates(prior, NEUTRAL_AXES, derived_seed(0, "neutral"))[: CANDIDATES // 2]
        scales = reciprocal(prior.entry_std)
        for place in prior.parts.slices.values() if prior.parts else ():
            scales[place] /= math.sqrt(place.stop - place.start)
        rows = prior.entrywise(self.draws.flatten(1)) * scales
        axes = orthonormal(rows.T @ descending_eigh(rows @ rows.T)[1][:, : min(NEUTRAL_AXES, prior.dim)])
        self._axes = scales[:, None] * axes / (rows @ axes).square().mean().sqrt()
        self._kernel = first_kernel(self.inputs_at(self.draws), identity(axes.shape[1], axes))

    def inputs_at(self, x: Tensor) -> Tensor:
        """Those of the kernel, at a batch of physical ones."""
        return self._prior.entrywise(x.flatten(1)) @ self._axes

    def given(self, x: Tensor) -> Regression:
        """The process with runs at `x`."""
        inputs = self.inputs_at(evenly_spaced(x, MOST_CENTRES))
        return Regression(self._kernel, inputs, inputs[:, :0])


def first_design(prior: Prior, n: int, seed: int) -> Tensor:
    """n draws from the prior that leave little variance under the neutral kernel."""
    neutral, count = Neutral(prior), block_size(n, CANDIDATES, most=DESIGNS)
    designs = (even_draws(prior, n, derived_seed(seed, f"design {index}")) for index in range(count))
    reference = neutral.inputs_at(neutral.draws)
    return min(designs, key=lambda x: float(neutral.given(x).variances(reference).sum()))


def variances_given(model: FittedModel, known: Tensor, x: Tensor) -> Tensor:
    """Those at `x` after runs at `known`, (2, n): under the kernels of `model`, and under the neutral one."""
    neutral = Neutral(model.prior)
    return torch.stack([model.given(known).variances(x), neutral.given(known).variances(neutral.inputs_at(x))])


def informative_rows(model: FittedModel, known: Tensor, pool: Tensor, weights: Tensor, n: int) -> Tensor:
    """The n rows of `pool` that are worth most, beside runs at the inputs `known`.

    `weights` say how much the variance at each row counts.
    """
    neutral, mixture, inputs = Neutral(model.prior), model.given(known).mixture, model.inputs_at(pool)
    fitted = scaled([(part, inputs, size) for part, size in zip(mixture.parts, mixture.sizes, strict=True)])
    return greedy_rows([*fitted, *scaled([(neutral.given(known), neutral.inputs_at(pool), 1.0)])], weights, n)
