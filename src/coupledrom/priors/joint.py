"""Priors side by side, each for a named part of the input.

Each part is whitened on its own. Correlated scalars are mapped to normal scores first, and those are decorrelated.
"""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from coupledrom._arrays import as_tensor, ordinary_mode
from coupledrom._linalg import identity
from coupledrom._names import labels_of, matrix_by_name, places_of
from coupledrom._parts import Part, Parts, require_names
from coupledrom._random import random_stream, standard_normal
from coupledrom.priors.base import Prior
from coupledrom.priors.discrete import Levels
from coupledrom.priors.encoder import Encoder
from coupledrom.priors.factors import BlockFactor, DiagonalFactor, Factor, dense_root
from coupledrom.priors.independent import Independent

# Random draws balance a part's levels within blocks of at most this many.
LONGEST_BLOCK = 32


class Joint(Prior):
    """Priors side by side. The model gets a dict of the parts, and `sample` gives one.

    Args:
        parts: By name, a prior for a field or a vector; a distribution of torch or scipy.stats for a scalar; a
            discrete one of scipy.stats for an integer; a `Choice`; or a number for a constant.
        correlation: That of the normal scores of the real scalars: a mapping from pairs of names, a DataFrame, or a
            matrix over all of them in their order.

    Attributes:
        parts: The `Parts`, which pack a dict into the flat vectors that `Samples` and `Posterior` hold.

    >>> from scipy import stats
    >>> from coupledrom import Choice
    >>> Joint({"depth": stats.norm(1, 0.1), "wood": Choice(["oak", "ash"])}).names
    ('depth', 'wood=oak', 'wood=ash')
    """

    parts: Parts

    @ordinary_mode()
    def __init__(self, parts: Mapping[str, Any], correlation: Any = None) -> None:
        if not isinstance(parts, Mapping) or not parts:
            raise ValueError("Joint takes a dict with a prior or a distribution for each part.")
        require_names(parts, "a Joint")
        members, priors = zip(*(_member(name, given) for name, given in parts.items()), strict=True)
        self.parts = Parts(members)
        scalars = [part.name for part in members if not (part.shape or part.is_discrete)]
        matrix = _correlation(correlation, scalars)
        is_linked = (matrix != 0).sum(0) > 1
        self._linked = [name for name, linked in zip(scalars, is_linked, strict=True) if linked]
        among = matrix[is_linked][:, is_linked]
        self._root, self._links = dense_root(among, "correlation") if self._linked else None, (among != 0).numpy()
        self._join(dict(zip(parts, priors, strict=True)))

    def sample(self, n: int, seed: int = 0, method: str = "random") -> dict[str, Any]:  # type: ignore[override]
        """As for any prior, but a dict of the parts. The levels of each discrete one take turns in random order."""
        return self.parts.unpack(self.draws(n, seed, method))

    @ordinary_mode()
    def draws(self, n: int, seed: int = 0, method: str = "random") -> Tensor:
        x = Prior.sample(self, n, seed, method)
        for name, prior in self.priors.items():
            # Sobol' points are balanced as they are.
            if isinstance(prior, Levels) and method == "random":
                block = min(len(prior.values), LONGEST_BLOCK)
                order, offsets = (
                    random_stream(seed, f"levels of {name}").random((n // block + 1, 2, block)).swapaxes(0, 1)
                )
                shares = torch.from_numpy((order.argsort(1) + offsets) / block).reshape(-1, 1)[:n]
                x[:, self.parts.slices[name]] = prior.from_normal(ndtri(shares).to(x))
        return x

    @property
    def level_directions(self) -> Tensor:
        blocks = (one.directions if isinstance(one, Levels) else one.mean.new_empty(one.dim, 0) for one in self._all)
        return torch.block_diag(*(block.to(self.mean) for block in blocks))

    @property
    def independent(self) -> bool:
        return not self.dependent

    @property
    def dependent(self) -> list[list[str]]:
        """The sets of parts whose entries are not independent of one another."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self._links)
        linked = [
            [name for name, own in zip(self._linked, labels, strict=True) if own == label] for label in range(count)
        ]
        return [[name] for name, one in self.priors.items() if not one.independent] + linked

    def plausible_range(self) -> tuple[Tensor, Tensor]:
        low, high = self._each(lambda one: torch.stack(one.plausible_range()))
        return low, high

    @property
    def bounded(self) -> Tensor:
        return self._each(lambda one: one.bounded)

    def entrywise(self, x: Tensor) -> Tensor:
        return self._each(lambda one, part: one.entrywise(part), x)

    @property
    def entry_std(self) -> Tensor:
        return self._each(lambda one: one.entry_std)

    @property
    def linear_part(self) -> Factor:
        return self._factor(lambda one: one.linear_part)

    def whiten(self, x: Tensor) -> Tensor:
        return self.linear_part.solve(self.entrywise(x))

    def unwhiten(self, z: Tensor) -> Tensor:
        return self._each(lambda one, part: one.unwhiten(part), self._mixing.apply(z))

    def from_normal(self, draws: Tensor) -> Tensor:
        return self._each(lambda one, part: one.from_normal(part), self._mixing.apply(draws))

    def push(self, x: Tensor, directions: Tensor) -> Tensor:
        return self._each(lambda one, *parts: one.push(*parts), x, self._mixing.apply(directions))

    def pull(self, x: Tensor, gradients: Tensor) -> Tensor:
        return self._mixing.apply_transpose(self._each(lambda one, *parts: one.pull(*parts), x, gradients))

    def encoder(self, basis: Tensor) -> Encoder:
        matrix = self.linear_part.solve_transpose(basis.T).T * (self.std > 0)[:, None]
        if self.affine:
            return Encoder(self.mean, matrix)
        tables = [one.encoder(basis[: one.dim].to(one.mean)).knots for one in self._all if not one.affine]
        knotted = self._each(lambda one: torch.full((one.dim,), not one.affine))
        return Encoder(self.mean, matrix, torch.cat([one.to(basis) for one in tables]), knotted.nonzero().flatten())  # type: ignore[union-attr]

    def subspace_of(self, functionals: Tensor) -> Tensor:
        if not self.affine and int(functionals.any(1).sum()) != torch.linalg.matrix_rank(functionals):
            raise ValueError("A combination of inputs is not linear in gaussianized coordinates. Give names.")
        return super().subspace_of(functionals)

    def redraw(self, x: Tensor, basis: Tensor, stream: np.random.Generator) -> Tensor:
        """As for any prior. The discrete parts are kept or drawn anew whole."""
        frozen, smooth = basis.square().sum(1), ~self.discrete
        fresh = self.from_normal(standard_normal(stream, *x.shape, like=x))
        for place in (self.parts.slices[part.name] for part in self.parts if part.is_discrete):
            fresh[:, place] = x[:, place] if frozen[place].sum() > 0.5 else fresh[:, place]
        if self.normal:
            return super().redraw(x, basis, stream).where(smooth, fresh)
        if self._linked or not ((frozen < 1e-12) | (frozen > 1 - 1e-12))[smooth].all():
            raise ValueError("This needs normal scores for every part, so work with prior.gaussianized().")
        by_part = (one.redraw(x[:, place], basis[place], stream) for one, place in self._placed)
        return torch.cat(list(by_part), 1).where(smooth, fresh)

    def marginal_poincare(self) -> Tensor:
        constants = self._each(lambda one: one.marginal_poincare())
        # Dependent entries are bounded together, in their whitened coordinates.
        for name in itertools.chain(*self.dependent):
            constants[self.parts.slices[name]] = math.inf
        return constants

    def gaussianized(self) -> "Joint":
        return self._with({name: one.gaussianized() for name, one in self.priors.items()})

    def whitened_like(self, encoder: Encoder) -> "Joint":
        knotted, plain = encoder.is_knotted, Encoder(encoder.matrix[:1, 0], encoder.matrix[:1])
        return self._with(
            {
                name: one.gaussianized() if knotted[self.parts.slices[name]].any() else one.whitened_like(plain)
                for name, one in self.priors.items()
            }
        )

    def _with(self, priors: dict[str, Prior]) -> "Joint":
        other = copy.copy(self)
        other._join(priors)
        return other

    def _join(self, priors: dict[str, Prior]) -> None:
        self.priors = {name: one.gaussianized() if name in self._linked else one for name, one in priors.items()}
        self._all, places = list(self.priors.values()), list(self.parts.slices.values())
        self._placed = list(zip(self._all, places, strict=True))
        smooth = [one for one in self._all if not isinstance(one, Levels) and one.std.any()]
        if not smooth:
            raise ValueError("A Joint needs a real input that varies. Without one, run each combination of levels.")
        self._device = next((one.mean.device for one in smooth if one.mean.device.type != "cpu"), smooth[0].mean.device)
        linked = [self.parts.slices[name].start for name in self._linked]
        self._mixing = BlockFactor([(linked, self._root, torch.device("cpu"))] if self._root else [], self.parts.size)
        mean = self._each(lambda one: one.mean.flatten())
        super().__init__(mean, self._factor(lambda one: one.factor), self.parts.names)
        self.std = self._each(lambda one: one.std)
        self.poincare, self.cramer_rao = max(one.poincare for one in smooth), min(one.cramer_rao for one in smooth)
        self.certified, self.normal = (all(getattr(one, name) for one in smooth) for name in ("certified", "normal"))
        self.affine = all(one.affine for one in self._all)

    def _factor(self, of: Callable[[Prior], Factor]) -> Factor:
        blocks = [(place, of(one), one.mean.device) for one, place in self._placed]
        return BlockFactor(blocks, self.parts.size, self._mixing)

    def _each(self, function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
        """`function` of each part's prior and its share of the `arrays`, joined along the last axis."""
        results = [
            function(one, *(array[..., place].to(one.mean.device) for array in arrays)) for one, place in self._placed
        ]
        batch = torch.broadcast_shapes(*(one.shape[:-1] for one in results))
        return torch.cat([one.to(self._device).expand(*batch, -1) for one in results], -1)


class Fixed(Prior):
    """A part that is the same in every run."""

    def __init__(self, value: Tensor) -> None:
        self.mean, self.shape, self.dim, self.names = value, tuple(value.shape), value.numel(), None
        self.factor = DiagonalFactor(torch.zeros_like(value.flatten()))


def _member(name: str, given: Any) -> tuple[Part, Prior]:
    if isinstance(given, Joint):
        raise ValueError(f"{name!r} is a Joint itself. List its parts beside the others.")
    if levels := Levels.of(name, given):
        return levels.part, levels
    if isinstance(given, Prior):
        return Part(name, given.shape), given
    try:
        if isinstance(given, int | float):
            return Part(name), Fixed(torch.tensor([given], dtype=torch.float64))
        prior = Independent(given)
    except ValueError as error:
        raise ValueError(f"The part {name!r}: {error} An integer takes scipy.stats, and labels a Choice.") from None
    return Part(name, prior.shape if prior.dim > 1 else ()), prior


def _correlation(given: Any, scalars: list[str]) -> Tensor:
    """The matrix among all the `scalars`."""
    matrix, owner = identity(len(scalars), torch.zeros((), dtype=torch.float64)), "The list of real scalars"
    if isinstance(given, Mapping):
        for pair, value in given.items():
            if not isinstance(pair, tuple) or len(set(pair)) != 2:
                raise ValueError(f"The keys of correlation must be pairs of names, not {pair!r}.")
            first, second = places_of(pair, scalars, owner)
            matrix[first, second] = matrix[second, first] = float(as_tensor(value, "correlation"))
    elif given is not None:
        names = labels_of(given) or scalars
        block, places = (
            as_tensor(matrix_by_name(given, names, "correlation"), "correlation").cpu(),
            torch.tensor(places_of(names, scalars, owner)),
        )
        if block.shape != (len(names),) * 2 or (block.diagonal() - 1).abs().max() > 1e-6:
            raise ValueError(f"correlation must be a matrix over {', '.join(names)}, with ones on its diagonal.")
        matrix[places[:, None], places] = block
    return matrix
