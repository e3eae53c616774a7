"""A surrogate of the readings alone, fitted where the posterior is. With a = U^T (z - centre) it is

    base(z) + c + A (z - centre) + a^T H a / 2 + network(a)

The posterior is small beside the prior, so the polynomial, which least squares gives, explains most. U spans the
directions along which the Jacobians differ there. The base is the given surrogate, and stays only if it helps: its own
ripples can be harder to learn than the model.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import CACHE, block_size, evenly_spaced
from coupledrom._linalg import column_space, descending_eigh, identity
from coupledrom._random import seeded_torch, standard_normal
from coupledrom.analysis.posterior.likelihood import Readout, Subspace
from coupledrom.analysis.posterior.sampler import MisfitFunction, linearized
from coupledrom.reduction.eigen import Eigensolver
from coupledrom.sampling.group import Group
from coupledrom.surrogate.families.dense import MEMBERS, GatedNetwork
from coupledrom.training.muon import Muon

MOST_FEATURES = 128
# From values alone, the products of this many features are fitted, and up to this many inputs have a slope each.
PRODUCT_FEATURES, MOST_SLOPES = 12, 2048
# An error of this size, in the norm over all readings and in units of the noise, costs a chain little.
NEGLIGIBLE = 0.3
WIDTH, DEPTH, BATCH, RATE, INPUT_SIZE, DERIVATIVE_WEIGHT = 64, 2, 64, 0.01, 0.3, 0.3
FEWEST_STEPS, MOST_STEPS = 300, 1200


@dataclass(frozen=True, eq=False)
class Runs:
    """Inputs `z`, (n, d), the gaps there, (n, s), and for the first rows their `jacobians`, (n', s, d)."""

    z: Tensor
    gaps: Tensor
    jacobians: Tensor

    def __add__(self, other: "Runs") -> "Runs":
        own, others = len(self.jacobians), len(other.jacobians)
        z, gaps = (
            torch.cat([first[:own], second[:others], first[own:], second[others:]])
            for first, second in ((self.z, other.z), (self.gaps, other.gaps))
        )
        return Runs(z, gaps, torch.cat([self.jacobians, other.jacobians]))


@dataclass(frozen=True, eq=False)
class LocalSurrogate:
    """The gaps along the output `axes`, (t, s).

    Attributes:
        features: U, (d, r), with columns that are scaled to give a deviation of 1.
        importance: How much each feature matters, (r,), with a root mean square of 1.
        slopes: A, (s, d).
        curvature: The first q rows of H, (s, q, r), where the rest are 0. It need not be symmetric.
        size: The scale of the network's outputs.
    """

    axes: Tensor
    base: Readout | None
    centre: Tensor
    features: Tensor
    importance: Tensor
    constant: Tensor
    slopes: Tensor
    curvature: Tensor
    network: GatedNetwork | None = None
    size: float = 1.0

    @staticmethod
    def fit(
        base: Readout, axes: Tensor, choices: list[Runs], held: Runs, stream: np.random.Generator
    ) -> "LocalSurrogate":
        """The best on the `held` runs, with the base or without it, from any of the `choices` of runs."""
        seed, fits = int(stream.integers(2**31)), []
        for runs in choices:
            less_base, own_jacobians = _less_base(runs, base, axes)
            for kept, targets in ((None, runs), (base, less_base)):
                guide = targets.jacobians - targets.jacobians.mean(0) if len(runs.jacobians) > 1 else own_jacobians
                fits.append((_polynomial(axes, kept, targets, guide, seed), targets))
        best, targets = min(fits, key=lambda fit: fit[0].error(held))
        if best.error(held) <= NEGLIGIBLE:
            return best
        return min(best, best._with_network(targets, seed, stream), key=lambda fit: fit.error(held))

    @property
    def space(self) -> Subspace:
        """All that it reads of z."""
        own = Subspace(len(self.centre), column_space(torch.cat([self.features, self.slopes.T], 1), 1e-7))
        return own if self.base is None else own.joined(self.base.space)

    def within(self, space: Subspace) -> MisfitFunction:
        """It as a function of the w of a `space` that holds its own."""
        base, columns = self.base, torch.cat([self.features, self.slopes.T], 1)
        mixing, origin = space.coordinates(columns.T).T, self.centre @ columns
        to_base = None if base is None else space.map_to(base.space)

        def gaps(w: Tensor) -> Tensor:
            a, linear = (w @ mixing - origin).split([self.features.shape[1], len(self.slopes)], 1)
            total = self.constant + linear + self._nonlinear(a)
            return total if base is None or to_base is None else total + base(to_base(w)) @ self.axes

        return gaps

    def errors(self, runs: Runs) -> Tensor:
        """The gaps of `runs` less its own, (n, s)."""
        return runs.gaps - self.within(Subspace(len(self.centre)))(runs.z)

    def error(self, runs: Runs) -> float:
        """Their mean norm."""
        return float(self.errors(runs).norm(dim=1).mean().nan_to_num(nan=math.inf))

    def _nonlinear(self, a: Tensor) -> Tensor:
        s, q, _ = self.curvature.shape
        # The features are of size 1 and the gaps in units of the noise, so float32 is enough, and twice as fast.
        a, (curvature, scale) = a.float(), self._rounded
        total = ((a @ curvature).view(len(a), s, q) * a[:, None, :q]).sum(2)
        return (total if self.network is None else total + self.size * self.network(scale * a)).double()

    @cached_property
    def _rounded(self) -> tuple[Tensor, Tensor]:
        return self.curvature.flatten(0, 1).T.float() / 2, (INPUT_SIZE * self.importance).float()

    def _rest(self, targets: Runs) -> tuple[Tensor, Tensor, Tensor]:
        """The features of `targets`, and what the polynomial leaves of their values and their slopes along those."""
        a, (_, q, _) = (targets.z - self.centre) @ self.features, self.curvature.shape
        values = replace(self, base=None).errors(targets)
        known = a[: len(targets.jacobians)]
        slopes = (targets.jacobians - self.slopes) @ (self.features / self.features.square().sum(0))
        slopes -= torch.einsum("ni,sij->nsj", known[:, :q], self.curvature) / 2
        slopes[..., :q] -= torch.einsum("nj,sij->nsi", known, self.curvature) / 2
        return a, values, slopes

    def _with_network(self, targets: Runs, seed: int, stream: np.random.Generator) -> "LocalSurrogate":
        a, values, slopes = self._rest(targets)
        size, scale = max(float(values.square().mean().sqrt()), 1e-300), self._rounded[1]
        a, values, slopes = a.float(), (values / size).float(), (slopes / size).float()
        with seeded_torch(seed, "local network"):
            network = GatedNetwork(a.shape[1], values.shape[1], WIDTH, DEPTH).float().to(a.device)
        optimiser = Muon(network.parameters(), RATE, RATE, weight_decay=0.05, stacked=True)
        steps, probed = min(max(FEWEST_STEPS, 2 * len(a)), MOST_STEPS), BATCH // 2 if len(slopes) else 0
        for step in range(steps):
            rows = torch.from_numpy(stream.integers(len(a), size=(MEMBERS, BATCH)))
            rows[:, :probed] %= max(len(slopes), 1)
            for group in optimiser.param_groups:
                group["lr"] = RATE * min(20 * (step + 1) / steps, 1 - step / steps)
            with torch.enable_grad():
                inputs = a[rows].requires_grad_()
                outputs = network(inputs * scale)
                loss = (outputs - values[rows]).square().sum(2).mean()
                if probed:
                    probes = standard_normal(stream, MEMBERS, probed, values.shape[1], like=a).sign().float()
                    (own,) = torch.autograd.grad(outputs[:, :probed], inputs, probes, create_graph=True)
                    wanted = (probes[:, :, None] @ slopes[rows[:, :probed]])[:, :, 0]
                    loss = loss + DERIVATIVE_WEIGHT * (own[:, :probed] - wanted).square().sum(2).mean()
                optimiser.zero_grad()
                loss.backward()
            optimiser.step()
        return replace(self, network=network.requires_grad_(False), size=size)


def _less_base(runs: Runs, base: Readout, axes: Tensor) -> tuple[Runs, Tensor]:
    """What the base leaves of `runs`, and its own Jacobians at some of them."""
    w, known = base.space.coordinates(runs.z), len(runs.jacobians)
    parts = w[: max(known, min(len(w), 32))].split(block_size(axes.shape[1] * base.space.size, CACHE // 8))
    own = base.space.vectors(torch.cat([linearized(lambda some: base(some) @ axes, part)[1] for part in parts]))
    return Runs(runs.z, runs.gaps - base(w) @ axes, runs.jacobians - own[:known]), own


def _polynomial(axes: Tensor, base: Readout | None, targets: Runs, guide: Tensor, seed: int) -> LocalSurrogate:
    """The fit to `targets`, on the features along which the Jacobians `guide` are largest."""
    known, s, d = targets.jacobians.shape
    centre, rows = targets.z[: known or None].mean(0), guide.flatten(0, 1)
    basis = Eigensolver(centre, seed, Group()).principal_axes(lambda: [rows], (len(rows), d), min(d, MOST_FEATURES))
    spread = ((targets.z - centre) @ basis).square().mean(0).sqrt().clamp(min=1e-150)
    energy = ((rows @ basis) * spread).square().mean(0)
    energy, order = (energy + 1e-8 * energy.max() + 1e-300).sort(descending=True, stable=True)
    features, importance = (basis / spread)[:, order], energy**0.25 / energy.sqrt().mean().sqrt()
    r = len(order)
    q = max(min(r, PRODUCT_FEATURES), min(r, known // 3, block_size(s * r, CACHE // 2)))
    fit = LocalSurrogate(
        axes, base, centre, features, importance, centre.new_zeros(s), centre.new_zeros(s, d), centre.new_zeros(s, q, r)
    )
    if known:
        fit = replace(fit, slopes=targets.jacobians.mean(0))
        fit = replace(fit, curvature=_curvature(fit, targets))
    return _with_values(fit, targets, all_slopes=not known and r < d <= MOST_SLOPES)


def _curvature(fit: LocalSurrogate, targets: Runs) -> Tensor:
    """H, from the regression of the slopes on the leading features, where `fit` has none yet."""
    (a, _, slopes), (s, q, r) = fit._rest(targets), fit.curvature.shape
    weights = fit.importance[:q] ** 2
    rows = _ridge(a[: len(slopes), :q] * weights, slopes.flatten(1)) * weights[:, None]
    rows = rows.view(q, s, r).transpose(0, 1)
    # A product of a leading feature and a later one is in H twice, and only one of the two rows is held.
    return torch.cat([rows[..., :q], 2 * rows[..., q:]], 2)


def _with_values(fit: LocalSurrogate, targets: Runs, all_slopes: bool) -> LocalSurrogate:
    """`fit`, plus the regression of what it leaves of the values."""
    (a, values, _), few = fit._rest(targets), min(PRODUCT_FEATURES, len(fit.importance))
    first, second = torch.triu_indices(few, few)
    scaled = a * fit.importance / fit.importance[0]
    directions = fit.features * fit.importance / fit.importance[0]
    if all_slopes:
        # Inputs that the surrogate never read may matter at this noise.
        directions = torch.cat([directions, identity(len(directions), a) * directions.norm(dim=0).max() / 10], 1)
    design = torch.cat([(targets.z - fit.centre) @ directions, scaled[:, first] * scaled[:, second] / 4], 1)
    mean = design.mean(0)
    weights = _ridge(design - mean, values - values.mean(0))
    linear, products = weights.split([directions.shape[1], len(first)])
    curvature, sizes = fit.curvature.clone(), fit.importance / fit.importance[0]
    curvature[:, first, second] += products.T * sizes[first] * sizes[second] / 2
    constant = values.mean(0) - mean @ weights
    return replace(fit, constant=constant, slopes=fit.slopes + (directions @ linear).T, curvature=curvature)


def _ridge(design: Tensor, targets: Tensor) -> Tensor:
    """The weights of a ridge regression on a centred `design`, with the penalty that predicts left-out rows best."""
    n, p = design.shape
    if n <= p:
        squares, left = descending_eigh(design @ design.T)
    else:
        left, singular, _ = torch.linalg.svd(design, full_matrices=False)
        squares = singular.square()
    squares, some = squares.clamp(min=0), evenly_spaced(targets.T, 256).T
    seen = left.T @ some

    def left_out_error(penalty: Tensor) -> float:
        kept = squares / (squares + penalty)
        leverage = (left.square() @ kept + 1 / n).clamp(max=1 - 1e-12)
        return float(((some - (left * kept) @ seen) / (1 - leverage[:, None])).square().sum())

    penalty = min((squares[0].clamp(min=1e-300) * 10.0**-power for power in range(-3, 11)), key=left_out_error)
    return (design.T @ left / (squares + penalty)) @ (left.T @ targets)
