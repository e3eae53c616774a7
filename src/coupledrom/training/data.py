"""Samples in reduced coordinates, served to Lightning.

The part of an output outside V is the same for every network, so one number a sample stands in for it, and
errors in the full output space cost nothing of size m.
"""

import copy
import pickle
from functools import cached_property
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import block_size, evenly_spaced
from coupledrom._random import derived_seed, random_stream, standard_normal
from coupledrom._warnings import warn
from coupledrom.priors import Prior
from coupledrom.reduction import Reduction
from coupledrom.reduction.probes import fresh_field_probes
from coupledrom.reduction.products import FieldProbes, Products
from coupledrom.reduction.split import held_out_rows, without_repeats
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import to_log_scale
from coupledrom.training.batches import EVALUATION_BATCH, EvaluationBatches, Reduced, TrainingBatches
from coupledrom.training.field_batches import FieldBatches, Fields, usual_batch_size

VALIDATION_SHARE, BATCH_SIZE = 0.2, 128
# Free draws from the prior, on which a network's behaviour beyond its data is looked at.
POOL = 10_000


class SurrogateData(LightningDataModule):
    """The training and validation samples of a surrogate. It validates on the rows that `reduction` held out.

    Args:
        samples: Runs of the simulator, with or without derivatives.
        reduction: The bases.
        test: Samples for `Trainer.test` and `Trainer.predict`. By default, the validation rows.
        batch_size: The rows of a step, over all processes together. By default 128, or 2 to 8 for an operator.
        steps_per_epoch: The steps between two validations. An epoch is not one pass, which may be one step.
        seed: Picks the batches, and the validation rows if the reduction has none for these samples.

    Attributes:
        training: The `Reduced` training samples.
        validation: The `Reduced` validation samples.
    """

    @ordinary_mode()
    def __init__(
        self,
        samples: Samples,
        reduction: Reduction,
        test: Samples | None = None,
        batch_size: int | None = None,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(samples, Samples) or not isinstance(reduction, Reduction):
            raise ValueError("Training takes the samples and their reduction, in that order.")
        self.samples, self.seed, self._test = samples, as_count(seed, "seed", least=0), test
        self._field_batch_size = batch_size if batch_size is None else as_count(batch_size, "batch_size")
        self.batch_size = self._field_batch_size or BATCH_SIZE
        self.steps_per_epoch = as_count(steps_per_epoch, "steps_per_epoch")
        self._split(reduction, validation_mask(samples, reduction, seed))
        if not (same_prior := reduction.was_made_under(samples.prior)):
            warn("The reduction was made under another prior, so its bounds and its variance do not apply here.")
        if len(reduction.holdout) == 0 and reduction.was_made_from(samples):
            warn("The reduction held nothing out, so the validation runs chose the bases, and the error is too low.")
        self._same_prior = same_prior
        self.poincare = reduction.coordinates(samples.prior).poincare if same_prior else 1.0
        self.pool = samples.prior.sample(block_size(samples.input_dim, least=16, most=POOL), derived_seed(seed, "pool"))
        self.output_variances = to_log_scale(samples.from_prior.y.flatten(1), reduction.log_outputs).var(0)
        self.counts = samples.counts

    @ordinary_mode()
    def resplit(self, reduction: Reduction, held: Tensor) -> "SurrogateData":
        """The same samples on other bases, validated on the rows of the mask `held`."""
        other = copy.copy(self)
        other._split(reduction, held)
        return other

    @ordinary_mode()
    def with_all_rows(self) -> "SurrogateData":
        """The same, with the validation rows among the training rows too."""
        other = copy.copy(self)
        other._train_on(torch.ones(len(self.samples), dtype=torch.bool))
        return other

    def fields(self, rows: Tensor) -> Fields:
        """Those `rows` of the samples, for an operator."""
        return Fields(self.samples, self.reduction, rows)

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

    def __copy__(self) -> "SurrogateData":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        # A spawning strategy pickles this. Training needs no model, and a model may be a lambda. As bytes, the
        # tensors are copied, where otherwise each would be moved to shared memory and take a file descriptor.
        if self._operator is not None:
            _ = self.field_probes
        state = {name: one.without_model() if isinstance(one, Samples) else one for name, one in vars(self).items()}
        return {"trainer": state.pop("trainer"), "rest": pickle.dumps(state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(pickle.loads(state["rest"]), trainer=state["trainer"])

    def _split(self, reduction: Reduction, held: Tensor) -> None:
        samples, self.reduction = self.samples, reduction
        self._train_on(~held)
        # The Jacobians of the validation rows only serve the advice, so just those that are free are taken.
        known = reduction.known_products(samples, held.nonzero().flatten())
        order = without_repeats(held.nonzero().flatten(), samples.first_occurrences, known.rows)
        self.held_out, self.validation_rows = samples[order], order
        self.validation = _reduced(samples, reduction, order, known.on(order))

    def _train_on(self, mask: Tensor) -> None:
        for stale in ("whitening", "field_probes"):
            vars(self).pop(stale, None)
        products = self.reduction.products(self.samples, mask.nonzero().flatten())
        self.training_rows = torch.cat([products.rows, mask.index_fill(0, products.rows, False).nonzero().flatten()])
        self.training = _reduced(self.samples, self.reduction, self.training_rows, products)

    @property
    def _operator(self) -> Any:
        """That of the surrogate in training, which takes whole fields. None if it has none."""
        module = self.trainer and self.trainer.lightning_module
        return getattr(getattr(module, "surrogate", None), "operator", None)

    def train_dataloader(self) -> TrainingBatches | FieldBatches:
        schedule = self.steps_per_epoch, self.seed, self.trainer
        if self.trainer is None or self._operator is None:
            return TrainingBatches(self.training, self.batch_size, *schedule)
        probes = self.field_probes if self.trainer.lightning_module.hparams["derivative_weight"] else None
        size = self._field_batch_size or usual_batch_size(self._operator.nodes)
        return FieldBatches(self.fields(self.training_rows), probes, size, *schedule)

    def val_dataloader(self) -> EvaluationBatches | Fields:
        return EvaluationBatches(self.validation) if self._operator is None else self.fields(self.validation_rows)

    def test_dataloader(self) -> EvaluationBatches | Fields:
        if self._test is None:
            return self.val_dataloader()
        if self._operator is None:
            return EvaluationBatches(_reduced(self._test, self.reduction))
        return Fields(self._test, self.reduction, torch.arange(len(self._test)))

    def predict_dataloader(self) -> DataLoader[Tensor]:
        x = self.held_out.x if self._test is None else self._test.x
        return DataLoader(x, batch_size=EVALUATION_BATCH, generator=torch.Generator())  # type: ignore[arg-type]


def validation_mask(samples: Samples, reduction: Reduction, seed: int) -> Tensor:
    """The rows that `reduction` held out of these samples, or if there are none, a share picked by `seed`."""
    if len(reduction.holdout) and reduction.was_made_from(samples):
        first = samples.first_occurrences
        return torch.isin(first, first[reduction.holdout.cpu()])
    return held_out_rows(samples, VALIDATION_SHARE, seed)


def _reduced(
    samples: Samples, reduction: Reduction, rows: Tensor | None = None, products: Products | None = None
) -> Reduced:
    parts = []
    to_log_scale(samples.y.flatten(1), reduction.log_outputs, samples.output_names)  # Names a bad value by its own row.
    for chunk in (torch.arange(len(samples)) if rows is None else rows).split(block_size(len(reduction.V))):
        coefficients = reduction.project(samples.y[chunk])
        y = to_log_scale(samples.y[chunk].flatten(1).to(coefficients), reduction.log_outputs)
        output_residual = y - reduction.mean - coefficients @ reduction.V.T
        parts.append((reduction.encode(samples.x[chunk]), coefficients, reduction.norm.squared(output_residual)))
    features, coefficients, output_residual = (torch.cat(column) for column in zip(*parts, strict=True))
    if not products:
        return Reduced(features, coefficients, output_residual, features.new_empty(0, reduction.s, reduction.r))
    return Reduced(features, coefficients, output_residual, products.jacobians, products.directions)
