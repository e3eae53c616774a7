"""A round's bases, and their reduction. Higher ranks cost no run, so they go up until they lose next to nothing."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from coupledrom._linalg import sums_after
from coupledrom.learning.coordinates import Coordinates
from coupledrom.reduction import Reduction
from coupledrom.reduction.alternation import Pair, Stopping
from coupledrom.reduction.baselines import output_pca
from coupledrom.reduction.candidates import candidate_of
from coupledrom.reduction.core import Core
from coupledrom.reduction.eigen import Eigen
from coupledrom.reduction.estimation import Measurements, TrainingTerms, estimate_bounds
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.plan import Plan, Settings, choose_strategy
from coupledrom.reduction.products import Products
from coupledrom.reduction.residuals import Projection, Residual, output_residual, project, variance_by_direction
from coupledrom.reduction.split import Split
from coupledrom.sampling import Samples
from coupledrom.sampling.derivatives import Blocks

LARGEST_RANK = 256
# Each side may lose this share of the error that the round hopes for.
LOSS_SHARE = 0.1
# Where there are measured gradients, those of the fitted model only fill the directions that they have not met.
# Their share falls fast once there are more gradients than inputs.
FITTED_SHARE = 0.03
# Measured gradients may give far less error than the values do. Ranks up to this allow for this many times less.
SMALL_RANK, GRADIENT_GAIN = 32, 100
PASSES = 4
SETTINGS = Settings(("sharp",), Stopping(1, 0.0), 10**9, "auto")


@dataclass(frozen=True, eq=False)
class Bases:
    """U and V in some `coordinates`, and the kernel model that was fitted on the way.

    Attributes:
        inputs: The eigenpairs that U is from.
        error: The kernel model's relative error on rows that it had not seen.
        slope: The power of the number of runs by which that falls.
        outputs_needed: The rank that V would need for that error.
    """

    coordinates: Coordinates
    model: FittedModel
    U: Tensor
    V: Tensor
    inputs: Eigen
    error: float
    slope: float
    outputs_needed: int


def find_bases(
    coordinates: Coordinates, training: JacobianOperator, gradients: Callable[[Tensor], Blocks] | None, hope: float
) -> Bases:
    """The bases for an error of `hope`, or for that of a kernel model if it is lower.

    Args:
        coordinates: Those of `training`.
        training: The rows that choose the bases.
        gradients: For a basis V, the measured whitened gradients along it, if there are any.
        hope: A relative error.
    """
    model, (n, m, d) = FittedModel.of(training), (len(training.value_rows), training.m, training.d)
    V = output_pca(training, m if m <= LARGEST_RANK else min(LARGEST_RANK, n - 1))
    values = variance_by_direction(training, V)
    tails = values.outside.mean() + sums_after(values.along.mean(0))
    variance = float(tails[0] + values.along[:, 0].mean())
    error = math.sqrt(float(model.mixture.held_errors.square().sum(1).mean()) / variance)
    allowed = (LOSS_SHARE * min(error, hope)) ** 2 * variance

    def rank_for(losses: Tensor) -> int:
        return max(_rank(losses, allowed), min(SMALL_RANK, _rank(losses, allowed / GRADIENT_GAIN**2)) * bool(gradients))

    s = rank_for(tails)
    # Near the number of rows, the tail in sample says little of that at other inputs.
    V = V[:, : s if 2 * s < n else None]

    estimated = model.operator_like(training, training.value_rows)
    sources = [estimated.adjoints, *filter(None, [gradients])]
    counts = [sum(len(rows) for rows, _ in source(V[:, :1])) for source in sources]
    shares = [FITTED_SHARE * min(1.0, d / counts[1]) ** 4, 1.0] if gradients else [1.0]

    def factors() -> Iterator[Tensor]:
        for share, source, count in zip(shares, sources, counts, strict=True):
            yield from (block.flatten(0, 1) * math.sqrt(share / count) for _, block in source(V))
        if not training.prior.independent and counts[-1] * bool(gradients) < len(training.value_rows) / 2:
            # What the model cannot explain of a field is taken to come from its largest variations.
            yield model.axes.T * (error * math.sqrt(variance) / model.axes.norm())

    inputs = training.solver.leading(factors, d, min(d, LARGEST_RANK), None, PASSES)
    energies = inputs.values[:LARGEST_RANK].clamp(min=0)
    lost = training.prior.poincare * (sums_after(energies) + inputs.tail(LARGEST_RANK))
    r = min(rank_for(lost), max(1, int((energies > 1e-13 * energies[0]).sum())))
    needed = _rank(tails, error**2 * variance)
    return Bases(coordinates, model, inputs.vectors[:, :r], V, inputs, error, model.mixture.slope, needed)


def reduction_of(
    samples: Samples,
    bases: Bases,
    held: Tensor,
    products: Products,
    seed: int,
    measured: tuple[JacobianOperator, Projection, Residual] | None = None,
) -> Reduction:
    """The reduction on `bases`, which the rows of the mask `held` did not choose.

    Its bounds come from residuals that are `measured` on some of those, or from stored Jacobians, or else from the
    gradients of the kernel model.
    """
    U, V, operator = bases.U, bases.V, bases.coordinates.operator(samples, seed)
    stored = operator.is_stored and len(Split.of(operator, held).validation.rows) >= 4
    if measured is None and not stored:
        operator = bases.model.operator_like(operator, (held & ~samples.aimed).nonzero().flatten())
    split, ranks = Split.of(operator, held), (U.shape[1], V.shape[1])
    if measured is None:
        plan, core = Plan(*ranks, choose_strategy(split.validation, *ranks, SETTINGS), SETTINGS), Core(split.validation)
        projection = project(core, plan, U, V)
        measured = split.validation, projection, output_residual(core, plan, V, projection)
    validation, projection, outside = measured
    values, seen = (variance_by_direction(part, V) for part in (validation, split.training))
    training = TrainingTerms(seen.outside, seen.outside[:0], seen.outside[:0])
    bounds = estimate_bounds(Measurements(validation, split.variance, values, projection, outside, training))
    candidate = candidate_of(Pair("sharp", U, V), Plan(*ranks, "probes", SETTINGS), values, projection, operator.prior)
    return Reduction.of(
        samples,
        operator,
        U,
        V,
        products,
        input_spectrum=bases.inputs.values.clamp(min=0),
        output_spectrum=U.new_empty(0),
        bounds=bounds,
        rank_bounds=candidate.input_table + candidate.output_table,
        history=U.new_empty(0),
        converged=True,
        method="sharp",
        strategy="values" if len(products) == 0 else "dense" if products.directions is None else "probes",
        holdout=held.nonzero().flatten(),
        whitened=True,
        log_outputs=bases.coordinates.own.log_outputs,
    )


def _rank(tails: Tensor, allowed: float) -> int:
    """The least rank that loses at most `allowed`, where `tails` has the loss at each."""
    return min(len(tails), 1 + int((tails > allowed).sum()))
