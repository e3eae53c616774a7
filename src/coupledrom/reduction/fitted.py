"""A kernel model of the values, in the coordinates of a reduction. Its gradients stand in where there are none."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from coupledrom._blocks import BLOCK, RESIDENT, block_size, evenly_spaced, split_rows
from coupledrom._linalg import identity
from coupledrom.kernels.mixture import FEW_OUTPUTS, Mixture
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling.derivatives import Blocks, Directions

# Past these, the model works on principal components. Those of the inputs may leave out this share of the variance.
MOST_INPUTS, MOST_OUTPUTS, UNSEEN_SHARE = 256, 256, 1e-3
MOST_JACOBIANS = 400


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The outputs less their mean are about `basis` @ `mixture`(`axes`^T z), in the Euclidean coordinates of the norm.

    Attributes:
        axes: (d, p). They give each physical input at a deviation of 1, so that each can have a length of its own.
        basis: Orthonormal, (m, q).
    """

    axes: Tensor
    basis: Tensor
    mixture: Mixture

    @staticmethod
    def of(operator: JacobianOperator, within: Tensor | None = None, *, quick: bool = False) -> "FittedModel":
        """The model of the values of `operator`. It sees only the inputs in the span of the orthonormal `within`."""
        axes, m, n = _natural_axes(operator), operator.m, len(operator.value_rows)
        axes = axes if within is None else within @ (within.T @ axes)
        rank = m if m <= MOST_OUTPUTS else min(MOST_OUTPUTS, n)
        basis = identity(m, axes) if m <= FEW_OUTPUTS else output_pca(operator, rank)
        inputs, targets = _data(operator, axes, basis)
        return FittedModel(axes, basis, Mixture.fit(inputs, targets, operator.seed, quick=quick))

    def operator_like(self, operator: JacobianOperator, *rows: Tensor) -> "EstimatedOperator":
        """`operator` with this model's derivatives, at as many of each set of `rows` as are worth it."""
        most = block_size(self.axes.shape[1] * self.basis.shape[1], RESIDENT // 4, least=16, most=MOST_JACOBIANS)
        used = torch.cat([evenly_spaced(part, most) for part in rows]).sort().values
        settings = {entry.name: getattr(operator, entry.name) for entry in fields(JacobianOperator)}
        settings["rows"] = used
        places = torch.full((len(operator.x),), -1).index_put_((used,), torch.arange(len(used)))
        cores = self.mixture.jacobians(_inputs(operator, used, self.axes))
        return EstimatedOperator(**settings, model=self, cores=cores, places=places)


@dataclass(frozen=True, eq=False)
class EstimatedOperator(JacobianOperator):
    """An operator whose Jacobian at row i is `model.basis` @ `cores[places[i]]` @ `model.axes`^T. No product costs."""

    model: FittedModel
    cores: Tensor
    places: Tensor

    estimated = has_jvp = has_vjp = True
    is_stored = False
    product_cost = 0.0

    @property
    def work(self) -> float:
        return self.d + self.m

    def cache_jacobians(self) -> None:
        pass

    def adjoints(self, basis: Tensor) -> Blocks:
        return self.adjoints_by_row(lambda rows: basis.T[None], basis.shape[1])

    def adjoints_by_row(self, directions: Directions, k: int) -> Blocks:
        axes, basis = self.model.axes, self.model.basis
        return ((rows, directions(rows) @ basis @ cores @ axes.T) for rows, cores in self._chunks(k))

    def tangents(self, basis: Tensor) -> Blocks:
        return self.tangents_by_row(lambda rows: basis.T[None], basis.shape[1])

    def tangents_by_row(self, directions: Directions, k: int) -> Blocks:
        axes, basis = self.model.axes, self.model.basis
        return ((rows, directions(rows) @ axes @ cores.mT @ basis.T) for rows, cores in self._chunks(k))

    def jacobians(self) -> Blocks:
        return ((rows, self.model.basis @ cores @ self.model.axes.T) for rows, cores in self._chunks(self.m))

    def _chunks(self, k: int) -> Blocks:
        size = block_size(max(k * max(self.d, self.m), self.cores[0].numel()), BLOCK)
        return ((rows, self.cores[self.places[rows]]) for rows in split_rows(self.local_rows, size))


def averaged_repeats(first_occurrences: Tensor, *columns: Tensor) -> list[Tensor]:
    """Each of the `columns`, (n, ...), with the rows of one input replaced by their mean."""
    _, group, counts = first_occurrences.to(columns[0].device).unique(return_inverse=True, return_counts=True)
    return [one.new_zeros(len(counts), one.shape[1]).index_add_(0, group, one) / counts[:, None] for one in columns]


def _data(operator: JacobianOperator, axes: Tensor, basis: Tensor) -> list[Tensor]:
    targets, rows = torch.cat([block @ basis for block in operator.deviations()]), operator.value_rows
    return averaged_repeats(operator.first_occurrences[rows], _inputs(operator, rows, axes), targets)


def _inputs(operator: JacobianOperator, rows: Tensor, axes: Tensor) -> Tensor:
    return torch.cat([operator.prior.whiten(operator.x[part]) @ axes for part in rows.split(block_size(operator.d))])


def _natural_axes(operator: JacobianOperator) -> Tensor:
    prior, x, rows = operator.prior, operator.x, operator.value_rows
    scales = torch.where(prior.std > 0, 1 / prior.std, 0.0) if prior.affine else torch.ones_like(prior.std)

    def standardised(part: Tensor) -> Tensor:
        return (x[part] - prior.mean.flatten()) * scales if prior.affine else prior.whiten(x[part])

    if operator.d <= MOST_INPUTS:
        functionals = torch.diag(scales)[scales > 0]
    else:
        chunks, shape = rows.split(block_size(operator.d)), (len(rows), operator.d)
        components = operator.solver.principal_axes(
            lambda: map(standardised, chunks), shape, min(MOST_INPUTS, len(rows))
        )
        variances = torch.cat([standardised(part) @ components for part in chunks]).square().mean(0)
        count = 1 + int((variances.cumsum(0) < (1 - UNSEEN_SHARE) * (scales > 0).sum()).sum())
        functionals = components[:, :count].T * scales / math.sqrt(variances[:count].mean())
    return (prior.pull(x[:1], functionals[None])[0] if prior.affine else functionals).T
