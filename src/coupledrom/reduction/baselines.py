"""Bases chosen without coupling: from the values alone (PCA, CCA), or from H_X(I) and H_Y(I) (joint)."""

from collections.abc import Callable

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._linalg import identity
from coupledrom._random import row_probes
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.probes import FREE_PASSES, probe_count
from coupledrom.sampling.derivatives import Blocks, Directions

JOINT_PASSES = 3
# With fewer samples than dimensions, every canonical correlation would be 1 without it.
CCA_RIDGE = 1e-6


def output_pca(operator: JacobianOperator, rank: int) -> Tensor:
    """The first `rank` principal axes of the outputs, as far as there are that many."""
    shape = (len(operator.value_rows), operator.m)
    return operator.solver.principal_axes(operator.deviations, shape, min(rank, operator.m))


def input_pca(operator: JacobianOperator, rank: int) -> Tensor:
    """The whitened basis that reads the principal components of the physical inputs."""
    x, centre, rows = operator.x, operator.x.mean(0), operator.value_rows
    chunks, real = rows.split(block_size(operator.d)), ~operator.prior.discrete
    axes = operator.solver.principal_axes(
        lambda: ((x[part] - centre) * real for part in chunks), (len(rows), operator.d), rank
    )
    return operator.solver.orthonormal(operator.prior.pull(centre[None], axes.T[None])[0].T)


def cca(operator: JacobianOperator, r: int, s: int) -> tuple[Tensor, Tensor]:
    """The span of the leading canonical weights of the inputs, and that of the outputs' loadings."""
    z, solver = operator.prior.whiten(operator.x[operator.value_rows]) * ~operator.prior.discrete, operator.solver
    sides = [z - z.mean(0), torch.cat(list(operator.deviations()))]
    (z_left, z_size, z_right), (y_left, y_size, y_right) = (torch.linalg.svd(s, full_matrices=False) for s in sides)
    z_damped, y_damped = ((size.square() + CCA_RIDGE * size[0] ** 2).sqrt() for size in (z_size, y_size))
    overlap = (z_left * z_size / z_damped).T @ (y_left * y_size / y_damped)
    left, _, right = torch.linalg.svd(overlap, full_matrices=False)
    bases = [z_right.T @ (left / z_damped[:, None])[:, :r], y_right.T @ (right.T * y_damped[:, None])[:, :s]]
    for side, (rank, pca) in enumerate(((r, input_pca), (s, output_pca))):
        # There are only min(d, m) canonical pairs, so principal axes fill any higher rank.
        filling = [pca(operator, rank)] if bases[side].shape[1] < rank else []
        bases[side] = solver.orthonormal(torch.cat([bases[side], *filling], 1))[:, :rank]
    return bases[0], bases[1]


def joint(core: Core, r: int, s: int, start: Tensor) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors of E[J^T J] and of E[J J^T]. `start` is a guess at the latter."""
    operator, solver = core.operator, core.operator.solver
    if isinstance(core, HeldCore) and core.complete:
        U = core.input_eigen(identity(operator.m, start), r, None, 20).vectors
        return U[:, :r], core.eigen_in_basis(core.energy).vectors[:, :s]

    def gram_product(first: Blocks, second: Callable[..., Blocks], probe: Tensor) -> tuple[Tensor, float]:
        """E[J J^T] or E[J^T J] times `probe`: the `second` product is taken along the results of the `first`."""
        images = (
            image
            for rows, block in first
            for image in second(operator.with_derivatives_on(rows), _along(rows, block), probe.shape[1])
        )
        return operator.average(images, *probe.T.shape).T, 0.0

    def outputs(probe: Tensor) -> tuple[Tensor, float]:
        return gram_product(operator.adjoints(probe), JacobianOperator.tangents_by_row, probe)

    def inputs(probe: Tensor) -> tuple[Tensor, float]:
        return gram_product(operator.tangents(probe), JacobianOperator.adjoints_by_row, probe)

    V = solver.iterate(outputs, operator.m, s, start, JOINT_PASSES).vectors[:, :s]
    guess = core.input_eigen(start[:, :s], r, None, 1).vectors
    return solver.iterate(inputs, operator.d, r, guess, JOINT_PASSES).vectors[:, :r], V


def joint_by_probes(operator: JacobianOperator, r: int, s: int, start: Tensor) -> tuple[Tensor, Tensor]:
    """The same, from random products along all the outputs and all the inputs. Without JVPs, V stays at `start`."""
    k = probe_count(operator, max(r, s))

    def leading(products: Callable[..., Blocks], given: int, size: int, rank: int) -> Tensor:
        blocks = list(products(lambda rows: row_probes(operator.seed, "joint", rows, k, given, like=start), k))
        return operator.leading_eigen(lambda: iter(blocks), size, rank, None, FREE_PASSES).vectors[:, :rank]

    U = leading(operator.adjoints_by_row, operator.m, operator.d, r)
    return U, leading(operator.tangents_by_row, operator.d, operator.m, s) if operator.has_jvp else start


def linear_fit_error(training: JacobianOperator, validation: JacobianOperator, U: Tensor, V: Tensor) -> float:
    """The squared error, on the values of `validation`, of a linear map between the bases."""
    U = torch.cat([U, training.prior.level_directions], 1)
    features = [part.prior.whiten(part.x[part.value_rows]) @ U for part in (training, validation)]
    outputs = [torch.cat(list(part.deviations())) for part in (training, validation)]
    slopes = torch.linalg.pinv(features[0] - features[0].mean(0)) @ (outputs[0] @ V)
    return float((outputs[1] - (features[1] - features[1].mean(0)) @ slopes @ V.T).square().sum())


def _along(rows: Tensor, block: Tensor) -> Directions:
    of_row = dict(zip(rows.tolist(), block, strict=True))
    return lambda chunk: torch.stack([of_row[row] for row in chunk.tolist()])
