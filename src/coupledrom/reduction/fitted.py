"""A kernel model of the values, in the coordinates of a reduction. Its Jacobians are free, so they can choose bases.

Where a run has measured VJPs G = D J, they correct the model's Jacobian F there to

    F + B (G - D F),    with B the orthonormal factor of S D^T,

where S is the covariance of the model's errors. So the part of the gradients that the model has missed keeps its whole
energy, and is put down to the outputs that the model gets wrong. With a probe for every output, the result is J itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from coupledrom._blocks import BLOCK, RESIDENT, block_size, evenly_spaced, split_rows
from coupledrom._linalg import identity, sums_after
from coupledrom.kernels.mixture import FEW_OUTPUTS, Mixture
from coupledrom.priors import Joint, Prior
from coupledrom.priors.factors import reciprocal
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.norm import OutputNorm
from coupledrom.sampling.derivatives import Blocks, Directions
from coupledrom.sampling.probes import Probes

# Past these, the model works on principal components. Those of the inputs may leave out this share of the variance.
MOST_INPUTS, MOST_OUTPUTS, UNSEEN_SHARE = 256, 256, 1e-3
# A correlated part with more entries than this is taken for a field.
FEW_INPUTS = 16
# The Jacobians that are estimated for a set of rows. Those with probes may be more.
MOST_JACOBIANS = 200


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The outputs less their mean are about `basis` @ `mixture`(`axes`^T z), in the Euclidean coordinates of the norm.

    Attributes:
        axes: (d, p). They give each physical input at a deviation of 1, so that each can have a length of its own.
        slope_axes: The same without the discrete inputs, by which the model has no derivative.
        basis: Orthonormal, (m, q).
        prior: The one that gives z.
    """

    axes: Tensor
    slope_axes: Tensor
    basis: Tensor
    mixture: Mixture
    prior: Prior

    @staticmethod
    def of(operator: JacobianOperator, *, quick: bool = False, goal_only: bool = False) -> "FittedModel":
        """The model of the values of `operator`. With `goal_only`, of its output goal alone, if the probes allow."""
        axes, m, n = natural_axes(operator), operator.m, len(operator.value_rows)
        basis = operator.fixed_V if goal_only else None
        if basis is None or not all(_lie_within(basis, part) for part in operator.probes(operator.value_rows)):
            rank = m if m <= MOST_OUTPUTS else min(MOST_OUTPUTS, n)
            basis = identity(m, axes) if m <= FEW_OUTPUTS else output_pca(operator, rank)
        targets, rows = torch.cat([block @ basis for block in operator.deviations()]), operator.value_rows
        inputs, targets = averaged_repeats(operator.first_occurrences[rows], _inputs(operator, rows, axes), targets)
        return FittedModel(
            axes,
            axes * ~operator.prior.discrete[:, None],
            basis,
            Mixture.fit(inputs, targets, operator.seed, quick=quick),
            operator.prior,
        )

    @property
    def error(self) -> float:
        """Its relative error along `basis`, on rows that had not shaped its kernels."""
        errors, variance = (one.square().sum(1).mean() for one in (self.mixture.held_errors, self.mixture.targets))
        return math.sqrt(errors / variance.clamp(min=1e-300))

    @property
    def outputs_needed(self) -> int:
        """The rank that V would need for that error."""
        variances = torch.linalg.svdvals(self.mixture.targets).square()
        return 1 + int((sums_after(variances) > self.error**2 * variances.sum()).sum())

    def inputs_at(self, x: Tensor) -> Tensor:
        """Those of the `mixture`, at a batch of physical ones."""
        return self.prior.whiten(x.flatten(1)) @ self.axes

    def variances(self, x: Tensor) -> Tensor:
        """The squared errors that it expects at a batch of physical inputs, up to a factor."""
        return self.mixture.variances(self.inputs_at(x))

    def given(self, x: Tensor) -> "FittedModel":
        """The same with runs at `x` in the place of its own. It serves only for its variances."""
        return replace(self, mixture=self.mixture.given(self.inputs_at(x)))

    def operator_like(self, operator: JacobianOperator, *rows: Tensor) -> "EstimatedOperator":
        """`operator` with this model's derivatives, at as many of each set of `rows` as are worth it."""
        room, chosen = block_size(self.axes.shape[1] * self.basis.shape[1], RESIDENT // 4, least=16), []
        for part in rows:
            probed = torch.isin(part, operator.probed_rows)
            chosen.append(first := evenly_spaced(part[probed], room))
            if probed.sum() < max(2, len(part) / 2):
                chosen.append(evenly_spaced(part[~probed], max(0, min(room, MOST_JACOBIANS) - len(first))))
        used = torch.cat(chosen).sort().values
        settings = {entry.name: getattr(operator, entry.name) for entry in fields(JacobianOperator)}
        settings["rows"] = used
        places = torch.full((len(operator.x),), -1).index_put_((used,), torch.arange(len(used)))
        cores = self.mixture.jacobians(_inputs(operator, used, self.axes))
        parts = list(operator.probes(used))
        k = max((part.gradients.shape[1] for part in parts), default=0)
        outputs, misses = (cores.new_zeros(len(used), k, size) for size in (operator.m, operator.d))
        varying = (operator.y != operator.y[0]).any(0).flatten()
        for probes in parts:
            at = places[probes.rows], slice(probes.gradients.shape[1])
            outputs[at], misses[at] = self._correction(probes, cores[at[0]], operator.norm, varying)
        return EstimatedOperator(**settings, model=self, cores=cores, places=places, outputs=outputs, misses=misses)

    def _correction(self, probes: Probes, cores: Tensor, norm: OutputNorm, varying: Tensor) -> tuple[Tensor, Tensor]:
        """B^T and G - D F. Nothing is put down to an output that is not `varying`, such as a fixed edge."""
        (_, k, m), errors = probes.directions.shape, self.mixture.held_errors
        size = self.basis.shape[1] if _lie_within(self.basis, probes) else m
        left, sizes, right = torch.linalg.svd(probes.directions, full_matrices=False)
        # Orthogonal directions of this length have E[D^T D] = I, whatever scale they were drawn for.
        length, used = math.sqrt(max(1, size / k)), sizes > 1e-10 * sizes[:, :1]
        directions = length * right * used[..., None]
        gradients = torch.where(used, length / sizes, 0.0)[..., None] * (left.mT @ probes.gradients)
        along = directions @ self.basis
        errors = errors / errors.norm().clamp(min=1e-300)
        # This small term covers outputs in which no error has been seen.
        unseen = 1e-6 * norm.euclidean(varying * norm.factor.solve_transpose(directions.flatten(0, 1))).view_as(
            directions
        )
        left, _, right = torch.linalg.svd(along @ errors.T @ errors @ self.basis.T + unseen, False)
        return left @ right * used[..., None], gradients - along @ cores @ self.slope_axes.T


@dataclass(frozen=True, eq=False)
class EstimatedOperator(JacobianOperator):
    """An operator that calls no simulator.

    With j = `places[i]`, the Jacobian at row i is

        `model.basis` `cores[j]` `model.slope_axes`^T + `outputs[j]`^T `misses[j]`
    """

    model: FittedModel
    cores: Tensor
    places: Tensor
    outputs: Tensor
    misses: Tensor

    estimated = has_jvp = has_vjp = True
    is_stored = False
    # Products take no run, but they do take time. At this price a pass takes eight a row.
    product_cost = 1 / 16

    @property
    def is_measured(self) -> bool:
        return self.outputs.shape[1] == self.m and bool(self.outputs[self.places[self.rows]].any(2).all())

    @property
    def work(self) -> float:
        return self.d + self.m

    def cache_jacobians(self) -> None:
        pass

    def adjoints(self, basis: Tensor) -> Blocks:
        return self.adjoints_by_row(lambda rows: basis.T[None], basis.shape[1])

    def adjoints_by_row(self, directions: Directions, k: int) -> Blocks:
        for rows, cores, outputs, misses in self._chunks(k):
            along = directions(rows)
            yield rows, along @ self.model.basis @ cores @ self.model.slope_axes.T + along @ outputs.mT @ misses

    def tangents(self, basis: Tensor) -> Blocks:
        return self.tangents_by_row(lambda rows: basis.T[None], basis.shape[1])

    def tangents_by_row(self, directions: Directions, k: int) -> Blocks:
        for rows, cores, outputs, misses in self._chunks(k):
            along = directions(rows)
            yield rows, along @ self.model.slope_axes @ cores.mT @ self.model.basis.T + along @ misses.mT @ outputs

    def jacobians(self) -> Blocks:
        return self.adjoints(identity(self.m, self.cores))

    def _chunks(self, k: int) -> Iterator[tuple[Tensor, ...]]:
        size = block_size(max(k * max(self.d, self.m), self.cores[0].numel()), BLOCK)
        for rows in split_rows(self.local_rows, size):
            yield rows, *(part[self.places[rows]] for part in (self.cores, self.outputs, self.misses))


def averaged_repeats(first_occurrences: Tensor, *columns: Tensor) -> list[Tensor]:
    """Each of the `columns`, (n, ...), with the rows of one input replaced by their mean."""
    _, group, counts = first_occurrences.to(columns[0].device).unique(return_inverse=True, return_counts=True)
    return [one.new_zeros(len(counts), one.shape[1]).index_add_(0, group, one) / counts[:, None] for one in columns]


def _lie_within(basis: Tensor, probes: Probes) -> bool:
    return bool((probes.directions @ basis).norm() > (1 - 1e-9) * probes.directions.norm())


def _inputs(operator: JacobianOperator, rows: Tensor, axes: Tensor) -> Tensor:
    return torch.cat([operator.prior.whiten(operator.x[part]) @ axes for part in rows.split(block_size(operator.d))])


def natural_axes(operator: JacobianOperator) -> Tensor:
    """The `axes` of a `FittedModel`. Each named part has its own, so that a scalar is not lost beside a field."""
    prior = operator.prior
    if isinstance(prior, Joint):
        blocks = [_for_part(operator, prior.priors[name], place) for name, place in prior.parts.slices.items()]
    else:
        blocks = [_from_runs(operator, slice(0, operator.d))]
    return prior.linear_part.apply_transpose(torch.block_diag(*blocks)).T


def _for_part(operator: JacobianOperator, prior: Prior, place: slice) -> Tensor:
    """The functionals of a part with this `prior`. Those of a field are its leading modes."""
    if operator.prior.discrete[place].any():
        # The entries of a choice together count as one input.
        return _from_runs(operator, place) / math.sqrt(prior.dim)
    if prior.independent or prior.dim <= FEW_INPUTS:
        return _from_runs(operator, place)
    modes, variances = (one.to(operator.x) for one in prior.leading_modes)
    count = _needed(variances, prior.std)
    # Beside scalars, the first modes must be of their size.
    return modes[:count] * reciprocal(prior.std).to(modes) * (variances.sum() / variances.square().sum()).sqrt()


def _from_runs(operator: JacobianOperator, place: slice) -> Tensor:
    """Those of the inputs at `place`: each over its deviation, or if they are many their principal components."""
    prior, rows = operator.prior, operator.value_rows
    scales = reciprocal(prior.entry_std[place])
    if len(scales) <= MOST_INPUTS or not scales.any():
        return torch.diag(scales)[scales > 0]

    def standardised(part: Tensor) -> Tensor:
        return prior.entrywise(operator.x[part])[:, place] * scales

    chunks, shape = rows.split(block_size(operator.d)), (len(rows), len(scales))
    components = operator.solver.principal_axes(lambda: map(standardised, chunks), shape, min(MOST_INPUTS, len(rows)))
    variances = torch.cat([standardised(part) @ components for part in chunks]).square().mean(0)
    count = _needed(variances, scales)
    return components[:, :count].T * scales / math.sqrt(variances[:count].mean())


def _needed(variances: Tensor, scales: Tensor) -> int:
    """How many of these leading `variances` hold nearly all that of the standardised inputs."""
    return 1 + int((variances.cumsum(0) < (1 - UNSEEN_SHARE) * int((scales > 0).sum())).sum())
