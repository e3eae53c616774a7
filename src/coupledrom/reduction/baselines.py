"""Bases chosen without coupling: from the values alone (PCA, CCA), or from H_X(I) and H_Y(I) (joint)."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from coupledrom._linalg import completion, descending_eigh, identity, orthonormal, with_fixed_signs
from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import ASSEMBLED, Eigensolver
from coupledrom.reduction.gradients import Gradients
from coupledrom.sampling.derivatives import Blocks
from coupledrom.sampling.group import Group

FEW_ROWS = 1024
JOINT_PASSES = 3
# With fewer samples than dimensions, every canonical correlation would be 1 without it.
CCA_RIDGE = 1e-6


def principal_axes(
    blocks: Callable[[], Iterable[Tensor]], shape: tuple[int, int], rank: int, solver: Eigensolver
) -> Tensor:
    """The first `rank` right singular vectors of the matrix of `shape` that every process streams whole."""
    n, size = shape
    if size <= ASSEMBLED or n > FEW_ROWS:
        alone = Eigensolver(solver.like, solver.seed, Group())
        return solver.group.agree(alone.leading(blocks, size, rank, None, 8).vectors[:, :rank])
    matrix, filled = solver.like.new_empty(shape), 0
    for block in blocks():
        matrix[filled : filled + len(block)] = block
        filled += len(block)
    axes = descending_eigh(matrix @ matrix.T)[1][:, : min(rank, n - 1)].T @ matrix
    extra = standard_normal(random_stream(solver.seed, "pca"), rank - len(axes), size, like=axes)
    return solver.group.agree(with_fixed_signs(orthonormal(torch.cat([axes, extra]).T)))


def output_pca(gradients: Gradients, rows: Tensor, rank: int, solver: Eigensolver) -> Tensor:
    """The principal axes of the outputs."""
    return principal_axes(lambda: gradients.deviations(rows), (len(rows), gradients.m), rank, solver)


def input_pca(gradients: Gradients, rows: Tensor, rank: int, solver: Eigensolver) -> Tensor:
    """The whitened basis that reads the principal components of the physical inputs."""
    x, centre = gradients.x, gradients.x.mean(0)
    chunks = rows.split(max(1, 2**22 // gradients.d))
    axes = principal_axes(lambda: (x[chunk] - centre for chunk in chunks), (len(rows), gradients.d), rank, solver)
    return with_fixed_signs(orthonormal(gradients.prior.pull(centre[None], axes.T[None])[0].T))


def cca(gradients: Gradients, rows: Tensor, r: int, s: int, solver: Eigensolver) -> tuple[Tensor, Tensor]:
    """The span of the leading canonical weights of the inputs, and that of the outputs' loadings."""
    z = gradients.prior.whiten(gradients.x[rows])
    sides = [z - z.mean(0), torch.cat(list(gradients.deviations(rows)))]
    (z_left, z_size, z_right), (y_left, y_size, y_right) = (torch.linalg.svd(s, full_matrices=False) for s in sides)
    z_damped, y_damped = ((size.square() + CCA_RIDGE * size[0] ** 2).sqrt() for size in (z_size, y_size))
    overlap = (z_left * z_size / z_damped).T @ (y_left * y_size / y_damped)
    left, _, right = torch.linalg.svd(overlap, full_matrices=False)
    bases = [z_right.T @ (left / z_damped[:, None])[:, :r], y_right.T @ (right.T * y_damped[:, None])[:, :s]]
    for side, (rank, pca) in enumerate(((r, input_pca), (s, output_pca))):
        basis = orthonormal(bases[side])
        if basis.shape[1] < rank:  # There are only min(d, m) canonical pairs.
            basis = torch.cat([basis, completion(basis, pca(gradients, rows, rank, solver))], 1)[:, :rank]
        bases[side] = solver.group.agree(with_fixed_signs(basis))
    return bases[0], bases[1]


def joint(core: Core, r: int, s: int, start: Tensor) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors of E[J^T J] and of E[J J^T]. `start` is a guess at the latter."""
    gradients, solver = core.gradients, core.solver
    if isinstance(core, HeldCore) and core.complete:
        U = core.input_eigen(identity(gradients.m, start), r, None, 20).vectors
        return U[:, :r], core.within_basis(core.energy).vectors[:, :s]

    def there_and_back(first: Callable[..., Blocks], second: Callable[..., Blocks], probe: Tensor) -> Tensor:
        image = torch.zeros_like(probe.T)
        for rows, block in first(core.rows, probe):
            of_row = dict(zip(rows.tolist(), block, strict=True))
            directions = lambda chunk, of_row=of_row: torch.stack([of_row[row] for row in chunk.tolist()])  # noqa: E731
            image += sum(part.sum(0) for _, part in second(rows, directions, probe.shape[1]))
        return gradients.group.sum(image).T / len(core.rows)

    def outputs(probe: Tensor) -> tuple[Tensor, float]:
        return there_and_back(gradients.adjoints, gradients.tangents_by_row, probe), 0.0

    def inputs(probe: Tensor) -> tuple[Tensor, float]:
        return there_and_back(gradients.tangents, gradients.adjoints_by_row, probe), 0.0

    V = solver.iterate(outputs, gradients.m, s, start, JOINT_PASSES).vectors[:, :s]
    guess = core.input_eigen(start[:, :s], r, None, 1).vectors
    return solver.iterate(inputs, gradients.d, r, guess, JOINT_PASSES).vectors[:, :r], V


def linear_fit_error(gradients: Gradients, fit: Tensor, judge: Tensor, U: Tensor, V: Tensor) -> float:
    """The squared error, on the rows `judge`, of a linear map between the bases fitted to the rows `fit`."""
    features = [gradients.prior.whiten(gradients.x[rows]) @ U for rows in (fit, judge)]
    outputs = [torch.cat(list(gradients.deviations(rows))) for rows in (fit, judge)]
    slopes = torch.linalg.pinv(features[0] - features[0].mean(0)) @ (outputs[0] @ V)
    return float((outputs[1] - (features[1] - features[1].mean(0)) @ slopes @ V.T).square().sum())
