"""Samples in reduced coordinates, as every family learns from them.

The part of an output outside V is the same for every network, so one number a sample stands in for it, and
errors in the full output space cost nothing of size m.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import block_size, evenly_spaced, gathered
from coupledrom._random import derived_seed, random_stream, standard_normal
from coupledrom._warnings import warn
from coupledrom.priors import Prior
from coupledrom.reduction import OutputNorm, Reduction
from coupledrom.reduction.probes import fresh_field_probes, kept_field_probes
from coupledrom.reduction.products import FieldProbes, Products
from coupledrom.reduction.split import held_out_rows, without_repeats
from coupledrom.sampling import Samples
from coupledrom.sampling.findings import grid_in, markers_in
from coupledrom.sampling.transform import to_log_scale
from coupledrom.surrogate.errors import ErrorScale
from coupledrom.surrogate.failure_region import FailureRegion

# The share of the rows that validate, unless the reduction has held some out.
VALIDATION_SHARE = 0.2
# Free draws from the prior, on which a network's behaviour beyond its data is looked at.
POOL = 10_000
# A Jacobian's weight is capped where its energy passes this multiple of the median.
JACOBIAN_CAP = 3.0


@dataclass(frozen=True)
class Reduced:
    """Samples between the bases.

    Attributes:
        features: U^T z, (n, r).
        coefficients: V^T (y - mean), (n, s).
        output_residual: The squared norm of y - mean outside V, (n,).
        jacobians: V^T J U, (k, s, r), of the first k rows, or its products with the `directions`.
        directions: Random combinations of the columns of V, (k, probes, s), or None for the columns themselves.
    """

    features: Tensor
    coefficients: Tensor
    output_residual: Tensor
    jacobians: Tensor
    directions: Tensor | None = None

    @property
    def products(self) -> Products:
        """The `jacobians` with their `directions`."""
        return Products(torch.arange(len(self.jacobians)), self.jacobians, self.directions)

    @cached_property
    def jacobian_weights(self) -> Tensor:
        """Weights, (k,), that keep a few huge Jacobians from ruling the loss."""
        return capped_weights(self.jacobians.square().sum((1, 2)))


def capped_weights(energies: Tensor) -> Tensor:
    """Weights under which none of the `energies` is far above their median."""
    typical = energies[energies > 0].median() if energies.any() else energies.new_ones(())
    return (JACOBIAN_CAP * typical / energies).clamp(max=1)


class TrainingData:
    """The training and validation samples of a surrogate. It validates on the rows that `reduction` held out.

    Attributes:
        training: The `training_rows`, and after them any streamed runs.
        tuning: What families have found out on these bases, by their names, so that it need not be found again.
        physical_norm: If there is one, errors are stated in it and for the physical outputs.
        pool: Free draws from the prior, but for those in the `failure_region`.
        markers: In words, any runs that seem to mark a failure. `grid` is the same for runs on a coarse grid.
    """

    physical_norm: OutputNorm | None = None

    @ordinary_mode()
    def __init__(self, samples: Samples, reduction: Reduction, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(samples, Samples) or not isinstance(reduction, Reduction):
            raise ValueError("Training takes the samples and their reduction, in that order.")
        samples = samples.held
        self.samples, self.seed = samples, as_count(seed, "seed", least=0)
        self._split(reduction, validation_mask(samples, reduction, seed))
        if not (same_prior := reduction.was_made_under(samples.prior)):
            warn("The reduction was made under another prior, so its bounds and its variance do not apply here.")
        if len(reduction.holdout) == 0 and reduction.was_made_from(samples):
            warn("The reduction held nothing out, so the validation runs chose the bases, and the error is too low.")
        self._same_prior = same_prior
        self.poincare = reduction.coordinates(samples.prior).poincare if same_prior else 1.0
        self.pool = samples.prior.draws(block_size(samples.input_dim, least=16, most=POOL), derived_seed(seed, "pool"))
        self.failure_region, self.failed_share = FailureRegion.of(samples.x, samples.failed_inputs, seed), 0.0
        if self.failure_region is not None:
            chances, failed = self.failure_region.chance(self.pool), len(samples.failed)
            # Where runs were aimed, they have kept away from the failures, and counting those would miss some.
            self.failed_share = float(chances.mean()) if samples.aimed.any() else failed / (failed + len(samples))
            self.pool = self.pool[chances <= chances.quantile(0.1).clamp(min=0.5)]
        self.output_variances = to_log_scale(samples.from_prior.y.flatten(1), reduction.log_outputs).var(0)
        self.counts, self.markers = samples.counts, markers_in(samples)
        self.grid = grid_in(samples) if samples.problem is None else ""

    @ordinary_mode()
    def resplit(self, reduction: Reduction, held: Tensor) -> Self:
        """The same samples on other bases, validated on the rows of the mask `held`."""
        other = copy.copy(self)
        other._split(reduction, held)
        return other

    @ordinary_mode()
    def with_all_rows(self) -> Self:
        """The same, with the validation rows among the training rows too."""
        other = copy.copy(self)
        other._train_on(torch.ones(len(self.samples), dtype=torch.bool))
        return other

    @property
    def holds_out(self) -> bool:
        """Whether the validation rows are others than the training rows."""
        return len(self.training_rows) < len(self.samples)

    @property
    def has_outgrown_its_bases(self) -> bool:
        """Whether it trains on rows that were held out of the reduction, and so of the `tuning`."""
        return not self.holds_out and len(self.reduction.holdout) > 0

    @property
    def has_goal(self) -> bool:
        """Whether only a part of the map is asked for, which is what the bases give."""
        return bool(self.reduction.input_goal or self.reduction.output_goal)

    @property
    def error_scale(self) -> ErrorScale:
        """The one that errors are stated on."""
        reduction, physical = self.reduction, self.physical_norm
        return ErrorScale(reduction.log_outputs, reduction.norm) if physical is None else ErrorScale(None, physical)

    @property
    def stated_variance(self) -> float:
        """That of the outputs on that scale."""
        if self.physical_norm is None:
            return self.reduction.bounds.variance
        y = self.samples.from_prior.y.flatten(1)
        return float(self.physical_norm.squared(y - y.mean(0)).sum()) / (len(y) - 1)

    @property
    def floor(self) -> float:
        """About the least validation error of any function between the bases."""
        bounds = self.reduction.bounds
        # The input part may be far above the error that it bounds, so it is scaled down by lower / upper.
        confirmed = bounds.input_part * bounds.lower / bounds.upper if bounds.upper > 0 else 0.0
        return math.sqrt((float(self.validation.output_residual.mean()) + confirmed) / bounds.variance)

    @cached_property
    def whitening(self) -> Prior:
        """The prior in the coordinates of the reduction."""
        return self.reduction.coordinates(self.samples.prior)

    @cached_property
    def field_probes(self) -> FieldProbes:
        """The VJPs of the training rows that an operator can have for no further run."""
        reduction, training, U = self.reduction, self.training, self.reduction.U
        with ordinary_mode():
            rows, found = self.training_rows[: len(training.jacobians) * self._same_prior], None
            if len(rows) and self.samples.problem is None and len(self.samples.derivative_rows):
                found = fresh_field_probes(reduction.operator(self.samples, self.seed).on(rows))
            elif reduction.field_probes is not None and reduction.was_made_from(self.samples):
                found = reduction.field_probes.on(rows)
            elif len(rows):
                found = kept_field_probes(reduction.operator(self.samples), rows)
            if found:
                return FieldProbes(found.rows, found.directions.to(U), found.gradients.to(U))
            # All that is left is the reduced Jacobians.
            known = training.jacobians.shape[1]
            places = evenly_spaced(torch.arange(len(rows) * known), FieldProbes.room(len(U), len(reduction.V)))
            places = places // max(known, 1)
            mixing = standard_normal(random_stream(self.seed, "field probes"), len(places), known, like=U)
            directions, gradients = training.products.along(mixing, places)
            return FieldProbes(rows[places], directions @ reduction.euclidean_V.T, gradients @ U.T, U)

    def validation_probes(self, count: int) -> Tensor:
        """Random weights for the products of a validation row, which are the same at every epoch."""
        shape = count, self.validation.jacobians.shape[1]
        return standard_normal(random_stream(self.seed, "validation"), *shape, like=self.pool)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def _split(self, reduction: Reduction, held: Tensor) -> None:
        samples, self.reduction, self.tuning = self.samples, reduction, dict[str, Any]()
        self._rest = list[tuple[Tensor, ...]]()
        if rest := samples.rest:
            self._rest = [gathered((_between_bases(reduction, *block) for block in rest.blocks()), len(rest))]
        self._train_on(~held)
        # The Jacobians of the validation rows only serve the advice, so just those that are free are taken.
        known = reduction.known_products(samples, held.nonzero().flatten())
        order = without_repeats(held.nonzero().flatten(), samples.first_occurrences, known.rows)
        self.held_out, self.validation_rows = samples[order], order
        self.validation = reduced(samples, reduction, order, known.on(order))

    def _train_on(self, mask: Tensor) -> None:
        for stale in ("whitening", "field_probes"):
            vars(self).pop(stale, None)
        products = self.reduction.products(self.samples, mask.nonzero().flatten())
        self.training_rows = torch.cat([products.rows, mask.index_fill(0, products.rows, False).nonzero().flatten()])
        self.training = reduced(self.samples, self.reduction, self.training_rows, products, self._rest)


def validation_mask(samples: Samples, reduction: Reduction, seed: int) -> Tensor:
    """The rows that `reduction` held out of these samples, or if there are none, a share picked by `seed`."""
    if len(reduction.holdout) and reduction.was_made_from(samples):
        first = samples.first_in_group
        return torch.isin(first, first[reduction.holdout.cpu()])
    return held_out_rows(samples, VALIDATION_SHARE, seed)


def reduced(
    samples: Samples,
    reduction: Reduction,
    rows: Tensor | None = None,
    products: Products | None = None,
    more: Sequence[tuple[Tensor, ...]] = (),
) -> Reduced:
    """Some `rows` of `samples` between the bases, by default all. Those of `products` must come first.

    `more` are those of further runs, which come last.
    """
    samples = samples.held
    to_log_scale(samples.y.flatten(1), reduction.log_outputs, samples.output_names)  # Names a bad value by its own row.
    chunks = (torch.arange(len(samples)) if rows is None else rows).split(block_size(len(reduction.V)))
    parts = [*(_between_bases(reduction, samples.x[chunk], samples.y[chunk]) for chunk in chunks), *more]
    features, coefficients, output_residual = (torch.cat(column) for column in zip(*parts, strict=True))
    if not products:
        return Reduced(features, coefficients, output_residual, features.new_empty(0, reduction.s, reduction.width))
    return Reduced(features, coefficients, output_residual, products.jacobians, products.directions)


def _between_bases(reduction: Reduction, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    coefficients = reduction.project(y)
    scaled = to_log_scale(y.flatten(1).to(coefficients), reduction.log_outputs)
    output_residual = scaled - reduction.mean - coefficients @ reduction.V.T
    return reduction.encode(x), coefficients, reduction.norm.squared(output_residual)
