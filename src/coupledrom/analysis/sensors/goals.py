"""What the sensors should tell about. A goal q that is not linear is, near each input, the span of its gradients."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import require_memory
from coupledrom._linalg import identity, with_fixed_signs
from coupledrom._random import random_stream, standard_normal
from coupledrom._warnings import collected, warn
from coupledrom.models import Model
from coupledrom.models.failures import tolerating
from coupledrom.models.nesting import nesting
from coupledrom.priors import Prior
from coupledrom.sampling import Problem

# Unit gradients are taken to be dependent below this, which float32 arithmetic in a goal still reaches.
DEPENDENT = 1e-5
FIRST_DRAWS, CHECKED_DRAWS = 8, 400


@dataclass(frozen=True, eq=False)
class GoalBases:
    """A goal near each of n samples.

    Attributes:
        bases: Its orthonormal basis at each, (n, d, g), or one for all, (1, d, g). Spare columns are 0.
        log_weights: If those differ, the log of the squared gradient of its normal scores at each, up to a constant.
    """

    bases: Tensor
    log_weights: Tensor | None = None

    @property
    def size(self) -> int:
        """g."""
        return self.bases.shape[2]

    def at(self, rows: Tensor) -> Tensor:
        """Those of some samples, (rows or 1, d, g)."""
        return self.bases if len(self.bases) == 1 else self.bases[rows]


class FunctionGoal:
    """A user's `function` of the physical input. It is called and checked as a model is, and may itself run one."""

    def __init__(self, function: Callable[..., Any], prior: Prior) -> None:
        self._problem = Problem(function, prior)
        with self._calling():
            self._problem.require_repeatable()
            self.size = self._problem.output_dim

    def values(self, x: Tensor) -> Tensor:
        """The goal, (n, g), at flat inputs. A row that failed holds NaN."""
        with self._calling():
            return self._problem.values(x).flatten(1).expand(-1, self.size)

    def near(self, x: Tensor, prior: Prior) -> GoalBases:
        """Its gradients at flat inputs, as `prior` whitens them. The bases are NaN where it failed."""
        values, directions, log_lengths = self._linearize(x, prior)
        sound = directions.isfinite().all(2).all(1)
        if not directions[sound].any():
            raise ValueError(
                "The goal has no gradient that is finite and not zero. If it is a step, such as a threshold or a "
                "position, smooth it, or use information_gain with method='nested' or 'variational'."
            )
        _, singular, axes = torch.linalg.svd(directions.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        bases = (axes * (singular > DEPENDENT)[..., None]).mT.where(sound[:, None, None], torch.nan)
        together = torch.linalg.svdvals(directions[sound].flatten(0, 1))
        if (together > DEPENDENT * together[0]).sum() <= (singular > DEPENDENT).sum(1).max():
            return GoalBases(bases)
        entries = zip(values[sound].T, log_lengths[sound].T, strict=True)
        slopes = torch.stack([lengths - _log_stretch(column) for column, lengths in entries], 1)
        # An entry that is flat at a sample says nothing of its weight, and a sample where all are has none.
        weights = 2 * slopes.where(slopes.isfinite(), torch.nan).nanmean(1).nan_to_num(nan=-math.inf)
        return GoalBases(bases, torch.full_like(values[:, 0], -math.inf).masked_scatter(sound, weights))

    def linear_equivalent(self, prior: Prior, seed: int) -> Tensor | None:
        """The basis U, if the goal is a one-to-one function of U^T z, which then tells just as much."""
        if not self._has_gradients:
            return None
        z = standard_normal(random_stream(seed, "linear goal"), CHECKED_DRAWS, prior.dim, like=prior.mean)
        for some in (z[:FIRST_DRAWS], z):
            directions = self._linearize(prior.unwhiten(some), prior)[1]
            if not directions.isfinite().all() or self.size > prior.dim:
                return None
            _, singular, axes = torch.linalg.svd(directions.flatten(0, 1), full_matrices=False)
            basis = with_fixed_signs(axes[: self.size].T)
            signs = (directions @ basis).det().sign()
            # Where a function flattens out, rounding takes its slope to zero a little before the function itself.
            if (singular > DEPENDENT * singular[0]).sum() != self.size or signs.sum().abs() < signs.abs().sum():
                return None
        if self.size > 1:
            return basis if signs.all() else None
        steps = self.values(prior.unwhiten(z))[(z @ basis)[:, 0].argsort(), 0].diff() * signs.sum().sign()
        return basis if (steps >= 0).all() and (steps > 0).double().mean() > 0.99 else None

    @cached_property
    def _has_gradients(self) -> bool:
        with self._calling(), collected():
            try:
                return self._adjoint is not None
            except ValueError:
                return False

    @cached_property
    def _adjoint(self) -> tuple[Model, Any] | None:
        return self._problem.simulator.with_adjoint(self._problem.probe_points(), self._problem.prior.smooth_std)

    def _linearize(self, x: Tensor, prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
        """The values, (n, g), the whitened gradients scaled to length 1 or 0, (n, g, d), and their log lengths."""
        require_memory(3 * x.numel() * self.size, f"With {self.size:,} entries, the goal's gradients")
        values, parts = [], []
        with self._calling():
            model, traits = self._adjoint or (self._problem.simulator, self._problem.traits)
            for chunk in x.split(traits.batch):
                point = model.linearize(chunk.reshape(-1, *prior.shape))
                values.append(point.y.flatten(1).expand(-1, self.size))
                ran = values[-1].isfinite().all(1)
                gradients = chunk.new_full((len(chunk), self.size, prior.dim), torch.nan)
                if ran.any():
                    gradients[ran] = prior.pull(chunk, point.vjp(identity(self.size, x)[None]))[ran]
                parts.append(gradients)
        gradients = torch.cat(parts)
        # In two steps, since the squares of a steep or a flat goal's gradients could leave the range of floats.
        largest = gradients.abs().amax(2, keepdim=True)
        lengths = (gradients := gradients / largest.clamp(min=1e-300)).norm(dim=2, keepdim=True)
        return torch.cat(values), gradients / lengths.clamp(min=1e-300), (largest.log() + lengths.log())[..., 0]

    @contextmanager
    def _calling(self) -> Iterator[None]:
        notes = list[str]()
        try:
            with nesting(), tolerating(), collected() as notes:
                yield
        except ValueError as error:
            raise ValueError(f"The goal is called as a model is, and that failed. {error}") from error
        for note in notes:
            warn(f"The goal is called as a model is. {note}")


def normal_scores(values: Tensor, among: Tensor, stream: np.random.Generator) -> Tensor:
    """Each column of `values`, (n, g), carried to a standard normal by its rank `among` draws from the prior.

    A monotone map changes no information, and nor does breaking ties at random.
    """
    ordered, columns = among.T.sort(1).values, values.T.contiguous()
    below, up_to = (torch.searchsorted(ordered.contiguous(), columns, right=right) for right in (False, True))
    jitter = torch.from_numpy(stream.uniform(1e-3, 1 - 1e-3, columns.shape)).to(values)
    return torch.special.ndtri((below + jitter * (up_to - below + 1)) / (len(among) + 1)).T


def _log_stretch(values: Tensor) -> Tensor:
    """log dq/ds at each of the `values` q, (n,), with s their normal score: a cubic in s, fitted to their spacings."""
    ordered, order = values.sort()
    scores = torch.special.ndtri(torch.arange(1, len(values) + 1).to(values) / (len(values) + 1))
    spacings = (ordered.diff() / scores.diff()).log()
    if not (apart := spacings.isfinite()).any():
        return torch.zeros_like(values)
    powers, middles = torch.arange(min(4, 1 + int(apart.sum()) // 8)).to(values), (scores[1:] + scores[:-1])[apart] / 2
    coefficients = torch.linalg.pinv(middles[:, None] ** powers) @ spacings[apart]
    return (scores.clamp(middles[0], middles[-1])[:, None] ** powers @ coefficients)[order.argsort()]
